"""The names in what the product prints, serves and publishes."""

import contextlib
import json
import os
import time
from unittest import mock

from prometheus_client.parser import text_string_to_metric_families

from tests.release.internals import coarse_backtests
from tests.release.product import (
    MARKETS,
    READ_ONLY,
    STOPPED,
    cli,
    daemon_back_then,
    key_paths,
    postgres_copy,
    printed,
    refusing_port,
    response_log,
    sqlite_copy,
    table,
)
from tests.support.brokers import BROKERS
from tests.support.peer import eventually, peer
from tests.support.postgres import PASSWORD, postgres_server
from tests.support.processes import get, regfleet

ROUTES = ("/", "/api/status", "/api/trace", "/metrics", "/healthz", "/readyz")


def _columns(owner, text):
    return [f"{owner}: {name}" for name in text.splitlines()[0].split(",")]


def files(folder):
    hours = [STOPPED // 3600 * 3600 + 3600 * n for n in range(3)]
    tables = {
        "time,signal": [(STOPPED + 2 * n, n / 10) for n in range(9)],
        "time,energy_da,energy_rt,capability,performance,mileage": [(h, *[5] * 5) for h in hours],
        "arrival,departure,energy_kwh": [(hour, hour + 7200, 5) for hour in hours],
    }
    for header, rows in tables.items():
        found = json.loads(printed("inspect", table(folder / "in.csv", header, rows), "--json"))
        yield from key_paths(f"inspect --json of {found['kind']}", found)
    for market in MARKETS:
        scored = printed("score", response_log(folder), "--market", market, "--json")
        yield from key_paths(f"score --json under {market}", json.loads(scored))


def backtests(folder):
    # With behaviour that is not ideal, the summary also counts commands.
    (folder / "slow.toml").write_text("[batteries]\nmin_interval_s = 4")
    case = ("--days", 1, "--devices", 0, "--batteries", 1, "--behaviour", folder / "slow.toml")
    quick = "no-regulation"
    runs = {
        "backtest": ("--strategy", quick, "--hindsight"),
        "compare": ("--strategies", quick, "--jobs", 1),
        "sweep": ("--strategy", quick, "--epsilons", 0.2, "--jobs", 1),
    }
    for command, flags in runs.items():
        with coarse_backtests():
            summary = printed(command, *case, *flags, "--json", "--csv", folder / "out.csv")
        yield from key_paths(f"{command} --json", json.loads(summary))
        yield from _columns(f"{command} --csv", (folder / "out.csv").read_text())


def demo(folder):
    summary = printed("demo", "--devices", 10, "--hours", 0.01, "--json")
    yield from key_paths("demo --json", json.loads(summary))


def devices(folder):
    """The commands that drive devices without a daemon."""
    with BROKERS["nats"]() as broker:
        file = folder / "gateway.toml"
        device = 'id = "d"\nmax_amps = 16\nmapping = "openevse"\nparams = { base = "absent" }'
        file.write_text(f'name = "g"\n[[devices]]\n{device}')
        check = ("check-device", "mqtt", "--config", file, "--broker", broker, "--wait", 1)
        yield from key_paths("check-device --json", json.loads(cli(*check, "--json").out))

        file = folder / "daemon.toml"
        file.write_text('state_dir = "state"\nwarm_up_s = 0.1\n[signal]\nperiod_s = 10')
        fleet = ("gateway", "sim", "--broker", broker, "--devices", 0, "--batteries", 5)
        with regfleet(*fleet, log=folder / "log"):
            test = ("qualify", "--config", file, "--broker", broker, "--market", "pjm-legacy")
            yield from key_paths(
                "qualify --json", json.loads(cli(*test, "--speed", 1e6, "--json").out)
            )


def daemon(folder):
    state = sqlite_copy(folder / "state")
    with _running("--state-dir", state, prefix="regfleet") as (client, port):
        yield from _conversation(client, "regfleet", "setpoints")
        client.send("regfleet/signal", {"ts": STOPPED - 600, "value": 0})
        eventually(lambda: '_total{reason="late"} 1' in get(port, "/metrics")[1], "a late signal")
        yield "heeds regfleet/signal: ts"
        yield from (f"GET {route}" for route in ROUTES if get(port, route)[0] in (200, 503))
        for route in ("/api/status", "/api/trace"):
            yield from key_paths(f"GET {route}", json.loads(get(port, route)[1]))
        status = cli("status", "--url", f"http://127.0.0.1:{port}", "--json")
        yield from key_paths("status --json", json.loads(status.out))
        yield from _metrics(get(port, "/metrics")[1])
    for name, arguments in READ_ONLY.items():
        owner, text = " ".join(arguments), printed(*arguments, "--state-dir", state)
        yield from _columns(owner, text) if ".csv" in name else key_paths(owner, json.loads(text))


def shadow(folder):
    sqlite_copy(folder / "shadow")
    with _running("--state-dir", folder, "--shadow", prefix="regfleet/shadow") as (client, _):
        yield from _conversation(client, "regfleet/shadow", "proposed")


def standby(folder):
    with postgres_server() as server, mock.patch.dict(os.environ, REGFLEET_STORE_PASSWORD=PASSWORD):
        store = ("--state-dir", folder, "--store-url", postgres_copy(server).url)
        with _running(*store, prefix="regfleet") as (client, _):
            if eventually(lambda: client.payloads("regfleet/epoch"), "an epoch")[0].isdigit():
                yield "topic regfleet/epoch"


@contextlib.contextmanager
def _running(*arguments, prefix):
    with BROKERS["nats"]() as broker, peer(broker, "regfleet/#", qos=0) as client:
        with refusing_port() as port:
            pass
        with daemon_back_then("--broker", broker, "--http-port", port, *arguments) as process:
            topic = f"{prefix}/status"
            eventually(lambda: client.payloads(topic) or process.poll() is not None, topic)
            assert process.poll() is None, "the daemon did not start"
            yield client, port


def _conversation(client, prefix, setpoints):
    """Play the market and a gateway. Unknown fields are ignored, so each must be seen to act."""

    def answered(signal, **expected):
        def check():
            client.send("regfleet/gw/g/telemetry", readings)
            client.send("regfleet/signal", signal)
            time.sleep(0.05)
            replies = map(json.loads, client.payloads(f"{prefix}/response"))
            return any(expected.items() <= reply.items() for reply in replies)

        eventually(check, f"a response of {expected} to {signal}")

    ratings = {"max_charge_kw": 10, "max_discharge_kw": 10, "capacity_kwh": 100}
    late = {"id": "late", "departure": STOPPED + 1800, "target_kwh": 90}  # so it needs attention
    listing = {"devices": [{"id": "d"} | ratings, late | ratings]}
    readings = {"ids": ["d", "late"], "power_kw": [1, 2], "energy_kwh": [50, 20]}
    terms = {"baseline_kw": 1, "up_kw": 4, "down_kw": 8}
    client.send("regfleet/gw/g/devices", listing, qos=1)
    client.send("regfleet/award", {"start": STOPPED - 60, "end": STOPPED + 1800} | terms, qos=1)
    answered({"value": 0.5}, target_kw=-1, measured_kw=3, **terms)
    answered({"mw": -0.002}, target_kw=3)
    answered(1, target_kw=-3)
    yield from key_paths("heeds regfleet/signal", {"value": 0, "mw": 0})
    yield from key_paths("heeds regfleet/award", {"start": 0, "end": 0} | terms)
    yield from key_paths("heeds regfleet/gw/g/devices", listing)
    yield from key_paths("heeds regfleet/gw/g/telemetry", readings)

    yield f"topic {prefix}/status = {client.payloads(f'{prefix}/status')[0].decode()}"
    for levels in (f"gw/g/{setpoints}", "response", "offer/day-ahead", "offer/hour-ahead"):
        yield from key_paths(f"topic {prefix}/{levels}", client.last(f"{prefix}/{levels}"))


def _metrics(text):
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            if sample.name.startswith("regfleet_") and not sample.name.endswith("_created"):
                labels = [(name, value) for name, value in sample.labels.items() if name != "le"]
                yield f"{family.type} {sample.name}"
                yield from (f"{family.type} {sample.name}: {k} = {v}" for k, v in labels)
