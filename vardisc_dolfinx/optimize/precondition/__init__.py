"""Preconditioners for CG on the inactive set, and the choice among them."""
