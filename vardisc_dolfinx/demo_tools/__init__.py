"""What the demos share. It is installed so that a demo runs wherever it is copied."""
