"""What a gateway keeps on disk. A fault here is a warning, and never stops the gateway."""

import asyncio
import os
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import msgspec
import structlog

from regfleet.gateways.settings import GatewaySettings, beside

DEFAULT_FOLDER = "gateway-state"

T = TypeVar("T")

log = structlog.get_logger()


def state_folder(settings: GatewaySettings, config: Path) -> Path:
    from_systemd = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]  # it may name several
    named = beside(config.parent, settings.state_dir)
    return Path(named or from_systemd or config.parent / DEFAULT_FOLDER)


class State:
    """One gateway's JSON files, one for each subject. Gateways can share a folder."""

    def __init__(
        self, folder: Path, gateway: str, *, shadow: bool = False, executor: Executor | None = None
    ) -> None:
        self._folder, self._stem = folder, f"{gateway}.shadow" if shadow else gateway
        self._executor = executor or ThreadPoolExecutor(1, "state")  # one thread keeps the order
        self._writes: dict[str, Future[None]] = {}
        self._failing: set[str] = set()

    def path(self, subject: str) -> Path:
        return self._folder / f"{self._stem}.{subject}.json"

    def read(self, subject: str, shape: type[T]) -> T | None:
        """None if the file is missing or of no use. It waits for the disk."""
        path = self.path(subject)
        try:
            return msgspec.json.decode(path.read_bytes(), type=shape)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError, RecursionError, msgspec.DecodeError) as error:
            effect = f"starting with no {subject} remembered"
            log.warning("state_unreadable", file=str(path), cause=str(error), effect=effect)
            return None

    def write(self, subject: str, value: object) -> None:
        """Replace the file, on another thread."""
        if overtaken := self._writes.get(subject):
            overtaken.cancel()  # so that a slow disk builds no queue
        content = msgspec.json.encode(value)
        self._writes[subject] = self._executor.submit(self._store, subject, content)

    def failing(self, subject: str) -> bool:
        return subject in self._failing

    async def flush(self) -> None:
        await asyncio.gather(*map(asyncio.wrap_future, self._writes.values()))

    def _store(self, subject: str, content: bytes) -> None:
        path = self.path(subject)
        try:
            _replace(path, content)
        except (OSError, ValueError) as error:
            if subject not in self._failing:
                log.warning(
                    "state_not_saved",
                    file=str(path),
                    cause=str(error),
                    effect=f"a restart would forget the {subject}",
                    remedy="set state_dir to a folder that the gateway can write",
                )
            self._failing.add(subject)
        else:
            if subject in self._failing:
                log.info("state_saved", file=str(path))
            self._failing.discard(subject)


def _replace(path: Path, content: bytes) -> None:
    """A power cut leaves the old file or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".tmp")
    draft.unlink(missing_ok=True)
    with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    if os.name == "posix":  # the new name is safe only once the folder is on disk too
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
