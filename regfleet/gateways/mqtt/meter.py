"""Site meters that publish their readings."""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager

from regfleet.gateways.meter import MappedMeterSettings, MeterReading
from regfleet.gateways.mqtt.adapter import OwnBroker
from regfleet.gateways.mqtt.mapping import Number, Period, fill_topic
from regfleet.transport import Broker, Message, MqttBus


class TopicSettings(MappedMeterSettings[Number], frozen=True, kw_only=True):
    stale_s: Period = 15.0  # many meters speak every 10 s
    broker: OwnBroker | None = None


class TopicMeter:
    def __init__(self, settings: TopicSettings, clock: Callable[[], float]) -> None:
        self._settings, self._clock = settings, clock
        self.topics = {s: fill_topic(s.topic, {}) for s in (*settings.terms, *settings.amps)}
        self._values: dict[Number, tuple[float, float]] = {}  # each with when it came

    def receive(self, message: Message) -> None:
        if message.retained:  # it has no age
            return
        for source, topic in self.topics.items():
            # Some send each figure in a message of its own, all on one topic.
            if topic == message.topic and (value := source.pick(message.payload)) is not None:
                self._values[source] = source.number(value), self._clock()

    def read(self) -> MeterReading:
        settings = self._settings
        for source in settings.terms:
            if math.isnan(self._number(source)):
                field = f" at {source.field}" if source.field else ""
                lacking = "fresh number" if source in self._values else "live number yet"
                return MeterReading(fault=f"no {lacking}{field} on {self.topics[source]}")
        amps = [self._number(source) for source in settings.amps]
        return settings.reading(sum(map(self._number, settings.terms)), amps)

    def _number(self, source: Number) -> float:
        value, received = self._values.get(source, (math.nan, -math.inf))
        return value if self._clock() - received <= self._settings.stale_s else math.nan


class Subscriber:
    """The meters on one broker."""

    def __init__(self, broker: Broker) -> None:
        self._bus = MqttBus(broker)
        self._listeners: dict[str, list[TopicMeter]] = defaultdict(list)

    def add(self, settings: TopicSettings) -> TopicMeter:
        meter = TopicMeter(settings, time.monotonic)
        for topic in set(meter.topics.values()):
            self._listeners[topic].append(meter)
        return meter

    def open(self) -> AbstractAsyncContextManager[object]:
        return self._bus.open(dict.fromkeys(self._listeners, 0), self._receive)

    def _receive(self, message: Message) -> None:
        for meter in self._listeners.get(message.topic, ()):
            meter.receive(message)
