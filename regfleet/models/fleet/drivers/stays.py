"""Stays as a driver's habits show in them: going on, and finished."""

from dataclasses import dataclass
from hashlib import blake2b
from math import nan
from typing import Self

import numpy as np

from regfleet.models.arrays import HOUR_S, Bools, Columns, Floats
from regfleet.models.fleet.sessions import Sessions
from regfleet.models.records import Table

SHORT_KWH = 1.0  # a stay that lacks more than this was left short


def driver_number(name: str) -> float:
    """A driver's id as a number that a float holds exactly."""
    return float(int.from_bytes(blake2b(name.encode(errors="replace"), digest_size=6).digest()))


class OpenStay:
    """Energy is at the grid side. NaN is unknown, or not stated."""

    driver: float = nan
    arrival: float = nan
    rate_kw: float = nan  # at which it would charge if nothing held it back
    stated_departure: float = nan
    stated_kwh: float = nan
    firm: bool = False  # the departure came from the operator, and is not the driver's own guess
    delivered_kwh: float = 0.0
    wanted_kwh: float = nan  # still to deliver, where a state of charge or a firm need tells
    hurried: bool = False  # somebody asked for it to be charged at once
    tariff: int = -1  # by which its charging is timed, if it is
    site: int = -1  # its row of the forecast surplus
    crowded: bool = False  # so regulation is no reason to put its charging off
    levelled: bool = False  # its site pays for its peak, so its steady power is wanted


class OpenStays(Table[OpenStay]):
    kind = OpenStay


@dataclass(eq=False)
class FinishedStays(Columns):
    """`lack_kwh` is an estimate, and so is the part of `need_kwh` that it adds."""

    driver: Floats
    arrival: Floats
    rate_kw: Floats
    stated_departure: Floats
    stated_kwh: Floats
    firm: Bools
    delivered_kwh: Floats
    departure: Floats
    need_kwh: Floats  # what charging on arrival would have delivered
    lack_kwh: Floats  # how much of that it left without
    controlled: Bools  # false for a record of charging that we had no part in
    hurried: Bools

    @classmethod
    def none(cls) -> Self:
        kinds = {
            name: bool if name in ("firm", "controlled", "hurried") else float
            for name in cls.__dataclass_fields__
        }
        return cls(**{name: np.empty(0, dtype=kind) for name, kind in kinds.items()})

    @classmethod
    def of(
        cls,
        stays: OpenStays,
        departure: Floats,
        need_kwh: Floats,
        lack_kwh: Floats,
        *,
        controlled: bool = True,
    ) -> Self:
        return cls(
            driver=stays.driver,
            arrival=stays.arrival,
            rate_kw=stays.rate_kw,
            stated_departure=stays.stated_departure,
            stated_kwh=stays.stated_kwh,
            firm=stays.firm,
            delivered_kwh=stays.delivered_kwh,
            departure=departure,
            need_kwh=need_kwh,
            lack_kwh=lack_kwh,
            controlled=np.full(len(stays), controlled),
            hurried=stays.hurried,
        )

    @classmethod
    def recorded(cls, sessions: Sessions) -> Self:
        """From sessions that charged on arrival, and so took what they needed."""
        stays = OpenStays.blank(
            len(sessions),
            driver=sessions.driver,
            arrival=sessions.arrival,
            rate_kw=sessions.max_charge_kw,
            stated_departure=sessions.stated_departure,
            stated_kwh=sessions.stated_kwh,
            delivered_kwh=sessions.energy_kwh,
        )
        need_kwh = sessions.energy_kwh
        return cls.of(stays, sessions.departure, need_kwh, 0 * need_kwh, controlled=False)

    @property
    def stay_h(self) -> Floats:
        return np.maximum(self.departure - self.arrival, 60) / HOUR_S

    @property
    def busy_share(self) -> Floats:
        """The part of each stay that its need takes at full power."""
        return np.minimum(self.need_kwh / np.maximum(self.rate_kw * self.stay_h, 1e-9), 1)

    def distinct(self) -> Self:
        """In order of departure. Of two records of one stay, the later row holds."""
        order = np.lexsort((self.arrival, self.driver))
        driver, arrival = self.driver[order], self.arrival[order]
        replaced = np.append((driver[:-1] == driver[1:]) & (arrival[:-1] == arrival[1:]), False)
        kept = np.sort(order[~replaced[: len(order)]])
        return self.take(kept[np.argsort(self.departure[kept], kind="stable")])
