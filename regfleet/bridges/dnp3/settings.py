"""The bridge's file: its links, and the points agreed with the grid operator."""

import re
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta
from msgspec.structs import asdict, replace

from regfleet.credentials import is_loopback
from regfleet.readers.toml import convert, read_toml

Address = Annotated[int, Meta(ge=0, le=0xFFEF)]  # DNP3 keeps those above for itself
Seconds = Annotated[float, Meta(ge=0.1, le=3600)]
Text = Annotated[str, Meta(pattern=r"^[^\x00-\x1f]+\Z")]

_TLS_FILES = ("ca_file", "cert_file", "key_file")
_ENDPOINT = re.compile(
    r"(?:\[([0-9a-fA-F:]{2,39})\]|((?:[\w-]{1,63}\.)*[\w-]{1,63}\.?)):(\d{1,5})", re.ASCII
)


class Point(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    index: Annotated[int, Meta(ge=0, le=0xFFFF)]
    scale: float  # MW for each count

    def __post_init__(self) -> None:
        if not 1e-9 <= abs(self.scale) <= 1e3:
            raise ValueError("scale is the MW of one count, such as 0.001")


class Points(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    def __post_init__(self) -> None:
        names: dict[int, str] = {}
        for name, point in self.mapped().items():
            if (first := names.setdefault(point.index, name)) != name:
                raise ValueError(f"{first} and {name} both have index {point.index}")

    def mapped(self) -> dict[str, Point]:
        return {name: point for name, point in asdict(self).items() if point}


class Outputs(Points, frozen=True):
    signal_mw: Point | None = None
    signal_up_mw: Point | None = None
    signal_down_mw: Point | None = None
    assignment_mw: Point | None = None
    assignment_up_mw: Point | None = None
    assignment_down_mw: Point | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if bool(self.signal_mw) == bool(self.signal_up_mw or self.signal_down_mw):
            raise ValueError("give either signal_mw, or signal_up_mw and signal_down_mw")
        if self.assignment_mw and (self.assignment_up_mw or self.assignment_down_mw):
            raise ValueError("assignment_mw does not go with an assignment for up or for down")
        for side, assignment, signal in (
            ("up", self.assignment_up_mw, self.signal_up_mw),
            ("down", self.assignment_down_mw, self.signal_down_mw),
        ):
            if (assignment or self.assignment_mw) and not (signal or self.signal_mw):
                raise ValueError(f"an assignment for {side} needs signal_{side}_mw")


class Inputs(Points, frozen=True):
    capability_mw: Point | None = None
    capability_up_mw: Point | None = None
    capability_down_mw: Point | None = None
    regulation_mw: Point | None = None
    power_mw: Point | None = None
    baseline_mw: Point | None = None


class LinkSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    master_address: Address
    listen: Text | None = None
    dial: Text | None = None
    ca_file: Text | None = None
    cert_file: Text | None = None
    key_file: Text | None = None
    peer_name: Text | None = None  # that the master's certificate must bear

    def __post_init__(self) -> None:
        if bool(self.listen) == bool(self.dial):
            raise ValueError("give either listen or dial")
        host, _ = self.endpoint
        missing = [key for key in _TLS_FILES if not getattr(self, key)]
        if missing and not is_loopback(host):
            raise ValueError(f"beyond loopback a link needs mutual TLS: give {', '.join(missing)}")
        if missing and (self.peer_name or len(missing) < len(_TLS_FILES)):
            raise ValueError(f"mutual TLS also needs {', '.join(missing)}")
        # A grid operator's authority also signs for every other member of its market.
        if self.listen and not (self.peer_name or is_loopback(host)):
            raise ValueError(
                "beyond loopback a listening link needs peer_name, the name in the master's"
                " certificate"
            )

    @property
    def endpoint(self) -> tuple[str, int]:
        text = self.listen or self.dial or ""
        found = _ENDPOINT.fullmatch(text)
        if not found or not 0 < int(found[3]) <= 65_535:
            raise ValueError(f"{text!r} is not of the form HOST:PORT")
        return found[1] or found[2], int(found[3])


class Timing(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    signal_period_s: Seconds = 2.0
    assignment_period_s: Seconds = 10.0
    assignment_stale_s: Seconds = 30.0
    daemon_silent_s: Seconds = 6.0
    link_silent_s: Seconds = 10.0

    def __post_init__(self) -> None:
        if self.assignment_stale_s < 2 * self.assignment_period_s:
            raise ValueError("assignment_stale_s must be at least twice assignment_period_s")
        for key in ("daemon_silent_s", "link_silent_s"):
            if getattr(self, key) <= self.signal_period_s:
                raise ValueError(f"{key} must be longer than signal_period_s")


class BridgeSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    address: Address
    links: Annotated[tuple[LinkSettings, ...], Meta(min_length=1)]
    outputs: Outputs
    inputs: Inputs
    name: Annotated[str, Meta(pattern=r"^[A-Za-z0-9_-]{1,128}\Z")] = "dnp3"
    timing: Timing = Timing()

    def __post_init__(self) -> None:
        if any(link.master_address == self.address for link in self.links):
            raise ValueError(f"address and master_address are both {self.address}")
        outputs = self.outputs
        if self.inputs.capability_mw and (outputs.assignment_up_mw or outputs.assignment_down_mw):
            raise ValueError(
                "capability_mw is the smaller side: with assignments for up or down, give"
                " capability_up_mw or capability_down_mw"
            )


def read_settings(path: Path) -> BridgeSettings:
    """A path in the file starts from the file's folder."""

    def anchored(link: LinkSettings) -> LinkSettings:
        files = {key: str(path.parent / name) for key in _TLS_FILES if (name := getattr(link, key))}
        return replace(link, **files)

    settings = convert(read_toml(path), BridgeSettings, str(path))
    return replace(settings, links=tuple(map(anchored, settings.links)))
