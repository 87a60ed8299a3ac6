"""Several backtests of one case, side by side."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace

from regfleet.backtest.case import Case
from regfleet.backtest.inputs import Inputs, load
from regfleet.backtest.runner import Progress, Result, run_loaded
from regfleet.backtest.yardstick import has_timer
from regfleet.controllers.bidding.strategies import STRATEGIES, strategies_of
from regfleet.errors import InputError
from regfleet.processes import Pool, cores

EPSILONS = (0.5, 0.45, 0.4, 0.35, 0.3, 0.25, 0.2, 0.15, 0.1, 0.05)
DRIVER_RISKS = (0.0025, 0.005, 0.01, 0.02, 0.04)
AVAILABILITIES = (0.8, 0.9, 0.95, 0.99)


def compare(
    case: Case,
    strategies: Sequence[str] | None = None,
    *,
    jobs: int | None = None,
    cluster: str | None = None,
    progress: Progress | None = None,
) -> list[Result]:
    """The case under each strategy. Unless it is named, `timer` needs a period to wait for."""
    inputs = load(case)
    if strategies is None:
        timed = has_timer(inputs.premises.tariffs)
        kinds = {name: STRATEGIES[name] for name in strategies_of(inputs.market)}
        strategies = [
            name
            for name, kind in kinds.items()
            if (timed or not kind.on_timers) and not (kind.constant and inputs.has_vehicles)
        ]
    cases = [replace(case, strategy=name) for name in strategies]
    return _run_all(cases, inputs, jobs, cluster, progress)


def sweep(
    case: Case,
    epsilons: Sequence[float] | None = None,
    *,
    driver_risks: Sequence[float] | None = None,
    availabilities: Sequence[float] | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    progress: Progress | None = None,
) -> list[Result]:
    """The case at each value that is given. With none, over the market's own kind of risk."""
    inputs = load(case)
    if driver_risks is not None:
        cases = [replace(case, driver_risk=value) for value in driver_risks]
    elif availabilities is not None or (epsilons is None and inputs.market.frequency):
        cases = [replace(case, availability=value) for value in availabilities or AVAILABILITIES]
    else:
        cases = [replace(case, epsilon=e) for e in (EPSILONS if epsilons is None else epsilons)]
    return _run_all(cases, inputs, jobs, cluster, progress)


def _run_all(
    cases: list[Case],
    inputs: Inputs,
    jobs: int | None,
    cluster: str | None,
    progress: Progress | None,
) -> list[Result]:
    """The `inputs` are read once, and here: a cluster's workers need none of the files."""
    jobs = cores(jobs)
    if not cases:
        return []
    results: list[Result] = []
    with _mapper(min(jobs, len(cases)), cluster) as each:
        for result in each(run_loaded, cases, [inputs] * len(cases)):
            results.append(result)
            if progress:
                progress(len(results) / len(cases))
    return results


@contextmanager
def _mapper(jobs: int, cluster: str | None) -> Iterator[Callable[..., Iterator[Result]]]:
    if cluster:
        with _cluster(cluster) as executor:
            yield executor.map
    elif jobs == 1:
        yield map
    else:
        with Pool(jobs) as executor:
            yield executor.map


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'a cluster needs Dask: install regfleet with the "cluster" extra'
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answered at {address}: {error}") from None
    with client:
        yield client.get_executor(pure=False)
