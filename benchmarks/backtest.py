"""Backtests: a month's speed and memory, and a week of the Homes case against the release."""

import os
import resource
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import release, rig
from benchmarks.earnings import driver_cases
from benchmarks.row import Row, duration
from regfleet.backtest import Case, run
from regfleet.models.arrays import DAY_S

DAYS, DEVICES = 31, 5000
_MONTH = Case(
    days=DAYS, devices=DEVICES, market="paper", behaviour="ideal", knows="all", tariff="wholesale"
)


def _month() -> tuple[float, float, list[float]]:
    """Seconds in all and in waiting for bids, and each hour the peak memory of all processes."""
    by_process_mb: dict[int, float] = {}
    peaks_mb: list[float] = []

    def note(_done: float) -> None:
        by_process_mb.update({pid: rig.peak_mb(pid) for pid in (me, *rig.children(me))})
        peaks_mb.append(sum(by_process_mb.values()))

    me, began = os.getpid(), time.perf_counter()
    result = run(_MONTH, note, jobs=None)
    return time.perf_counter() - began, result.solve_seconds, peaks_mb


def _command_s(*words: object, **env: str) -> tuple[float, float]:
    """The wait, and the CPU time of all its processes."""
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    subprocess.run(list(map(str, words)), check=True, capture_output=True, env=os.environ | env)
    cpu_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])
    return time.perf_counter() - began, cpu_s


def homes(data: str | None) -> Iterator[Row]:
    """The same run in both: the release knows no tariff but wholesale."""
    work, target = "A week of Homes, solves included, at 2 s", "4 times faster"
    if not data:
        yield Row(work, "Not run: it needs `DATA=FOLDER`", "", "", target, None)
        return
    case, _ = driver_cases(Path(data))["Homes, told nothing"]
    words = ["-m", "regfleet", "backtest", "--json", "--prices", *case.prices]
    for name in ("sessions", "behaviour", "history", "signal", "market", "wear", "start", "days"):
        words += [f"--{name}", getattr(case, name)]
    ours = sys.executable, *words, "--tariff", "wholesale"
    with TemporaryDirectory() as cache:
        (first_s, _), (ours_s, our_cpu_s) = (
            _command_s(*ours, NUMBA_CACHE_DIR=cache) for _ in range(2)
        )
    theirs_s, their_cpu_s = _command_s(release.python(), *words)
    result, baseline = f"{theirs_s / ours_s:.2f} times faster", f"The release: {duration(theirs_s)}"
    yield Row(work, duration(ours_s), baseline, result, target, 4 * ours_s <= theirs_s)
    work, result = (
        "The same, the first time, which compiles",
        f"{theirs_s / first_s:.2f} times faster",
    )
    yield Row(work, duration(first_s), baseline, result, "", None)
    result = f"{our_cpu_s / their_cpu_s:.2f} times the CPU"
    baseline = f"The release: {duration(their_cpu_s)}"
    yield Row("The same, in CPU time", duration(our_cpu_s), baseline, result, "", None)


def rows() -> Iterator[Row]:
    yield from homes(os.environ.get("DATA"))
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # its memory is its own
        total_s, solve_s, peaks_mb = fresh.submit(_month).result()
    work, speed = (
        f"Backtest, {DEVICES:,} devices for {DAYS} days",
        DAYS * DAY_S / (total_s - solve_s),
    )
    yield Row(
        f"{work}, without solves",
        duration(total_s - solve_s),
        "Real time",
        f"{speed:,.0f} times faster",
        "30,000 times",
        speed >= 30_000,
    )
    yield Row(f"{work}, in all", duration(total_s), "", "", "Under 10 minutes", total_s < 600)
    early_mb, last_mb = peaks_mb[10 * 24], peaks_mb[-1]
    yield Row(
        f"{work}, peak memory",
        f"{last_mb:.0f} MB",
        f"Itself after 10 days: {early_mb:.0f} MB",
        f"{last_mb / early_mb:.2f} times",
        "Under 1 GB, and flat",
        last_mb < 1000 and last_mb < 1.2 * early_mb,
    )
