"""Which device is which row: the gateways' lists joined into the aggregator's one table.

Work per device is done when a list changes. Gateways whose lists have not are left alone.
While the table is frozen for a tick, whatever would change the table waits for the next one.
"""

import itertools
from collections.abc import Callable, Iterator
from math import inf

import numpy as np

from regfleet.controllers.aggregator import Aggregator
from regfleet.daemon.accounting.stay_book import StayBook
from regfleet.daemon.following.deltas import Changes
from regfleet.daemon.following.gateway import Gateway, Listing, Report, compact, joined
from regfleet.daemon.following.inbox import Inbox, Reject
from regfleet.daemon.following.memory import Remembered, StayMemory
from regfleet.daemon.following.overrides import Override, Overrides
from regfleet.daemon.following.readings.stamps import Stamps
from regfleet.daemon.host.config import Limits
from regfleet.daemon.store.stay_table import StayTable
from regfleet.models.arrays import Ints
from regfleet.models.fleet.devices import Devices, Labels
from regfleet.protocol import MAX_GATEWAY_DEVICES, DeviceList, IdIndex, MessageError, Telemetry

MAX_NAME_LENGTH = 128
LIST_LAG_S = 1.0  # by which a list, at QoS 1, may come after the first reading that needs it
STALE_SILENCES = 2  # a reading this many times `silent_after_s` old is not used
EXPECTED_S = 900.0  # for which a gateway that went with a restart is expected back
_NO_LISTING = Listing(DeviceList([], started=0.0), set(), None)


class DeviceTable:
    def __init__(
        self, aggregator: Aggregator, limits: Limits, reject: Reject, stay_book: StayBook
    ) -> None:
        self.gateways: dict[str, Gateway] = {}
        self.labels: Labels = np.empty(0, dtype=object)  # of the aggregator's rows
        self.inbox = Inbox(aggregator, reject)
        self.real = False  # it has had a gateway that is not simulated, and so takes no other
        self.simulated: set[str] = set()  # the gateways that say so
        self.overrides, self.changes = Overrides(), Changes()
        self._aggregator, self._limits, self._stay_book = aggregator, limits, stay_book
        self._memory = StayMemory(
            lambda: aggregator.lasting() | self.inbox.check.lasting(), limits.devices
        )
        self._reject = reject
        self._cut_off: list[int] = []  # keys that went from a list without being seen to leave
        self._expected: dict[str, Remembered] = {}
        self._keys = itertools.count()
        self._first_sites = itertools.count(step=MAX_GATEWAY_DEVICES)
        self._devices = 0
        self._changed: set[Gateway] = set()  # whose rows in the aggregator's table are out of date
        self._unsettled: dict[Gateway, None] = {}  # that are new, or have something waiting
        self._synced_at, self._stepped_at = inf, -inf
        self._frozen = (0.0, 0.0)  # since and until
        self._unheard: set[Gateway] = set()  # with a device that had not reported at the freeze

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

    def _take(self, now: float, name: str, listing: Listing) -> None:
        gateway = self.gateway(name)
        before = len(gateway.waiting.devices.devices if gateway.waiting else gateway.keys)
        devices = self._devices - before + len(listing.devices.devices)
        if devices > self._limits.devices:
            raise MessageError("limit", f"the fleet would exceed {self._limits.devices} devices")
        self._devices = devices
        self._unsettled[gateway], gateway.joined, gateway.relisted = None, False, now
        if self.frozen(now):
            gateway.waiting = listing
            gateway.echoes.doubt()
        else:
            self._adopt(now, gateway, listing)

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
        if not count or self._stale(now, gateway, telemetry):
            return
        gateway.reported = True
        # Readings can overtake the list that they refer to, which travels at another QoS.
        if (
            unknown
            or gateway.held
            or not gateway.joined
            or (
                gateway in self._unheard
                and self.frozen(now)
                and self._introduces(gateway, rows, telemetry)
            )
        ):
            gateway.hold(Report(now, telemetry))
            self._unsettled[gateway] = None
        else:
            self.inbox.add(gateway, rows, now, telemetry)

    def sync(self, now: float) -> None:
        """Bring the aggregator up to date, unless frozen. Call it before each decision."""
        if now - self._synced_at > self._aggregator.settings.control.silent_after_s:
            self._stepped_at = now
        self._synced_at = now
        self.inbox.flush()
        if self.frozen(now):
            return
        for gateway in self._unsettled:
            if gateway.waiting:
                self._adopt(now, gateway, gateway.waiting)
        if self._changed:
            self._set_devices(now)
        unsettled, self._unsettled = self._unsettled, {}
        for gateway in unsettled:
            gateway.joined = True
            self._release(now, gateway)
            if not (gateway.keys or gateway.held):
                del self.gateways[gateway.name]
        self.inbox.flush()

    def override(self, label: str, override: Override | None) -> None:
        """It holds from the next tick."""
        self.overrides.set(label, override)
        if gateway := self.gateways.get(label.partition("/")[0]):
            self._changed.add(gateway)
        self.unfreeze()

    def override_of(self, label: str) -> Override | None:
        """That of the stay which is listed now."""
        override, stay = self.overrides.get(label), self.stay_of(label)
        return override if override and stay and stay[1] == override.arrival else None

    def stay_of(self, label: str) -> tuple[int, float | None] | None:
        """The key and the listed arrival of the device that has this label."""
        name, _, wanted = label.partition("/")
        keys = self.gateways[name].keys if name in self.gateways else {}
        return next(((key, at) for (id_, at), key in keys.items() if str(id_) == wanted), None)

    def missing_kw(self, now: float) -> float:
        """The rated power that should be reporting, and is not. Valid right after `sync`."""
        fleet = self._aggregator.fleet
        silent_kw = float(
            fleet.devices.rated_kw[fleet.state.heard_at < fleet.silent_before(now)].sum()
        )
        return silent_kw + sum(self.expected_kw(now).values())

    def expected_kw(self, now: float) -> dict[str, float]:
        """The rated power of each gateway that has lately stopped, or has not come back with us."""
        away = self._expected.items()
        return {name: g.rated_kw for name, g in away if abs(now - g.away_since) < EXPECTED_S}

    def snapshot(self, now: float) -> Callable[[], bytes]:
        gateways = {name: self._expected[name] for name in self.expected_kw(now)}
        gateways |= {name: g.remembered() for name, g in self.gateways.items() if g.keys}
        return self._memory.snapshot(now, self._aggregator.fleet.devices, self.labels, gateways)

    def restore(self, dumped: bytes, now: float) -> None:
        gateways = self._memory.load(dumped)
        self._expected = {
            name: g._replace(away_since=min(g.away_since, now)) for name, g in gateways.items()
        }

    def freeze(self, now: float, until: float) -> None:
        """Sync, and then keep the aggregator's table as it is."""
        self.sync(now)
        self._frozen = (now, until)
        unheard = self.labels[np.isinf(self._aggregator.fleet.state.heard_at)].tolist()
        self._unheard = {self.gateways[label.partition("/")[0]] for label in unheard}

    def unfreeze(self) -> None:
        self._frozen = (0.0, 0.0)

    def frozen(self, now: float) -> bool:
        return self._frozen[0] <= now < self._frozen[1]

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
            gateway = self.gateways[name] = Gateway(name, next(self._first_sites), stamps=stamps)
            self._unsettled[gateway] = None
        return gateway

    def _set_devices(self, now: float) -> None:
        aggregator, fleet = self._aggregator, self._aggregator.fleet
        tables, label_parts = zip(*self._pieces(), strict=True)
        before, after = fleet.devices, joined(tables)
        old_rows = fleet.old_rows(after)
        gone = np.delete(np.arange(len(before) + 1), np.append(old_rows, len(before)))
        cut_off = np.isin(before.key[gone], self._cut_off)
        self._memory.keep(now, before, self.labels, gone[cut_off], left=False)
        self._memory.keep(now, before, self.labels, gone[~cut_off], left=True)
        keys, stays = aggregator.set_devices(now, after, self._cut_off)
        self.inbox.check.reorder(old_rows)
        self.changes.reorder(old_rows)
        if len(keys):
            label_of = dict(zip(before.key[gone].tolist(), self.labels[gone], strict=True))
            labels = np.array([label_of[key] for key in keys.tolist()], dtype=object)
            self._stay_book.ended(now, StayTable(labels, stays))
        self.labels = np.concatenate(label_parts)
        new = np.flatnonzero(old_rows == len(before))
        if self._memory.resume(now, after, self.labels, new):
            fleet.changed()
        refused = [key for gateway in self.gateways.values() for key in gateway.refused_keys]
        fleet.refuse(np.flatnonzero(np.isin(after.key, refused)), now)
        new = new[~np.isnan(after.arrival[new])]
        self._stay_book.listed(zip(self.labels[new], after.arrival[new].tolist(), strict=True))
        self._changed, self._cut_off = set(), []

    def _pieces(self) -> Iterator[tuple[Devices, Labels]]:
        """The new table, as changed gateways between runs of old rows. It sets `first_row`."""
        old, begin, end, row = self._aggregator.fleet.devices, 0, 0, 0
        for gateway in self.gateways.values():
            count = len(gateway.keys)
            if gateway in self._changed:
                if begin < end:
                    yield old.take(slice(begin, end)), self.labels[begin:end]
                yield self.overrides.applied(gateway), gateway.labels
                begin = end
            elif count:
                if begin == end:
                    begin = gateway.first_row
                end = gateway.first_row + count
            gateway.first_row, row = row, row + count
        yield old.take(slice(begin, end)), self.labels[begin:end]

    def _release(self, now: float, gateway: Gateway) -> None:
        """Pass on the readings that waited. Those whose list may be just behind them wait again."""
        held, gateway.held, gateway.held_count = gateway.held, {}, 0
        for received, telemetry in held.values():
            rows, unknown = gateway.index.find(telemetry.ids)
            if received < gateway.relisted <= now:
                unknown = 0  # those devices have left since
            if unknown:
                gateway.unlisted_since = min(gateway.unlisted_since, received)
            if unknown and 0 <= now - gateway.unlisted_since < LIST_LAG_S:
                gateway.hold(Report(received, telemetry))
                self._unsettled[gateway] = None
            elif unknown:
                cause = f"{unknown} of its ids are not in the gateway's list"
                self._reject(MessageError("unknown_device", cause), gateway.name)
            self.inbox.add(gateway, rows, received, telemetry)

    def _adopt(self, now: float, gateway: Gateway, listing: Listing) -> None:
        devices, refused, _ = listing
        if devices.devices or devices.started is not None:  # and otherwise it has stopped
            self._expected.pop(gateway.name, None)
        if not gateway.keys:
            gateway.listed = now
        elif gateway.started is not None and devices.started is None and not devices.devices:
            self._expected = {name: self._expected[name] for name in self.expected_kw(now)}
            self._expected[gateway.name] = gateway.remembered(now)
        known, stays = gateway.keys, [(device.id, device.arrival) for device in devices.devices]
        gateway.keys = {stay: known[stay] if stay in known else next(self._keys) for stay in stays}
        gateway.refused_keys = tuple(
            key for (id_, _), key in gateway.keys.items() if id_ in refused
        )
        gateway.table = compact(devices.columns(list(gateway.keys.values()), gateway.first_site))
        gateway.rated_kw = sum(max(d.max_charge_kw, d.max_discharge_kw) for d in devices.devices)
        gateway.ids = ids = [device.id for device in devices.devices]
        gateway.index, gateway.released = IdIndex(ids), tuple(refused.difference(ids))
        gateway.labels = np.array([f"{gateway.name}/{id_}" for id_ in ids], dtype=object)
        gateway.departure = gateway.table.departure
        gateway.allow_for_clock()
        gateway.table.driver = gateway.driver_numbers(devices)
        restarted, gateway.started = devices.started != gateway.started, devices.started
        if not restarted and gateway.name in self.overrides:
            # With no arrival to tell them apart, the next vehicle would inherit an override.
            left = {str(id_) for id_, at in known.keys() - gateway.keys.keys() if at is None}
            self.overrides.drop(gateway.name, left - set(map(str, refused)))
        if restarted or refused:
            gone = ((id_, key) for (id_, at), key in known.items() if (id_, at) not in gateway.keys)
            self._cut_off += [key for id_, key in gone if restarted or id_ in refused]
        gateway.echoes.doubt()
        gateway.waiting, gateway.unlisted_since = None, inf
        self._changed.add(gateway)

    def _stale(self, now: float, gateway: Gateway, telemetry: Telemetry) -> bool:
        limit_s = STALE_SILENCES * self._aggregator.settings.control.silent_after_s
        # A late reading echoes an old setpoint. And it may be our own clock that has stepped.
        vouched = gateway.echoes.up_to_date or abs(now - self._stepped_at) < limit_s
        age_s = gateway.stamps.age_s(now, telemetry.ts, vouched=vouched)
        if gateway.stamps.ahead_s != gateway.ahead_s and not self.frozen(now):
            gateway.allow_for_clock()
            self._changed.add(gateway)
        if stale := age_s > limit_s and self.inbox.check.over_time:
            gateway.stale = now, age_s
        return stale

    def _introduces(self, gateway: Gateway, rows: Ints, telemetry: Telemetry) -> bool:
        """Whether a device is heard for the first time, after which the fleet is ranked again."""
        heard_at = self._aggregator.fleet.state.heard_at[gateway.first_row + rows]
        unheard = np.flatnonzero(np.isinf(heard_at)).tolist()
        return any(telemetry.power_kw[place] is not None for place in unheard)
