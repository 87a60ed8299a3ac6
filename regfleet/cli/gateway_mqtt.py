"""`regfleet gateway mqtt`."""

import argparse
from typing import Any

from regfleet.cli.process import broker_from
from regfleet.gateways.enrolment import Enrolling
from regfleet.gateways.mqtt.adapter import MqttAdapter


def load(args: argparse.Namespace) -> Enrolling[Any, Any]:
    return MqttAdapter(args.config, broker_from(args))
