"""A large value that is seldom read, held compressed. Most columns of a table say little."""

import pickle
import zlib
from typing import Generic, TypeVar

T = TypeVar("T")


class Packed(Generic[T]):
    __slots__ = ("_bytes",)

    def __init__(self, value: T) -> None:
        self._bytes = zlib.compress(pickle.dumps(value), 1)

    def copy(self) -> T:
        value: T = pickle.loads(zlib.decompress(self._bytes))  # only ever our own bytes
        return value
