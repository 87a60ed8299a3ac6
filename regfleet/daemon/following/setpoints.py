"""Takes each tick's setpoints to the gateways, and watches whether they arrive."""

from collections.abc import Iterator
from math import inf

import numpy as np

from regfleet import protocol
from regfleet.controllers.dispatch.state import FleetState
from regfleet.daemon.config import Config
from regfleet.daemon.following.device_table import DeviceTable
from regfleet.daemon.monitoring.problems import Finding, some_of
from regfleet.models.arrays import Floats
from regfleet.protocol import Setpoints
from regfleet.transport import Bus

UNCONFIRMED_TICKS = 5  # and `settle_s`, before delivery counts as blocked
_NOISE_KW = 0.2


class SetpointSender:
    def __init__(
        self, config: Config, fleet: FleetState, device_table: DeviceTable, bus: Bus, epoch: int
    ) -> None:
        self._config, self._fleet, self._device_table, self._bus = config, fleet, device_table, bus
        self._topics = config.own_topics
        self._epoch, self._seq = epoch, 0
        self._sent_kw: Floats | None = None
        self._sent_at = -inf
        self._confirmed = (-inf, 0)  # the time and `seq` at the last evidence of delivery

    def send(self, now: float, setpoint_kw: Floats) -> None:
        """Every gateway gets a message, if only an empty one, which renews its setpoints."""
        if self._seq == 0 or self._config.shadow or self._delivering(now):
            self._confirmed = now, self._seq
        self._seq += 1
        self._sent_kw, self._sent_at = setpoint_kw, now
        control = self._config.control
        for gateway, rows in self._device_table.spans():
            withheld = None
            # After a restart, releasing a device that we merely have not heard yet is a spike.
            if abs(now - gateway.listed) <= control.silent_after_s:
                unheard = np.isinf(self._fleet.state.heard_at[rows])
                if unheard.all():
                    continue
                withheld = unheard if unheard.any() else None
            ids, power_kw = gateway.deltas.next(
                now, self._seq, setpoint_kw[rows], control.setpoint_ttl_s, withheld
            )
            expires = now + control.setpoint_ttl_s
            message = Setpoints(self._epoch, self._seq, now, expires, ids, power_kw.tolist())
            last_level = "proposed" if self._config.shadow else "setpoints"
            self._bus.publish(
                self._topics("gw", gateway.name, last_level), protocol.encode(message)
            )

    def doubt(self) -> None:
        for gateway in self._device_table.gateways.values():
            gateway.deltas.doubt()

    def blocked_s(self) -> float | None:
        """For how long no setpoint is known to have arrived anywhere, once that is too long."""
        at, seq = self._confirmed
        quiet_s = abs(self._sent_at - at)
        blocked = self._seq - seq > UNCONFIRMED_TICKS and quiet_s > self._config.control.settle_s
        return quiet_s if blocked else None

    def unconfirmed(self, now: float) -> list[str]:
        """The gateways that used to echo their setpoints and no longer do."""
        since = -inf if self._config.shadow else now - self._config.control.settle_s
        gateways = self._device_table.gateways.values()
        return [gateway.name for gateway in gateways if -inf < gateway.deltas.confirmed_at < since]

    def findings(self) -> Iterator[Finding]:
        if blocked_s := self.blocked_s():
            cause = f"no setpoint is known to have reached a device for {blocked_s:.0f} s"
            yield Finding("setpoints_blocked", cause)
        elif self._bus.connected and (names := self.unconfirmed(self._sent_at)):
            yield Finding("gateway_unconfirmed", f"setpoints are not echoed by {some_of(names)}")

    def _delivering(self, now: float) -> bool:
        confirmed_at = [
            gateway.deltas.confirmed_at for gateway in self._device_table.gateways.values()
        ]
        if not confirmed_at:
            return True
        if not self._bus.connected:
            return False
        if any(self._sent_at <= at <= now for at in confirmed_at):
            return True
        return -inf in confirmed_at and self._obeyed(now)

    def _obeyed(self, now: float) -> bool:
        """The only evidence from gateways that echo nothing: power near what was last asked."""
        state, asked_kw = self._fleet.state, self._sent_kw
        if asked_kw is None or len(asked_kw) != len(state):
            return False
        rows = ~np.isnan(asked_kw) & (state.heard_at > now - self._config.control.silent_after_s)
        error_kw = np.abs(state.power_kw[rows] - asked_kw[rows]).sum()
        return bool(error_kw < np.abs(asked_kw[rows]).sum() / 2 + _NOISE_KW * rows.sum())
