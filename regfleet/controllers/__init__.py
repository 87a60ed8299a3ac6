"""What to do: bids, offers and setpoints. Nothing here does I/O or reads a clock."""
