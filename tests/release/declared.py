"""The names that the code declares: flags, settings and the Python interface.

Flags and settings are learned by watching what a command hands to argparse and msgspec.
"""

import argparse
import contextlib
import dataclasses
import importlib
import inspect
import json
import os
import re
import typing
from unittest import mock

import msgspec
import numpy as np
from msgspec import inspect as shapes

from tests.release.product import MARKETS, cli, key_paths, refusing_port, response_log
from tests.support.bus import RecordingBus

REQUIRED = " is required"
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
    log = response_log(folder)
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
        yield from key_paths(f"Link sends {topic}", messages)
