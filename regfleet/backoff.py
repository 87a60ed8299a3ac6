"""How long to wait before trying again."""


def backoff_s(failures: int, first_s: float, longest_s: float) -> float:
    """After so many failures in a row. It doubles with each."""
    return min(first_s * 2.0 ** min(max(failures - 1, 0), 30), longest_s)
