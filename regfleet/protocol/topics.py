"""The names of topics, under one prefix."""

import re
from dataclasses import dataclass

from regfleet.errors import InputError


@dataclass(frozen=True)
class Topics:
    prefix: str = "regfleet"

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[\w-]+(/[\w-]+)*", self.prefix, re.ASCII):
            raise InputError(f"prefix {self.prefix!r} may hold only letters, digits, _, - and /")

    def __call__(self, *levels: str) -> str:
        return "/".join((self.prefix, *levels))

    def levels(self, topic: str) -> list[str]:
        return topic.removeprefix(f"{self.prefix}/").split("/")
