"""`regfleet gateway modbus`."""

import argparse

from regfleet.cli.process import require_extra
from regfleet.gateways.driver import Driver


def load(args: argparse.Namespace) -> Driver:
    require_extra("modbus", "pymodbus")
    from regfleet.gateways.modbus.driver import ModbusDriver

    return ModbusDriver(args.config)
