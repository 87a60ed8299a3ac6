"""Offers and awards in force, scores and settlement."""
