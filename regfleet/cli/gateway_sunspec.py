"""`regfleet gateway sunspec`."""

import argparse
from typing import Any

from regfleet.cli.process import require_extra
from regfleet.gateways.enrolment import Enrolling


def load(args: argparse.Namespace) -> Enrolling[Any, Any]:
    require_extra("sunspec", "sunspec2", "pymodbus")
    from regfleet.gateways.sunspec.adapter import SunSpecAdapter

    return SunSpecAdapter(args.config)
