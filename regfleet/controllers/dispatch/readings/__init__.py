"""The one place where readings are checked, against physics and against each other."""
