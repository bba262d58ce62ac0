"""What the user gets back, and the ways to evaluate it."""
