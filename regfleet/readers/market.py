"""Market profiles, built in or the user's own."""

from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path

from regfleet.errors import InputError
from regfleet.models.market.rules import Market
from regfleet.readers.toml import convert, parse_toml, read_toml


def _profiles() -> dict[str, Traversable]:
    entries = (files("regfleet.models.market") / "profiles").iterdir()
    return {e.name.removesuffix(".toml"): e for e in entries if e.name.endswith(".toml")}


def market_names() -> list[str]:
    return sorted(_profiles())


def read_market(name_or_path: str) -> Market:
    """A built-in market by name, or a TOML profile. A profile with no name takes its file's."""
    name = name_or_path.lower()
    if profile := _profiles().get(name):
        data = parse_toml(profile.read_text(encoding="utf-8"), name)
    else:
        path = Path(name_or_path)
        if not path.suffix and not path.is_file():
            raise InputError(
                f"market {name_or_path!r} is neither a TOML file "
                f"nor one of {', '.join(market_names())}"
            )
        name, data = path.stem, read_toml(path)
    return convert({"name": name} | data, Market, name_or_path)
