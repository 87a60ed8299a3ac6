"""Bidding reserves that answer the frequency."""
