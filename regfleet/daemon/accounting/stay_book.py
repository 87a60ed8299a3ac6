"""Each finished stay, kept in the store and counted for the status."""

from collections.abc import Iterable

from regfleet.daemon.monitoring.drivers import StayTally
from regfleet.daemon.store.interface import Records, Store
from regfleet.daemon.store.stay_table import StayId, StayTable
from regfleet.daemon.store.write_queue import WriteQueue
from regfleet.models.arrays import DAY_S
from regfleet.models.fleet.drivers.model import MEMORY_S, MEMORY_STAYS, DriverModel


def recall_stays(store: Store, model: DriverModel, now: float) -> StayTable:
    """Teach a new model what earlier processes had learned. It blocks."""
    table = store.stays(now - MEMORY_S, MEMORY_STAYS, now + DAY_S)
    model.add(table.stays)
    return table


class StayBook:
    def __init__(self, write_queue: WriteQueue) -> None:
        self.tally = StayTally()
        self._write_queue = write_queue

    def restore(self, store: Store, model: DriverModel, now: float) -> None:
        self.tally.add(now, *recall_stays(store, model, now))

    def ended(self, now: float, table: StayTable) -> None:
        self.tally.add(now, *table)
        self._write_queue.add(Records(stays={(s.label, s.arrival): s for s in table.rows()}))

    def listed(self, stays: Iterable[StayId]) -> None:
        """A vehicle that is listed again with the same arrival had not left."""
        if resumed := [stay for stay in stays if self.tally.withdraw(*stay)]:
            self._write_queue.add(Records(stays=dict.fromkeys(resumed)))
