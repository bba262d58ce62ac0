"""Pictures of functions, drawn with matplotlib on rank 0."""
