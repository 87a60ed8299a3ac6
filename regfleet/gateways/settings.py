"""The settings file of a gateway to real devices: what is common to every kind."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Annotated, Any, TypeVar
from zoneinfo import ZoneInfo

import msgspec
import structlog
from msgspec import Meta

from regfleet.credentials import read_secret
from regfleet.errors import InputError
from regfleet.gateways.link import check_name
from regfleet.gateways.table import DeviceTable, Entry, with_id
from regfleet.models.fleet.devices import Efficiency
from regfleet.models.market.currency import Currency, own_wear
from regfleet.protocol import MAX_GATEWAY_DEVICES, Amount, Device, Site, Total
from regfleet.readers.toml import convert, parse_toml, read_toml

Name = Annotated[str, Meta(min_length=1, max_length=128)]
Seconds = Annotated[float, Meta(ge=0, le=3600)]
Amps = Annotated[int, Meta(ge=1, le=1000)]

UNMETERED_SHARE = 0.5  # of a metered site's limit, for its devices while nobody reads the meter
_ROUNDING_STEPS = 0.05  # a setpoint arrives rounded, so it may lie just under its step
_MOST_AC_AMPS = 80  # that a charger's pilot can offer
_FAR = 20  # times what a site's devices can draw, from which its limit may be in watts
_FAR_METERED = 200  # where other load counts too

log = structlog.get_logger()


class DeviceSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    id: Name
    site: Name | None = None
    # An AC charger is rated in whole amps on each phase, and anything else in kW.
    max_amps: Amps | None = None
    min_amps: Amps = 6
    volts: Annotated[float, Meta(ge=90, le=1000)] = 230.0
    phases: Annotated[int, Meta(ge=1, le=3)] | None = None
    max_charge_kw: Amount | None = None
    max_discharge_kw: Amount = 0.0
    capacity_kwh: Annotated[float, Meta(gt=0, le=1e6)] | None = None
    min_energy_kwh: Amount | None = None
    charge_efficiency: Efficiency | None = None
    discharge_efficiency: Efficiency | None = None
    wear_per_kwh: Annotated[float, Meta(ge=0, le=10)] | None = None
    currency: Currency | None = None  # both come from a key such as `wear_eur_per_kwh`
    safe_kw: Amount | None = None
    min_interval_s: Seconds | None = None
    departure: time | None = None
    need_kwh: Amount | None = None
    target_kwh: Amount | None = None

    def __post_init__(self) -> None:
        if not self.id.isprintable():
            raise ValueError("id must be printable text")
        if (self.max_amps is None) == (self.max_charge_kw is None):
            raise ValueError("give either max_amps or max_charge_kw")
        if self.max_amps and self.max_amps < self.min_amps:
            raise ValueError(f"max_amps is under min_amps, which is {self.min_amps}")
        if self.max_amps and self.max_discharge_kw:
            raise ValueError("a charger rated in amps cannot discharge")

    @property
    def phase_count(self) -> int:
        return self.phases or 1

    @property
    def kw_per_amp(self) -> float:
        return self.volts * self.phase_count / 1000

    @property
    def least_kw(self) -> float:
        """The lowest power at which it charges at all."""
        return self.min_amps * self.kw_per_amp if self.max_amps else 0.0

    @property
    def rating_kw(self) -> float:
        return self.max_amps * self.kw_per_amp if self.max_amps else self.max_charge_kw or 0.0

    def amps(self, power_kw: float) -> int:
        """The whole amps within a power, or 0 where that is under the minimum."""
        amps = math.floor(power_kw / self.kw_per_amp + _ROUNDING_STEPS)
        return amps if amps >= self.min_amps else 0

    def allowed_kw(self, power_kw: float) -> float:
        """The power that the device is set to when `power_kw` is asked of it."""
        power_kw = min(max(power_kw, -self.max_discharge_kw), self.rating_kw)
        return self.amps(power_kw) * self.kw_per_amp if self.max_amps else round(power_kw, 3)

    def listed(self, **more: Any) -> Device:
        """Its entry in the protocol's list, as a stationary device unless `more` says otherwise."""
        entry = Device(
            self.id,
            self.rating_kw,
            self.max_discharge_kw,
            capacity_kwh=self.capacity_kwh,
            min_energy_kwh=self.min_energy_kwh,
            charge_efficiency=self.charge_efficiency,
            discharge_efficiency=self.discharge_efficiency,
            wear_usd_per_kwh=self.wear_per_kwh,
            min_charge_kw=self.least_kw or None,
            step_kw=self.kw_per_amp if self.max_amps else None,
            safe_kw=self.safe_kw,
            site=self.site,
            phases=self.phase_count if self.max_amps else self.phases,
        )
        return msgspec.structs.replace(entry, **more)

    def departure_after(self, arrival: float, zone: ZoneInfo | None) -> float | None:
        if self.departure is None:
            return None
        day = datetime.fromtimestamp(arrival, zone).date()
        days = (day, day + timedelta(days=1))
        times = (datetime.combine(d, self.departure, self.departure.tzinfo or zone) for d in days)
        return next((t for t in map(datetime.timestamp, times) if t > arrival), arrival)


class SiteSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    id: Name
    import_kw: Total | None = None
    export_kw: Total | None = None
    tariff: Name | None = None  # a name among the daemon's, which is only passed on
    meter: dict[str, Any] | None = None  # checked by its kind, which may need an extra
    fuse_a: Annotated[float, Meta(gt=0, le=1e5)] | None = None  # on each phase
    volts: Annotated[float, Meta(ge=90, le=50_000)] = 230.0  # from a phase to neutral

    def __post_init__(self) -> None:
        if self.fuse_a and self.meter is None:
            raise ValueError("fuse_a needs a meter; without one, give import_kw")

    def listed(self) -> Site:
        site = Site(self.id, self.import_kw, self.export_kw, self.tariff)
        if self.meter is not None:
            site.metered, site.fuse_a, site.volts = True, self.fuse_a, self.volts
        return site


class GatewaySettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    name: str
    timezone: str | None = None  # of departure times; without one, this machine's
    state_dir: str | None = None  # for what must outlast a restart
    sites: tuple[SiteSettings, ...] = ()
    devices: tuple[DeviceSettings, ...]

    def __post_init__(self) -> None:
        check_name(self.name)
        try:
            _ = self.zone
        except (KeyError, ValueError, OSError):
            raise ValueError(f"timezone {self.timezone!r} is not an IANA time zone") from None
        if not 1 <= len(self.devices) <= MAX_GATEWAY_DEVICES:
            raise ValueError(f"a gateway has 1 to {MAX_GATEWAY_DEVICES} devices")
        for what, entries in (("devices", self.devices), ("sites", self.sites)):
            for id_, count in Counter(entry.id for entry in entries).items():
                if count > 1:
                    raise ValueError(f"{count} {what} have the id {id_!r}")
        if len({device.currency for device in self.devices} - {None}) > 1:
            raise ValueError("the devices give their wear in different currencies")
        sites = {None, *(site.id for site in self.sites)}
        for device in self.devices:
            if device.site not in sites:
                raise ValueError(f"device {device.id!r}: no [[sites]] has the id {device.site!r}")

    @property
    def zone(self) -> ZoneInfo | None:
        return ZoneInfo(self.timezone) if self.timezone else None

    @property
    def currency(self) -> str:
        return next((device.currency for device in self.devices if device.currency), "USD")

    @property
    def listed_sites(self) -> list[Site]:
        return [site.listed() for site in self.sites]


G = TypeVar("G", bound=GatewaySettings)
T = TypeVar("T")


def read_settings(path: Path, gateway: type[G], device: type[DeviceSettings]) -> G:
    """Read a file, and any table that it names. Defaults stand in for keys that are left out."""
    data = read_toml(path)
    defaults = _defaults(data, "defaults", device, path)
    site_defaults = _defaults(data, "site_defaults", SiteSettings, path)
    devices = _entries(data, "devices", defaults, path)
    sites = _entries(data, "sites", site_defaults, path)
    name = convert(data.pop("devices_file", ""), str, f"{path}: devices_file")
    if name:
        table = DeviceTable(path, name, data.pop("read", {}), device, SiteSettings)
        rows, places = table.entries(defaults, site_defaults, {str(s.get("id")) for s in sites})
        devices, sites = devices + rows, sites + places
    if not devices:
        raise InputError(f"{path}: expected a [[devices]] table for each device, or a devices_file")
    settings = convert(data | {"devices": devices, "sites": sites}, gateway, str(path))
    for doubt in _doubts(settings):
        log.warning("setting_doubtful", cause=doubt)
    return settings


def _doubts(settings: GatewaySettings) -> Iterator[str]:
    """Figures that are possible, but more likely a slip that leaves a site unprotected."""
    rated_kw: defaultdict[tuple[str | None, str], float] = defaultdict(float)
    for device in settings.devices:
        rated_kw[device.site, "import_kw"] += device.rating_kw
        rated_kw[device.site, "export_kw"] += device.max_discharge_kw
        if (device.max_amps or 0) > _MOST_AC_AMPS:
            yield f"device {device.id!r}: max_amps is over an AC charger's {_MOST_AC_AMPS}"
    for site in settings.sites:
        far = _FAR if site.meter is None else _FAR_METERED
        for key, limit_kw in (("import_kw", site.import_kw), ("export_kw", site.export_kw)):
            if 0 < far * (kw := rated_kw[site.id, key]) < (limit_kw or 0):
                yield (
                    f"site {site.id!r}: {key} is {limit_kw:g}, and its devices reach only"
                    f" {kw:g} kW. Is it in watts?"
                )


def _defaults(data: Entry, key: str, shape: type[msgspec.Struct], path: Path) -> Entry:
    """Checked by themselves, so that a fault is not blamed on the first entry."""
    defaults = own_wear(convert(data.pop(key, {}), Entry, f"{path}: {key}"))
    keys = [(field.name, field.type, None) for field in msgspec.structs.fields(shape)]
    optional = msgspec.defstruct("Defaults", keys, forbid_unknown_fields=True)
    convert(defaults, optional, f"{path}: {key}")
    return defaults


def _entries(data: Entry, key: str, defaults: Entry, path: Path) -> list[Entry]:
    entries = data.get(key, [])
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{path}: expected a [[{key}]] table for each of the {key}")
    return [with_id(defaults, entry.get("id")) | own_wear(entry) for entry in entries]


def beside(folder: Path, name: str | None) -> str | None:
    """A path in a settings file starts from that file's folder."""
    return name and str(folder / Path(name).expanduser())


def read_password(file: str | None, variable: str | None, key: str = "password") -> str | None:
    """From whichever of the settings `<key>_file` and `<key>_env` is given."""
    password = read_secret(file, variable or "")
    if variable and password is None:
        # The name is not echoed, in case the password itself was written there.
        raise InputError(f"the environment variable that {key}_env names is not set")
    return password


def read_preset(name: str, presets: Traversable, folder: Path, shape: type[T]) -> T:
    """One of `presets`, or a file whose path starts from `folder`."""
    if name.endswith(".toml"):
        path = folder / Path(name).expanduser()
        return convert(read_toml(path), shape, str(path))
    files = {file.name.removesuffix(".toml"): file for file in presets.iterdir()}
    if name not in files:
        known = ", ".join(sorted(files))
        raise InputError(f"mapping {name!r} is not a .toml file or one of {known}")
    return convert(parse_toml(files[name].read_text(), name), shape, name)
