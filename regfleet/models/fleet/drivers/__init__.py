"""What finished stays say about when drivers leave and what they need."""
