"""Child processes, for backtests, solves and reading files. They end with their parent."""

import contextlib
import ctypes
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import active_children, get_context, parent_process
from pkgutil import resolve_name
from typing import Any

from regfleet.errors import InputError

_M_MMAP_THRESHOLD = -3
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS")
_starting = threading.Lock()  # so that each pool knows its own processes


class Pool(ProcessPoolExecutor):
    """One that can be killed. A `frugal` one leaves time and memory to the control loop."""

    def __init__(self, size: int = 1, *, frugal: bool = False, most_bytes: int = 0) -> None:
        os.environ["PYTHONSAFEPATH"] = "1"  # or they would import from the working folder
        # After a kill, Python's tracker of locks would write plain text into a JSON log.
        os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")
        super().__init__(size, get_context("spawn"), _serve_parent, (frugal, most_bytes))
        # Debian 12's Python would wait for ever to finish sending a killed worker its work.
        self._unread: int | None = None
        if sys.version_info < (3, 11, 5) and sys.platform != "win32":
            self._unread = os.dup(vars(self)["_call_queue"]._reader.fileno())
        with _starting, _interrupts_held():  # which they inherit, so none is caught starting up
            others = set(active_children())
            for _ in range(size):
                self.submit(int)
            self.workers = list(set(active_children()) - others)

    def kill(self) -> None:
        for worker in self.workers:
            worker.kill()
        if (calls := self._unread) is not None:
            self._unread = None
            threading.Thread(target=_drain, args=(calls,), daemon=True).start()
        self.shutdown(cancel_futures=True)

    def __exit__(self, *_: object) -> None:
        self.kill()


def _drain(pipe: int) -> None:
    with open(pipe, "rb", buffering=0) as unread:
        while unread.read(65_536):
            pass


def call(function: str, *args: object) -> Any:
    """Run `module:function`, so that only the child loads that module and its libraries."""
    try:
        return resolve_name(function)(*args)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # its class may be one of theirs
        raise RuntimeError(repr(error)) from error


def load(function: str) -> None:
    resolve_name(function)


def cores(jobs: int | None) -> int:
    """`jobs`, or else all that this process may use."""
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs must be at least 1, not {jobs}")
    if jobs is None and hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return jobs or os.cpu_count() or 1


def return_freed_blocks(least_bytes: int) -> None:
    """By itself, glibc keeps freed arrays of up to 32 MB: a tenth of a large fleet's memory."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, least_bytes)


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGHUP])
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


def _serve_parent(frugal: bool, most_bytes: int) -> None:
    """End when the parent does, even if it is killed. Ctrl-C is left to it."""

    def watch() -> None:
        if parent := parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # for systems that cannot hold it
    threading.Thread(target=watch, daemon=True).start()
    if frugal:
        os.environ.update(dict.fromkeys(set(_THREADS) - set(os.environ), "1"))
        return_freed_blocks(32_768)  # a sixth off a solve's peak, for a third more time
    if frugal and sys.platform != "win32":
        os.nice(10)
    if most_bytes and sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with contextlib.suppress(ValueError):  # the limit is lower already
            resource.setrlimit(resource.RLIMIT_DATA, (most_bytes, most_bytes))
