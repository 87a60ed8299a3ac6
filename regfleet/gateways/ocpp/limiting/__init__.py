"""Holding a connector to a power."""
