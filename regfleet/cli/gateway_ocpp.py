"""`regfleet gateway ocpp`."""

import argparse

from regfleet.cli.gateway import require_extra
from regfleet.gateways.driver import Driver


def load(args: argparse.Namespace) -> Driver:
    require_extra("ocpp", "ocpp", "websockets")
    from regfleet.gateways.ocpp.driver import OcppDriver

    return OcppDriver(args.config)
