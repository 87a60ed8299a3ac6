"""`regfleet gateway modbus`."""

import argparse
from typing import Any

from regfleet.cli.process import require_extra
from regfleet.gateways.enrolment import Enrolling


def load(args: argparse.Namespace) -> Enrolling[Any, Any]:
    require_extra("modbus", "pymodbus")
    from regfleet.gateways.modbus.adapter import ModbusAdapter

    return ModbusAdapter(args.config)
