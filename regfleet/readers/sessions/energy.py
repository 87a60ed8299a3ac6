"""Which columns hold a session's energy, or the meter's readings before and after it."""

import re
from collections.abc import Collection
from itertools import permutations

import numpy as np

from regfleet.models.arrays import Floats
from regfleet.readers.tables.header import AMOUNTS, Header, Holds
from regfleet.readers.tables.kinds import Lacks
from regfleet.readers.tables.units import KWH, PER_MWH

LARGEST_USUAL_KWH = 150

NOT_WHAT_HAPPENED = re.compile(
    r"request|stated|desired|wanted|needed|ready|plann|expect|schedul|estimat|^est|target"
    r"|reserv|modif|updat|tariff|idle"
    r"|availab|max|minimum|averag|avg|remain|interval|beginning|(?<!p)ending|billing|invoice"
)
_ENERGY = (
    *("energy", "total_energy", "energy_delivered", "delivered_energy", "energy_consumed"),
    *("energy_charged", "charged_energy", "energy_provided", "consumption", "consumed"),
)
_QUALIFIERS = "(session|total|charged?|charging|delivered|consumed|used|added|amount|of)*"
_PLAIN_ENERGY = re.compile(f"{_QUALIFIERS}(energy|consumption){_QUALIFIERS}")
_OTHER_ENERGY = re.compile(
    r"meter|reading|start|begin|stop|end$|capacity|battery|soc|price|cost|fee|rate|solar|per|mile"
    r"|discharg|export|lifetime|cumul|peak|index|before|after"
)
_METER = re.compile(r"meter|value|reading|register|index|energy|wh")
_OTHER_METER = re.compile(r"odo|kilomet|soc|percent|price|cost|temp")
_FIRST_READING = r"start|begin|initial|first|before"


def energy_column(header: Header) -> int | None:
    named = header.amount("energy_kwh", KWH, _ENERGY, with_unit=["delivered", "el", "", "total"])
    if named is not None:
        return named
    plain = [at for at in header.columns if _PLAIN_ENERGY.fullmatch(header.stems[at])]
    if plain := [at for at in plain if not header.has_unit(PER_MWH, at)]:
        return header.choose("energy_kwh", plain)
    others = [
        at
        for at, stem in enumerate(header.stems)
        if not (_OTHER_ENERGY.search(stem) or NOT_WHAT_HAPPENED.search(stem))
        and "mw" not in header.keys[at]
        and header.has_unit(KWH, at)
        and header.holds(at) not in (Holds.MOMENT, Holds.DATE, Holds.CLOCK)
    ]
    readings = _readings(header) or ()
    return header.choose("energy_kwh", [at for at in others if at not in readings])


def meter_columns(header: Header) -> tuple[int, int] | None:
    def reading(field: str, words: str) -> int | None:
        if (mapped := header.mapped(field)) is not None:
            return mapped
        found = [
            at
            for at, key in enumerate(header.keys)
            if re.search(words, key) and _METER.search(key) and not _OTHER_METER.search(key)
        ]
        return header.choose(field, [at for at in found if header.holds(at) in AMOUNTS])

    start = reading("meter_start", _FIRST_READING)
    stop = reading("meter_stop", r"stop|end|final|last|after")
    if stop is None and (pair := _readings(header)) and pair[0] == start:
        return pair
    return None if start is None or stop is None else (start, stop)


def likely_energy(header: Header, used: Collection[int | None]) -> Lacks:
    """What to suggest: never a price or a single reading, since it would be believed."""
    if pair := _readings(header):
        return dict(zip(("meter_start", "meter_stop"), pair, strict=True))
    amounts = [
        at
        for at in header.columns
        if header.holds(at) is Holds.NUMBER
        and at not in used
        and "id" not in header.words[at]
        and not (_OTHER_ENERGY.search(header.stems[at]) or header.has_unit(PER_MWH, at))
    ]

    def rank(at: int) -> tuple[bool, bool]:
        return not re.search(r"energ|wh", header.keys[at]), not header.has_fractions(at)

    return {"energy_kwh": min(amounts, key=rank, default=None)}


def _readings(header: Header) -> tuple[int, int] | None:
    """In any language: two energies whose names differ in a word, and the second is seldom less.

    The first must also be called a start, or be more than a session's energy.
    """
    columns = [at for at in header.columns if header.holds(at) in AMOUNTS]
    for pair in permutations([at for at in columns if header.has_unit(KWH, at)], 2):
        names = [header.words[at] for at in pair]
        if len(names[0]) != len(names[1]) or sum(map(str.__ne__, *names)) != 1:
            continue
        first, second = (_first_rows_kwh(header, at) for at in pair)
        known = ~np.isnan(first + second)
        if known.any() and np.mean((second >= first)[known]) >= 0.9:
            starts = re.search(_FIRST_READING, header.keys[pair[0]])
            if starts or np.median(first[known]) > LARGEST_USUAL_KWH:
                return pair[0], pair[1]
    return None


def _first_rows_kwh(header: Header, column: int) -> Floats:
    """NaN unless a cell is a plain number, with either decimal mark."""
    cells = (re.fullmatch(r"\d+([.,]\d+)?", row[column]) for row in header.rows)
    values = np.array([float(cell[0].replace(",", ".")) if cell else np.nan for cell in cells])
    return (KWH.in_name(header.label(column)) or KWH.own).convert(values)
