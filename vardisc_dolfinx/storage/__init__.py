"""Solutions in files. docs/storage.md describes the format."""
