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
        help="zone of times that name none (default: %(default)s)",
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


def read_options(args: argparse.Namespace) -> ReadOptions:
    columns = {}
    for pair in args.column:
        field, _, header = pair.partition("=")
        if not header.strip():
            raise InputError(f"--column {pair!r}: expected FIELD=HEADER")
        columns[field.strip()] = header.strip()
    try:
        return ReadOptions(
            timezone=args.timezone,
            sheet=args.sheet,
            node=args.node,
            date_order=args.date_order,
            decimal=args.decimal,
            encoding=args.encoding,
            columns=columns,
        )
    except ValueError as error:
        raise InputError(str(error)) from None
