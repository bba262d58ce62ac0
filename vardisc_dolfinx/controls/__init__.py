"""From an adjoint to each control, its load, its derivative and its error bound."""
