"""Pictures of functions, drawn with matplotlib on rank 0.

matplotlib is optional. `canvas`, `graphs` and `maps` need it, so the other modules import them
only inside the functions that draw.
"""
