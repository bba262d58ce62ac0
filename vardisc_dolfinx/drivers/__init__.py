"""Put a model, its controls and an algorithm together. One driver for each class of problem."""
