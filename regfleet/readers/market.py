"""Market profiles, built in or the user's own."""

from datetime import time
from importlib.resources import files
from importlib.resources.abc import Traversable
from itertools import chain
from pathlib import Path
from typing import Any

import msgspec

from regfleet.errors import InputError
from regfleet.models.market.products import Kilowatts, Mileage
from regfleet.models.market.rules import Lead, Market, Minutes
from regfleet.readers.toml import convert, parse_toml, read_toml

_SHORTHAND = {
    "gates": ("day_ahead_close", "offer_close_minutes", "solve_lead_minutes"),
    "products": ("symmetric", "minimum_kw", "step_kw", "mileage"),
}


class _Shorthand(msgspec.Struct):
    day_ahead_close: time = time(12, 10)
    offer_close_minutes: Minutes = 50
    solve_lead_minutes: Lead = 10
    symmetric: bool = True
    minimum_kw: Kilowatts = 0.0
    step_kw: Kilowatts = 0.0
    mileage: Mileage = "ratio-to-history"

    def tables(self) -> dict[str, list[dict[str, object]]]:
        lead = {"solve_lead_minutes": self.solve_lead_minutes}
        terms = {"minimum_kw": self.minimum_kw, "step_kw": self.step_kw, "mileage": self.mileage}
        sides = [{"name": f"regulation-{side}", "direction": side} for side in ("up", "down")]
        return {
            "gates": [
                {"name": "day-ahead", "closes_at": self.day_ahead_close, **lead},
                {"name": "hour-ahead", "close_minutes": self.offer_close_minutes, **lead},
            ],
            "products": [{**side, **terms} for side in ([{}] if self.symmetric else sides)],
        }


def _profiles() -> dict[str, Traversable]:
    entries = (files("regfleet.models.market") / "profiles").iterdir()
    return {e.name.removesuffix(".toml"): e for e in entries if e.name.endswith(".toml")}


def market_names() -> list[str]:
    return sorted(_profiles())


def read_market(name_or_path: str) -> Market:
    """A built-in market by name, or a TOML profile. A profile with no name takes its file's."""
    name = name_or_path.lower()
    if name in _profiles():
        data = _built_in(name)
    else:
        path = Path(name_or_path)
        if not path.suffix and not path.is_file():
            raise InputError(
                f"market {name_or_path!r} is neither a TOML file "
                f"nor one of {', '.join(market_names())}"
            )
        name, data = path.stem, _based(read_toml(path), name_or_path)
    return market_from({"name": name} | data, name_or_path)


def _built_in(name: str) -> dict[str, Any]:
    return _based(parse_toml(_profiles()[name].read_text(encoding="utf-8"), name), name)


def _based(keys: dict[str, Any], source: str) -> dict[str, Any]:
    """With what it leaves out taken from the profile that it is `based_on`, if any."""
    if (name := keys.pop("based_on", None)) is None:
        return keys
    if name not in market_names():
        raise InputError(f"{source}: based_on must be one of {', '.join(market_names())}")
    base = _built_in(name)
    del base["name"]
    return _merged(base, keys)


def _merged(base: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    tables = (key for key in own if isinstance(own[key], dict) and isinstance(base.get(key), dict))
    return base | own | {key: _merged(base[key], own[key]) for key in tables}


def market_from(keys: dict[str, Any], source: str) -> Market:
    """A market of the two usual gates, and one kind of product, can give those as plain keys."""
    short = {key: keys[key] for key in chain(*_SHORTHAND.values()) if key in keys}
    profile = convert(short, _Shorthand, source)
    for table, shorthand in _SHORTHAND.items():
        if table in keys and (both := keys.keys() & shorthand):
            raise InputError(
                f"{source}: {min(both)} does not go with [[{table}]], which replaces it"
            )
    spelled = {key: value for key, value in keys.items() if key not in short}
    return convert(profile.tables() | spelled, Market, source)
