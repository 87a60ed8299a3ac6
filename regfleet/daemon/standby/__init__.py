"""A second daemon that takes over from the first."""
