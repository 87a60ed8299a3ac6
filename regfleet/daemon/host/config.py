"""The daemon's settings: defaults, then a TOML file, then the environment, then flags.

The comment beside or above a setting is its meaning in the manual: run `make docs` after a change.
"""

import contextlib
import copy
import re
import tomllib
from collections.abc import Iterator, Mapping
from datetime import time
from operator import attrgetter
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import unquote

import msgspec
import structlog
from msgspec import Meta, inspect

from regfleet.controllers.bidding.strategies import strategy_named
from regfleet.controllers.settings import Drivers, Seconds, Settings, SomeSeconds
from regfleet.credentials import PASSWORD_VARIABLE, Credentials
from regfleet.errors import InputError
from regfleet.models.fleet.devices import Share
from regfleet.models.fleet.sessions import Pattern
from regfleet.models.market.currency import own_wear
from regfleet.models.market.generator import Kind
from regfleet.protocol import Topics
from regfleet.readers.dataminer import KEY_VARIABLE, DataMinerConfig
from regfleet.readers.energinet import EnerginetConfig
from regfleet.readers.options import ReadOptions
from regfleet.readers.tariffs import names_file
from regfleet.readers.toml import convert, read_toml
from regfleet.transport import Broker

ENV_PREFIX = "REGFLEET_"
STATE_DIR = "regfleet-state"
STORE_PASSWORD_VARIABLE = "REGFLEET_STORE_PASSWORD"
# These are never held in a `Config`.
SECRET_VARIABLES = (PASSWORD_VARIABLE, STORE_PASSWORD_VARIABLE, KEY_VARIABLE)
# What a running daemon can take up: these keys, and every key of these tables.
RELOADABLE = (
    *("bidding.epsilon", "bidding.score_floor", "bidding.scenarios", "bidding.requalified_at"),
    *("bidding.time_limit_s", "drivers.risk", "prices", "dataminer", "notify", "allowed"),
    *("bidding.self_schedule", "bidding.price_margin", "bidding.price_floor", "bidding.price_cap"),
    *("bidding.availability", "drivers.revenue_share", "energinet"),
)

Days = Annotated[float, Meta(ge=1, le=36_500)]
# It goes into CSV, so it cannot begin as a spreadsheet's formula does.
ResourceId = Annotated[str, Meta(pattern=r"^\w[\w .:/-]{0,63}\Z")] | Annotated[int, Meta(ge=0)]
PartyCode = Annotated[str, Meta(pattern=r"^(\d\d[A-Z][A-Z0-9-]{13}|[0-9]{13})\Z")]  # EIC or GLN

log = structlog.get_logger()


class Http(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    host: Annotated[str, Meta(min_length=1)] = "127.0.0.1"  # The address to listen on
    port: Annotated[int, Meta(ge=0, le=65_535)] = 9410  # 0 takes any free port
    hosts: tuple[str, ...] = ()  # Further names that requests may use


class SignalConfig(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    kind: Kind = "rega"  # The statistics used without a history: `rega` or `regd`
    history: str | None = None  # A recorded signal for bids to learn from
    period_s: Annotated[float, Meta(ge=0.1, le=60)] = 2.0  # The time between ticks
    max_skew_s: SomeSeconds = 10.0  # A signal stamped further from now is ignored


class PricesConfig(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The default lag allows for Thanksgiving, when Wednesday's prices are posted on Monday."""

    files: tuple[str, ...] = ()  # Where they overlap, the later wins
    built_in: bool = False  # Let round figures stand in for unknown prices, in real offers too
    folder: str | None = None  # A folder to watch for price files
    poll_s: SomeSeconds = 10.0  # How often it is read
    # How far prices may lag before that is a problem
    late_weekdays: Annotated[int, Meta(ge=1, le=10_000)] = 3


class DriversConfig(Drivers, frozen=True, forbid_unknown_fields=True):
    history: str | None = None  # A file of earlier sessions to learn from
    revenue_share: Share = 0.0  # The driver's part of a vehicle's regulation pay


class PriorConfig(Pattern, frozen=True, forbid_unknown_fields=True):
    bidirectional_share: Share = 0.0


class StoreConfig(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    url: str | None = None  # `postgresql://USER@HOST:PORT/DATABASE`, in place of SQLite
    password_file: str | None = None  # Otherwise `REGFLEET_STORE_PASSWORD` is used
    # The silence after which a standby takes over
    lease_s: Annotated[float, Meta(ge=2, le=600)] = 4.0

    def __post_init__(self) -> None:
        if self.url is None:
            return
        # The URL is not echoed here. Once it has passed, any message may hold it.
        if not re.fullmatch(r"postgres(ql)?://[!-~]*", self.url):
            raise InputError("url is not of the form postgresql://USER@HOST:PORT/DATABASE")
        if re.search(r"//.*:.*@|password=", unquote(self.url), re.IGNORECASE):
            raise InputError(
                f"url must not hold a password; use password_file or {STORE_PASSWORD_VARIABLE}"
            )


class NotifyConfig(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    urls_file: Annotated[str, Meta(min_length=1)] | None = None  # A file of the URLs to notify
    gather_s: Seconds = 15.0  # A message waits for this much quiet, and at most four times as long
    clear_after_s: Seconds = 45.0  # How long a problem must stay away to be over
    summary: bool = True  # Send a daily summary
    summary_at: Annotated[time, Meta(tz=False)] = time(10)  # When, in the market's time zone

    def __post_init__(self) -> None:
        if "://" in (self.urls_file or ""):  # not echoed
            raise InputError("urls_file must name a file that holds the URLs, which are secrets")


class Limits(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    gateways: Annotated[int, Meta(ge=1)] = 10_000  # The most gateways accepted
    devices: Annotated[int, Meta(ge=1)] = 250_000  # The most devices accepted


class Allowed(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The shares from which trouble with single devices and drivers is a problem."""

    devices: Share = 0.05  # Devices with any one kind of trouble, by number or by rated power
    short_stays: Share = 0.03  # The last day's stays left short, or the vehicles set to leave short


class Log(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    level: Literal["debug", "info", "warning", "error"] = "info"  # Or `debug`, `warning` or `error`
    # `json` or `text`; `auto` is text on a terminal
    format: Literal["auto", "json", "text"] = "auto"


class Config(Settings, frozen=True, forbid_unknown_fields=True):
    # `mqtts://` for TLS, and a list for a cluster
    broker: str | tuple[str, ...] = "mqtt://127.0.0.1:1883"
    prefix: str = "regfleet"  # The start of every topic
    # A built-in name or a profile. Unset, it is the store's own, or `hourly`
    market: str | None = None
    # For sites that name none: a file, a price for a kWh, or `wholesale`
    tariff: str | float | None = None
    # Those that sites can name, as in `night = "night.toml"`
    tariffs: dict[str, str | float] = msgspec.field(default_factory=dict)
    state_dir: str = STATE_DIR  # The records' folder, by default beside the settings file
    offers_dir: str | None = None  # A folder that gets each offer as CSV
    resource_id: ResourceId | None = None  # The market's name for the fleet
    party_code: PartyCode | None = None  # Your EIC or GLN, for bid documents
    shadow: bool = False  # Compute everything, but command nothing
    practice: bool = False  # Use built-in prices, and clear its own offers
    keep_samples_days: Days = 35.0  # How long ticks are kept
    keep_shares_days: Days = 400.0  # How long devices' shares of blocks are kept
    # How long stays, commands and drivers' ids are kept. Under 120, a restart forgets some learning
    keep_stays_days: Days = 400.0
    keep_logs_days: Days = 14.0  # How long the running logs of reserves are kept
    warm_up_s: Seconds = 5.0  # How long to listen to gateways before bidding
    mqtt: Credentials = Credentials()
    store: StoreConfig = StoreConfig()
    http: Http = Http()
    signal: SignalConfig = SignalConfig()
    drivers: DriversConfig = DriversConfig()
    prior: PriorConfig = PriorConfig()
    prices: PricesConfig = PricesConfig()
    dataminer: DataMinerConfig = DataMinerConfig()
    energinet: EnerginetConfig = EnerginetConfig()
    notify: NotifyConfig = NotifyConfig()
    read: ReadOptions = ReadOptions()
    limits: Limits = Limits()
    allowed: Allowed = Allowed()
    log: Log = Log()

    def __post_init__(self) -> None:
        Broker.parse(self.broker)
        Topics(self.prefix)
        if strategy_named(self.bidding.strategy).on_timers:
            raise InputError("bidding.strategy: 'timer' is a yardstick for backtests only")

    @property
    def settings(self) -> Settings:
        tables = {name: getattr(self, name) for name in Settings.__struct_fields__}
        # As the core's own types, or the solver would load the whole daemon to read them.
        for name, kind in (("drivers", Drivers), ("prior", Pattern)):
            tables[name] = kind(*(getattr(tables[name], field) for field in kind.__struct_fields__))
        if self.shadow:  # nobody obeys a shadow, so feedback would bench the whole fleet
            tables["control"] = msgspec.structs.replace(self.control, feedback=False)
        if self.practice:  # which clears its own offers
            tables["bidding"] = msgspec.structs.replace(self.bidding, require_award=False)
        elif not self.bidding.require_award:  # only an offer that takes any price is sure to win
            tables["bidding"] = msgspec.structs.replace(self.bidding, self_schedule=True)
        return Settings(**tables)

    @property
    def shares_store(self) -> bool:
        """A shadow or a practice keeps its own, or it would take the live daemon's lease."""
        return self.store.url is not None and not (self.shadow or self.practice)

    def own_folder(self, folder: str) -> Path:
        """Whatever is not for real is kept apart, so that nobody later takes it to be."""
        return Path(folder, "practice" * self.practice, "shadow" * self.shadow)

    @property
    def own_topics(self) -> Topics:
        """Where the daemon publishes. A shadow keeps off every topic that others act on."""
        return Topics(f"{self.prefix}/shadow" if self.shadow else self.prefix)


def load_config(
    path: Path | None,
    environ: Mapping[str, str],
    flags: Mapping[str, object],
    faults: list[tuple[str, str]] | None = None,
    *,
    starting: bool = False,
) -> Config:
    """`flags` maps dotted keys to values. Each layer is checked as it comes, to name a fault.

    Given `faults`, a bad key is added there with its fault, and left out, instead of raised.
    """
    data: dict[str, Any] = {}

    def take(source: str, key: str, value: object) -> None:
        nonlocal data
        _put(tried := copy.deepcopy(data), key, value)
        try:
            convert(tried, Config, source)
            data = tried
        except InputError as error:
            if faults is None:
                raise
            faults.append((key, str(error)))

    if path:
        written = read_toml(path)
        if isinstance(written.get("devices"), dict):
            written["devices"] = own_wear(written["devices"])
        try:
            convert(written, Config, str(path))
            data = written
        except InputError:
            if faults is None:
                raise
            for key, value in _entries(written):
                take(str(path), key, value)
            if not faults:  # it lies in no single key
                raise
        _anchor_paths(data, convert(data, Config, str(path)), path)
    overrides = [
        *_from_environment(environ),
        *(("--" + key.replace(".", "-").replace("_", "-"), key, v) for key, v in flags.items()),
    ]
    for source, key, value in overrides:
        if value is not None:
            take(source, key, value)
    if path and "state_dir" not in data:
        data["state_dir"] = str(_state_beside(path, starting))
    return convert(data, Config, "the configuration")


def reloaded(running: Config, wanted: Config) -> Config:
    """The running configuration, with as much of the wanted one as needs no restart."""
    tables: dict[str, dict[str, object]] = {}
    for key in RELOADABLE:
        table, _, name = key.rpartition(".")
        tables.setdefault(table, {})[name] = attrgetter(key)(wanted)
    changes = tables.pop("")
    for table, values in tables.items():  # all at once, since one key may bound another
        changes[table] = msgspec.structs.replace(getattr(running, table), **values)
    return msgspec.structs.replace(running, **changes)


def changed_keys(before: Config, after: Config) -> list[str]:
    return [key for key, _ in keys() if attrgetter(key)(before) != attrgetter(key)(after)]


def _entries(written: Mapping[str, Any]) -> Iterator[tuple[str, object]]:
    for name, value in written.items():
        if isinstance(value, dict) and value and name in Config.__struct_fields__:
            yield from ((f"{name}.{key}", inner) for key, inner in value.items())
        else:
            yield name, value


def _anchor_paths(data: dict[str, Any], config: Config, file: Path) -> None:
    """A path in a file starts from that file's folder, wherever the daemon is started."""

    def anchored(name: str) -> str:
        with contextlib.suppress(RuntimeError):  # no such user's home
            if "\0" not in name:
                return str(file.parent / Path(name).expanduser())
        raise InputError(f"{file}: {name!r} is not a usable path")

    _put(data, "prices.files", [anchored(name) for name in config.prices.files])
    files = (key for key, _ in keys() if key.endswith("_file"))
    for key in ("signal.history", "drivers.history", "prices.folder", "offers_dir", *files):
        if name := attrgetter(key)(config):
            _put(data, key, anchored(name))

    def tariff(given: str | float) -> str | float:
        return anchored(given) if isinstance(given, str) and names_file(given) else given

    data["tariffs"] = {name: tariff(given) for name, given in config.tariffs.items()}
    if config.tariff is not None:
        data["tariff"] = tariff(config.tariff)
    if "state_dir" in data:
        data["state_dir"] = anchored(config.state_dir)
    if config.market and Path(config.market).suffix:
        data["market"] = anchored(config.market)


def _state_beside(file: Path, starting: bool) -> Path:
    """The default folder of a settings file. Records in the working folder are not left behind."""
    beside, here = file.absolute().parent / STATE_DIR, Path.cwd() / STATE_DIR
    if not any(here.rglob("*.sqlite")) or here.resolve() == beside.resolve():
        return beside
    if any(beside.rglob("*.sqlite")):
        raise InputError(f"both {beside} and {here} hold records: set state_dir in {file}")
    try:
        if starting:
            beside.symlink_to(here)  # so that a start from elsewhere finds them too
    except OSError:
        log.warning("state_dir_unsettled", found=str(here), remedy=f"set state_dir in {file}")
    return here


def _put(data: dict[str, Any], key: str, value: object) -> None:
    *tables, name = key.split(".", 1)
    for table in tables:
        data = data.setdefault(table, {})
    data[name] = value


def _from_environment(environ: Mapping[str, str]) -> Iterator[tuple[str, str, object]]:
    known = {ENV_PREFIX + key.replace(".", "_").upper(): (key, text) for key, text in keys()}
    for name in sorted(name for name in environ if name.startswith(ENV_PREFIX)):
        if name in SECRET_VARIABLES:
            continue
        if found := re.fullmatch(f"{ENV_PREFIX}DEVICES_WEAR_([A-Z]{{3}})_PER_KWH", name):
            yield name, "devices.currency", found[1]
            known[name] = "devices.wear_per_kwh", False
        if name not in known:
            log.warning("environment_variable_unknown", name=name)
            continue
        key, is_text = known[name]
        value: object = environ[name]
        if not is_text:
            with contextlib.suppress(ValueError, RecursionError):  # `convert` then explains
                value = tomllib.loads(f"value = {value}")["value"]
        yield name, key, value


def keys(info: inspect.Type | None = None, key: str = "") -> Iterator[tuple[str, bool]]:
    """Every dotted key, and whether its value is text."""
    info = info or inspect.type_info(Config)
    if isinstance(info, inspect.StructType):
        for field in info.fields:
            yield from keys(field.type, f"{key}.{field.name}".lstrip("."))
    else:
        members = info.types if isinstance(info, inspect.UnionType) else (info,)
        yield key, any(isinstance(member, inspect.StrType) for member in members)
