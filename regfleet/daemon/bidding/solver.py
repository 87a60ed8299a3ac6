"""Solves, in a process that can be killed."""

import asyncio
from concurrent.futures import BrokenExecutor
from typing import Protocol

from regfleet.controllers.bidding.request import Request
from regfleet.errors import SolveError
from regfleet.models.market.offer import Offer
from regfleet.processes import Pool, call, load

SOLVE = "regfleet.controllers.bidding.solve:solve"
SOLVES_PER_WORKER = 100  # native solvers do not give all their memory back


class Solver(Protocol):
    async def solve(self, request: Request, limit_s: float) -> Offer:
        """Raises `SolveError` if there is no answer within `limit_s`."""


class ProcessSolver:
    """Keeps one worker, so that its libraries load once, until it hangs, dies or grows old."""

    def __init__(self, function: str = SOLVE) -> None:
        self._function, self._solves = function, 0
        self._pool: Pool | None = None

    def start(self) -> Pool:
        if not (self._pool and any(worker.is_alive() for worker in self._pool.workers)):
            self._pool = Pool(frugal=True)
            self._pool.submit(load, self._function)
        return self._pool

    async def solve(self, request: Request, limit_s: float) -> Offer:
        self._solves += 1
        spent = self._solves % SOLVES_PER_WORKER == 0
        try:
            async with asyncio.timeout(limit_s):
                answer = asyncio.wrap_future(self.start().submit(call, self._function, request))
                offer: Offer = await answer
                return offer
        except TimeoutError:
            spent = True
            raise SolveError(f"the solver gave no answer in {limit_s:.0f} s") from None
        except (OSError, BrokenExecutor) as error:
            spent = True
            raise SolveError(f"the solver process was lost ({type(error).__name__})") from None
        except Exception as error:
            raise SolveError(f"the solver failed: {str(error) or repr(error)}") from error
        finally:
            if spent:
                await self.stop()

    async def stop(self) -> None:
        pool, self._pool = self._pool, None
        if pool:
            await asyncio.to_thread(pool.kill)
