"""Messages to people, drawn from the register of problems."""
