"""A daemon's overview as lines of a terminal, with as much as the screen has room for."""

import sys
from collections.abc import Iterator, Sequence
from datetime import datetime
from functools import partial
from zoneinfo import ZoneInfo

from rich.cells import cell_len, set_cell_size
from rich.console import Console
from rich.text import Text

from regfleet.daemon.monitoring.attention import Troubled
from regfleet.daemon.monitoring.drivers import Served
from regfleet.daemon.monitoring.problems import Problem
from regfleet.daemon.monitoring.status import Earnings, Reserves
from regfleet.daemon.web.api import Overview
from regfleet.daemon.web.blocks import Block, PricedStep
from regfleet.models.arrays import DAY_S
from regfleet.models.market.currency import amount

_COLOURS = {"ok": "green", "warning": "yellow", "critical": "red", "fault": "red"}
_AVAILABLE: dict[bool | None, str] = {True: "available", False: "fell short"}
_INDENT = 10
_PAUSE_LINES = 2
_LEAST_PROBLEM_LINES = 3  # kept on a screen so short that figures must go instead

_Group = tuple[Problem, int]  # with how many more of its kind it stands for
_List = tuple[str, Sequence[Sequence[str]]]  # a title and its rows


def inert(text: str) -> str:
    """With control and invisible characters spelled out."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class Screen:
    def __init__(self, view: Overview, console: Console) -> None:
        self._view, self._console, self._zone = view, console, ZoneInfo(view.timezone)

    def lines(self, height: int | None) -> list[Text]:
        """Problems get the room that the figures leave, and lists the rest. None is no limit."""
        room = sys.maxsize if height is None else height - 1  # one is for saying what is left out
        head = [self._headline(), *self._pause()[: None if height is None else _PAUSE_LINES]]
        figures = [_labelled(name, text) for name, text in self._figures()]
        problems = self._problems(max(room - len(head) - len(figures), _LEAST_PROBLEM_LINES))
        lines = [*head, *problems, *figures][:room]
        if height is None:
            lines += self._lists(room)
            return [part for line in lines for part in self._wrapped(line)]
        lines += self._lists(room - len(lines))
        whole = self.lines(None)
        return whole if len(whole) <= height else [*lines, Text("More with --all.", "dim")]

    def _headline(self) -> Text:
        view = self._view
        return Text(inert(view.headline), f"bold {_COLOURS[view.level]}")

    def _pause(self) -> list[Text]:
        if not (pause := self._view.pause):
            return []
        until = "it is resumed" if pause.until is None else self._at(pause.until)
        text = f"Paused since {self._at(pause.since)}, until {until}: {pause.reason or 'no reason'}"
        return self._wrapped(Text(inert(text), "bold yellow"))

    def _problems(self, room: int) -> list[Text]:
        """In full if they fit; or without remedies; or a line for each kind, the gravest first."""
        register = [p for p in self._view.register if p.kind != "paused"]  # it has its own lines
        for remedies in (True, False):
            groups = _grouped(register, by_subject=True)
            lines = [line for g in groups for line in self._in_full(g, remedy=remedies)]
            if len(lines) <= room:
                return lines
        lines = [
            _graded(p, f"{p.kind}{f' ({more + 1})' * bool(more)}{_over(p)}: {p.cause}")
            for p, more in _grouped(register, by_subject=False)
        ]
        if len(lines) > room:
            rest = f"and {len(lines) - room + 1} more kinds, of {len(self._view.register)} problems"
            lines[room - 1 :] = [Text(" " * _INDENT + rest, "bold")]
        return lines

    def _in_full(self, group: _Group, *, remedy: bool) -> Iterator[Text]:
        problem = group[0]
        yield _graded(problem, f"{problem.kind}, {self._period(problem)}", "bold")
        yield from self._wrapped(Text(inert(_cause(group))), _INDENT)
        if remedy:
            yield from self._wrapped(Text(inert(problem.remedy), "dim"), _INDENT)

    def _figures(self) -> Iterator[tuple[str, str]]:
        view, tick, age_s = self._view, self._view.tick, self._view.signal_age_s
        now = datetime.fromtimestamp(view.daemon_now, self._zone).strftime("%a %F %T %Z")
        yield "Time", f"{now}, {view.market} market, {view.strategy} strategy"
        if view.standby:  # whose zeros would be taken for the fleet's
            return
        if tick:
            assumed = f" and {tick.assumed_kw:,.1f} kW assumed" * bool(round(tick.assumed_kw, 1))
            yield (
                "Power",
                f"{tick.measured_kw:,.1f} kW measured{assumed}, {tick.target_kw:,.1f} kW target",
            )
        if (block := view.present) and block.standing:
            yield block.standing.capitalize(), f"{_capacity(block)} up / down  {block.why}".strip()
        signal = "no signal yet" if age_s is None else f"signal {age_s:,.0f} s ago"
        if view.reserves:
            yield "Reserves", f"{_reserves(view.reserves)}; {signal}"
        else:
            scores = f"{_score(view.score)} this block, {_score(view.rolling_score)} rolling"
            yield "Score", f"{scores}; {signal}"
        for gate in view.next_gates[:1]:
            times = f"opens {self._at(gate.opens)}, closes {self._at(gate.closes)}"
            yield "Next gate", f"{gate.stage} for {self._at(gate.start)}: {times}"
        built_in = view.built_in_prices
        line = partial(_earnings, currency=view.currency, practice=view.practice)
        yield "Today", line(view.today, built_in=built_in.today)
        yield "7 days", line(view.week, built_in=built_in.week)
        if built_in.series:
            yield "Prices", f"built-in for {', '.join(built_in.series)}"
        states = ", ".join(f"{count:,} {state}" for state, count in view.devices.items() if count)
        sites = f"; sites: {count:,}" if (count := sum(view.sites.values())) else ""
        yield "Fleet", f"{states or 'no device'}; gateways: {view.gateways:,}{sites}"
        yield (
            "Drivers",
            f"7 days: {_served(view.drivers.week)} (up to {view.drivers.risk:.2%})",
        )

    def _lists(self, room: int) -> list[Text]:
        """A row to each list in turn, so that a long one does not crowd out the others."""
        lists = [(title, rows) for title, rows in self._listed() if rows and not self._view.standby]
        shown = [0] * len(lists)
        for row in range(max((len(rows) for _, rows in lists), default=0)):
            for number, (_, rows) in enumerate(lists):
                cost = 1 if row else 2
                if shown[number] == row < len(rows) and cost <= room:
                    shown[number], room = row + 1, room - cost
        lines = []
        for (title, rows), count in zip(lists, shown, strict=True):
            lines += [Text(inert(title), "bold"), *_aligned(rows[:count])] if count else []
        return lines

    def _listed(self) -> Iterator[_List]:
        view, drivers = self._view, self._view.drivers
        counts = ", ".join(f"{n:,} {_words(why)}" for why, n in view.attention.counts.items() if n)
        yield (
            f"Devices that need attention: {counts}",
            list(map(self._troubled, view.attention.devices)),
        )
        yield (
            f"Left short in the last day: {drivers.day.left_short:,} of {drivers.day.stays:,}",
            [
                (
                    f"{s.gateway}/{s.id}",
                    self._at(s.departure),
                    f"about {s.estimated_undelivered_kwh:,.1f} kWh",
                )
                for s in drivers.left_short
            ],
        )
        yield (
            "Latest commands",
            [(self._at(c.ts), c.command, c.reason or c.detail) for c in view.commands],
        )
        ahead = [
            b for b in (*view.blocks, *view.tomorrow) if b.start > view.daemon_now and b.standing
        ]
        yield (
            "Blocks to come, up / down",
            [(self._at(b.start), b.standing or "", _capacity(b), b.why) for b in _changes(ahead)],
        )
        if block := next((b for b in ahead if b.steps), None):
            yield (
                f"Steps for {self._at(block.start)}, priced for a MW and an hour",
                [_step(step, view.currency)[not view.reserves :] for step in block.steps],
            )
        yield (
            ("Sold today" if view.reserves else "Scored today") + ", in practice" * view.practice,
            [
                (
                    self._at(b.start),
                    b.standing or "",
                    _capacity(b),
                    _AVAILABLE.get(b.available) or _score(b.score),
                    amount(b.regulation_money or 0, view.currency),
                    b.why,
                )
                for b in reversed(view.blocks)
                if b.score is not None or b.available is not None
            ],
        )
        yield (
            f"Cleared in the last day: {len(view.cleared)}",
            [
                (group[0].kind, self._period(group[0]), _cause(group))
                for group in _grouped(view.cleared, by_subject=False)
            ],
        )

    def _troubled(self, device: Troubled) -> tuple[str, str]:
        why = [f"doubted ({device.doubt})" if why == "doubted" else why for why in device.reasons]
        why += [f"{device.short_kwh:,.1f} kWh short"] if device.short_kwh else []
        why += [f"leaves {self._at(device.departure)}"] if device.departure else []
        return f"{device.gateway}/{device.id}", _words(", ".join(why))

    def _period(self, problem: Problem) -> str:
        if problem.ended is None:
            return f"since {self._at(problem.started)}"
        return "over, " + " to ".join(
            dict.fromkeys(map(self._at, (problem.started, problem.ended)))
        )

    def _at(self, ts: float) -> str:
        layout = "%a %H:%M" if abs(self._view.daemon_now - ts) < 6 * DAY_S else "%F %H:%M"
        return datetime.fromtimestamp(ts, self._zone).strftime(layout)

    def _wrapped(self, text: Text, indent: int = 0) -> list[Text]:
        lines = text.wrap(self._console, max(self._console.width - indent, 1), overflow="fold")
        for line in lines:
            line.rstrip()
        return [Text.assemble(" " * indent, line) for line in lines]


def _grouped(problems: Sequence[Problem], *, by_subject: bool) -> list[_Group]:
    """By kind, with what is over kept apart. `by_subject`, each that lasts stands alone."""
    groups: dict[tuple[str, str | None], list[Problem]] = {}
    for problem in problems:
        key = problem.kind, problem.subject * by_subject if problem.ended is None else None
        groups.setdefault(key, []).append(problem)
    return [(first, len(others)) for first, *others in groups.values()]


def _changes(blocks: Sequence[Block]) -> list[Block]:
    """Without those that read the same as the one before."""
    keys = [(block.standing, _capacity(block), block.why) for block in blocks]
    return [b for b, key, before in zip(blocks, keys, [None, *keys], strict=False) if key != before]


def _aligned(rows: Sequence[Sequence[str]]) -> list[Text]:
    cells = [[inert(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    return [Text("  ".join(["", *map(set_cell_size, row, widths)]).rstrip()) for row in cells]


def _graded(problem: Problem, text: str, style: str = "") -> Text:
    severity = problem.severity.ljust(_INDENT), _COLOURS[problem.severity]
    return Text.assemble(severity, (inert(text), style))


def _labelled(name: str, text: str) -> Text:
    line = Text.assemble((name.ljust(_INDENT), "dim"), inert(text))
    line.highlight_words(["built-in", "in practice"], "yellow")
    return line


def _over(problem: Problem) -> str:
    return "" if problem.ended is None else ", over"


def _cause(group: _Group) -> str:
    problem, more = group
    return problem.cause + (f" (and {more} more of this kind)" if more else "")


def _earnings(money: Earnings, currency: str, *, built_in: bool, practice: bool) -> str:
    basis = " on built-in prices" if built_in else ", estimated" if money.estimated_blocks else ""
    basis = " in practice" if practice else basis
    costs = money.energy_money + money.wear_money
    net, pay, size = (
        amount(part, currency) for part in (money.net_money, money.regulation_money, abs(costs))
    )
    rest = f"less {size} costs" if costs >= 0 else f"plus {size} for energy after wear"
    return f"{net} net{basis}: {pay} pay, {rest}"


def _served(served: Served) -> str:
    share = served.estimated_undelivered_share
    undelivered = "nothing" if share is None else f"about {share:.2%}"
    return f"{served.left_short:,} of {served.stays:,} short; {undelivered} undelivered"


def _capacity(block: Block) -> str:
    held = block.capacity
    return f"{held.up_kw:,.0f} / {held.down_kw:,.0f} kW" if held else "-"


def _step(step: PricedStep, currency: str) -> tuple[str, ...]:
    price = "any price" if step.price is None else amount(step.price, currency)
    return step.gate, step.product, f"{step.kw:,.0f} kW", price, step.why


def _reserves(reserves: Reserves) -> str:
    said = [f"{reserves.hz:.3f} Hz"] if reserves.hz else []
    sold = (held for held in reserves.products if held.sold_kw)
    said += [f"{p.product} {p.maintained_kw:,.0f} of {p.sold_kw:,.0f} kW there" for p in sold]
    if reserves.available_share is not None:
        said.append(f"available in {reserves.available_share:.0%} of the week's sold hours")
    return "; ".join(said) or "none sold"


def _score(score: float | None) -> str:
    return "-" if score is None else f"{score:.3f}"


def _words(name: str) -> str:
    return name.replace("_", " ")
