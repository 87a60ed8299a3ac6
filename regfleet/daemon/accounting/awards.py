"""Awards as they arrive: each kept once, and none revived."""

from collections.abc import Iterable
from functools import partial

import msgspec
import structlog

from regfleet import protocol
from regfleet.controllers.aggregator import Aggregator
from regfleet.daemon.host.bus import DaemonBus
from regfleet.daemon.monitoring.problems import Finding, Register
from regfleet.daemon.store.interface import Records
from regfleet.daemon.store.write_queue import WriteQueue
from regfleet.models.arrays import DAY_S
from regfleet.models.market.offer import Interval
from regfleet.protocol import Award, MessageError
from regfleet.transport import Message

REMEMBERED = 10_000

log = structlog.get_logger()


class Awards:
    def __init__(
        self, aggregator: Aggregator, bus: DaemonBus, write_queue: WriteQueue, register: Register
    ) -> None:
        self._bus = bus
        self._aggregator, self._write_queue, self._register = aggregator, write_queue, register
        # What may still be retained, oldest first: also awards that have since been replaced.
        self._seen: dict[Interval, None] = {}

    def restore(self, awards: Iterable[Interval]) -> None:
        self._seen = dict.fromkeys(awards)

    def load(self, dumped: bytes) -> None:
        self.restore(award.interval for award in msgspec.json.decode(dumped, type=list[Award]))

    def receive(self, now: float, message: Message) -> None:
        """Raises `MessageError`."""
        try:
            intervals = protocol.decode_awards(message.payload)
        except MessageError as error:
            cause, minute = f"an award was refused: {error}", f"{now // 60 * 60:.0f}"
            self._register.report(now, Finding("award_refused", cause, minute))
            raise
        seen, new = list(self._seen), intervals
        if message.retained:  # it comes again at every reconnect, and must not undo a later award
            new = [i for i in intervals if i not in self._seen and i.end > now - DAY_S]
            # What came before it is retained no longer, so a return of that would be meant.
            retained = set(intervals)
            first = next((n for n, interval in enumerate(seen) if interval in retained), len(seen))
            seen = seen[first:]
        else:
            self._bus.fetch(message.topic)  # MQTT does not say whether this one was retained
        renewed = set(new)
        seen = [i for i in seen if i not in renewed and i.end > now - DAY_S] + new
        if seen != list(self._seen):
            self.restore(seen := seen[-REMEMBERED:])
            pack = partial(msgspec.json.encode, seen)
            self._write_queue.add(Records(state={"awards_seen": pack}))
        if new:
            self._aggregator.award(new)
            self._write_queue.add(Records(awards=new))
            log.info("award_received", intervals=len(new), start=new[0].start)
