"""Limits that another controller, such as a building's, has set at a station."""

import math
import time

from regfleet.gateways.ocpp.proxy.profiles import STATION_MAX, Profile
from regfleet.gateways.ocpp.wire.fields import Payload, record, records, stamp, text, whole
from regfleet.gateways.settings import DeviceSettings

_MAX_LIMITS = 256


class OutsideLimits:
    """The station enforces them itself. We only keep from offering what they take away."""

    def __init__(self) -> None:
        self._limits: dict[tuple[int, str], list[Profile | None]] = {}  # by EVSE and source

    def note(self, notice: Payload, ahead_s: float) -> None:
        limit, number = record(notice.get("chargingLimit")), whole(notice.get("evseId")) or 0
        key = number, text(limit.get("chargingLimitSource"))
        full = key not in self._limits and len(self._limits) >= _MAX_LIMITS
        if full or limit.get("isLocalGeneration") is True:  # which adds power
            return
        body = {"id": 0, "stackLevel": 0, "chargingProfilePurpose": STATION_MAX[1]}
        body |= {"chargingProfileKind": "Absolute"}
        start = {"startSchedule": stamp(time.time() + ahead_s)}
        self._limits[key] = [
            Profile.read(number, body | {"chargingSchedule": start | schedule})
            for schedule in records(notice.get("chargingSchedule")) or [{}]
        ]

    def clear(self, notice: Payload) -> None:
        number, source = whole(notice.get("evseId")), text(notice.get("chargingLimitSource"))
        for key in list(self._limits):
            if key[1] == source and (not number or key[0] == number):
                del self._limits[key]

    def unsized(self, number: int) -> bool:
        return any(None in limits for key, limits in self._limits.items() if key[0] in (0, number))

    def limit_kw(self, at: float, number: int, charger: DeviceSettings, sharing: int) -> float:
        """`at` is by the station's clock. The whole station's limit is shared equally."""
        limits_kw = [
            kw / (1 if evse else sharing)
            for (evse, _), limits in self._limits.items()
            for limit in limits
            if limit and evse in (0, number) and (kw := limit.limit_kw(at, at, charger)) is not None
        ]
        return min(limits_kw, default=math.nan)

    def __bool__(self) -> bool:
        return bool(self._limits)
