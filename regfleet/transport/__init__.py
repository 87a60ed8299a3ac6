"""An MQTT connection that mends itself and never makes its user wait."""

from regfleet.credentials import Credentials
from regfleet.transport.broker import Broker
from regfleet.transport.bus import MqttBus
from regfleet.transport.interface import Bus, Handler, Message
from regfleet.transport.packets import MAX_MESSAGE_BYTES

__all__ = ["MAX_MESSAGE_BYTES", "Broker", "Bus", "Credentials", "Handler", "Message", "MqttBus"]
