"""The discrete state equation and cost of a problem in time."""
