"""The error against the continuous optimum, and the refinement of the mesh."""
