"""A backtest on several cores."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from regfleet.backtest import Case
from regfleet.backtest.inputs import load
from regfleet.backtest.runner import run_loaded
from regfleet.processes import Pool

# Its offers are due so late that each block begins before the next gate opens.
LATE_GATES = "offer_close_minutes = 0\nsolve_lead_minutes = 5\n"


@pytest.mark.parametrize(
    ("profile", "pool_of"), [("", Pool), (LATE_GATES, ThreadPoolExecutor)], ids=["usual", "late"]
)
def test_bids_solved_beside_the_ticks_change_nothing(tmp_path, profile, pool_of):
    (tmp_path / "market.toml").write_text(
        f"{profile}day_ahead_close = 21:30:00\nblock_minutes = 120"
    )
    case = Case(
        days=1, devices=30, behaviour="ideal", market=tmp_path / "market.toml", tariff="wholesale"
    )
    alone = run_loaded(case, load(case), tick_s=120)
    with pool_of(2) as executor:
        shared = run_loaded(case, load(case), tick_s=120, workers=executor)
    assert alone.summary["offered_mwh_per_day"] > 0
    assert (shared.summary, shared.offers) == (alone.summary, alone.offers)


def running(group):
    """The processes of a group, by id, with their command lines."""
    found = {}
    for folder in Path("/proc").glob("[0-9]*"):
        try:
            state, _, own_group = (folder / "stat").read_text().rpartition(")")[2].split()[:3]
            if int(own_group) == group and state != "Z":
                found[int(folder.name)] = (folder / "cmdline").read_text()
        except OSError:
            continue
    return found


def workers(group):
    return [pid for pid, line in running(group).items() if "spawn_main" in line]


def until(condition):
    while not condition():
        time.sleep(0.05)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize(
    ("whom", "how", "status", "said"),
    [
        ("all", signal.SIGINT, 130, ""),
        ("parent", signal.SIGKILL, -signal.SIGKILL, ""),
        ("worker", signal.SIGKILL, 2, "--jobs 1 needs less"),
    ],
)
def test_no_process_outlasts_a_backtest_that_is_ended(whom, how, status, said):
    words = [sys.executable, "-m", "regfleet", "backtest", "--days", "300", "--jobs", "2"]
    words += ["--devices", "20"]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True, start_new_session=True) as run:
        try:
            until(lambda: len(workers(run.pid)) == 2)
            worker, _ = workers(run.pid)
            time.sleep(0.3)  # into their imports
            os.kill({"all": -run.pid, "parent": run.pid, "worker": worker}[whom], how)
            errors = run.stderr.read()
            assert run.wait() == status
            assert said in errors
            assert whom == "parent" or "Traceback" not in errors
            until(lambda: not running(run.pid))
        finally:
            for pid in running(run.pid):
                os.kill(pid, signal.SIGKILL)


def test_a_pool_can_be_killed_while_work_is_still_on_its_way_to_it():
    with Pool(1) as pool:
        pool.submit(time.sleep, 600)
        sent = pool.submit(len, bytes(2**22))  # far more than a pipe holds
        until(sent.running)
    assert not any(worker.is_alive() for worker in pool.workers)
