"""Checks on what a store hands to a daemon that starts."""

import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping

import msgspec

from regfleet.daemon.monitoring.problems import Finding
from regfleet.models.market import Market
from regfleet.models.offer import Offer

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


def market_mark(market: Market) -> bytes:
    """What must stay the same for old offers and scores to mean what they did."""
    blocks = f"{market.block_minutes}-minute blocks"
    return f"{market.name} ({market.timezone}, {blocks}, {market.score.rule} score)".encode()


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
