"""`regfleet gateway mqtt`."""

import argparse

from regfleet.cli.process import broker_from
from regfleet.gateways.adapter import Adapter
from regfleet.gateways.mqtt.adapter import MqttAdapter


def load(args: argparse.Namespace) -> Adapter:
    return MqttAdapter(args.config, broker_from(args))
