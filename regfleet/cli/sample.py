"""`regfleet sample`: made-up files to practise on."""

import argparse
import os
from pathlib import Path

from regfleet.demo.sample import COMMANDS, sample_files
from regfleet.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="made if it does not exist")


def run(args: argparse.Namespace) -> int:
    files = sample_files()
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
        print(f"{name:<15}{about}")
    print("\nIn that folder, try:", *COMMANDS, sep="\n  ")
    return 0
