"""A connection to each broker, and who listens there. Devices and meters may come and go."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Protocol

from msgspec.structs import replace

from regfleet.credentials import Credentials
from regfleet.errors import InputError
from regfleet.gateways.enrolment import Crew
from regfleet.gateways.mqtt.wills import Wills
from regfleet.gateways.settings import beside, read_password
from regfleet.transport import Broker, Message, MqttBus


class OwnBroker(Credentials, frozen=True, kw_only=True):
    url: str
    password_env: str | None = None

    def password(self) -> str | None:
        """Never the password of the daemon's broker, which is not this one's to see."""
        password = read_password(self.password_file, self.password_env)
        if password and not self.username:
            raise InputError("broker.username is missing")
        return password

    def resolve(self, folder: Path) -> Broker:
        files = [name for name in self.__struct_fields__ if name.endswith("_file")]
        anchored = replace(self, **{name: beside(folder, getattr(self, name)) for name in files})
        return Broker.parse(self.url).using(anchored)


class Listener(Protocol):
    @property
    def topics(self) -> Collection[str]: ...

    def receive(self, message: Message) -> None: ...


class _Connection:
    def __init__(self, broker: Broker) -> None:
        self.bus, self.wills = MqttBus(broker), Wills(broker)
        self._listeners: dict[str, list[Listener]] = {}
        self._running = False

    def serve(self, listeners: Collection[Listener]) -> None:
        before, self._listeners = self._listeners, defaultdict(list)
        for listener in listeners:
            for topic in listener.topics:
                self._listeners[topic].append(listener)
                if self._running and listener not in before.get(topic, ()):
                    self.bus.subscribe(topic)

    async def run(self) -> None:
        self._running = True
        async with (
            self.bus.open(dict.fromkeys(self._listeners, 0), self._receive),
            self.wills.open(),
        ):
            await asyncio.Future()

    def _receive(self, message: Message) -> None:
        for listener in self._listeners.get(message.topic, ()):
            listener.receive(message)


class Brokers:
    """None stands for the daemon's, which `usual` gives."""

    def __init__(self, usual: Callable[[], Broker], folder: Path) -> None:
        self._usual, self._folder = usual, folder
        self._connections: dict[OwnBroker | None, _Connection] = {}
        self._crew = Crew()

    def bus(self, own: OwnBroker | None) -> MqttBus:
        """It connects only once it has a listener. Raises `InputError`."""
        if own not in self._connections:
            broker = own.resolve(self._folder) if own else self._usual()
            self._connections[own] = _Connection(broker)
        return self._connections[own].bus

    def wills(self, own: OwnBroker | None) -> Wills:
        return self._connections[own].wills

    def serve(self, listeners: Mapping[OwnBroker | None, Collection[Listener]]) -> None:
        """These and no others, each on a broker whose `bus` has been asked for."""
        self._connections = {own: self._connections[own] for own in listeners}
        for own, connection in self._connections.items():
            connection.serve(listeners[own])
        self._crew.assign(connection.run for connection in self._connections.values())

    def open(self) -> AbstractAsyncContextManager[None]:
        return self._crew.open()
