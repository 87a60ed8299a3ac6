"""What the users of a bus see."""

from collections.abc import Callable
from typing import NamedTuple, Protocol


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool = False  # kept by the broker from before we subscribed


Handler = Callable[[Message], None]


class Bus(Protocol):
    """All that the daemon and the gateways need in order to send."""

    @property
    def connected(self) -> bool: ...

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        """Queue a message, in place of any that still waits on the same topic.

        A retained message is state: it goes at QoS 1, and again on every new connection. Any
        other goes at QoS 0, on the present connection or never.
        """
