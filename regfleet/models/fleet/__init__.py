"""The fleet: its devices, what they can do, and who will plug in."""
