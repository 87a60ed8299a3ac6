"""An MQTT connection that mends itself and never makes its user wait."""

from regfleet.credentials import LOOPBACK, Credentials
from regfleet.errors import InputError
from regfleet.transport.broker import PORTS, Broker
from regfleet.transport.bus import RECAP_S, RETRY_S, MqttBus
from regfleet.transport.connection import KEEPALIVE_S, TIMEOUT_S
from regfleet.transport.interface import Bus, Handler, Message
from regfleet.transport.outbox import MUTED_S
from regfleet.transport.packets import MAX_MESSAGE_BYTES

__all__ = [
    "KEEPALIVE_S",
    "LOOPBACK",
    "MAX_MESSAGE_BYTES",
    "MUTED_S",
    "PORTS",
    "RECAP_S",
    "RETRY_S",
    "TIMEOUT_S",
    "Broker",
    "Bus",
    "Credentials",
    "Handler",
    "InputError",
    "Message",
    "MqttBus",
]
