"""Keeps a long run's memory near what it holds."""

import contextlib
import ctypes

_M_MMAP_THRESHOLD, _LARGE_BYTES = -3, 1_048_576


def return_large_blocks() -> None:
    """By itself, glibc keeps freed arrays of up to 32 MB: a tenth of a large fleet's memory."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)
