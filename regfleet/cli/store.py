"""`regfleet store`: look after the daemon's records."""

import argparse
from pathlib import Path

from regfleet.cli.configured import add_config_options, config_from
from regfleet.daemon.host.exports import whole_file
from regfleet.daemon.store.backends import move_store, read_store
from regfleet.daemon.store.interface import StoreError
from regfleet.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(required=True, metavar="ACTION")
    summary = "copy the store to a new SQLite file, while the daemon runs"
    backup = actions.add_parser("backup", help=summary, description=summary)
    backup.add_argument("file", type=Path, metavar="FILE", help="which must not exist yet")
    add_config_options(backup)
    backup.set_defaults(action=_backup)
    summary = "copy the store between the state folder and PostgreSQL, with no daemon running"
    move = actions.add_parser("move", help=summary, description=summary)
    move.add_argument(
        "--to",
        required=True,
        choices=("postgres", "sqlite"),
        help="the new store, which must be empty",
    )
    add_config_options(move)
    move.set_defaults(action=_move)


def run(args: argparse.Namespace) -> int:
    args.action(args)
    return 0


def _move(args: argparse.Namespace) -> None:
    to_postgres = args.to == "postgres"
    counts = move_store(config_from(args), to_postgres=to_postgres)
    print("Rows copied and verified:", ", ".join(f"{n:,} {table}" for table, n in counts.items()))
    print(f"The source is unchanged. Now {'set' if to_postgres else 'unset'} store.url.")


def _backup(args: argparse.Namespace) -> None:
    with read_store(config_from(args)) as store, whole_file(args.file, 0o600) as draft:
        if args.file.exists():
            raise InputError(f"{args.file} exists, and a backup never replaces a file")
        try:
            store.backup(draft)
        except StoreError as error:
            raise InputError(f"cannot back up to {args.file}: {error}") from None
