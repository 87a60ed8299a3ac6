"""The gateways' messages: held to their rates, decoded, and asked for again if missing."""

from collections.abc import Callable, Iterator
from itertools import islice

from regfleet import protocol
from regfleet.daemon.following import rates
from regfleet.daemon.following.device_table import DeviceTable
from regfleet.daemon.following.gateway import Listing
from regfleet.daemon.following.inbox import Reject
from regfleet.daemon.host.bus import DaemonBus
from regfleet.daemon.monitoring.problems import Finding, some_of
from regfleet.protocol import DeviceFault, MessageError, Topics

FETCH_EVERY_S = 5.0
MAX_NAMED_LISTS = 10
_CAUSE_LENGTH = 200
_OWN_FAULTS = ("gateway:settings", "gateway:callers", "gateway:removed")
RECENT_S = 20.0  # for which a sign of trouble counts


class Reception:
    def __init__(
        self,
        table: DeviceTable,
        bus: DaemonBus,
        topics: Topics,
        most: int,
        reject: Reject,
        currency: str,
    ) -> None:
        """`most` is the limit on gateways."""
        self._table, self._bus, self._topics = table, bus, topics
        self._most, self._reject, self._currency = most, reject, currency
        self._deferred: dict[str, bytes] = {}  # the newest list of each gateway that sends too many
        self._refused: dict[str, str] = {}  # what is wrong with each one's newest list
        self._unlisted: dict[str, float] = {}  # when each last reported devices that it has not
        self._faults: dict[str, list[Finding]] = {}  # what each says is wrong
        self._fetched_at = 0.0

    def take_list(self, now: float, name: str, payload: bytes) -> None:
        """Raises `MessageError`. A list is state, so one over the rate is put off and not lost."""
        self._deferred.pop(name, None)
        try:
            if not self._table.gateway(name).lists.spend(now, 1 / rates.LISTS_PER_S):
                self._deferred[name] = payload
                return
            listing = Listing.of(*protocol.decode_devices(payload, self._currency))
            self._table.list_devices(now, name, listing)
        except MessageError as error:
            self._note_refusal(name, f"its whole list is refused: {error}")
            raise
        self._unlisted.pop(name, None)
        self._refused.pop(name, None)
        self._faults.pop(name, None)
        if (faults := listing.devices.faults) and len(self._faults) < self._most:
            self._faults[name] = _troubles(name, faults)
        if listing.cause:
            self._note_refusal(name, listing.cause)
            raise MessageError("bad_device", listing.cause)

    def take_readings(self, now: float, name: str, payload: bytes) -> None:
        """Raises `MessageError`."""
        if name in self._table.left_out:
            return
        gateway = self._table.gateway(name)
        cost_s = max(
            1 / (rates.READINGS_PER_S + len(gateway.stays)),
            len(payload) / rates.READING_BYTES_PER_S,
        )
        if not gateway.readings.spend(now, cost_s):
            raise MessageError("rate", "its gateway sends readings faster than the limit")
        telemetry = protocol.decode_telemetry(payload)
        self._table.observe(now, gateway, telemetry)
        doubtful = gateway.held and len(self._unlisted) < self._most
        if doubtful and gateway.index.find(telemetry.ids)[1]:
            self._unlisted[name] = now

    def beat(self, now: float) -> None:
        for name, payload in list(self._deferred.items()):
            try:
                self.take_list(now, name, payload)
            except MessageError as error:
                self._reject(error, name)
        # A broker drops retained messages that do not fit its queue, and says nothing.
        if now - self._fetched_at >= FETCH_EVERY_S:
            self._fetched_at = now
            self._unlisted = {n: at for n, at in self._unlisted.items() if now - at < RECENT_S}
            for name in self._lacking(now):
                self._bus.fetch(self._topics("gw", name, "devices"))

    def findings(self, now: float, many: Callable[[int, float], bool]) -> Iterator[Finding]:
        for name, cause in islice(self._refused.items(), MAX_NAMED_LISTS):
            yield Finding("list_refused", f"gateway {name}: {cause}", name)
        for troubles in islice(self._faults.values(), MAX_NAMED_LISTS):
            yield from troubles
        if names := sorted(self._table.left_out):
            cause = f"simulated devices are not mixed with real ones: those of {some_of(names)}"
            yield Finding("simulator_left_out", cause)
        if names := self._lacking(now):
            cause = f"readings come for devices that are in no list, from {some_of(names)}"
            yield Finding("gateway_unlisted", cause)
        away_kw = self._table.expected_kw(now)
        if away_kw and many(len(away_kw), sum(away_kw.values())):
            cause = f"{sum(away_kw.values()):,.0f} kW are away with {some_of(list(away_kw))}"
            yield Finding("gateway_away", cause)
        stale = [
            (gateway.name, gateway.stamps.offset_s if gateway.stamps.moved else gateway.stale[1])
            for gateway in self._table.gateways.values()
            if gateway.stamps.moved or now - gateway.stale[0] < RECENT_S
        ]
        if stale:
            names, age_s = [name for name, _ in stale], stale[0][1]
            cause = f"readings from {some_of(names)} are stamped {-age_s:+,.0f} s from now"
            yield Finding("readings_stale", cause)

    def _lacking(self, now: float) -> list[str]:
        recent = (n for n, at in self._unlisted.items() if now - at < FETCH_EVERY_S * 1.5)
        return [name for name in recent if name not in self._refused]

    def _note_refusal(self, name: str, cause: str) -> None:
        # One that could not even become a gateway has no later list to clear this.
        if name in self._table.gateways and len(self._refused) < self._most:
            self._refused[name] = cause


def _troubles(name: str, faults: list[DeviceFault]) -> list[Finding]:
    """A gateway's own stand apart, to be logged and notified though some device is always away."""
    groups: dict[str, list[DeviceFault]] = {}
    for fault in faults:
        groups.setdefault(f"{name}/{fault.id}" if fault.id in _OWN_FAULTS else name, []).append(
            fault
        )
    findings = []
    for subject, group in groups.items():
        told = [f"{name}/{fault.id}: {fault.cause[:_CAUSE_LENGTH]}" for fault in group[:3]]
        findings.append(Finding("device_fault", f"trouble at {some_of(told, len(group))}", subject))
    return findings
