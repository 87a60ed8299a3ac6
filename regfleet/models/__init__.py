"""What things are. Nothing here does I/O or reads a clock."""
