"""The options shared by every command that reads users' files."""

import argparse
from typing import get_args

from regfleet.errors import InputError
from regfleet.readers.options import PJM_TIMEZONE, DateOrder, DecimalMark, ReadOptions


def add_read_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading files")
    group.add_argument(
        "--timezone",
        default=PJM_TIMEZONE,
        metavar="ZONE",
        help="zone of times that name none (default: the market's, or %(default)s)",
    )
    group.add_argument("--sheet", metavar="NAME", help="sheet of a workbook that has several")
    group.add_argument("--node", metavar="NAME", help="pricing node, by name or number")
    group.add_argument(
        "--date-order", choices=get_args(DateOrder), help="how to read a date such as 01/02/2024"
    )
    group.add_argument(
        "--decimal", choices=get_args(DecimalMark), metavar="MARK", help="decimal mark: . or ,"
    )
    group.add_argument("--encoding", metavar="NAME", help="text encoding, such as cp1250")
    group.add_argument(
        "--column",
        action="append",
        default=[],
        metavar="FIELD=HEADER",
        help="the column that holds a field, such as arrival='Plugged at'; repeatable",
    )
    group.add_argument(
        "--unit",
        action="append",
        default=[],
        metavar="FIELD=UNIT",
        help="the unit of a field's column, such as energy_kwh=Wh; repeatable",
    )
    group.add_argument(
        "--exchange-rate",
        type=float,
        metavar="RATE",
        help="for prices in another currency: how much of it one of the market's buys",
    )


def _pairs(flag: str, given: list[str], what: str) -> dict[str, str]:
    pairs = {}
    for pair in given:
        field, _, value = pair.partition("=")
        if not value.strip():
            raise InputError(f"{flag} {pair!r}: expected FIELD={what}")
        pairs[field.strip()] = value.strip()
    return pairs


def read_options(args: argparse.Namespace) -> ReadOptions:
    try:
        return ReadOptions(
            timezone=args.timezone,
            sheet=args.sheet,
            node=args.node,
            date_order=args.date_order,
            decimal=args.decimal,
            encoding=args.encoding,
            columns=_pairs("--column", args.column, "HEADER"),
            units=_pairs("--unit", args.unit, "UNIT"),
            exchange_rate=args.exchange_rate,
        )
    except ValueError as error:
        raise InputError(str(error)) from None
