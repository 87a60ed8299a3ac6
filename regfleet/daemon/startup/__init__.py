"""What is read at a start, and again at a reload."""
