"""Tariffs for tests, in the zone of the usual market."""

import tempfile
from pathlib import Path

from regfleet.readers.tariffs import read_tariff
from tests.support.core import MARKET

NIGHT = """
price = 0.40
[[periods]]
hours = "00:00-06:00"
price = 0.10
"""
DEPOT = """
price = 0.08
[[demand]]
price = 15
minutes = 30
"""


def tariff(text):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "tariff.toml")).write_text(text)
        return read_tariff(path, MARKET).data
