"""What the bridges to the grid operator say of themselves."""

from collections.abc import Iterator

from regfleet import protocol
from regfleet.daemon.monitoring.problems import Finding, some_of
from regfleet.protocol import BridgeFaults, MessageError

MAX_BRIDGES = 100


class Bridges:
    def __init__(self) -> None:
        self.online: set[str] = set()
        self._stopped: set[str] = set()
        self._faults: dict[str, str] = {}

    def hear(self, name: str, kind: str, payload: bytes) -> None:
        """An empty message takes back the last. Raises `MessageError`."""
        known = self._stopped.union(self.online, self._faults)
        if len(known) >= MAX_BRIDGES and name not in known:
            raise MessageError("limit", f"more than {MAX_BRIDGES} bridges")
        if kind == "status":
            (self._stopped.add if payload == b"offline" else self._stopped.discard)(name)
            (self.online.add if payload == b"online" else self.online.discard)(name)
        elif faults := payload and protocol.decode(payload, BridgeFaults).faults:
            self._faults[name] = some_of([f"{fault.id}: {fault.cause}"[:200] for fault in faults])
        else:
            self._faults.pop(name, None)

    def findings(self, now: float) -> Iterator[Finding]:
        for name in self._stopped.union(self._faults):
            cause = "it has stopped, or lost the broker"
            yield Finding(
                "link_lost",
                f"the bridge {name}: {cause if name in self._stopped else self._faults[name]}",
                name,
            )
