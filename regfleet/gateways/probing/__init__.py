"""Trying one device before it joins a fleet."""
