"""A bus that only remembers."""

import json
from collections import defaultdict


class RecordingBus:
    def __init__(self):
        self.connected, self.failure, self.refused = True, None, ()
        self.fetched, self.forgotten = [], []
        self.sent = defaultdict(list)
        self.retained = {}

    def publish(self, topic, payload, *, retain=False):
        self.sent[topic].append(json.loads(payload))
        if retain:
            self.retained[topic] = self.sent[topic][-1]

    post = publish

    def fetch(self, topic):
        self.fetched.append(topic)

    def forget(self, topic):
        self.forgotten.append(topic)
