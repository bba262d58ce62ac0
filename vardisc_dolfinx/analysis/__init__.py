"""The questions around a solve: what a control costs, which alpha, and what the data is worth."""
