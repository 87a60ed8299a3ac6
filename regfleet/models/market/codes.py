"""The codes by which a market's bid and result documents name things, after IEC 62325-451."""

from typing import Annotated

import msgspec
from msgspec import Meta

Code = Annotated[str, Meta(pattern=r"^[A-Z0-9]{3}\Z")]
Eic = Annotated[str, Meta(pattern=r"^[A-Z0-9-]{16}\Z")]  # of a party or an area


class Codes(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    receiver: Eic  # the grid operator
    domain: Eic  # its control area
    areas: dict[str, Eic]  # by bidding zone
    document_type: Code
    process_type: Code
    sender_role: Code
    receiver_role: Code
    resource_scheme: Code
    auction: Annotated[str, Meta(pattern=r"^[ -~]{1,60}\Z")]
    agreement: Code
    divisible: Code
    business_types: dict[str, Code]  # by product
    static: Code
    dynamic: Code
    accepted: tuple[Code, ...]  # the reasons of a bid that won, whole or in part
    refused: tuple[Code, ...]
    lowest_price: Annotated[float, Meta(ge=-1e6, le=1e6)]  # which a step that takes any asks

    def __hash__(self) -> int:
        return hash(self.receiver)  # its tables have none, and a `Market` needs one
