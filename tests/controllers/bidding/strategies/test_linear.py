from itertools import product

import cvxpy as cp
import numpy as np
import pytest

from regfleet.controllers.bidding.strategies.linear import LinearProgram
from regfleet.errors import SolveError


@pytest.mark.parametrize("seed", range(10))
def test_a_program_has_the_optimum_that_cvxpy_finds(seed):
    rng = np.random.default_rng(seed)
    gain, weights, limit = rng.normal(size=5), rng.uniform(0, 1, (3, 5)), rng.uniform(1, 2, 3)
    lp, theirs = LinearProgram(), cp.Variable(5, bounds=[-1, 2])
    x = lp.variable((5,), -1, 2)
    lp.require(
        x[0].equals(2 * x[1] - 1), *(w @ x <= b for w, b in zip(weights, limit, strict=True))
    )
    profit = gain @ x - np.ones(4) @ lp.excess(x[1:] - x[:-1], 0.5 - x[1:]) + 3
    rises = cp.pos(cp.maximum(theirs[1:] - theirs[:-1], 0.5 - theirs[1:]))
    constraints = [theirs[0] == 2 * theirs[1] - 1, weights @ theirs <= limit]
    best = cp.Problem(cp.Maximize(gain @ theirs - cp.sum(rises) + 3), constraints).solve(
        cp.CLARABEL
    )
    assert profit.at(lp.maximise(profit, 10)) == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_whole_numbers_are_as_good_as_any_that_brute_force_finds(seed):
    rng = np.random.default_rng(seed)
    gain, weight = rng.uniform(1, 5, (2, 3))
    lp = LinearProgram()
    x = lp.variable((3,), 0, 5, whole=True)
    lp.require(weight @ x <= 17)
    best = max(gain @ n for n in product(range(6), repeat=3) if weight @ n <= 17)
    assert (gain @ x).at(lp.maximise(gain @ x, 10)) == pytest.approx(best)


def test_a_program_with_no_answer_says_so():
    lp = LinearProgram()
    x = lp.variable((), 0.2, 0.8, whole=True)
    lp.require(x >= 0)
    with pytest.raises(SolveError, match="no answer"):
        lp.maximise(x, 10)


@pytest.mark.parametrize("whole", [False, True])
def test_a_program_solved_again_at_other_prices_has_their_optimum(whole):
    rng = np.random.default_rng(0)
    weights = rng.uniform(1, 5, (2, 3))

    def program():
        lp = LinearProgram()
        x = lp.variable((3,), 0, 5, whole=whole)
        lp.require(*(weight @ x <= 17 for weight in weights))
        return lp, x

    used, x = program()
    for gain in rng.normal(size=(10, 3)):
        fresh, y = program()
        assert used.maximise(gain @ x, 10) == pytest.approx(fresh.maximise(gain @ y, 10))
