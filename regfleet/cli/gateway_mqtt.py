"""`regfleet gateway mqtt`."""

import argparse

from regfleet.cli.process import broker_from
from regfleet.gateways.driver import Driver
from regfleet.gateways.mqtt.driver import MqttDriver


def load(args: argparse.Namespace) -> Driver:
    return MqttDriver(args.config, broker_from(args))
