"""One call of `solve`: check its arguments, record its steps, and explain a failure."""
