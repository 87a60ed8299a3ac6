"""The errors that regfleet raises on purpose."""


class InputError(ValueError):
    """A file, setting or argument is wrong. The message names the place and the cause."""


class SolveError(RuntimeError):
    """A solver gave no answer, or one that failed its check."""
