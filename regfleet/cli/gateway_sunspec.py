"""`regfleet gateway sunspec`."""

import argparse

from regfleet.cli.process import require_extra
from regfleet.gateways.driver import Driver


def load(args: argparse.Namespace) -> Driver:
    require_extra("sunspec", "sunspec2", "pymodbus")
    from regfleet.gateways.sunspec.driver import SunSpecDriver

    return SunSpecDriver(args.config)
