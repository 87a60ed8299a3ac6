"""`regfleet sample`: made-up files to practise on."""

import argparse
import os
from pathlib import Path

from regfleet.demo.sample import COMMANDS, sample_files
from regfleet.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="made if it does not exist")
    parser.add_argument(
        "--examples",
        action="store_true",
        help="write the example tariffs, markets, chargers, gateways and bridges instead",
    )


def _examples() -> dict[str, tuple[str, str]]:
    """A wheel has them in the package, and the repository beside it."""
    package = Path(__file__).parents[1]
    folder = beside if (beside := package / "examples").is_dir() else package.parent / "examples"
    return {path.name: ("", path.read_text(encoding="utf-8")) for path in sorted(folder.iterdir())}


def run(args: argparse.Namespace) -> int:
    files = _examples() if args.examples else sample_files()
    if taken := [name for name in files if os.path.lexists(args.folder / name)]:
        raise InputError(
            f"{args.folder} already has {', '.join(taken)}, so nothing was written;"
            " name another folder"
        )
    try:
        args.folder.mkdir(parents=True, exist_ok=True)
        for name, (_, text) in files.items():
            (args.folder / name).write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{args.folder}: cannot be written: {error.strerror}") from None
    for name, (about, _) in files.items():
        print(f"{name:<15}{about}".rstrip())
    if not args.examples:
        print("\nIn that folder, try:", *COMMANDS, sep="\n  ")
    return 0
