"""DOLFINx meshes, spaces and UFL expressions, seen as NumPy arrays."""
