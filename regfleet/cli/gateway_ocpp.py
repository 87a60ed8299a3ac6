"""`regfleet gateway ocpp`."""

import argparse
from typing import Any

from regfleet.cli.process import require_extra
from regfleet.errors import InputError
from regfleet.gateways.enrolment import Enrolling


def load(args: argparse.Namespace) -> Enrolling[Any, Any]:
    require_extra("ocpp", "websockets")
    from regfleet.gateways.ocpp.adapter import OcppAdapter

    checking = "shadow" not in args  # check-device, which leaves all but one charger alone
    adapter = OcppAdapter(args.config, shadow=checking or args.shadow)
    billed = any(device.upstream for device in adapter.settings.devices)
    if checking and billed and not adapter.settings.state_dir:
        raise InputError(
            f"{args.config}: set state_dir to the gateway's state folder, so that a transaction"
            " during the check is queued for billing where the gateway will find it"
        )
    return adapter
