"""Finds the public names of whichever regfleet is installed, one line of text for each.

It imports no internal module.
"""

from tests.release.declared import commands, python, settings
from tests.release.observed import backtests, daemon, demo, devices, files, shadow, standby
from tests.release.product import FIXTURES

SECTIONS = {
    find.__name__: find
    for find in (
        commands,
        settings,
        python,
        files,
        backtests,
        demo,
        devices,
        daemon,
        shadow,
        standby,
    )
}


def released():
    """The lines of each section of names.txt."""
    sections = {}
    for line in (FIXTURES / "names.txt").read_text().splitlines():
        if line.startswith("["):
            names = sections[line.strip("[]")] = set()
        elif line and not line.startswith("#"):
            names.add(line)
    return sections
