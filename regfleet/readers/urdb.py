"""A record of OpenEI's Utility Rate Database, as a tariff in USD."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Annotated, Any
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
from msgspec import Meta

from regfleet.errors import InputError
from regfleet.models.arrays import Floats, Ints
from regfleet.models.fleet.tariffs import CALENDAR, STEPS_A_DAY, Demand, Tariff
from regfleet.readers.tables.text import quoted
from regfleet.readers.toml import convert

DEMAND_MINUTES = (5, 10, 15, 20, 30, 60)
USUAL_DEMAND_MINUTES = 15

Amount = Annotated[float, Meta(ge=-1e9, le=1e9)]
Index = Annotated[int, Meta(ge=0, le=1000)]
Day = Annotated[list[Index], Meta(min_length=24, max_length=24)]
Year = Meta(min_length=12, max_length=12)
Schedule = Annotated[list[Day], Year] | None

_SPELLINGS = {  # of the bulk download and of older versions of the API
    "strux$": "structure",
    "sched$": "schedule",
    "(?<=demand)(rate)?units$": r"\1unit",
    "^fixedmonthlycharge$": "fixedchargefirstmeter",
    "^minmonthlycharge$": "mincharge",
    "keyvals$": "attrs",
}
_REFUSED = {
    "demandratchetpercentage": "a demand ratchet",
    "lookbackpercent": "a lookback to earlier months' demand",
    "coincidentratestructure": "a coincident demand charge",
    "annualmincharge": "an annual minimum charge",
}
_LEFT_OUT = {
    "demandreactivepowercharge": "reactive power is taken as zero",
    **dict.fromkeys(("energyattrs", "demandattrs", "fixedattrs"), "it is free text"),
}
_A_MONTH = {"$/month": 1.0, "$/day": 365 / 12, "$/year": 1 / 12}
_NO_LIMIT = 1e9  # some programs write a huge `max` for none


class _Tier(msgspec.Struct, forbid_unknown_fields=True):
    rate: Amount = 0.0
    adj: Amount = 0.0
    sell: Amount = 0.0
    max: float = 0.0
    unit: str = ""


class _Record(msgspec.Struct):
    energyratestructure: list[list[_Tier]] = []
    energyweekdayschedule: Schedule = None
    energyweekendschedule: Schedule = None
    fueladjustmentsmonthly: Annotated[list[Amount], Year] | None = None
    demandratestructure: list[list[_Tier]] = []
    demandweekdayschedule: Schedule = None
    demandweekendschedule: Schedule = None
    demandrateunit: str = "kW"
    flatdemandstructure: list[list[_Tier]] = []
    flatdemandmonths: Annotated[list[Index], Year] | None = None
    flatdemandunit: str = "kW"
    demandwindow: float = 0.0
    dgrules: str = ""
    usenetmetering: bool = False
    fixedchargefirstmeter: Amount = 0.0
    fixedchargeunits: str = "$/month"
    mincharge: Amount = 0.0
    minchargeunits: str = "$/month"
    country: str = "USA"


def urdb_tariff(text: str, name: str, zone: ZoneInfo, warn: Callable[[str], None]) -> Tariff:
    """A fault is a ValueError that names the field."""
    keys = _only_record(text)
    for key, feature in _REFUSED.items():
        if _has_amount(keys.get(key)):
            raise _unmodelled(key, feature)
    for key, reason in _LEFT_OUT.items():
        if keys.get(key):
            warn(f"{key} is left out of bills: {reason}")
    record = convert(keys, _Record, "URDB record", strict=False)
    if not record.energyratestructure:
        raise ValueError("expected a URDB record with energyratestructure; ask for detail=full")
    if record.country.upper() not in ("USA", "US"):
        warn(f"country is {quoted(record.country)}, and the amounts are read as USD")
    buy, sell = _prices(record, "energyratestructure", "kWh")
    periods = _schedule(record, "energy", len(buy))
    per_kwh = buy[periods] + np.reshape(record.fueladjustmentsmonthly or 0.0, (-1, 1, 1))
    if record.mincharge and _unit(record.minchargeunits) == "$/year":
        raise _unmodelled("minchargeunits", "an annual minimum charge")
    return Tariff(
        name,
        zone,
        per_kwh,
        _exports(record, per_kwh, sell[periods], warn),
        demand=tuple(_demand(record, warn)),
        fixed_per_month=_monthly(record.fixedchargefirstmeter, record, "fixedchargeunits"),
        minimum_per_month=_monthly(record.mincharge, record, "minchargeunits"),
    )


def _unmodelled(key: str, feature: str) -> InputError:
    return InputError(f"{key}: regfleet cannot bill {feature}")


def _only_record(text: str) -> dict[str, Any]:
    try:
        found = json.loads(text, object_hook=_respelled)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"not JSON: {error}") from None
    found = found.get("items", [found]) if isinstance(found, dict) else found
    if not found or not isinstance(found, list) or not isinstance(found[0], dict):
        raise ValueError("items: expected a URDB record, and found none")
    if len(found) > 1:
        raise ValueError(f"items: there are several records ({len(found):,}); keep one")
    return found[0]


def _respelled(keys: dict[str, Any]) -> object:
    """An object with the API's keys, less the empty ones. The bulk download wraps its tiers."""
    result: dict[str, Any] = {}
    for key, value in keys.items():
        key = key.lower().replace("_", "")
        if key.endswith("tiers") and len(keys) == 1:
            return value
        for theirs, ours in _SPELLINGS.items():
            key = re.sub(theirs, ours, key)
        if value not in (None, "", []) and not result.get(key):
            result[key] = value
    return result


def _has_amount(value: object) -> bool:
    if isinstance(value, dict):
        value = [value[key] for key in value if key not in ("unit", "max")]
    if isinstance(value, list):
        return any(map(_has_amount, value))
    return bool(value.strip("0. ") if isinstance(value, str) else value)


def _unit(text: str) -> str:
    return text.lower().replace(" ", "")


def _prices(record: _Record, key: str, unit: str) -> Floats:
    """[to buy or to sell, period]. Tiers that all cost the same are one."""
    prices = []
    for number, tiers in enumerate(getattr(record, key)):
        tiers = tiers or [_Tier()]
        distinct = {(tier.rate + tier.adj, tier.sell) for tier in tiers}
        if len(distinct) > 1 or (0 < tiers[-1].max < _NO_LIMIT and distinct != {(0, 0)}):
            raise _unmodelled(f"{key}[{number}]", "tiers, whose price holds up to a max")
        for tier in tiers:  # an energy tier's unit, such as kWh daily, is only that of its max
            if not re.fullmatch(r"|kwh.*" if unit == "kWh" else "|kw", _unit(tier.unit)):
                raise _unmodelled(f"{key}[{number}].unit", f"by the {quoted(tier.unit)}")
        prices.append(distinct.pop())
    return np.reshape(prices, (-1, 2)).T


def _periods(record: _Record, key: str, count: int, shape: tuple[int, ...]) -> Ints:
    if (given := getattr(record, key)) is None and count > 1:
        raise ValueError(f"{key} is missing, and there are {count} periods")
    periods = np.zeros(shape, dtype=np.int64) if given is None else np.array(given)
    if periods.max() >= count:
        raise ValueError(f"{key}: period {periods.max()} has no price; they count from 0")
    return periods


def _schedule(record: _Record, kind: str, count: int) -> Ints:
    """A calendar of periods."""
    weekday, weekend = (
        _periods(record, f"{kind}{days}schedule", count, (12, 24))
        for days in ("weekday", "weekend")
    )
    return np.stack([weekday] * 5 + [weekend] * 2, axis=1).repeat(STEPS_A_DAY // 24, axis=2)


def _exports(record: _Record, buy: Floats, sell: Floats, warn: Callable[[str], None]) -> Floats:
    rule = _unit(record.dgrules) or "netmetering" * record.usenetmetering
    if rule == "netmetering":
        if sell.any():
            warn("sell is left out of bills: net metering credits exports at the import price")
        return buy
    if rule not in ("", "netbillinginstantaneous"):
        raise _unmodelled("dgrules", f"exports by {quoted(record.dgrules)}")
    if not sell.any():
        warn("there is neither net metering in dgrules nor a sell price, so exports earn nothing")
    return sell


def _demand_prices(record: _Record, key: str, unit_key: str) -> Floats:
    per_kw: Floats = _prices(record, key, "kW")[0]
    if per_kw.any() and _unit(unit := getattr(record, unit_key)) != "kw":
        raise _unmodelled(unit_key, f"demand in {quoted(unit)}")
    if (per_kw < 0).any():
        raise _unmodelled(key, "a negative demand charge")
    return per_kw


def _demand(record: _Record, warn: Callable[[str], None]) -> Iterator[Demand]:
    timed = _demand_prices(record, "demandratestructure", "demandrateunit")
    flat = _demand_prices(record, "flatdemandstructure", "flatdemandunit")
    if not (timed.any() or flat.any()):
        return
    if not (minutes := record.demandwindow):
        minutes = USUAL_DEMAND_MINUTES
        warn(f"there is no demandwindow, so demand is averaged over {minutes} minutes")
    if minutes not in DEMAND_MINUTES:
        raise _unmodelled("demandwindow", f"demand over {minutes:g} minutes")
    if timed.any():
        periods = _schedule(record, "demand", len(timed))
        for period in np.intersect1d(np.flatnonzero(timed), periods):
            counts = periods == period
            yield Demand(timed[period] * counts.any(axis=(1, 2)), counts, int(minutes))
    if flat.any():
        months = _periods(record, "flatdemandmonths", len(flat), CALENDAR[:1])
        yield Demand(flat[months], np.ones(CALENDAR, dtype=bool), int(minutes))


def _monthly(amount: float, record: _Record, unit_key: str) -> float:
    unit = getattr(record, unit_key)
    if amount and _unit(unit) not in _A_MONTH:
        raise _unmodelled(unit_key, f"a charge in {quoted(unit)}")
    return amount and amount * _A_MONTH[_unit(unit)]
