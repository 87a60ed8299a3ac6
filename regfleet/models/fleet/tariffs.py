"""What a site pays for energy. Amounts are in the market's currency, and include VAT."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, field
from functools import cached_property
from typing import Self
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from regfleet.models.arrays import DAY_S, Bools, Floats, Ints, local_seconds

STEP_S = 300.0  # a price or a demand window changes only on these
STEPS_A_DAY = round(DAY_S / STEP_S)
CALENDAR = (12, 7, STEPS_A_DAY)  # the month, the weekday from Monday, and the local time
_UTC = ZoneInfo("UTC")


def calendar(price: float = 0.0) -> Floats:
    return np.full(CALENDAR, price)


@dataclass(frozen=True, eq=False)
class Demand:
    """A monthly charge on the mean of the highest imports, each on another day."""

    per_kw: Floats  # [month]
    counts: Bools  # a calendar
    minutes: int  # over which an import is averaged
    peaks: int = 1


@dataclass(frozen=True, eq=False)
class Tariff:
    name: str
    zone: ZoneInfo = _UTC
    per_kwh: Floats = field(default_factory=calendar)
    export_per_kwh: Floats = field(default_factory=calendar)
    spot_share: float = 0.0  # of the day-ahead price, which is added; over 1 with VAT
    export_spot_share: float = 0.0
    demand: tuple[Demand, ...] = ()
    fixed_per_month: float = 0.0
    minimum_per_month: float = 0.0
    wholesale: bool = False  # the market settles the energy, and there is no bill
    exchange_rate: str = ""  # in words, if it was written in another currency

    @classmethod
    def flat(cls, per_kwh: float) -> Self:
        return cls(f"{per_kwh:g} a kWh", per_kwh=calendar(per_kwh))

    @classmethod
    def built_in(cls, zone: ZoneInfo) -> Self:
        """Round figures, in the shape of a household's time-of-use tariff."""
        per_kwh, hour = calendar(0.18), np.arange(STEPS_A_DAY) * STEP_S / 3600
        per_kwh[:, :, hour < 6] = 0.12
        per_kwh[:, :5, (hour >= 16) & (hour < 21)] = 0.30
        return cls("built-in", zone, per_kwh)

    @property
    def follows_market(self) -> bool:
        return self.wholesale or bool(self.spot_share or self.export_spot_share)

    @cached_property
    def has_periods(self) -> bool:
        """Whether some day has a cheapest period, to which a timer could be set."""
        return bool(np.ptp(self.per_kwh, axis=2).any())

    def places(self, ts: Floats) -> tuple[Ints, Ints, Ints]:
        """Each instant's index into a calendar."""
        day, step = np.divmod(
            (local_seconds(ts, self.zone) // STEP_S).astype(np.int64), STEPS_A_DAY
        )
        return months_of(day) % 12, (day + 3) % 7, step  # 1970 began on a Thursday

    def prices(self, ts: Floats, spot_per_kwh: Floats | float = 0.0) -> Floats:
        """[import or export, instant], for a kWh."""
        places = self.places(ts)
        return np.array(
            [
                self.per_kwh[places] + self.spot_share * spot_per_kwh,
                self.export_per_kwh[places] + self.export_spot_share * spot_per_kwh,
            ]
        )

    def cheapest_from(self, ts: Floats) -> Floats:
        """The first moment from each on that has the lowest price of the day that follows it."""
        steps = (ts // STEP_S)[:, None] + np.arange(STEPS_A_DAY)
        price = self.per_kwh[self.places(steps.ravel() * STEP_S)].reshape(steps.shape)
        return np.asarray(np.maximum((steps[:, 0] + price.argmin(axis=1)) * STEP_S, ts))


WHOLESALE = Tariff("wholesale", wholesale=True)


class Tariffs:
    """A fleet's. A site refers to one by its number, of which 0 is the default."""

    def __init__(self, default: Tariff | None, named: Mapping[str, Tariff] | None = None) -> None:
        named = named or {}
        self.default, self.all = default, (default or Tariff("none"), *named.values())
        self.names = ("", *named)
        self._numbers = {name: number for number, name in enumerate(named, 1)}
        self.given = self.all[default is None :]
        self.billed = [tariff for tariff in self.given if not tariff.wholesale]
        self.at_wholesale = bool(self.given) and not self.billed
        self.follow_market = any(tariff.follows_market for tariff in self.given)

    def fingerprint(self) -> bytes:
        """Equal for those that would bill alike."""
        terms = [self.names, *map(astuple, self.all)]
        return msgspec.msgpack.encode(terms, enc_hook=lambda term: str(np.asarray(term).tolist()))

    def number(self, name: str | None) -> int:
        """-1 if there is no such tariff, though there are others."""
        if not self.given:
            return 0
        if name is None:
            return 0 if self.default else -1
        return self._numbers.get(name, -1)


AT_WHOLESALE = Tariffs(WHOLESALE)


def months_of(day: Ints) -> Ints:
    """Both count from the start of 1970."""
    return day.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
