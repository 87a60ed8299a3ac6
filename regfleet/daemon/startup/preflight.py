"""Whether a daemon could start and work with a configuration. It changes and publishes nothing."""

import asyncio
import contextlib
import os
import secrets
import socket
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

from regfleet.controllers.bidding.strategies import strategy_for
from regfleet.daemon.host.bus import subscriptions
from regfleet.daemon.host.config import Config
from regfleet.daemon.monitoring.kinds import KINDS
from regfleet.daemon.monitoring.notifications.destinations import read_destinations
from regfleet.daemon.startup import inputs, resuming
from regfleet.daemon.store.backends import read_store
from regfleet.daemon.store.interface import NoStoreError
from regfleet.daemon.store.schema import MIGRATIONS
from regfleet.daemon.store.sql import SqlStore
from regfleet.daemon.store.sqlite import FILE_NAME, SqliteStore
from regfleet.errors import InputError
from regfleet.models.market.price_forecast import missing
from regfleet.models.market.rules import Market
from regfleet.readers.dataminer import DataMiner
from regfleet.readers.energinet import WITHOUT_SPOT, Energinet
from regfleet.transport import Broker
from regfleet.transport.connection import FAILURES, Connection, cause_of

Verdict = Literal["ok", "warning", "fault", "unchecked"]
_Found = Iterator[tuple[Verdict, str]]

# The settings that say where each is. Without them, a default would be tried in its place.
_PLACED_BY = {
    "store": {"store", "state_dir", "shadow", "practice"},
    "broker": {"broker", "mqtt", "prefix", "shadow"},
}


class Result(NamedTuple):
    verdict: Verdict
    subject: str
    detail: str


def check(config: Config, faults: Sequence[tuple[str, str]]) -> Iterator[Result]:
    """`faults` are the keys that `config` had to do without, and why. No fault hides another."""
    yield from (Result("fault", "settings", fault) for _, fault in faults)
    if not faults:
        yield Result("ok", "settings", "every key and value is valid")
    bad = {key.partition(".")[0] for key, _ in faults}
    misspelt = not bad <= set(Config.__struct_fields__)
    for subject, look in _CHECKS.items():
        if subject in _PLACED_BY and (misspelt or bad & _PLACED_BY[subject]):
            yield Result("unchecked", subject, "the settings must be mended first")
            continue
        try:
            yield from (Result(verdict, subject, detail) for verdict, detail in look(config))
        except InputError as error:
            yield Result("fault", subject, str(error))


def _market(config: Config) -> _Found:
    market = resuming.market_of(config)
    strategy_for(market, config.bidding)
    yield "ok", f"{market.name}, in {market.timezone}"
    if market.frequency and not config.party_code:
        yield "warning", "there is no party_code, which a bid document needs"
    slow = market.too_quick(config.control.delay_s or 0.0)
    if slow := [name for name in slow if name in (config.bidding.products or slow)]:
        cause = f"control.delay_s is too long for the tests of {', '.join(slow)}"
        yield "warning", f"{cause}; list in bidding.products only what the fleet passed"


def _sound_market(config: Config) -> Market | None:
    """A bad one has its own line."""
    with contextlib.suppress(InputError):
        return resuming.market_of(config)
    return None


def _signal(config: Config) -> _Found:
    if config.signal.history:
        inputs.load_history(config, _sound_market(config))
        yield "ok", config.signal.history
    else:
        yield "warning", "there is no signal.history, so bids rest on built-in statistics"


def _drivers(config: Config) -> _Found:
    if config.drivers.history:
        past = inputs.load_past_stays(config, _sound_market(config))
        yield "ok", f"{config.drivers.history}: {len(past):,} sessions"


def _price_files(config: Config) -> _Found:
    files, market = config.prices.files, _sound_market(config)
    watched = config.prices.folder or config.dataminer.enabled or config.energinet.enabled
    faults = list(
        _faults_of(partial(inputs.read_price_files, [name], config, market) for name in files)
    )
    yield from faults
    if faults:
        return
    prices = inputs.load_prices(config, market)  # the files must also agree with each other
    if files:
        yield "ok", ", ".join(files)
    if not market:
        return
    energy = True
    with suppress(InputError):  # the tariffs' own check says why
        tariffs = inputs.load_tariffs(config, market)
        energy = tariffs.follow_market or not tariffs.given
    lacking = ", ".join(missing(prices, market, energy=energy))
    if lacking and prices.built_in:
        yield "warning", f"built-in prices stand in for {lacking}, so the money is not real"
    elif lacking and not watched:
        yield "warning", f"there is no source for {lacking}. {KINDS['no_prices'].remedy}"


def _tariffs(config: Config) -> _Found:
    if not (market := _sound_market(config)):
        return
    tariffs = inputs.load_tariffs(config, market)
    if not tariffs.given:
        yield "warning", f"there is none, so nothing is offered. {KINDS['no_tariff'].remedy}"
    elif not tariffs.default:
        yield "warning", "there is no default, so each device needs a site that names a tariff"
    if tariffs.given:
        yield "ok", ", ".join(tariff.name for tariff in tariffs.given)


def _price_folder(config: Config) -> _Found:
    if config.prices.folder:
        failures = inputs.price_folder(config, _sound_market(config)).poll().failures
        yield from (("fault", failure) for failure in failures)
        if not failures:
            yield "ok", config.prices.folder


def _dataminer(config: Config) -> _Found:
    if config.dataminer.enabled:
        DataMiner(config.dataminer, mileage=Market().mileage)
        yield "unchecked", "there is a key, but PJM is not asked whether it is valid"


def _energinet(config: Config) -> _Found:
    if config.energinet.enabled and (market := _sound_market(config)):
        Energinet(config.energinet, market)
        yield "unchecked", "it fits the market, but is not asked for prices"
        if market.frequency and (area := market.frequency.area) in WITHOUT_SPOT:
            yield "warning", f"it has no day-ahead prices for {area}; put them into prices.folder"


def _notifications(config: Config) -> _Found:
    destinations = read_destinations(config.notify)
    for destination in destinations:
        yield ("fault", destination.fault) if destination.fault else ("ok", str(destination))
    if destinations:
        yield "unchecked", "whether messages arrive, since none is sent"


def _offers(config: Config) -> _Found:
    if config.offers_dir:
        yield "ok", _writable(config.own_folder(config.offers_dir))


def _http(config: Config) -> _Found:
    host, port = config.http.host, config.http.port
    try:
        family, _, _, _, address = socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)[0]
        with socket.socket(family) as probe:
            probe.bind(address)
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot serve on {host}: {error}") from None
    yield "unchecked", f"whether port {port} of {host} is free, since a live daemon would hold it"


def _store(config: Config) -> _Found:
    yield from _postgres(config) if config.shares_store else _sqlite(config)


def _sqlite(config: Config) -> _Found:
    folder = config.own_folder(config.state_dir)
    yield "ok", _writable(folder)
    if not (path := folder / FILE_NAME).exists():
        yield "warning", "a start will make a new, empty one; if it has run before, set state_dir"
        return
    if not os.access(path, os.R_OK | os.W_OK):
        raise InputError(f"{path}: this user may not write to it")
    with SqliteStore.read(folder, glance=True) as store:
        store.verify()
        yield from _contents(config, store, str(path))


def _postgres(config: Config) -> _Found:
    try:
        with read_store(config) as store:
            assert isinstance(store, SqlStore)
            yield from _contents(config, store, str(config.store.url))
    except NoStoreError:
        yield "ok", f"{config.store.url} takes the login, and a start will make the tables"
    yield "unchecked", "whether this login may write to the database"


def _contents(config: Config, store: SqlStore, place: str) -> _Found:
    mark = store.state().get("market")
    upgrade = ", and a start will upgrade it" if store.version < len(MIGRATIONS) else ""
    yield "ok", f"{place} can be read{upgrade}"
    if market := _sound_market(config):
        resuming.check_currency(market, store.state())
        yield from (("warning", found.cause) for found in resuming.check_market(market, mark, ()))


def _broker(config: Config) -> _Found:
    broker, reached = Broker.parse(config.broker).using(config.mqtt), False
    own = config.own_topics
    filters = [*{topic: None for group in subscriptions(config) for topic in group}, own("status")]
    for node in broker.nodes:
        try:
            refused = asyncio.run(_refused(node, filters))
        except InputError as error:
            yield "fault", str(error)
            continue
        reached = True
        granted = f"{len(filters) - len(refused)} of {len(filters)} subscriptions"
        yield "ok", f"{node} takes the login, and grants {granted}"
        for topic in refused:
            yield "fault", f"{node} refuses to send {topic}"
    if reached:
        yield "unchecked", "whether this login may publish, since nothing is published"
        yield "unchecked", "whether it may read: Mosquitto grants even what its ACL then withholds"


async def _refused(node: Broker, filters: Iterable[str]) -> list[str]:
    """Under an id of its own, with no will and no session, so a live daemon notices nothing."""
    identifier = f"regfleet-{secrets.token_hex(6)}"
    connection = Connection(node, node.login(), identifier, lambda _: None)
    try:
        async with connection.open():
            return [topic for topic in filters if not await connection.subscribe({topic: 0})]
    except* FAILURES as errors:
        cause = cause_of(errors)
    raise InputError(f"{node}: {cause}")


def _faults_of(readers: Iterable[Callable[[], object]]) -> _Found:
    for read in readers:
        try:
            read()
        except InputError as error:
            yield "fault", str(error)


def _writable(folder: Path) -> str:
    """Raises `InputError` unless this user can write there, or can make the folder."""
    nearest = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is not a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{folder}: this user may not write to {nearest}")
    return f"{folder} can be {'written to' if nearest == folder else 'made'}"


_CHECKS: dict[str, Callable[[Config], _Found]] = {
    "market": _market,
    "signal": _signal,
    "drivers": _drivers,
    "tariff": _tariffs,
    "prices": _price_files,
    "price folder": _price_folder,
    "Data Miner": _dataminer,
    "Energinet": _energinet,
    "notifications": _notifications,
    "offers": _offers,
    "store": _store,
    "HTTP": _http,
    "broker": _broker,
}
