"""What is asked of a long list, and which names answer it."""

import asyncio
import unicodedata
from collections.abc import Callable, Mapping
from typing import Annotated, Self

import msgspec
import numpy as np
from msgspec import Meta

from regfleet.controllers.dispatch.fleet import STATES
from regfleet.errors import InputError
from regfleet.models.arrays import Ints

AT_ONCE = 1000  # labels that are compared between two turns of the control loop
_EXPECTED = {
    "q": "at most 300 characters",
    "offset": "a whole number, from 0",
    "limit": "a whole number from 1 to 500",
}
# Accents, and the letters that Unicode does not take apart.
_PLAIN = dict.fromkeys(range(0x300, 0x370), "") | {
    ord(letter): plain for letter, plain in zip("øæœłđ", ("o", "ae", "oe", "l", "d"), strict=True)
}


class Search(msgspec.Struct, frozen=True):
    q: Annotated[str, Meta(max_length=300)] = ""  # words, each a part of a name
    state: str = ""
    site: str = ""  # as `gateway/id`
    offset: Annotated[int, Meta(ge=0, le=10**9)] = 0
    limit: Annotated[int, Meta(ge=1, le=500)] = 50

    @classmethod
    def of(cls, query: Mapping[str, str]) -> Self:
        try:
            search = msgspec.convert(dict(query), cls, strict=False)
        except msgspec.ValidationError as error:
            name = str(error).rpartition("$.")[2].rstrip("`")
            raise InputError(f"{name}: expected {_EXPECTED.get(name, 'text')}") from None
        if search.state not in ("", *STATES):
            raise InputError(f"state: expected one of {', '.join(STATES)}")
        return search

    async def among(self, names: Callable[[int], str], rows: Ints) -> Ints:
        """The rows whose names have every word. A tick waits for one step at most."""
        for word in dict.fromkeys(map(_folded, self.q.split())):
            found = np.zeros(len(rows), dtype=bool)
            for first in range(0, len(rows), AT_ONCE):
                await asyncio.sleep(0)
                part = slice(first, first + AT_ONCE)
                found[part] = [word in _folded(names(row)) for row in rows[part].tolist()]
            rows = rows[found]
        return rows

    def page(self, rows: Ints) -> tuple[int, list[int]]:
        """With its offset, which is that of the last page where the list has shrunk."""
        last = max(len(rows) - 1, 0) // self.limit * self.limit
        offset = self.offset if self.offset < len(rows) else last
        return offset, rows[offset : offset + self.limit].tolist()


def _folded(text: str) -> str:
    """Without case, accents, or what people put between the parts of a name."""
    if not text.isascii():
        text = unicodedata.normalize("NFKD", text.casefold()).translate(_PLAIN)
    return text.lower().replace("-", "").replace("_", "").replace(" ", "")
