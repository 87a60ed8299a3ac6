"""Rewrites the manual's tables of settings, flags and metrics from their definitions: `make docs`.

A page marks a generated part with `<!--KIND:NAME,NAME-->` and `<!--end-->`. A setting's meaning is
the comment beside or above it, and that of a flag or a metric is its help text.
"""

import argparse
import ast
import importlib
import inspect
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import takewhile
from operator import attrgetter
from pathlib import Path
from typing import Any

from regfleet.cli import COMMANDS, behaviour, case, configured, control, gateway, options, process
from regfleet.daemon.host.config import RELOADABLE, Config, keys
from regfleet.daemon.monitoring.metrics import Metrics
from regfleet.models.market.rules import Market

Parser = argparse.ArgumentParser
Row = tuple[str, ...]  # the last cell is the meaning

PAGES = [
    Path(__file__).parent / "reference" / name
    for name in ("configuration.md", "commands.md", "http.md")
]
MARKED = re.compile(r"(<!--(\w+):?([\w,]*)-->\n).*?(<!--end-->)", re.DOTALL)
# A user writes these two as one key.
WRITTEN_AS = {"devices.wear_per_kwh": "devices.wear_usd_per_kwh", "devices.currency": None}
SHARED_FLAGS: dict[str, Callable[[Parser], None]] = {
    "Settings": configured.add_config_options,
    "Broker": process.add_broker_options,
    "Reading": options.add_read_options,
    "Period": configured.add_period_options,
    "Request": control.add_control_options,
    "Simulation": behaviour.add_behaviour_options,
    "Backtesting": case.add_case_options,
}


class UndocumentedError(Exception):
    """A setting, flag or metric has no meaning, or no place in the manual."""


def checked(rows: Sequence[Row]) -> Sequence[Row]:
    if bare := [row[0] for row in rows if not row[-1]]:
        raise UndocumentedError(f"no meaning is given for {', '.join(bare)}")
    return rows


def table(headings: Row, rows: Sequence[Row]) -> str:
    rule = "|".join("---" for _ in headings)
    return "\n".join([" | ".join(headings), rule, *map(" | ".join, checked(rows))])


def bullets(rows: Sequence[Row]) -> str:
    return "\n".join(f"- {name}: {meaning}" for name, meaning in checked(rows))


def listed(names: Iterable[str]) -> str:
    *first, last = names
    return f"{', '.join(first)} and {last}" if first else last


# Settings


@cache
def comments(struct: type) -> dict[str, str]:
    """The comment beside each field, or else above it, or else that of the field it overrides."""
    if not struct.__module__.startswith("regfleet"):
        return {}
    found = dict(comments(struct.__bases__[0]))
    lines = [line.strip() for line in inspect.getsourcelines(struct)[0]]
    for node in ast.walk(ast.parse(inspect.getsource(struct))):
        if isinstance(node, ast.AnnAssign):
            beside = lines[node.lineno - 1].partition("  # ")[2]
            above = takewhile(lambda line: line.startswith("#"), lines[node.lineno - 2 :: -1])
            if text := beside or " ".join(line[2:] for line in reversed(list(above))):
                found[ast.unparse(node.target)] = text
    return found


def keys_of(tables: Sequence[str]) -> list[str]:
    return [key for name in tables for key, _ in keys() if key.rpartition(".")[0] == name]


def shown(default: object) -> str:
    if default in (None, (), {}):
        return "none"
    if isinstance(default, bool | tuple):
        return f"`{json.dumps(default)}`"
    return f"{default:.10g}" if isinstance(default, int | float) else f"`{default}`"


def settings(tables: Sequence[str]) -> str:
    """Keys are named in full where several tables are listed together. "" is the top level."""
    config, rows = Config(), []
    for key in keys_of(tables):
        parent, _, field = key.rpartition(".")
        struct: type = type(getattr(config, parent) if parent else config)
        if written := WRITTEN_AS.get(key, key):
            name = written if len(tables) > 1 else written.rpartition(".")[2]
            meaning = comments(struct).get(field, "")
            rows.append((f"`{name}`", shown(attrgetter(key)(config)), meaning))
    return table(("Key", "Default", "Meaning"), rows)


def like_flags(tables: Sequence[str]) -> str:
    """Only the names of the keys, whose meanings are those of shared flags."""
    flags = {row[0].strip("`").split()[0] for rows in shared_flags().values() for row in rows}
    lines = []
    for name in tables:
        fields = [key.rpartition(".")[2] for key in keys_of([name])]
        for field in fields:
            flag = field.replace("_", "-").removesuffix("s")
            if not flags & {f"--{flag}", f"--{name}-{flag}"}:
                raise UndocumentedError(f"no flag gives the meaning of {name}.{field}")
        lines.append(f"- `[{name}]` has {listed(f'`{field}`' for field in fields)}.")
    return "\n".join(lines)


def reloadable(_: Sequence[str]) -> str:
    names = (f"`{key}`" if "." in key else f"`[{key}]`" for key in RELOADABLE)
    return f"These reload: {listed(sorted(names))}."


# Flags


def flag_rows(parser: Parser) -> list[Row]:
    rows: list[Row] = []
    for action in parser._actions:
        if action.dest != "help":
            value = action.metavar or "/".join(action.choices or [action.dest.upper()])
            words = [", ".join(action.option_strings), "" if action.nargs == 0 else str(value)]
            usage = " ".join(filter(None, words)) + "..." * (action.nargs in ("+", "*"))
            meaning = (action.help or "") % vars(action)
            needed = bool(meaning and action.required and action.option_strings)
            rows.append((f"`{usage}`", meaning + " (required)" * needed))
    return rows


@cache
def shared_flags() -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for name, add_options in SHARED_FLAGS.items():
        add_options(parser := Parser())
        earlier = {row for rows in groups.values() for row in rows}
        groups[name] = [row for row in flag_rows(parser) if row not in earlier]
    return groups


def parsers() -> Iterator[tuple[str, str, Parser]]:
    """The name, summary and parser of each command, or of each of its forms."""
    for name, summary in COMMANDS.items():
        if name == "gateway":
            real = list(gateway.REAL_KINDS)
            yield f"gateway {'/'.join(real)}", "connect real devices", gateway.parser_of(real[0])
            yield "gateway sim", f"connect {gateway.KINDS['sim']}", gateway.parser_of("sim")
            continue
        module = importlib.import_module(f"regfleet.cli.{name.replace('-', '_')}")
        module.configure(parser := Parser())
        forms = [a.choices for a in parser._actions if isinstance(a, argparse._SubParsersAction)]
        if forms:
            yield from ((f"{name} {form}", p.description, p) for form, p in forms[0].items())
        else:
            yield name, summary, parser


def command(name: str, summary: str, parser: Parser) -> str:
    own, groups = flag_rows(parser), []
    for group, rows in shared_flags().items():
        lacking = [row[0] for row in rows if row not in own]
        if len(lacking) <= len(rows) // 10:  # as `compare` lacks the one flag that it varies
            own = [row for row in own if row not in rows]
            but = f" (without {listed(lacking)})" if lacking else ""
            groups.append(f"[{group.lower()}](#{group.lower()}){but}")
    sentences = [f"{summary[0].upper()}{summary[1:]}."]
    SHARED_FLAGS["Settings"](with_settings := Parser())
    if parser.epilog and parser.epilog != with_settings.epilog:
        sentences.append(parser.epilog)
    if groups:
        sentences.append(f"Shared flags: {', '.join(groups)}.")
    parts = [f"### {name}", " ".join(sentences)]
    return "\n\n".join([*parts, bullets(own)] if own else parts)


def commands(_: Sequence[str]) -> str:
    return "\n\n".join(command(*each) for each in parsers())


def shared(_: Sequence[str]) -> str:
    groups = shared_flags().items()
    return "\n\n".join(f"### {name}\n\n{bullets(rows)}" for name, rows in groups)


# Metrics


def metrics(_: Sequence[str]) -> str:
    registry: Any = Metrics(Market()).registry  # only its insides know an unused metric's labels
    rows = []
    for collector in registry._collector_to_names:
        for metric in collector.collect():
            if metric.name.startswith("regfleet_"):
                name = metric.name.removeprefix("regfleet_") + "_total" * (metric.type == "counter")
                labels = f"{{{','.join(collector._labelnames)}}}" if collector._labelnames else ""
                rows.append((f"`{name}{labels}`", metric.documentation))
    return table(("Metric", "Meaning"), rows)


WRITERS = {f.__name__: f for f in (settings, like_flags, reloadable, commands, shared, metrics)}


def rewritten() -> dict[Path, str]:
    """What each page should hold. Raises `UndocumentedError`."""
    placed: set[str] = set()

    def fill(found: re.Match[str]) -> str:
        opening, kind, names, closing = found.groups()
        if WRITERS[kind] in (settings, like_flags):
            placed.update(keys_of(names.split(",")))
        return f"{opening}\n{WRITERS[kind](names.split(','))}\n\n{closing}"

    pages = {page: MARKED.sub(fill, page.read_text()) for page in PAGES}
    if missing := [key for key, _ in keys() if key not in placed]:
        raise UndocumentedError(f"no page has a marker for {', '.join(missing)}")
    return pages


if __name__ == "__main__":
    for path, content in rewritten().items():
        path.write_text(content)
