"""Which stations may connect, and which cards may charge."""
