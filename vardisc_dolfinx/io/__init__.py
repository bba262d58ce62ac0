"""Files: saved solutions (docs/storage.md gives their format), and output for ParaView."""
