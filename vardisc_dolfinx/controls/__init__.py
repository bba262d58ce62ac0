"""From an adjoint to a control: its load, its derivative and its cost."""
