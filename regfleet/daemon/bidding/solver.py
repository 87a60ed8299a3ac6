"""Solves, in a process that can be killed."""

import asyncio
import contextlib
import os
import pickle
import struct
import sys
from collections.abc import Sequence
from typing import Protocol

from regfleet.controllers.bidding.request import Request
from regfleet.errors import SolveError
from regfleet.models.market.offer import Offer

HEADER = struct.Struct("!Q")  # the length of the pickle that follows
WORKER = (sys.executable, "-P", "-m", "regfleet.daemon.bidding.worker")
SOLVES_PER_WORKER = 100  # native solvers do not give all their memory back
_PIECE_BYTES = 262_144
# One thread leaves a core to the control loop. The threshold has glibc return each freed array
# to the system, which takes a sixth off the worker's peak and slows a solve by a third.
_FRUGAL = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MALLOC_MMAP_THRESHOLD_": "32768"}


class Solver(Protocol):
    async def solve(self, request: Request, limit_s: float) -> Offer:
        """Raises `SolveError` if there is no answer within `limit_s`."""


class ProcessSolver:
    """Keeps one worker, so that its libraries load once, until it hangs, dies or grows old."""

    def __init__(self, command: Sequence[str] = WORKER) -> None:
        self._command = command
        self._solves = 0
        self._worker: asyncio.subprocess.Process | None = None

    async def start(self) -> asyncio.subprocess.Process:
        if self._worker is None or self._worker.returncode is not None:
            self._worker = await asyncio.create_subprocess_exec(
                *self._command,
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                env={**_FRUGAL, **os.environ},
                start_new_session=True,  # Ctrl-C is for the daemon, which then ends the worker
            )
        return self._worker

    async def solve(self, request: Request, limit_s: float) -> Offer:
        try:
            async with asyncio.timeout(limit_s):
                answer = await self._ask(pickle.dumps(request, pickle.HIGHEST_PROTOCOL))
        except TimeoutError:
            await self.stop()
            raise SolveError(f"the solver gave no answer in {limit_s:.0f} s") from None
        except (OSError, EOFError) as error:
            await self.stop()
            raise SolveError(f"the solver process was lost ({type(error).__name__})") from None
        self._solves += 1
        if self._solves % SOLVES_PER_WORKER == 0:
            await self.stop()
        if not isinstance(answer, Offer):
            raise SolveError(f"the solver failed: {answer}")
        return answer

    async def stop(self) -> None:
        worker, self._worker = self._worker, None
        if worker:
            with contextlib.suppress(ProcessLookupError):
                worker.kill()
            await worker.communicate()

    async def _ask(self, question: bytes) -> object:
        worker = await self.start()
        assert worker.stdin is not None
        assert worker.stdout is not None
        worker.stdin.write(HEADER.pack(len(question)))
        for start in range(0, len(question), _PIECE_BYTES):  # or the pipe's buffer holds a copy
            worker.stdin.write(question[start : start + _PIECE_BYTES])
            await worker.stdin.drain()
        (size,) = HEADER.unpack(await worker.stdout.readexactly(HEADER.size))
        return pickle.loads(await worker.stdout.readexactly(size))
