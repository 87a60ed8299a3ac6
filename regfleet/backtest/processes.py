"""The processes that share a backtest's work, and end with it."""

import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from multiprocessing import active_children, get_context, parent_process

from regfleet.errors import InputError


def cores(jobs: int | None) -> int:
    """`jobs`, or else all that this process may use."""
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs must be at least 1, not {jobs}")
    if jobs is None and hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return jobs or os.cpu_count() or 1


@contextmanager
def pool(size: int) -> Iterator[Executor]:
    others = set(active_children())
    with ProcessPoolExecutor(size, get_context("spawn"), _serve_parent) as executor:
        try:
            with _interrupts_held():  # which they inherit, so that none is caught starting up
                for _ in range(size):
                    executor.submit(int)
            yield executor
        except BaseException:
            for child in set(active_children()) - others:  # or leaving would wait for its run
                child.kill()
            raise


@contextmanager
def _interrupts_held() -> Iterator[None]:
    with ExitStack() as stack:
        if hasattr(signal, "pthread_sigmask"):
            before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


def _serve_parent() -> None:
    """End when the parent does, even if it is killed. Ctrl-C is left to it."""

    def watch() -> None:
        if parent := parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # for systems that cannot hold it
    threading.Thread(target=watch, daemon=True).start()
