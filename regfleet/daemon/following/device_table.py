"""Which device has which slot: each gateway's list, as the aggregator's fleet holds it."""

from collections.abc import Callable, Iterator
from math import inf, nan

import numpy as np

from regfleet.controllers.aggregator import Aggregator
from regfleet.daemon.accounting.shares import ShareMeter
from regfleet.daemon.accounting.stay_book import StayBook
from regfleet.daemon.following.gateway import Gateway, Listing, Report
from regfleet.daemon.following.inbox import Inbox, Reject
from regfleet.daemon.following.memory import Remembered, StayMemory
from regfleet.daemon.following.overrides import Override, Overrides
from regfleet.daemon.following.stamps import Stamps
from regfleet.daemon.host.config import Limits
from regfleet.daemon.store.stay_table import StayTable
from regfleet.models.arrays import Ints
from regfleet.models.fleet.devices import Labels
from regfleet.models.fleet.drivers.stays import driver_number
from regfleet.protocol import MAX_GATEWAY_DEVICES, DeviceList, MessageError, Telemetry

MAX_NAME_LENGTH = 128
LIST_LAG_S = 1.0  # by which a list, at QoS 1, may come after the first reading that needs it
STALE_SILENCES = 2  # a reading this many times `silent_after_s` old is not used
EXPECTED_S = 900.0  # for which a gateway that went with a restart is expected back
_MOST_METER_KW = 1e6
_NO_LISTING = Listing(DeviceList([], started=0.0), set(), None)


class DeviceTable:
    def __init__(
        self,
        aggregator: Aggregator,
        limits: Limits,
        reject: Reject,
        stay_book: StayBook,
        share_meter: ShareMeter,
    ) -> None:
        self.gateways: dict[str, Gateway] = {}
        self.inbox, self.overrides = Inbox(aggregator, reject), Overrides()
        self.real = False  # it has had a gateway that is not simulated, and so takes no other
        self.simulated: set[str] = set()  # the gateways that say so
        self._aggregator, self._fleet, self._limits = aggregator, aggregator.fleet, limits
        self._reject, self._stay_book, self._share_meter = reject, stay_book, share_meter
        self._memory = StayMemory(aggregator.fleet, limits.devices)
        self._labels: Labels = np.empty(0, dtype=object)
        self._order: Ints | None = None
        self._expected: dict[str, Remembered] = {}
        self._unsettled: dict[Gateway, None] = {}  # that list nothing, or have readings waiting
        self._synced_at, self._woke = inf, -inf

    @property
    def labels(self) -> Labels:
        """For each slot. A free one has None."""
        return self._labels[: len(self._fleet.slots)]

    def driver_of(self, slot: int) -> str | None:
        """As a link to the portal names them, where the gateway names one."""
        driver = self._share_meter.drivers.get(slot)
        return driver and f"{self._labels[slot].partition('/')[0]}/{driver}"

    @property
    def order(self) -> Ints:
        """The slots of one gateway after another."""
        if self._order is None:
            parts = [gateway.slots for gateway in self.gateways.values()]
            self._order = np.concatenate([np.empty(0, dtype=np.int64), *parts])
        return self._order

    @property
    def left_out(self) -> set[str]:
        return self.simulated if self.real else set()

    def list_devices(self, now: float, name: str, listing: Listing) -> None:
        devices = listing.devices
        self.simulated.discard(name)
        if devices.simulated and len(self.simulated) < self._limits.gateways:
            self.simulated.add(name)
        elif not self.real and not devices.simulated and (devices.devices or devices.started):
            self.real = True
            for other in self.simulated & self.gateways.keys():
                self._take(now, other, _NO_LISTING)
        self._take(now, name, _NO_LISTING if devices.simulated and self.real else listing)

    def observe(self, now: float, gateway: Gateway, telemetry: Telemetry) -> None:
        rows, unknown = gateway.index.find(telemetry.ids)
        count, energy_kwh, delivered_kwh = len(rows), telemetry.energy_kwh, telemetry.delivered_kwh
        if (
            len(telemetry.power_kw) != count
            or (energy_kwh is not None and len(energy_kwh) != count)
            or (delivered_kwh is not None and len(delivered_kwh) != count)
        ):
            raise MessageError("malformed", "its lists differ in length")
        if count > MAX_GATEWAY_DEVICES:
            raise MessageError("limit", f"more than {MAX_GATEWAY_DEVICES} readings")
        gateway.echoes.echo(now, telemetry.seq)
        if not (count or telemetry.meters) or self._stale(now, gateway, telemetry):
            return
        if telemetry.meters:
            self._hear_meters(now, gateway, telemetry.meters, telemetry.meter_amps or {})
        if not count:
            return
        gateway.reported = True
        # Readings can overtake the list that they refer to, which travels at another QoS.
        if unknown or gateway.held:
            gateway.hold(Report(now, telemetry))
            self._unsettled[gateway] = None
        else:
            self.inbox.add(gateway, gateway.slots[rows], now, telemetry)

    def sync(self, now: float) -> None:
        """Bring the aggregator up to date. Call it before each decision."""
        if now - self._synced_at > self._aggregator.settings.control.silent_after_s:
            self._woke = now
        self._synced_at = now
        unsettled, self._unsettled = self._unsettled, {}
        for gateway in unsettled:
            self._release(now, gateway)
            if not (gateway.stays or gateway.held or gateway.meters):
                del self.gateways[gateway.name]
        self.inbox.flush()

    def override(self, now: float, label: str, override: Override | None) -> None:
        self.overrides.set(label, override)
        if gateway := self.gateways.get(label.partition("/")[0]):
            self._fleet.relist(now, gateway.slots, self.overrides.applied(gateway))

    def override_of(self, label: str) -> Override | None:
        """That of the stay which is listed now."""
        override, stay = self.overrides.get(label), self.stay_of(label)
        return override if override and stay and stay[1] == override.arrival else None

    def stay_of(self, label: str) -> tuple[int, float | None] | None:
        """The slot and the listed arrival of the device that has this label."""
        name, _, wanted = label.partition("/")
        stays = self.gateways[name].stays if name in self.gateways else {}
        return next(((slot, at) for (id_, at), slot in stays.items() if str(id_) == wanted), None)

    def missing_kw(self, now: float) -> float:
        """The rated power that should be reporting, and is not. Valid right after `sync`."""
        silent_kw = float(self._fleet.listed.rated_kw[~self._fleet.heard(now)].sum())
        return silent_kw + sum(self.expected_kw(now).values())

    def expected_kw(self, now: float) -> dict[str, float]:
        """The rated power of each gateway that has lately stopped, or has not come back with us."""
        away = self._expected.items()
        return {name: g.rated_kw for name, g in away if now - g.away_since < EXPECTED_S}

    def snapshot(self, now: float) -> Callable[[], bytes]:
        gateways = {name: self._expected[name] for name in self.expected_kw(now)}
        gateways |= {name: g.remembered() for name, g in self.gateways.items() if g.stays}
        return self._memory.snapshot(now, self.labels, gateways)

    def restore(self, dumped: bytes, now: float) -> None:
        gateways = self._memory.load(dumped)
        self._expected = {
            name: g._replace(away_since=min(g.away_since, now)) for name, g in gateways.items()
        }

    def gateway(self, name: str) -> Gateway:
        """One that lists no device is forgotten at the next `sync` that finds nothing waiting."""
        if not (gateway := self.gateways.get(name)):
            if not (0 < len(name) <= MAX_NAME_LENGTH and name.isprintable()):
                wanted = f"1 to {MAX_NAME_LENGTH} printable characters"
                raise MessageError("malformed", f"a gateway's name must be {wanted}")
            if len(self.gateways) >= self._limits.gateways:
                raise MessageError("limit", f"more than {self._limits.gateways} gateways")
            known = self._expected.get(name)
            stamps = Stamps(known.clock_offset_s if known else None)
            gateway = self.gateways[name] = Gateway(name, stamps=stamps)
            self._unsettled[gateway] = None
        return gateway

    def _take(self, now: float, name: str, listing: Listing) -> None:
        gateway, (devices, refused, _) = self.gateway(name), listing
        if len(self._fleet) - len(gateway.stays) + len(devices.devices) > self._limits.devices:
            raise MessageError("limit", f"the fleet would exceed {self._limits.devices} devices")
        self.inbox.flush()  # while its slots still mean what they did
        if devices.devices or devices.started is not None:  # and otherwise it has stopped
            self._expected.pop(name, None)
        if not gateway.stays:
            gateway.listed = now
        elif gateway.started is not None and devices.started is None and not devices.devices:
            self._expected = {other: self._expected[other] for other in self.expected_kw(now)}
            self._expected[name] = gateway.remembered(now)
        restarted = devices.started != gateway.started
        stays = gateway.take(now, listing, self._fleet.tariffs)
        self._fleet.sites.describe(now, gateway.sites)
        ended = dict(gateway.stays)
        slots = np.array([ended.pop(stay, -1) for stay in stays], dtype=np.int64)
        if not restarted and name in self.overrides:
            # With no arrival to tell them apart, the next vehicle would inherit an override.
            left = {str(id_) for id_, at in ended if at is None}
            self.overrides.drop(name, left - set(map(str, refused)))
        if name in self.overrides:
            self.overrides.drop(name, self._handed_over(name, devices, slots))
        for seen in (True, False):
            gone = [s for (id_, _), s in ended.items() if seen != (restarted or id_ in refused)]
            if gone:
                self._see_off(now, np.array(gone), seen=seen)
        table, new = self.overrides.applied(gateway), slots < 0
        if not new.all():
            self._fleet.relist(now, slots[~new], table.take(~new))
        if new.any():
            slots[new] = self._fleet.join(table.take(new))
            self._welcome(now, slots[new], gateway.labels()[new])
        self._share_meter.name(slots, self._labels, [device.driver for device in devices.devices])
        gateway.stays, gateway.slots = dict(zip(stays, slots.tolist(), strict=True)), slots
        self._fleet.refuse(slots, np.array([id_ in refused for id_ in gateway.ids], dtype=bool))
        self._unsettled[gateway], self._order = None, None

    def _handed_over(self, name: str, devices: DeviceList, slots: Ints) -> Iterator[str]:
        """The ids whose stay is listed as before, but with one named driver in another's place."""
        for device, slot in zip(devices.devices, slots.tolist(), strict=True):
            label = f"{name}/{device.id}"
            if slot >= 0 and device.driver is not None and self.overrides.get(label):
                same = map(driver_number, (str(device.driver), label))
                if self._fleet.listed.driver[slot] not in same:
                    yield str(device.id)

    def _hear_meters(
        self,
        now: float,
        gateway: Gateway,
        meters: dict[str, float | None],
        amps: dict[str, list[float]],
    ) -> None:
        """One whose reading is no number, or an impossible one, stays silent."""
        sites = self._fleet.sites
        for name in meters.keys() & gateway.meters.keys():
            power_kw, phases = meters[name], amps.get(name, [])
            if power_kw is not None and abs(power_kw) <= _MOST_METER_KW:
                sound = phases and all(abs(a) <= _MOST_METER_KW for a in phases)
                row = sites.row(now, gateway.meters[name])
                sites.hear(now, row, power_kw, max(phases) if sound else nan)

    def _see_off(self, now: float, slots: Ints, *, seen: bool) -> None:
        self._memory.keep(now, slots, self._labels[slots], left=seen)
        self._share_meter.retire(slots, self._labels[slots])
        ended, stays = self._aggregator.unplug(now, slots, seen=seen)
        if len(ended):
            self._stay_book.ended(now, StayTable(self._labels[ended], stays))
        self._labels[slots] = None

    def _welcome(self, now: float, slots: Ints, labels: Labels) -> None:
        if len(self._fleet.slots) > len(self._labels):
            self._labels = np.append(self._labels, np.full(len(self._fleet.slots), None))
        self._labels[slots] = labels
        self._memory.resume(now, slots, labels)
        self._stay_book.listed(zip(labels, self._fleet.listed.arrival[slots].tolist(), strict=True))

    def _release(self, now: float, gateway: Gateway) -> None:
        """Pass on the readings that waited. Those whose list may be just behind them wait again."""
        held, gateway.held, gateway.held_count = gateway.held, {}, 0
        for received, telemetry in held.values():
            rows, unknown = gateway.index.find(telemetry.ids)
            if received < gateway.relisted:
                unknown = 0  # those devices have left since
            if unknown:
                gateway.unlisted_since = min(gateway.unlisted_since, received)
            if unknown and now - gateway.unlisted_since < LIST_LAG_S:
                gateway.hold(Report(received, telemetry))
                self._unsettled[gateway] = None
            elif unknown:
                cause = f"{unknown} of its ids are not in the gateway's list"
                self._reject(MessageError("unknown_device", cause), gateway.name)
            self.inbox.add(gateway, np.append(gateway.slots, -1)[rows], received, telemetry)

    def _stale(self, now: float, gateway: Gateway, telemetry: Telemetry) -> bool:
        limit_s = STALE_SILENCES * self._aggregator.settings.control.silent_after_s
        # A late reading echoes an old setpoint. And it may be we who have stalled.
        vouched = gateway.echoes.up_to_date or now - self._woke < limit_s
        age_s = gateway.stamps.age_s(now, telemetry.ts, vouched=vouched)
        if gateway.stamps.ahead_s != gateway.ahead_s:
            self._fleet.relist(now, gateway.slots, self.overrides.applied(gateway))
        if stale := age_s > limit_s and self._fleet.compares_readings:
            gateway.stale = now, age_s
        return stale
