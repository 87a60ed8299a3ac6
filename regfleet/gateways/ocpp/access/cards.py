"""Drivers' cards: which may charge, and the id that stands for each outside this gateway."""

import hmac
from pathlib import Path

import structlog

from regfleet.errors import InputError
from regfleet.gateways.ocpp.settings import OWN_TAG, OcppSettings
from regfleet.gateways.settings import beside, read_password
from regfleet.readers.tables.text import MB, open_text

MIN_KEY_LENGTH = 16  # card numbers are few enough to try them all, so only the key hides them
_ID_BYTES = 12

log = structlog.get_logger()


class Cards:
    def __init__(self, settings: OcppSettings, folder: Path) -> None:
        self._file = beside(folder, settings.id_tags_file)
        self.accepted = self.read()
        key_file = beside(folder, settings.driver_key_file)
        self._key = read_password(key_file, settings.driver_key_env, "driver_key")
        if self._key is not None and len(self._key) < MIN_KEY_LENGTH:
            raise InputError(
                f"the driver key needs {MIN_KEY_LENGTH} characters; use `openssl rand -hex 32`"
            )

    def read(self) -> frozenset[str] | None:
        """The cards that the file lists now."""
        if not self._file:
            return None
        with open_text(Path(self._file), 20 * MB, None, log.warning) as file:
            return frozenset(filter(None, (line.strip().casefold() for line in file)))

    @property
    def keyed(self) -> bool:
        return self._key is not None

    def accepts(self, id_tag: str) -> bool:
        return self.accepted is None or self.lists(id_tag)

    def lists(self, id_tag: str) -> bool:
        return id_tag.strip().casefold() in (self.accepted or ())

    def driver(self, id_tag: str) -> str | None:
        """The same wherever the key is the same. OCPP's tags ignore case."""
        if self._key is None or id_tag in ("", OWN_TAG):
            return None
        key = self._key.encode(errors="surrogateescape")
        card = id_tag.casefold().encode(errors="replace")
        return hmac.digest(key, card, "sha256")[:_ID_BYTES].hex()
