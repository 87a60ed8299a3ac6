"""The read-only HTTP routes and the status page."""
