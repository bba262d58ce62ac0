"""Read a saved solution, and test it against the problem's present data."""
