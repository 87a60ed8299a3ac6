"""`regfleet gateway sunspec`."""

import argparse

from regfleet.cli.process import require_extra
from regfleet.gateways.adapter import Adapter


def load(args: argparse.Namespace) -> Adapter:
    require_extra("sunspec", "sunspec2", "pymodbus")
    from regfleet.gateways.sunspec.adapter import SunSpecAdapter

    return SunSpecAdapter(args.config)
