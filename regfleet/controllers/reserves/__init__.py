"""Answering the grid's frequency with the reserves that were sold."""
