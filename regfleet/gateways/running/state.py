"""What a gateway keeps on disk. A fault here is a warning, and never stops the gateway."""

import asyncio
import contextlib
import os
import re
import stat
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import msgspec
import structlog

from regfleet.gateways.settings import GatewaySettings, beside

DEFAULT_FOLDER = "gateway-state"

_GATEWAYS_FILE = re.compile(
    r"[\w-]+\.((shadow\.)?(stays|memory|writes)\.(json|tmp)|billing\.sqlite.*)"
)

T = TypeVar("T")

log = structlog.get_logger()


def state_folder(settings: GatewaySettings, config: Path) -> Path:
    from_systemd = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]  # it may name several
    named = beside(config.parent, settings.state_dir)
    return Path(named or from_systemd or config.parent / DEFAULT_FOLDER)


def make_private_folder(folder: Path) -> None:
    """Make it if need be, and close it and the gateways' files in it to other users.

    A folder that has other uses too, such as a home or /tmp, keeps its mode.
    """
    for step in reversed((folder, *folder.parents)):
        if not step.is_dir():
            step.mkdir(0o700, exist_ok=True)
            _restrict(step, 0o700)  # the umask may have taken too much
    with contextlib.suppress(OSError):
        entries = list(folder.iterdir())
        ours = [path for path in entries if _is_ours(path)]
        for file in ours:
            _restrict(file, 0o600)
        shared = len(ours) < len(entries) or folder.stat().st_mode & stat.S_ISVTX
        if folder.name == DEFAULT_FOLDER or not shared:
            _restrict(folder, 0o700)


def open_private(path: str | Path, flags: int) -> int:
    descriptor = os.open(path, flags, 0o600)
    _restrict(Path(path), 0o600)
    return descriptor


def _is_ours(path: Path) -> bool:
    if os.name != "posix" or not _GATEWAYS_FILE.fullmatch(path.name):
        return False
    status = path.lstat()
    return stat.S_ISREG(status.st_mode) and status.st_uid == os.geteuid()


def _restrict(path: Path, mode: int) -> None:
    with contextlib.suppress(OSError):  # it is another user's, or the disk has no modes
        if stat.S_IMODE(path.stat().st_mode) != mode:
            path.chmod(mode)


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
    draft = path.with_suffix(".tmp")
    make_private_folder(path.parent)
    draft.unlink(missing_ok=True)
    with open(draft, "xb", opener=open_private) as file:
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
