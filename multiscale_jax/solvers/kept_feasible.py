"""SciPy's `keep_feasible`: the region outside which the objective is not called."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy import optimize

from ..foreign.callbacks import Loan, lending
from ..foreign.domain import Domain, Region
from ..foreign.function import ForeignFunction
from .smooth import minimize


class _Kept:
    """The rows of a constraint that are kept feasible. As in SciPy, an equality is not."""

    def __init__(self, constraint: Any, function: ForeignFunction | None, start: np.ndarray) -> None:
        self.values = function.value if function else lambda x: np.ravel(constraint.A @ x)
        parts = constraint.lb, constraint.ub, constraint.keep_feasible, self.values(start)
        lower, upper, is_kept, _ = np.broadcast_arrays(*parts)
        is_kept = is_kept.astype(bool) & (lower != upper)
        self.lower, self.upper = np.where(is_kept, lower, -np.inf), np.where(is_kept, upper, np.inf)

    def room(self, x: np.ndarray) -> np.ndarray:
        values = self.values(x)
        return np.fmin(values - self.lower, self.upper - values)


def _with_margin(posed: Any, kept: _Kept, margins: np.ndarray) -> list:
    """The kept rows, as constraints on x and on one more unknown: the share of their `margins` that they leave."""
    found: list[Any] = []
    for sign, limits in ((-1, kept.lower), (1, kept.upper)):
        if not len(rows := np.flatnonzero(np.isfinite(limits))):
            continue
        if isinstance(posed, optimize.NonlinearConstraint):
            used = lambda v, sign=sign, rows=rows: sign * posed.fun(v[:-1])[rows] + margins[rows] * v[-1]
            found.append(optimize.NonlinearConstraint(used, -np.inf, sign * limits[rows]))
        else:
            matrix = scipy.sparse.hstack([sign * scipy.sparse.csr_array(posed.A)[rows], margins[rows, None]])
            found.append(optimize.LinearConstraint(matrix, -np.inf, sign * limits[rows]))
    return found


def _anchor(box: Domain, start: np.ndarray, kept: dict[int, _Kept], pose: Callable[[int, Loan], Any]) -> np.ndarray:
    """A point near the start that leaves each kept row, and each bound, the largest share of a margin.

    A row's margin is its change over a step as large as x, so its own unit does not matter.
    """
    size = np.minimum(np.maximum(abs(start), 1), box.upper - box.lower)
    ends = box.clip(start + np.concatenate([np.diag(size), -np.diag(size)]) / 64)
    sides = optimize.LinearConstraint(scipy.sparse.eye_array(start.size), box.lower, box.upper, True)
    limits = _with_margin(sides, _Kept(sides, None, start), size)
    with lending() as loan:
        for at, rows in kept.items():
            margins = 64 * np.fmax.reduce([abs(rows.values(end) - rows.values(start)) for end in ends])
            limits += _with_margin(pose(at, loan), rows, margins)
        near = np.append(box.clip(start - size), 0), np.append(box.clip(start + size), 1)
        found = minimize(lambda v: -v[-1], jnp.append(start, 0), bounds=optimize.Bounds(*near), constraints=limits)
    return np.array(found.x[:-1])


def kept_region(
    box: Domain, start: np.ndarray, constraints: list, functions: dict, pose: Callable[[int, Loan], Any]
) -> Region | None:
    """`None` if only the bounds are kept. `pose` gives a constraint in the form that the solvers take."""
    wanted = [at for at, one in enumerate(constraints) if np.any(getattr(one, "keep_feasible", False))]
    kept = {at: _Kept(constraints[at], functions.get(at), start) for at in wanted}
    kept = {at: rows for at, rows in kept.items() if np.isfinite([rows.lower, rows.upper]).any()}
    if not kept:
        return None
    least_room = lambda x: np.min([rows.room(x).min() for rows in kept.values()])
    with np.errstate(all="ignore"):
        if not least_room(start) >= 0:
            raise ValueError("x0 is infeasible with respect to a constraint that has keep_feasible set.")
        anchor = _anchor(box, start, kept, pose)
        if not least_room(anchor) > 0:
            raise ValueError("The constraints that have keep_feasible set leave no point strictly inside them.")
        return Region(box, lambda x: bool(least_room(x) >= 0), anchor)
