"""The profile writes that a charger's flash memory may take."""

from collections import deque

from regfleet.gateways.adapter import DeviceError
from regfleet.gateways.ocpp.settings import ChargerSettings
from regfleet.gateways.ocpp.stations.station import Station

DAY_S = 86_400.0


class Budget:
    def __init__(self, settings: ChargerSettings, station: Station) -> None:
        self._stated, self._station = settings.max_writes_per_day, station
        self._writes: deque[float] = deque()

    @property
    def per_day(self) -> int | None:
        return self._stated or self._station.advised_writes_per_day

    @property
    def interval_s(self) -> float:
        return DAY_S / self.per_day if self.per_day else 0.0

    @property
    def trouble(self) -> str | None:
        """It is news only until the operator has stated a budget."""
        if self._stated or not self.per_day:
            return None
        return (
            f"it keeps profiles in flash and takes {self.per_day} a day, so it cannot regulate:"
            " set max_writes_per_day"
        )

    def check(self, now: float) -> None:
        while self._writes and now - self._writes[0] >= DAY_S:
            self._writes.popleft()
        if self.per_day and len(self._writes) >= self.per_day:
            raise DeviceError(f"its {self.per_day} profile writes a day are used up")

    def spend(self, now: float) -> None:
        if self.per_day:
            self._writes.append(now)
