"""A folder into which price files are dropped."""

from pathlib import Path

from regfleet.errors import InputError
from regfleet.models.market.prices import Prices
from regfleet.readers.apart import read_prices
from regfleet.readers.options import Delivery, ReadOptions
from regfleet.readers.tables.text import printable

SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".xlsx", ".xls", ".ods", ".xml", ".gz")

Version = tuple[int, int]  # a file's time of change and its size


class PriceFolder:
    def __init__(
        self, folder: Path, options: ReadOptions, currency: str | None, area: str | None = None
    ) -> None:
        self._folder, self._options, self._market = folder, options, (currency, area)
        self._seen = self._listing()
        self._read: dict[Path, Version] = {}
        self._failures: dict[Path, str] = {}

    def poll(self) -> Delivery:
        """Read the files that are new or changed. Where they overlap, the newest holds.

        A file must look the same at two polls, so that one still being copied is left alone. A bad
        one costs only itself, and is reported until it is mended or removed.
        """
        before, self._seen = self._seen, self._listing()
        self._read = {path: self._read[path] for path in self._read if path in self._seen}
        self._failures = {p: self._failures[p] for p in self._failures if p in self._seen}
        prices, warnings = Prices({}), []
        for version, path in sorted((version, path) for path, version in self._seen.items()):
            if version == before.get(path) and version != self._read.get(path):
                self._read[path] = version
                try:
                    read = read_prices([path], self._options, *self._market)
                except InputError as error:
                    self._failures[path] = str(error)
                else:
                    self._failures.pop(path, None)
                    prices = prices.updated(read.data)
                    # Another file may hold the series that this one lacks.
                    warnings += [line for line in read.warnings if line.startswith(printable(path))]
        return Delivery(prices, warnings, list(self._failures.values()))

    def _listing(self) -> dict[Path, Version]:
        try:
            paths = list(self._folder.iterdir())
        except OSError as error:
            raise InputError(f"prices.folder {self._folder}: {error.strerror}") from None
        versions = {}
        for path in paths:
            if path.suffix.lower() in SUFFIXES and not path.name.startswith((".", "~$")):
                try:
                    status = path.stat()
                except OSError:  # gone since the listing
                    continue
                versions[path] = status.st_mtime_ns, status.st_size
        return versions
