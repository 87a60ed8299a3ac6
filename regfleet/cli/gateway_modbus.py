"""`regfleet gateway modbus`."""

import argparse

from regfleet.cli.process import require_extra
from regfleet.gateways.adapter import Adapter


def load(args: argparse.Namespace) -> Adapter:
    require_extra("modbus", "pymodbus")
    from regfleet.gateways.modbus.adapter import ModbusAdapter

    return ModbusAdapter(args.config)
