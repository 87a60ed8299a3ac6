"""Charging sessions: our own columns, ACN-Data, and other operators' exports."""

from regfleet.readers.sessions.columns import KIND
from regfleet.readers.sessions.reader import read_sessions, sessions_from_tables

__all__ = ["KIND", "read_sessions", "sessions_from_tables"]
