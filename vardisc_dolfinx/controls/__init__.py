"""Tie the laws to the mesh: from an adjoint to each control's load, derivative and bound."""
