"""How long the fleet goes without a commander when the active daemon is killed or frozen."""

import random
import signal
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

from benchmarks.row import Row, duration
from tests.support.pair import open_site
from tests.support.peer import eventually
from tests.support.postgres import postgres_server

ROUNDS = 5
PERIOD_S = 2.0
TARGET_S = 10.0
SETTLED_S = 4.0  # a standby claims no lease until it has watched for the length of one
FAULTS = {"kill": signal.SIGKILL, "freeze": signal.SIGSTOP}


def _takeovers_s(fault: signal.Signals) -> list[float]:
    """From the fault to the first setpoints of the next epoch, on the default settings."""
    chance, times_s = random.Random(0), []
    with (
        redirect_stdout(StringIO()),  # each process prints its log as it ends
        tempfile.TemporaryDirectory(prefix="regfleet-failover-") as folder,
        postgres_server() as server,
        open_site(Path(folder)) as site,
    ):
        database = server.new_database()
        site.fleet(PERIOD_S)
        active, epoch = site.daemon("daemon", database), site.commanded()
        site.award()
        for _ in range(ROUNDS):
            standby = site.daemon("daemon", database)
            eventually(standby.stands_by)
            time.sleep(SETTLED_S + chance.uniform(0, PERIOD_S))
            began = time.perf_counter()
            active.process.send_signal(fault)
            epoch = site.commanded(above=epoch)
            times_s.append(time.perf_counter() - began)
            active.process.kill()
            active = standby
    return times_s


def rows() -> Iterator[Row]:
    for name, fault in FAULTS.items():
        times_s = _takeovers_s(fault)
        yield Row(
            f"From a {name} of the active daemon to the standby's first setpoints",
            f"median {duration(statistics.median(times_s))}",
            "None",
            f"{duration(max(times_s))} at worst, of {ROUNDS}",
            f"Within {TARGET_S:.0f} s",
            max(times_s) <= TARGET_S,
        )
