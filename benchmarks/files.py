"""Reading a year of 2-second signal, against the release."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from benchmarks import release
from benchmarks.row import Row, duration

DAYS, SAMPLES_A_DAY, REPEATS = 365, 43_200, 3
LIMIT_MB = 750


def write_year(path: Path) -> None:
    """In local time with no zone, which leaves the reader the most to do."""
    rng = np.random.default_rng(0)
    clocks = [f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}" for s in range(0, 86_400, 2)]
    changes = {
        date(2025, 3, 9): clocks[:3600] + clocks[5400:],
        date(2025, 11, 2): clocks[:3600] + clocks[1800:],
    }
    with path.open("w") as file:
        file.write("time,value\n")
        for day in (date(2025, 1, 1) + timedelta(n) for n in range(DAYS)):
            times, name = changes.get(day, clocks), day.isoformat()
            values = rng.uniform(-1, 1, len(times)).tolist()
            file.writelines(f"{name} {t},{v:.6f}\n" for t, v in zip(times, values, strict=True))


def inspect(python: str | Path, path: Path) -> tuple[float, float]:
    """CPU seconds and peak memory in MB, of a process of its own."""
    command = [python, "-m", "regfleet", "inspect", path, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        summary = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    if summary["series"]["signal"]["count"] != DAYS * SAMPLES_A_DAY:
        raise RuntimeError(f"{python} lost samples: {summary}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6


def rows() -> Iterator[Row]:
    pythons = sys.executable, release.python()
    with tempfile.TemporaryDirectory() as folder:
        write_year(path := Path(folder, "year.csv"))
        work = f"A year of 2 s signal, {path.stat().st_size / 1e6:.0f} MB of text"
        runs = [[inspect(python, path) for python in pythons] for _ in range(REPEATS)]
    (ours_s, ours_mb), (theirs_s, theirs_mb) = np.median(runs, axis=0).tolist()
    yield Row(
        work,
        duration(ours_s),
        f"The release: {duration(theirs_s)}",
        f"{ours_s / theirs_s:.2f} times the CPU",
        "No slower",
        ours_s <= theirs_s,
    )
    yield Row(
        f"{work}, peak memory",
        f"{ours_mb:,.0f} MB",
        f"The release: {theirs_mb:,.0f} MB",
        f"{ours_mb / theirs_mb:.2f} times",
        f"{LIMIT_MB} MB",
        ours_mb <= LIMIT_MB,
    )
