"""Site meters that publish their readings."""

import math
from collections.abc import Callable

from regfleet.gateways.meter import MappedMeterSettings, MeterReading
from regfleet.gateways.mqtt.brokers import OwnBroker
from regfleet.gateways.mqtt.mapping import Number, Period, fill_topic
from regfleet.transport import Message


class TopicSettings(MappedMeterSettings[Number], frozen=True, kw_only=True):
    stale_s: Period = 15.0  # many meters speak every 10 s
    broker: OwnBroker | None = None


class TopicMeter:
    def __init__(self, settings: TopicSettings, clock: Callable[[], float]) -> None:
        self._settings, self._clock = settings, clock
        self._topics = {s: fill_topic(s.topic, {}) for s in (*settings.terms, *settings.amps)}
        self.topics = set(self._topics.values())
        self._values: dict[Number, tuple[float, float]] = {}  # each with when it came

    def receive(self, message: Message) -> None:
        if message.retained:  # it has no age
            return
        for source, topic in self._topics.items():
            # Some send each figure in a message of its own, all on one topic.
            if topic == message.topic and (value := source.pick(message.payload)) is not None:
                self._values[source] = source.number(value), self._clock()

    def read(self) -> MeterReading:
        settings = self._settings
        for source in settings.terms:
            if math.isnan(self._number(source)):
                field = f" at {source.field}" if source.field else ""
                lacking = "fresh number" if source in self._values else "live number yet"
                return MeterReading(fault=f"no {lacking}{field} on {self._topics[source]}")
        amps = [self._number(source) for source in settings.amps]
        return settings.reading(sum(map(self._number, settings.terms)), amps)

    def _number(self, source: Number) -> float:
        value, received = self._values.get(source, (math.nan, -math.inf))
        return value if self._clock() - received <= self._settings.stale_s else math.nan
