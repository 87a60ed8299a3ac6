"""How long the command line takes to answer."""

import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.row import Row, duration


def _wall_s(*command: str | Path) -> float:
    began = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - began


def rows() -> Iterator[Row]:
    regfleet = Path(sys.executable).with_name("regfleet")
    pairs = [
        (_wall_s(regfleet, "--help"), _wall_s(sys.executable, "-c", "import numpy"))
        for _ in range(15)
    ]
    ours, theirs = map(statistics.median, zip(*pairs, strict=True))
    baseline = f'`python -c "import numpy"`: {duration(theirs)}'
    yield Row(
        "`regfleet --help`",
        duration(ours),
        baseline,
        f"{ours / theirs:.2f} times the time",
        "No slower",
        ours <= theirs,
    )
