"""Calls, fields and meter values as they travel."""
