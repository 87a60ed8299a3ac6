"""Our own method: expected settled profit on the signal's history."""
