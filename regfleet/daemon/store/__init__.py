"""What outlasts a restart, in SQLite or PostgreSQL."""
