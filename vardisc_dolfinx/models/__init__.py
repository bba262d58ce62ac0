"""The discrete state equation and cost, as the optimizer sees them."""
