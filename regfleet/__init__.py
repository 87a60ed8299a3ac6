"""Frequency regulation from fleets of electric vehicles and batteries."""
