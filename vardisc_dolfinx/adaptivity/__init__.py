"""Estimate the distance to the continuous optimum, and refine the mesh."""
