"""What a store hands to a daemon that starts: its market, and checks on the rest."""

import contextlib
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping

import msgspec

from regfleet.daemon.host.config import Config
from regfleet.daemon.monitoring.problems import Finding
from regfleet.daemon.store.backends import read_store
from regfleet.daemon.store.interface import NoStoreError, currency_of
from regfleet.errors import InputError
from regfleet.models.market.offer import Offer
from regfleet.models.market.rules import Market
from regfleet.readers.market import market_names, read_market

_DAMAGE = (
    ValueError, TypeError, KeyError, EOFError, OSError, msgspec.DecodeError, zlib.error,
    zipfile.BadZipFile,
)  # fmt: skip


def load_state(
    state: Mapping[str, bytes], loaders: Mapping[str, Callable[[bytes], None]]
) -> Iterator[Finding]:
    """Dispatch needs none of it, so a damaged part is done without."""
    for name, load in loaders.items():
        try:
            if name in state:
                load(state[name])
        except _DAMAGE as error:
            cause = f"the stored {name} could not be read ({type(error).__name__}), and are lost"
            yield Finding("state_damaged", cause, name)


def market_of(config: Config) -> Market:
    """The one that the settings name, or else the store's own. Raises `InputError`."""
    market = _named_or_stored(config)
    if config.devices.currency not in (None, market.currency):
        key = f"devices.wear_{market.currency.lower()}_per_kwh"
        raise InputError(
            f"the market {market.name} is in {market.currency}: give the wear as {key}"
        )
    if config.dataminer.enabled and market.currency != "USD":
        raise InputError(
            f"Data Miner's prices are in USD, and {market.name} is in {market.currency}"
        )
    return market


def _named_or_stored(config: Config) -> Market:
    if config.market:
        return read_market(config.market)
    with contextlib.suppress(NoStoreError), read_store(config, glance=True) as store:
        state = store.state()
        if "market" not in state and not store.offers(0):  # no daemon has run on it yet
            return Market()
        name, _ = _marked(state)
        if name in market_names():
            return read_market(name)
        with contextlib.suppress(KeyError, msgspec.DecodeError):
            return msgspec.json.decode(state["profile"], type=Market)
        raise InputError(f"the store is of the market {name!r}: give its profile with --market")
    return Market()


def zone_of(config: Config, state: Mapping[str, bytes]) -> str:
    """The time zone in which to show a store's records."""
    return read_market(config.market).timezone if config.market else _marked(state)[1]


def _marked(state: Mapping[str, bytes]) -> tuple[str, str]:
    """The name and zone of a store's market. Schema 1 kept neither, and ran `paper` by default."""
    mark = re.fullmatch(r"(.*) \((\S+), .*\)", bytes(state.get("market", b"")).decode(), re.DOTALL)
    return (mark[1], mark[2]) if mark else ("paper", Market().timezone)


def market_mark(market: Market) -> bytes:
    """What must stay the same for old offers and scores to mean what they did."""
    blocks = f"{market.block_minutes}-minute blocks"
    return f"{market.name} ({market.timezone}, {blocks}, {market.score.rule} score)".encode()


def check_currency(market: Market, state: Mapping[str, bytes]) -> None:
    """Raises `InputError`. A store that names no currency has that of its own market."""
    named = "currency" in state or ("market" in state and _marked(state)[0] != market.name)
    if named and (theirs := currency_of(state)) != market.currency:
        raise InputError(
            f"the store's money is in {theirs}, and the market {market.name} is in"
            f" {market.currency}: give it a state_dir or a store of its own"
        )


def check_market(market: Market, mark: bytes | None, offers: Iterable[Offer]) -> Iterator[Finding]:
    """A store of schema 1 has no mark, but its offers show the blocks that they were made for."""
    ours = market_mark(market).decode()
    if mark is None:
        spans = ((i.start, i.end) for offer in offers for i in offer.intervals)
        if any(end - start != market.block_s for start, end in spans):
            cause = f"the store's offers are for another market than {ours}"
            yield Finding("market_changed", cause)
    elif (theirs := bytes(mark).decode(errors="replace")) != ours:
        yield Finding("market_changed", f"the store is of the market {theirs}, and now runs {ours}")
