"""Where notices go. Apprise runs in a process of its own, which can be killed and has no log."""

import asyncio
import contextlib
import importlib.util
import json
import subprocess
import sys
from dataclasses import dataclass, field
from hashlib import blake2b
from pathlib import Path

import msgspec

from regfleet.daemon.host.config import NotifyConfig
from regfleet.daemon.monitoring.notifications import UNANSWERED
from regfleet.daemon.monitoring.notifications.wording import Notice
from regfleet.errors import InputError

WORKER = (sys.executable, "-P", "-m", "regfleet.daemon.monitoring.notifications.worker")
TIMEOUT_S = 60.0
MAX_URLS = 20  # each has its own process while it is sent to
MAX_FILE_BYTES = 100_000

_INSTALL = "pip install 'regfleet[notify]'"


@dataclass(frozen=True)
class Destination:
    url: str = field(repr=False)
    line: int
    service: str | None  # Apprise's name for it; None if Apprise cannot use the URL

    def __str__(self) -> str:
        return f"line {self.line} of notify.urls_file" + (f" ({self.service})" * bool(self.service))

    @property
    def mark(self) -> str:
        """Tells it from the others in the store, and is too short to give the URL away."""
        return blake2b(self.url.encode(), digest_size=4).hexdigest()

    @property
    def fault(self) -> str | None:
        return None if self.service else f"{self} is not a URL that Apprise can use"


def read_destinations(config: NotifyConfig) -> tuple[Destination, ...]:
    """It blocks, and sends nothing. A bad file is an `InputError`, and a bad URL is not."""
    if config.urls_file is None:
        return ()
    if not importlib.util.find_spec("apprise"):
        raise InputError(f"notify.urls_file needs Apprise: {_INSTALL}")
    lines = _read_urls(Path(config.urls_file))
    try:
        answer = subprocess.run(
            WORKER,
            input=json.dumps({"urls": list(lines)}).encode(),
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            timeout=TIMEOUT_S,
            start_new_session=True,
            check=True,
        )
    except (OSError, subprocess.SubprocessError):
        raise InputError(f"notify.urls_file needs Apprise, which did not run: {_INSTALL}") from None
    services = json.loads(answer.stdout)
    return tuple(map(Destination, lines, lines.values(), services))


async def deliver(destination: Destination, notice: Notice) -> str | None:
    """Why it failed, if it did."""
    question = {"url": destination.url, **msgspec.structs.asdict(notice)}
    try:
        worker = await asyncio.create_subprocess_exec(
            *WORKER,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
    except OSError as error:
        return f"no process could be started: {error.strerror}"
    try:
        async with asyncio.timeout(TIMEOUT_S):
            answer, _ = await worker.communicate(json.dumps(question).encode())
        failure: str | None = json.loads(answer)
    except TimeoutError:
        return UNANSWERED
    except ValueError:
        return f"Apprise ended with status {worker.returncode}"
    finally:
        with contextlib.suppress(ProcessLookupError):
            worker.kill()
        await worker.communicate()
    return failure


def _read_urls(path: Path) -> dict[str, int]:
    """Each URL once, with the number of its line."""
    source = f"notify.urls_file {path}"
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
        text = data[:MAX_FILE_BYTES].decode("utf-8-sig")
    except OSError as error:
        raise InputError(f"{source}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{source}: not UTF-8 text") from None
    urls: dict[str, int] = {}
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        if line and not line.startswith("#"):
            urls.setdefault(line, number)
    if not 0 < len(urls) <= MAX_URLS or len(data) > MAX_FILE_BYTES:
        raise InputError(f"{source}: expected 1 to {MAX_URLS} Apprise URLs, one on each line")
    return urls
