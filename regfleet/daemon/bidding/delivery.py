"""Getting each stored offer to the broker, and finding out whether it got there."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from math import inf

import structlog
from msgspec.structs import replace

from regfleet import protocol
from regfleet.controllers.aggregator import Aggregator
from regfleet.daemon.host.bus import DaemonBus
from regfleet.daemon.host.config import Config
from regfleet.daemon.monitoring.metrics import Metrics
from regfleet.daemon.monitoring.problems import Finding, Register, some_of, when
from regfleet.daemon.store.interface import Records, StoredOffer
from regfleet.daemon.store.write_queue import WriteQueue
from regfleet.models.arrays import DAY_S
from regfleet.models.market.offer import Gate, Offer
from regfleet.protocol import MessageError, OfferedInterval, OfferMessage
from regfleet.transport import Message

RESEND_S = 5.0
ECHO_S = 2.0  # after a gate closes, for an offer that is on its way back

log = structlog.get_logger()


@dataclass
class _Unsent:
    stored: StoredOffer
    tried_at: float = -inf
    taken: bool = False  # the connection has outlasted a try
    missed: bool = False


class Delivery:
    """An offer is sent once it has been read back. One that misses its gate is not followed."""

    def __init__(
        self,
        config: Config,
        aggregator: Aggregator,
        bus: DaemonBus,
        write_queue: WriteQueue,
        metrics: Metrics,
        register: Register,
    ) -> None:
        self.found: dict[str, StoredOffer] = {}  # at the broker, though the store lacks them
        self._config, self._aggregator, self._bus = config, aggregator, bus
        self._write_queue, self._metrics, self._register = write_queue, metrics, register
        self._unsent: dict[str, _Unsent] = {}
        self._published: dict[str, StoredOffer] = {}  # the ones that the bus keeps retained
        self._missed: dict[str, tuple[Gate, Gate, int]] = {}  # first, last and count in a row
        self._has_read = False

    def __contains__(self, gate_id: str) -> bool:
        """Whether that gate has an offer, sent or not."""
        return gate_id in self._unsent or gate_id in self._aggregator.book.offers

    def unsent(self, offer_id: str) -> bool:
        return offer_id in self._unsent

    def awaits(self, gate: Gate) -> bool:
        """Whether an earlier revision is on its way, whose next try would overtake a new one."""
        gates = (u.stored.offer.gate for u in self._unsent.values() if not u.missed)
        return any(g.name == gate.name and g.revision < gate.revision for g in gates)

    def tried(self, gate: Gate) -> bool:
        """Whether any revision of that gate has an offer, sent or not."""
        unsent = (u.stored.offer.gate.name for u in self._unsent.values())
        return gate.name in unsent or self._aggregator.book.standing(gate) is not None

    def restore(self, now: float, offers: list[StoredOffer]) -> None:
        """The newest of each stage is sent again, unchanged."""
        newest: dict[str, StoredOffer] = {}
        for stored in offers:
            offer = stored.offer
            if stored.sent or offer.gate.closes > now or self._config.offers_dir:
                self._aggregator.accept(offer)
            if not stored.sent:
                self._unsent[offer.id] = _Unsent(stored)
            elif self._may_retain(offer.gate.opens, offer):
                newest[offer.gate.stage] = stored
        for stored in newest.values():
            self._publish(stored, retain=True)

    def send(self, now: float, stored: StoredOffer) -> None:
        self._aggregator.accept(stored.offer)
        self._unsent[stored.offer.id] = _Unsent(stored)
        self.beat(now, listening=True)

    def keep(self, stored: StoredOffer) -> None:
        """One that was `found` is now in the store."""
        del self.found[stored.offer.id]
        self._write_queue.add(Records(sent=[stored.offer.id]))
        if stored.offer.gate.stage not in self._published:
            self._publish(stored, retain=True)

    def hear(self, now: float, message: Message) -> None:
        with contextlib.suppress(MessageError):
            heard = protocol.decode(message.payload, OfferMessage)
            self._has_read = True
            if heard.practice != self._config.practice:
                return
            if unsent := self._unsent.get(heard.id):
                # Written anew, since an older daemon may have sent it without its bids.
                theirs = StoredOffer(heard.offer(unsent.stored.offer.gate), heard.epoch)
                if self._message(theirs) == self._message(unsent.stored):
                    self._confirm(now, unsent)
            elif message.retained and heard.id not in self:
                self._take_up(now, heard)

    def beat(self, now: float, *, listening: bool) -> None:
        """While `listening`, the broker has had time to send what it retains."""
        for unsent in list(self._unsent.values()):
            gate = unsent.stored.offer.gate
            if now < gate.closes:
                if listening and self._bus.connected:
                    self._try(now, unsent)
            elif now >= gate.end:
                del self._unsent[gate.id]
            elif not unsent.missed:
                self._withhold(gate)
                tried = unsent.tried_at > -inf or not self._bus.connected
                if now >= gate.closes + ECHO_S and (listening or tried):
                    self._give_up(now, unsent)

    def miss(self, now: float, gate: Gate, why: str = "without an offer") -> None:
        """Gates of one stage that are missed in a row are one problem."""
        self._metrics.missed_gates.labels(gate.stage).inc()
        log.error("gate_missed", gate=gate.id, closed=gate.closes)
        first, last, count = self._missed.get(gate.stage, (gate, gate, 0))
        first, count = (first, count + 1) if last.end == gate.start else (gate, 1)
        self._missed[gate.stage] = first, gate, count
        start = when(first.start, self._aggregator.market.zone)
        cause = (
            f"the {gate.stage} gate for {start} was missed: it closed {why}"
            if count == 1
            else f"{count:,} {gate.stage} gates in a row were missed, from that for {start} on"
        )
        self._register.report(now, Finding("gate_missed", cause, first.id))

    def findings(self) -> Iterator[Finding]:
        if ids := [id_ for id_, u in self._unsent.items() if u.taken and not u.missed]:
            yield Finding("offer_unconfirmed", f"not read back from the broker: {some_of(ids)}")

    def _try(self, now: float, unsent: _Unsent) -> None:
        if now - unsent.tried_at >= RESEND_S:
            unsent.taken, unsent.tried_at = unsent.tried_at > -inf, now
            self._publish(unsent.stored, retain=self._may_retain(now, unsent.stored.offer))

    def _confirm(self, now: float, unsent: _Unsent) -> None:
        stored, offer = unsent.stored, unsent.stored.offer
        del self._unsent[offer.id]
        self._aggregator.accept(offer)
        if self._missed.get(offer.gate.stage, (None, offer.gate))[1].id == offer.id:
            self._register.withdraw("gate_missed", offer.id)  # unless others were missed after it
        self._write_queue.add(Records(sent=[offer.id]))
        # After a restart, the offer before it has been published over it.
        published = self._published.get(offer.gate.stage)
        older = published is not None and published.offer.gate.closes < offer.gate.closes
        if older and self._may_retain(now, offer):
            self._publish(stored, retain=True)
        up_kw = max((interval.up_kw for interval in offer.intervals), default=0.0)
        log.info("offer_sent", gate=offer.id, largest_up_kw=up_kw)

    def _withhold(self, gate: Gate) -> None:
        """After its gate an offer must not go out, as it would at the next reconnect."""
        published = self._published.get(gate.stage)
        if published and published.offer.id == gate.id:
            del self._published[gate.stage]
            self._bus.forget(self._config.own_topics("offer", gate.stage))

    def _give_up(self, now: float, unsent: _Unsent) -> None:
        offer = unsent.stored.offer
        if unsent.taken and not self._has_read:  # dropped, or only hidden from us
            cause = f"{offer.id} was never read back from the broker, and is followed as if sent"
            self._register.report(now, Finding("offer_unconfirmed", cause, offer.id))
            self._write_queue.add(Records(sent=[offer.id]))
            del self._unsent[offer.id]
            return
        unsent.missed = True
        if not self._config.offers_dir:  # whose file may have reached the market
            self._aggregator.book.withdraw(offer.id)
        if not offer.gate.provisional:
            what = "its rebid" if offer.gate.revision else "the offer"
            self.miss(now, offer.gate, f"before the broker had {what}")

    def _take_up(self, now: float, heard: OfferMessage) -> None:
        """The market has this offer, so it stands, and its gate must not be bid again."""
        if not heard.intervals or heard.intervals[-1].end <= now:
            return
        cause = f"the store lacks {heard.id}, which the broker holds: it is new, old or another's"
        self._register.report(now, Finding("store_reset", cause))
        market, start = self._aggregator.market, heard.intervals[0].start
        if 0 <= start <= now + 2 * DAY_S and heard.currency in (None, market.currency):
            revised = re.search(r"-r(\d{1,9})$", heard.id, re.ASCII)
            for first in (*market.daily_gates(market.day_of(start)), market.firm_gate(start)):
                gate = replace(first, revision=int(revised[1]) if revised else 0)
                if gate.id == heard.id:
                    self._aggregator.accept(offer := heard.offer(gate))
                    self.found[gate.id] = StoredOffer(offer, heard.epoch)

    def _may_retain(self, now: float, offer: Offer) -> bool:
        """A provisional offer never takes the place of a real one that has yet to end."""
        real = (o.gate for o in self._aggregator.book.offers.values() if not o.gate.provisional)
        return not offer.gate.provisional or not any(
            gate.stage == offer.gate.stage and gate.end > now for gate in real
        )

    def _publish(self, stored: StoredOffer, *, retain: bool) -> None:
        stage = stored.offer.gate.stage
        if retain:
            self._published[stage] = stored
        payload = protocol.encode(self._message(stored))
        self._bus.publish(self._config.own_topics("offer", stage), payload, retain=retain)

    def _message(self, stored: StoredOffer) -> OfferMessage:
        offer, market = stored.offer, self._aggregator.market
        intervals = OfferedInterval.all_of(offer, market.products)
        return OfferMessage(
            offer.id, stored.epoch, intervals, self._config.practice, market.currency
        )
