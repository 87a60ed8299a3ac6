"""One line of the table."""

import time
from collections.abc import Callable
from typing import NamedTuple


class Row(NamedTuple):
    work: str
    ours: str
    baseline: str
    result: str
    target: str
    met: bool | None  # None where there is no target

    def __str__(self) -> str:
        verdict = {True: "met", False: "**missed**", None: ""}[self.met]
        return "| " + " | ".join([*self[:-1], verdict]) + " |"


HEADING = "| Work | regfleet | Baseline | Result | Target | |\n" + "| --- " * 6 + "|"


def cpu_seconds(work: Callable[[], object]) -> float:
    """CPU time, which a busy machine disturbs less than the wall clock."""
    began = time.process_time()
    work()
    return time.process_time() - began


def duration(seconds: float) -> str:
    if seconds == float("inf"):
        return "never"
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"
