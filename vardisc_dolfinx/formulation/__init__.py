"""Pose a problem to the optimizer, and turn its iterates into solutions and back."""
