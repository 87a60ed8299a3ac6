"""A stand-in for the broker, as the daemon meets it: retained messages, a session, read-back."""

from regfleet.transport import Message
from tests.faults.site import Wire


class Broker:
    def __init__(self):
        self.retained = {}
        self.drops_offers = self.drops_lists = False
        self.wire = self._receive = None
        self._session = []  # awards, which outlast a connection
        self._unread = []  # what else is sent reliably, while the daemon does not read
        self._reading = False

    def attach(self, receive):
        """For a new daemon, which is then given `wire`."""
        self.wire, self._receive = Wire(), receive
        self.wire.set_connected(False)

    def pause(self):
        """The daemon is frozen or dead."""
        self._reading = False

    def serve(self, connected):
        """Once a tick, while the daemon runs."""
        wire, subscribing = self.wire, connected and not self.wire.connected
        wire.set_connected(connected)
        self._reading = connected
        if not connected:
            return
        if subscribing:
            lacking = ("devices",) if self.drops_lists else ()
            self._unread = self._kept(t for t in self.retained if not t.endswith(lacking))
        waiting = [*self._session, *self._unread, *self._kept(sorted(wire.fetches))]
        self._session, self._unread, wire.fetches = [], [], set()
        for message in waiting:
            self._receive(message)

    def publish(self, message, *, retain=False):
        """To the daemon."""
        if retain:
            self.retained[message.topic] = message.payload
        if self._reading:
            self._receive(message)
        elif message.topic.endswith("award"):
            self._session.append(message)
        elif retain:
            self._unread.append(message)

    def collect(self):
        """What the daemon has sent. Its offers also go back to it."""
        for message in self.wire.drain():
            if "/offer/" in message.topic:
                if self.drops_offers:
                    continue
                self.publish(message, retain=self.wire.state.get(message.topic) == message.payload)
            yield message

    def _kept(self, topics):
        return [Message(t, self.retained[t], retained=True) for t in topics if t in self.retained]
