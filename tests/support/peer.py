"""Somebody else's MQTT client: plain paho and json, with none of regfleet's code."""

import contextlib
import json
import time
from collections import defaultdict

import paho.mqtt.client as mqtt

PATIENCE_S = 90


def eventually(check, what="the condition"):
    """Wait for `check()` to be true, and return what it gave."""
    deadline = time.monotonic() + PATIENCE_S
    while not (result := check()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)
    return result


class Peer:
    def __init__(self, client):
        self.client = client
        self.heard = defaultdict(list)
        self.on_message = None

    def send(self, topic, payload, qos=0, retain=False):
        text = payload if isinstance(payload, str | bytes) else json.dumps(payload)
        return self.client.publish(topic, text, qos=qos, retain=retain)

    def payloads(self, topic):
        return [message.payload for message in self.heard[topic]]

    def last(self, topic):
        return json.loads(eventually(lambda: self.payloads(topic), topic)[-1])


@contextlib.contextmanager
def peer(broker, *filters, qos=1):
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    it, granted = Peer(client), []

    def on_message(_client, _data, message):
        if it.on_message:
            it.on_message(message)
        it.heard[message.topic].append(message)

    client.on_message = on_message
    client.on_subscribe = lambda *args: granted.append(args)
    login = broker.login()
    if login["username"]:
        client.username_pw_set(login["username"], login["password"])
    if broker.tls:
        client.tls_set_context(login["tls_context"])
    client.connect(broker.host, broker.port)
    client.loop_start()
    try:
        for topic in filters:
            client.subscribe(topic, qos=qos)
        eventually(lambda: client.is_connected() and len(granted) == len(filters), "the broker")
        yield it
    finally:
        client.disconnect()
        client.loop_stop()
