"""The processes of a live run, all on loopback, and what Linux says of them."""

import contextlib
import http.client
import os
import pickle
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from regfleet.demo.broker import LOOPBACK, child_broker, free_port
from regfleet.transport import Broker

# Five-minute blocks bring two solves and two settlements into ten minutes.
_MARKET = "block_minutes = 5\nsettlement_minutes = 5\n"
_CONFIG = (
    'market = "market.toml"\nstate_dir = "state"\npractice = true\ntariff = "wholesale"\n'
    '[signal]\nkind = "regd"\n'
)
_LIMITS = "[limits]\ngateways = 100_000\n"
_DRIVERS = '[drivers]\nhistory = "stays.csv"\n'
_MOSQUITTO = "allow_anonymous true\nset_tcp_nodelay true\nmax_queued_messages 100000\n"


def mosquitto() -> contextlib.AbstractContextManager[Broker]:
    program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
    if program is None:
        raise RuntimeError("the live benchmark needs Mosquitto")
    port = free_port()
    return child_broker([program, "-c"], f"listener {port} {LOOPBACK}\n{_MOSQUITTO}", port)


def daemon(
    broker: Broker,
    http_port: int,
    folder: Path,
    stays: str = "",
    *,
    market: str = _MARKET,
    more: str = "",
) -> contextlib.AbstractContextManager[int]:
    (folder / "market.toml").write_text(market)
    (folder / "stays.csv").write_text(stays)
    (folder / "regfleet.toml").write_text(_CONFIG + _LIMITS + _DRIVERS * bool(stays) + more)
    flags = ["--config", folder / "regfleet.toml", "--broker", broker, "--http-port", http_port]
    return child(folder / "daemon.log", sys.executable, "-m", "regfleet", "run", *flags)


def bare(
    broker: Broker, ticks: list[dict[str, bytes]], folder: Path, client: str = "aiomqtt"
) -> contextlib.AbstractContextManager[int]:
    (folder / "ticks").write_bytes(pickle.dumps(ticks))
    script = Path(__file__).with_name("bare.py")
    return child(folder / "bare.log", sys.executable, script, client, broker.port, folder / "ticks")


@contextlib.contextmanager
def child(log: Path, *command: object) -> Iterator[int]:
    """A process, by its id. No setting of the user's own daemon reaches it."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("REGFLEET_")}
    with log.open("wb") as sink:
        child = subprocess.Popen(list(map(str, command)), stderr=sink, env=environment)
    try:
        yield child.pid
    finally:
        died = child.poll() is not None
        child.terminate()  # which lets the daemon end its solver
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(15)
        child.kill()
        child.wait()
        if died:
            raise RuntimeError(f"a process ended early:\n{log.read_text()[-2000:]}")


def get(port: int, path: str) -> str:
    with contextlib.closing(http.client.HTTPConnection(LOOPBACK, port, timeout=30)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        if response.status != 200:
            raise RuntimeError(f"{path} answered {response.status}")
        return response.read().decode()


def totals(port: int) -> dict[str, float]:
    """The daemon's metrics, each summed over its labels, and as `name/reason` by that label."""
    sums: dict[str, float] = {}
    for family in text_string_to_metric_families(get(port, "/metrics")):
        for sample in family.samples:
            name = sample.name.removeprefix("regfleet_")
            sums[name] = sums.get(name, 0.0) + sample.value
            if reason := sample.labels.get("reason"):
                sums[f"{name}/{reason}"] = sample.value
    return sums


def cpu_s(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def peak_mb(pid: int) -> float:
    kib = Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]
    return int(kib) * 1024 / 1e6


def children(pid: int) -> list[int]:
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):  # it has just ended
            if int(stat.read_text().rpartition(")")[2].split()[1]) == pid:
                found.append(int(stat.parent.name))
    return found
