"""Which columns hold what a driver said at plug-in."""

import re
from collections.abc import Iterator

from regfleet.readers.tables.header import Header, Holds
from regfleet.readers.tables.units import KWH

_SAID = re.compile(r"request|stated|desired|wanted|needed")
_FORESEEN = re.compile(rf"{_SAID.pattern}|plann|expect|schedul|estimat|^est|target|ready")
_LEAVING = re.compile(r"depart|leav|unplug|plugout|disconnect|pickup|readyby")


def stated_departure(header: Header) -> int | None:
    found = (
        at
        for at, key in enumerate(header.keys)
        if _FORESEEN.search(key) and _LEAVING.search(key) and header.holds(at) is not Holds.NUMBER
    )
    return next(found, None) if (own := header.find("stated_departure")) is None else own


def stated_energy(header: Header) -> int | None:
    """A target or an estimate may be the charger's, and of the whole battery."""
    found = (at for at in _energies(header) if _SAID.search(header.keys[at]))
    return next(found, None) if (own := header.mapped("stated_kwh")) is None else own


def hints(header: Header) -> Iterator[str]:
    """A sentence for each column that may be a statement, and is not taken for one."""
    moments = (at for at in header.columns if header.holds(at) is Holds.MOMENT)
    for field, taken, columns in (
        ("stated_departure", stated_departure(header), moments),
        ("stated_kwh", stated_energy(header), _energies(header)),
    ):
        for at in columns if taken is None else ():
            if _FORESEEN.search(header.keys[at]):
                flag = header.flag(field, at)
                yield f"{header.shown([at])} is not read; if the driver said it, pass {flag}"


def _energies(header: Header) -> Iterator[int]:
    for at, stem in enumerate(header.stems):
        about = "energy" in stem or header.has_unit(KWH, at)
        if about and not re.search(r"per(?!c)|price|cost|percent|soc", stem):
            yield at
