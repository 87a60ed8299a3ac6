"""A linear program, written with operators and handed straight to HiGHS.

cvxpy would take longer to build one of these than HiGHS takes to solve it.
"""

from math import inf
from typing import Any, NamedTuple

import highspy
import numpy as np

from regfleet.controllers.bidding.strategies.program import check
from regfleet.errors import SolveError
from regfleet.models.arrays import Floats, Ints

Number = Floats | float

# These programs have little to presolve, and take so few steps that cheap ones (Devex) pay.
_OPTIONS = {"output_flag": False, "presolve": "off", "simplex_dual_edge_weight_strategy": 1}
_PRIMAL = 4


class Linear:
    """An array of sums. The last axis of `factors` and `columns` has the terms of each."""

    __array_ufunc__ = None  # so that numpy leaves mixed arithmetic to these methods

    def __init__(self, factors: Floats, columns: Ints, constant: Number = 0.0) -> None:
        self.shape = np.broadcast(factors[..., 0], columns[..., 0], constant).shape
        self.factors, self.columns = (
            _spread(x, self.shape, x.shape[-1]) for x in (factors, columns)
        )
        self.constant = _spread(np.asarray(constant, dtype=float), self.shape)

    def __add__(self, other: "Linear | Number") -> "Linear":
        if not isinstance(other, Linear):
            return Linear(self.factors, self.columns, self.constant + other)
        constant = self.constant + other.constant
        factors, columns = (
            np.concatenate([_spread(x, constant.shape, x.shape[-1]) for x in both], axis=-1)
            for both in ((self.factors, other.factors), (self.columns, other.columns))
        )
        return Linear(factors, columns, constant)

    def __mul__(self, by: Number) -> "Linear":
        return Linear(self.factors * np.asarray(by)[..., None], self.columns, self.constant * by)

    def __rmatmul__(self, weights: Floats) -> "Linear":
        """The weighted sum over the first axis."""
        scaled = self * weights.reshape(-1, *[1] * (len(self.shape) - 1))
        factors, columns = (
            np.moveaxis(x, 0, -1).reshape(*self.shape[1:], -1)
            for x in (scaled.factors, scaled.columns)
        )
        return Linear(factors, columns, scaled.constant.sum(axis=0))

    def __getitem__(self, key: Any) -> "Linear":
        return Linear(self.factors[key], self.columns[key], self.constant[key])

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Linear":
        return self * -1.0

    def __sub__(self, other: "Linear | Number") -> "Linear":
        return self + -other

    def __rsub__(self, other: Number) -> "Linear":
        return -self + other

    def __le__(self, other: "Linear | Number") -> "Constraint":
        return Constraint(self - other, -inf, 0.0)

    def __ge__(self, other: "Linear | Number") -> "Constraint":
        return Constraint(self - other, 0.0, inf)

    def equals(self, other: "Linear | Number") -> "Constraint":
        return Constraint(self - other, 0.0, 0.0)

    def at(self, solution: Floats) -> Floats:
        return np.asarray((self.factors * solution[self.columns]).sum(axis=-1) + self.constant)


class Constraint(NamedTuple):
    value: Linear
    least: float
    most: float


class LinearProgram:
    def __init__(self) -> None:
        self._bounds = np.empty((3, 0))  # the least and the most of each variable, and 1 if whole
        self._constraints: list[Constraint] = []
        self._built: tuple[Ints, Ints, Floats, Floats, Floats] | None = None
        self._basis: highspy.HighsBasis | None = None  # of the last answer

    def variable(
        self, shape: tuple[int, ...], least: Number = -inf, most: Number = inf, whole: bool = False
    ) -> Linear:
        first, bounds = self._bounds.shape[1], np.empty((3, *shape))
        bounds[0], bounds[1], bounds[2] = least, most, whole
        self._bounds = np.hstack([self._bounds, bounds.reshape(3, -1)])
        return Linear(np.ones(1), np.arange(first, self._bounds.shape[1]).reshape(*shape, 1))

    def bound(self, variable: Linear, least: Floats, most: Floats) -> None:
        """For the next solve, which starts from the last one's answer."""
        self._bounds[:2, variable.columns[..., 0]] = least, most

    def require(self, *constraints: Constraint) -> None:
        self._constraints += constraints
        self._built = self._basis = None

    def excess(self, *overs: Linear) -> Linear:
        """The most by which any is above zero, for a program that gains by keeping that small."""
        part = self.variable(overs[0].shape, least=0)
        self.require(*(part >= over for over in overs))
        return part

    def maximise(self, profit: Linear, time_limit_s: float) -> Floats:
        """A checked solution, for `Linear.at`. Raises `SolveError`."""
        self._built = self._built or self._rows()
        (least, most, whole), (row, column, factor, row_least, row_most) = self._bounds, self._built
        gains = np.bincount(profit.columns, profit.factors, len(least))
        solver = highspy.Highs()
        for name, value in (_OPTIONS | {"time_limit": time_limit_s}).items():
            solver.setOptionValue(name, value)
        solver.passModel(
            len(least), len(row_least), len(row), highspy.MatrixFormat.kRowwise,
            highspy.ObjSense.kMaximize, float(profit.constant), gains, least, most, row_least,
            row_most, row.searchsorted(np.arange(len(row_least) + 1)), column, factor,
            np.zeros(len(least), np.int32),
        )  # fmt: skip
        if self._basis:  # at other prices it is still feasible, which suits the primal method
            solver.setBasis(self._basis)
            solver.setOptionValue("simplex_strategy", _PRIMAL)
        columns = np.flatnonzero(whole)
        solution = _branch(solver, columns, least[columns], most[columns])
        self._basis = solver.getBasis()
        rows = np.bincount(row, factor * solution[column], len(row_least))
        breaches = least - solution, solution - most, row_least - rows, rows - row_most
        check("HIGHS", float(np.concatenate(breaches).max()))
        return solution

    def _rows(self) -> tuple[Ints, Ints, Floats, Floats, Floats]:
        """Each entry's row, column and factor, in order; and each row's least and most."""
        values, width = [c.value for c in self._constraints], self._bounds.shape[1]
        sizes, constants = [v.constant.size for v in values], _joined(v.constant for v in values)
        row = np.repeat(
            np.arange(sum(sizes)), np.repeat([v.factors.shape[-1] for v in values], sizes)
        )
        factors, columns = _joined(v.factors for v in values), _joined(v.columns for v in values)
        places, entry = np.unique((row * width + columns)[factors != 0], return_inverse=True)
        factors = np.bincount(entry, factors[factors != 0])
        least, most = np.repeat([c[1:] for c in self._constraints], sizes, axis=0).T
        row, columns = np.divmod(places[factors != 0], width)
        return row, columns, factors[factors != 0], least - constants, most - constants


def _branch(solver: highspy.Highs, whole: Ints, least: Floats, most: Floats) -> Floats:
    """For two or three whole numbers, on which HiGHS's own search takes twice as long."""
    best, most_profit, open_ = None, -inf, [(least, most)]
    while open_:
        least, most = open_.pop()
        solver.changeColsBounds(len(whole), whole, least, most)
        solver.run()
        if (status := solver.getModelStatus()) == highspy.HighsModelStatus.kInfeasible:
            continue
        if status != highspy.HighsModelStatus.kOptimal:
            raise SolveError(f"HIGHS stopped early ({solver.modelStatusToString(status)})")
        if (profit := solver.getObjectiveValue()) <= most_profit:
            continue
        solution = np.array(solver.getSolution().col_value)
        values = solution[whole]
        if not (broken := np.abs(values - values.round()) > 1e-6).any():
            best, most_profit = solution, profit
            continue
        first = np.arange(len(whole)) == broken.argmax()
        open_.append((np.where(first, np.ceil(values), least), most))
        open_.append((least, np.where(first, np.floor(values), most)))
    if best is None:
        raise SolveError("HIGHS found no answer (infeasible)")
    return best


def _spread(values: Any, shape: tuple[int, ...], *terms: int) -> Any:
    return values if values.shape == (*shape, *terms) else np.broadcast_to(values, (*shape, *terms))


def _joined(arrays: Any) -> Any:
    return np.concatenate([array.ravel() for array in arrays])
