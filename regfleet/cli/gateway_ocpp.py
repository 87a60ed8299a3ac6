"""`regfleet gateway ocpp`."""

import argparse

from regfleet.cli.process import require_extra
from regfleet.errors import InputError
from regfleet.gateways.driver import Driver


def load(args: argparse.Namespace) -> Driver:
    require_extra("ocpp", "ocpp", "websockets")
    from regfleet.gateways.ocpp.driver import OcppDriver

    checking = "shadow" not in args  # check-device, which leaves all but one charger alone
    driver = OcppDriver(args.config, shadow=checking or args.shadow)
    billed = any(device.upstream for device in driver.settings.devices)
    if checking and billed and not driver.settings.state_dir:
        raise InputError(
            f"{args.config}: set state_dir to the gateway's state folder, so that a transaction"
            " during the check is queued for billing where the gateway will find it"
        )
    return driver
