"""Takes each tick's setpoints to the gateways, and watches whether they arrive."""

from collections.abc import Callable, Iterator
from itertools import compress, pairwise
from math import inf

import numpy as np
from msgspec import Raw

from regfleet import protocol
from regfleet.controllers.dispatch.fleet import Fleet
from regfleet.daemon.following.deltas import FULL, Changes
from regfleet.daemon.following.device_table import DeviceTable
from regfleet.daemon.following.gateway import Gateway
from regfleet.daemon.host.config import Config
from regfleet.daemon.monitoring.problems import Finding, some_of
from regfleet.models.arrays import Floats
from regfleet.protocol import Column, Setpoints
from regfleet.transport import Bus

UNCONFIRMED_TICKS = 5  # and `settle_s`, before delivery counts as blocked
_NOISE_KW = 0.2
_NO_IDS = Raw(b"[]")


class SetpointSender:
    def __init__(
        self, config: Config, fleet: Fleet, device_table: DeviceTable, bus: Bus, epoch: int
    ) -> None:
        self._config, self._fleet, self._device_table, self._bus = config, fleet, device_table, bus
        self._topics = config.own_topics
        self._epoch, self._seq, self._changes = epoch, 0, Changes()
        self._sent_at = -inf
        self._confirmed = (-inf, 0)  # the time and `seq` at the last evidence of delivery

    def send(self, now: float, setpoint_kw: Floats) -> None:
        """Every gateway gets a message, if only an empty one, which renews its setpoints."""
        if self._seq == 0 or self._config.shadow or self._delivering(now):
            self._confirmed = now, self._seq
        self._seq += 1
        self._sent_at = now
        seq, ttl_s = self._seq, self._config.control.setpoint_ttl_s
        last_level = "proposed" if self._config.shadow else "setpoints"
        head, tail = self._topics("gw", ""), f"/{last_level}"
        for gateway, ids, power_kw in self._contents(now, setpoint_kw):
            message = Setpoints(self._epoch, seq, now, now + ttl_s, ids, power_kw, gateway.revision)
            self._bus.publish(head + gateway.name + tail, protocol.encode(message))

    def doubt(self) -> None:
        for gateway in self._device_table.gateways.values():
            gateway.echoes.doubt()

    def blocked_s(self) -> float | None:
        """For how long no setpoint is known to have arrived anywhere, once that is too long."""
        at, seq = self._confirmed
        quiet_s = self._sent_at - at
        blocked = self._seq - seq > UNCONFIRMED_TICKS and quiet_s > self._config.control.settle_s
        return quiet_s if blocked else None

    def _unconfirmed(self, now: float) -> list[str]:
        """The gateways that used to echo their setpoints and no longer do."""
        since = -inf if self._config.shadow else now - self._config.control.settle_s
        gateways = self._device_table.gateways.values()
        return [gateway.name for gateway in gateways if -inf < gateway.echoes.confirmed_at < since]

    def findings(self, many: Callable[[int, float], bool]) -> Iterator[Finding]:
        if blocked_s := self.blocked_s():
            cause = f"no setpoint is known to have reached a device for {blocked_s:.0f} s"
            yield Finding("setpoints_blocked", cause)
        elif self._bus.connected and (names := self._unconfirmed(self._sent_at)):
            gateways = [self._device_table.gateways[name] for name in names]
            if many(sum(len(g.stays) for g in gateways), sum(g.rated_kw for g in gateways)):
                cause = f"setpoints are not echoed by {some_of(names)}"
                yield Finding("gateway_unconfirmed", cause)

    def _contents(self, now: float, setpoint_kw: Floats) -> Iterator[tuple[Gateway, Raw, Column]]:
        """The arrays are worked once for the fleet: for a home alone, numpy costs too much."""
        table, control, seq = self._device_table, self._config.control, self._seq
        gateways = [gateway for gateway in table.gateways.values() if gateway.stays]
        counts = np.array([len(gateway.stays) for gateway in gateways], dtype=np.int64)
        firsts, order = counts.cumsum() - counts, table.order
        changed_in, setpoint_kw = self._changes.update(seq, setpoint_kw)[order], setpoint_kw[order]
        # After a restart, releasing a device that we merely have not heard yet is a spike.
        new = now - np.array([g.listed for g in gateways]) <= control.silent_after_s
        withheld = np.isinf(self._fleet.slots.heard_at)[order] & np.repeat(new, counts)
        unheard = np.add.reduceat(withheld, firsts, dtype=np.int64)
        addressed = (unheard < counts).tolist()
        ttl_s = control.setpoint_ttl_s
        since = [
            gateway.echoes.next(now, seq, ttl_s) if wanted else FULL
            for gateway, wanted in zip(gateways, addressed, strict=True)
        ]
        for place in np.flatnonzero(unheard).tolist():
            gateways[place].echoes.doubt()
        owed = (changed_in > np.repeat(since, counts)) & ~withheld
        rows = np.flatnonzero(owed)
        powers_kw, own_rows = (
            setpoint_kw[rows].tolist(),
            (rows - np.repeat(firsts, counts)[rows]).tolist(),
        )
        bounds = np.searchsorted(rows, np.append(firsts, len(setpoint_kw))).tolist()
        parts = zip(gateways, since, pairwise(bounds), strict=True)
        for gateway, last_seq, (begin, end) in compress(parts, addressed):
            if gateway.released and last_seq == FULL:
                named = [*(gateway.ids[row] for row in own_rows[begin:end]), *gateway.released]
                nulls = [None] * len(gateway.released)
                yield gateway, Raw(protocol.encode(named)), powers_kw[begin:end] + nulls
            elif begin == end:
                yield gateway, _NO_IDS, []
            elif end - begin == len(gateway.ids):
                yield gateway, gateway.index.encoded, powers_kw[begin:end]
            else:
                named = [gateway.ids[row] for row in own_rows[begin:end]]
                yield gateway, Raw(protocol.encode(named)), powers_kw[begin:end]

    def _delivering(self, now: float) -> bool:
        confirmed_at = [
            gateway.echoes.confirmed_at for gateway in self._device_table.gateways.values()
        ]
        if not confirmed_at:
            return True
        if not self._bus.connected:
            return False
        if any(self._sent_at <= at for at in confirmed_at):
            return True
        return -inf in confirmed_at and self._obeyed(now)

    def _obeyed(self, now: float) -> bool:
        """The only evidence from gateways that echo nothing: power near what was last asked."""
        slots = self._fleet.slots
        rows = ~np.isnan(slots.setpoint_kw) & (
            slots.heard_at > now - self._config.control.silent_after_s
        )
        asked_kw = slots.setpoint_kw[rows]
        error_kw = np.abs(slots.power_kw[rows] - asked_kw).sum()
        return bool(error_kw < np.abs(asked_kw).sum() / 2 + _NOISE_KW * rows.sum())
