"""A lasso by block principal pivoting (Kim and Park 2010), on the host. Only the columns in use are multiplied."""

import dataclasses
from typing import Any

import numpy as np

from ..atoms.polyhedral import Hinge
from ..atoms.quadratic import Square
from ..core.compiling import host_or_jit, small_to_host, table_query, to_host
from ..core.control import on_host
from ..core.counting import tally
from ..core.linear import cholesky, cholesky_solve
from ..core.problem import Method, Problem, Report, method, report
from ..evidence.certificate import Duals, certify
from ..kernels.numerics import epsilon
from ..linalg.maps import Dense, is_selection
from ..lowering.form import OBJECTIVE, Form

# Pivots in blocks may cycle, and when they do not they need a handful.
MOST_PIVOTS = 16
# A pivot frees as many unknowns as are free already, or at first so many; but only half of what the rows
# can still determine.
_FIRST_FREED = 32


def is_lasso(form: Form) -> bool:
    """Whether it is a sum of squares, and of at most one hinge of each unknown."""
    if form.equalities or not all(block.parent == OBJECTIVE for block in form.blocks):
        return False
    hinges, squares = ([b for b in form.blocks if isinstance(b.atom, kind)] for kind in (Hinge, Square))
    if len(hinges) != 1 or len(squares) != len(form.blocks) - 1 or not is_selection(rows := hinges[0].matrix):
        return False
    is_plain = all(isinstance(block.matrix, Dense) or is_selection(block.matrix) for block in squares)
    is_plain = is_plain and all((block.link.array() * block.atom.scale >= 0).all() for block in squares)
    has_kinks = (hinges[0].atom.slopes[0] < hinges[0].atom.slopes[1]).all() and rows.values.all()
    return (
        is_plain
        and any(isinstance(b.matrix, Dense) for b in squares)
        and has_kinks
        and rows.pattern.longest_column == 1
    )


@table_query
def _gram_of_columns(weighted: tuple[Dense, Any], columns: Any) -> Any:
    rows, weights = weighted
    return Dense(rows.matrix.take(columns, axis=1), rows.scale).gram(weights)


_certified = host_or_jit(certify)


class _Lasso:
    """Each unknown has a knot, and slopes below and above it. One with no hinge has two of zero."""

    def __init__(self, form: Form) -> None:
        (self.hinge,) = to_host([block for block in form.blocks if block.atom.cone])
        self.form, rows, one = form, self.hinge.matrix, np.ones(1, form.slope.dtype)
        self.squares = [(b, 2 * b.link.transposed_dot(one) * b.atom.scale) for b in form.blocks if not b.atom.cone]
        self.rows = sum(block.offset.size for block, _ in self.squares)
        self.knots, self.slopes = np.zeros_like(form.slope), np.zeros((2, form.slope.size), one.dtype)
        self.knots[rows.pattern.columns] = -self.hinge.offset[0] / rows.values
        self.slopes[:, rows.pattern.columns] = np.sort(self.hinge.atom.slopes * rows.values, axis=0)

    def gradient(self, x: Any) -> tuple[Any, list]:
        """Of the smooth part. Also the arguments of its squares."""
        us = [(b.linear(x) if x.any() else 0) + b.offset for b, _ in self.squares]
        pulls = (block.matrix.transposed_dot(w * u[0]) for (block, w), u in zip(self.squares, us, strict=True))
        return to_host(sum(pulls, self.form.slope)), us

    def hessian(self, free: Any) -> Any:
        total = np.zeros((len(free),) * 2, self.knots.dtype)
        for block, weights in self.squares:
            if isinstance(rows := block.matrix, Dense):
                # A device compiles for each number of columns, so there it is rounded up to a power of two.
                columns = free if on_host(rows) else np.resize(free, 2 ** (len(free) - 1).bit_length())
                total += _gram_of_columns((rows, weights), columns)[: len(free), : len(free)]
            else:
                total.flat[:: len(free) + 1] += to_host(rows.gram_diagonal(weights))[free]
        return total

    def duals(self, gradient: Any, arguments: list) -> Duals:
        rows, (low, high), rest = self.hinge.matrix, self.hinge.atom.slopes, iter(arguments)
        y = -gradient[rows.pattern.columns] / rows.values
        cones = [np.array([high - y, y - low]) / (high - low) if cone else None for cone in self.form.cones]
        return Duals(cones, [None if cone else next(rest) for cone in self.form.cones], None, y.dtype.type(1))


def _pivoted(lasso: _Lasso) -> tuple[Any, Duals | None, int]:
    """The minimizer and its multipliers, or `None` if they were not found; and the passes over the data."""
    x, (low, high) = lasso.knots.copy(), lasso.slopes
    sides, (gradient, arguments), has_moved = (low == high).astype(np.int8), lasso.gradient(x), False
    for count in range(1, MOST_PIVOTS):
        excess = np.where(sides == 0, np.maximum(gradient + low, -gradient - high), 0)
        joins = np.flatnonzero(excess > 4 * epsilon(x) * (high - low))
        leaves = np.flatnonzero((sides * (x - lasso.knots) < 0) & (low < high))
        is_settled = has_moved and not len(joins) and not len(leaves)
        if not is_settled:
            used = np.count_nonzero(sides)
            most = max(1, min(max(_FIRST_FREED, used), (lasso.rows - used + len(leaves)) // 2))
            joins = joins[np.argsort(-excess[joins] / (high - low)[joins])[:most]]
            sides[joins], sides[leaves] = np.where(gradient[joins] + low[joins] > 0, -1, 1), 0
            if not len(free := np.flatnonzero(sides)):
                return lasso.knots, lasso.duals(*lasso.gradient(lasso.knots)), count + 1
            if len(leaves):
                x[leaves] = lasso.knots[leaves]
                gradient = lasso.gradient(x)[0]
            factor, has_moved = cholesky(lasso.hessian(free)), True
        x[free] -= cholesky_solve(factor, (gradient + np.where(sides > 0, high, low))[free])
        gradient, arguments = lasso.gradient(x)
        if is_settled or not np.isfinite(x[free]).all():  # the last step has removed the rounding of the one before
            return x, lasso.duals(gradient, arguments) if is_settled else None, count + 1
    return x, None, MOST_PIVOTS


@method
class BlockPivots(Method):
    """It is all done at the start. It ends without success unless the optimality conditions hold to rounding."""

    default_rounds = MOST_PIVOTS + 1
    needs_host = True

    def for_host(self, problem: Problem) -> Problem:
        return dataclasses.replace(problem, objective=small_to_host(problem.objective))

    def init(self, problem: Problem) -> tuple[None, Report]:
        form = problem.objective.form
        x, duals, passes = _pivoted(_Lasso(form))
        if duals is None:
            return None, report(x, np.nan * form.constant, queries=tally(passes), rounds=passes, ended=True)
        proof = small_to_host(_certified(form, x, duals, 1 + 0 * x))
        return None, report(
            x,
            proof.primal.value,
            gap=proof.gap,
            error=proof.gap if proof.is_exact else np.inf,
            scale=abs(proof.primal.value),
            zero=proof.zero,
            queries=tally(passes + 1),
            rounds=passes,
            ended=True,
        )
