"""Finds the public names of whichever regfleet is installed, one line of text for each.

It imports no internal module. Flags and settings are learned by watching what a command hands to
argparse and msgspec, and the rest from what the product prints, serves and publishes.
"""

import argparse
import contextlib
import dataclasses
import importlib
import inspect
import json
import math
import os
import re
import socket
import time
import typing
from unittest import mock

import msgspec
import numpy as np
from msgspec import inspect as shapes
from prometheus_client.parser import text_string_to_metric_families

from tests.release.internals import coarse_backtests
from tests.release.product import (
    FIXTURES,
    READ_ONLY,
    STOPPED,
    cli,
    daemon_back_then,
    postgres_copy,
    printed,
    sqlite_copy,
)
from tests.support.brokers import BROKERS
from tests.support.bus import RecordingBus
from tests.support.peer import eventually, peer
from tests.support.postgres import PASSWORD, postgres_server
from tests.support.processes import get, regfleet

REQUIRED = " is required"
ROUTES = ("/", "/api/status", "/api/trace", "/metrics", "/healthz", "/readyz")
MARKETS = ("paper", "pjm-legacy", "pjm")
PUBLIC = {
    "regfleet.gateways.link": ["Link"],
    "regfleet.protocol": ["Device", "DeviceList", "Site", "Topics"],
    "regfleet.transport": ["Broker", "Bus", "Credentials", "Message", "MqttBus"],
}
# What a gateway of one's own calls or reads. The classes' other members are internal.
MEMBERS = {
    "Link": ["announce", "report", "receive", "setpoint_kw", "power_kw"],
    "Topics": ["__call__"],
    "Broker": ["parse", "using"],
    "Bus": ["connected", "publish"],
    "MqttBus": ["connected", "publish", "open", "wait_connected"],
}
PROBE = "no_such_name"


def commands(folder):
    yield from _command()


def _command(*words):
    seen = []
    with mock.patch.object(argparse.ArgumentParser, "print_help", lambda it: seen.append(it)):
        cli(*words, "--help")
    owner, (parser,) = " ".join(["regfleet", *words]), seen
    positions = (action for action in parser._actions if not action.option_strings)
    labels = {action: f"argument {place}" for place, action in enumerate(positions, 1)}
    for action in parser._actions:
        for label in action.option_strings or [labels[action]]:
            if label in ("-h", "--help") or action.nargs == argparse.REMAINDER:
                continue
            yield f"{owner}: {label}"
            if action.required:
                yield f"{owner}: {label}{REQUIRED}"
            if action.nargs == 0:
                yield f"{owner}: {label} takes no value"
            if action.nargs in ("+", "*"):
                yield f"{owner}: {label} takes several values"
            yield from (f"{owner}: {label} = {choice}" for choice in action.choices or ())
        if action.nargs == argparse.PARSER or (words == ("gateway",) and action in labels):
            for choice in action.choices or ():
                yield from _command(*words, choice)


def settings(folder):
    probe = folder / "probe.toml"
    probe.write_text(f"{PROBE} = 1\n")
    offers = ("offers", "--state-dir", folder / "none")
    daemon = list(_keys("daemon", _shape(*offers, "--config", probe)))
    yield from daemon
    choice = folder / "choice.toml"
    for name in (
        "chance",
        "robust",
        "deterministic",
        "ignore-efficiency",
        "no-regulation",
        "empirical",
    ):
        choice.write_text(f'[bidding]\nstrategy = "{name}"\n')
        if "strategy" not in cli(*offers, "--config", choice).err:
            yield f"daemon bidding: strategy = {name}"
    yield from _keys("market", _shape(*offers, "--market", probe))
    yield from _keys("behaviour", _shape("backtest", "--behaviour", probe))
    log = _response_log(folder)
    yield from (f"market {m}" for m in MARKETS if cli("score", log, "--market", m).code == 0)

    with refusing_port() as port:
        file, broker = folder / "gateway.toml", f"mqtt://127.0.0.1:{port}"

        def check(kind, text):
            file.write_text(text)
            return "check-device", kind, "--config", file, "--broker", broker, "--device", PROBE

        def mapped(name):
            device = f'id = "d"\nmax_amps = 16\nmapping = "{name}"'
            return check("mqtt", f'name = "g"\n[[devices]]\n{device}')

        for kind in ("mqtt", "ocpp", "sunspec"):
            whole = _shape(*check(kind, f"{PROBE} = 1\ndevices = []"))
            yield from _keys(f"gateway {kind}", whole)
            defaults = _shape(*check(kind, f"devices = []\n[defaults]\n{PROBE} = 1"))
            yield from (f"gateway {kind} defaults: {field.name}" for field in defaults.fields)
        yield from _keys("mapping", _shape(*mapped(probe.name)))
        presets = cli(*mapped(PROBE)).err.rpartition(" one of ")[2]
        yield from (f"preset {name}" for name in re.findall(r"[\w-]+", presets))

        miner = folder / "miner.toml"
        miner.write_text(
            f'broker = "{broker}"\nstate_dir = "state"\n[http]\nhost = "127.0.0.1"\nport = 0\n'
            f'[dataminer]\nenabled = true\nurl = "http://127.0.0.1:{port}"'
        )
        yield from _variables_read("gateway", *mapped(PROBE))
        store = f"postgresql://regfleet@127.0.0.1:{port}/none"
        yield from _variables_read("store", "offers", "--store-url", store)
        yield from _variables_read("daemon", "run", "--config", miner)  # which lacks its key

    for line in daemon:
        if found := re.fullmatch(r"daemon ?([\w.]*): (\w+)", line):
            path = [*filter(None, found[1].split(".")), found[2]]
            variable = "_".join(["regfleet", *path]).upper()
            if _sets(variable, path, folder):
                yield f"variable {variable}"


@contextlib.contextmanager
def refusing_port():
    """A loopback port that is ours, and on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def _conversions(*arguments):
    """Each table that a command checks, with the type that it is checked against."""
    seen, convert = [], msgspec.convert

    def watch(data, *args, **options):
        seen.append((data, args[0] if args else options["type"]))
        return convert(data, *args, **options)

    with mock.patch.object(msgspec, "convert", watch):
        cli(*arguments)
    return [(data, kind) for data, kind in seen if isinstance(data, dict)]


def _shape(*arguments):
    kinds = [kind for data, kind in _conversions(*arguments) if PROBE in data]
    assert kinds, f"{arguments} did not check its file with msgspec.convert"
    return shapes.type_info(kinds[0])


def _keys(file, shape, table=""):
    for field in shape.fields:
        owner, name = f"{file} {table}".strip(), field.encode_name
        yield f"{owner}: {name}"
        if field.required:
            yield f"{owner}: {name}{REQUIRED}"
        for member in _members(field.type):
            if isinstance(member, shapes.StructType):
                yield from _keys(file, member, f"{table}.{name}".lstrip("."))
            elif isinstance(member, shapes.LiteralType):
                yield from (f"{owner}: {name} = {value}" for value in member.values)


def _members(shape):
    match shape:
        case shapes.UnionType():
            return [member for part in shape.types for member in _members(part)]
        case shapes.CollectionType():
            return _members(shape.item_type)
        case shapes.Metadata():
            return _members(shape.type)
    return [shape]


def _sets(variable, path, folder):
    with contextlib.chdir(folder), mock.patch.dict(os.environ, {variable: PROBE}):
        for data, _ in _conversions("offers"):
            for key in path:
                data = data.get(key) if isinstance(data, dict) else None
            if data == PROBE:
                return True
    return False


def _variables_read(reader, *arguments):
    asked, look_up = [], type(os.environ).__getitem__

    def watch(environ, name):
        asked.append(name)
        return look_up(environ, name)

    with mock.patch.object(type(os.environ), "__getitem__", watch):
        cli(*arguments)
    return [f"variable {name}, read by the {reader}" for name in asked if "REGFLEET_" in name]


def python(folder):
    backtest = importlib.import_module("regfleet.backtest")
    for module, names in (PUBLIC | {"regfleet.backtest": backtest.__all__}).items():
        for name in names:
            owner, thing = f"{module}.{name}", getattr(importlib.import_module(module), name, None)
            if thing is None:
                continue
            yield owner
            if name == "Result":  # which is read, and never made
                yield from (f"{owner}: {field.name}" for field in dataclasses.fields(thing))
            elif name not in ("InputError", "Bus"):
                yield from _parameters(owner, thing)
            for member in MEMBERS.get(name, ()):
                if hasattr(thing, member):
                    yield f"{owner}.{member}"
                    yield from _parameters(f"{owner}.{member}", getattr(thing, member))
    (interval,) = typing.get_args(typing.get_type_hints(backtest.Result)["intervals"])
    for name in ("start", "end", "score", "regulation_usd", "energy_usd", "wear_usd", "net_usd"):
        if hasattr(interval, name):
            yield f"regfleet.backtest.Result.intervals: {name}"
    for base in backtest.InputError.__mro__:
        if base.__module__ == "builtins" and issubclass(base, Exception):
            yield f"regfleet.backtest.InputError is caught as {base.__name__}"
    yield from _link_at_work()


def _parameters(owner, thing):
    parameters = inspect.signature(thing).parameters.values() if callable(thing) else ()
    for place, it in enumerate((p for p in parameters if p.name != "self"), 1):
        if it.kind == it.VAR_POSITIONAL:
            yield f"{owner}: any number of arguments"
        elif it.kind != it.VAR_KEYWORD:
            yield f"{owner}: {it.name}"
            if it.kind != it.KEYWORD_ONLY:
                yield f"{owner}: {it.name} is argument {place}"
            if it.default is it.empty:
                yield f"{owner}: {it.name}{REQUIRED}"


def _link_at_work():
    from regfleet.gateways.link import Link
    from regfleet.protocol import Device, DeviceList, Site, Topics
    from regfleet.transport import Message

    bus, one = RecordingBus(), np.ones(1)
    link = Link(bus, Topics(), "g")
    link.announce(DeviceList([Device("d", 11, 11, *[1] * 13, "s")], [Site("s", 20, 20)]))
    order = {"epoch": 1, "seq": 1, "ts": 0, "expires": 30, "ids": ["d"], "power_kw": [4]}
    assert link.receive(0, Message(link.setpoints_topic, json.dumps(order).encode()))
    assert link.power_kw(1).tolist() == [4]
    link.report(1, one, one, one)
    yield f"Link {link.name} listens to {link.setpoints_topic}"
    for topic, messages in bus.sent.items():
        yield from _paths(f"Link sends {topic}", messages)


def _paths(owner, value, path=""):
    """Every dotted key in some JSON. A list stands for its items."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{owner}: {path}{key}"
            yield from _paths(owner, item, f"{path}{key}.")
    elif isinstance(value, list):
        for item in value:
            yield from _paths(owner, item, path)


def _columns(owner, text):
    return [f"{owner}: {name}" for name in text.splitlines()[0].split(",")]


def _table(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return path


def _response_log(folder):
    rows = ((STOPPED + 10 * n, *[round(math.sin(n / 9), 3)] * 2, 1) for n in range(720))
    return _table(folder / "log.csv", "time,signal_mw,response_mw,assigned_mw", rows)


def files(folder):
    hours = [STOPPED // 3600 * 3600 + 3600 * n for n in range(3)]
    tables = {
        "time,signal": [(STOPPED + 2 * n, n / 10) for n in range(9)],
        "time,energy_da,energy_rt,capability,performance,mileage": [(h, *[5] * 5) for h in hours],
        "arrival,departure,energy_kwh": [(hour, hour + 7200, 5) for hour in hours],
    }
    for header, rows in tables.items():
        found = json.loads(printed("inspect", _table(folder / "in.csv", header, rows), "--json"))
        yield from _paths(f"inspect --json of {found['kind']}", found)
    for market in MARKETS:
        scored = printed("score", _response_log(folder), "--market", market, "--json")
        yield from _paths(f"score --json under {market}", json.loads(scored))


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
        yield from _paths(f"{command} --json", json.loads(summary))
        yield from _columns(f"{command} --csv", (folder / "out.csv").read_text())


def demo(folder):
    summary = printed("demo", "--devices", 10, "--hours", 0.01, "--json")
    yield from _paths("demo --json", json.loads(summary))


def devices(folder):
    """The commands that drive devices without a daemon."""
    with BROKERS["nats"]() as broker:
        file = folder / "gateway.toml"
        device = 'id = "d"\nmax_amps = 16\nmapping = "openevse"\nparams = { base = "absent" }'
        file.write_text(f'name = "g"\n[[devices]]\n{device}')
        check = ("check-device", "mqtt", "--config", file, "--broker", broker, "--wait", 1)
        yield from _paths("check-device --json", json.loads(cli(*check, "--json").out))

        file = folder / "daemon.toml"
        file.write_text('state_dir = "state"\nwarm_up_s = 0.1\n[signal]\nperiod_s = 10')
        fleet = ("gateway", "sim", "--broker", broker, "--devices", 0, "--batteries", 5)
        with regfleet(*fleet, log=folder / "log"):
            test = ("qualify", "--config", file, "--broker", broker, "--market", "pjm-legacy")
            yield from _paths(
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
            yield from _paths(f"GET {route}", json.loads(get(port, route)[1]))
        status = cli("status", "--url", f"http://127.0.0.1:{port}", "--json")
        yield from _paths("status --json", json.loads(status.out))
        yield from _metrics(get(port, "/metrics")[1])
    for name, arguments in READ_ONLY.items():
        owner, text = " ".join(arguments), printed(*arguments, "--state-dir", state)
        yield from _columns(owner, text) if ".csv" in name else _paths(owner, json.loads(text))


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
    yield from _paths("heeds regfleet/signal", {"value": 0, "mw": 0})
    yield from _paths("heeds regfleet/award", {"start": 0, "end": 0} | terms)
    yield from _paths("heeds regfleet/gw/g/devices", listing)
    yield from _paths("heeds regfleet/gw/g/telemetry", readings)

    yield f"topic {prefix}/status = {client.payloads(f'{prefix}/status')[0].decode()}"
    for levels in (f"gw/g/{setpoints}", "response", "offer/day-ahead", "offer/hour-ahead"):
        yield from _paths(f"topic {prefix}/{levels}", client.last(f"{prefix}/{levels}"))


def _metrics(text):
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            if sample.name.startswith("regfleet_") and not sample.name.endswith("_created"):
                labels = [(name, value) for name, value in sample.labels.items() if name != "le"]
                yield f"{family.type} {sample.name}"
                yield from (f"{family.type} {sample.name}: {k} = {v}" for k, v in labels)


SECTIONS = {
    find.__name__: find
    for find in (
        commands,
        settings,
        python,
        files,
        backtests,
        demo,
        devices,
        daemon,
        shadow,
        standby,
    )
}


def released():
    """The lines of each section of names.txt."""
    sections = {}
    for line in (FIXTURES / "names.txt").read_text().splitlines():
        if line.startswith("["):
            names = sections[line.strip("[]")] = set()
        elif line and not line.startswith("#"):
            names.add(line)
    return sections
