"""The path of a large sparse quadratic program, which may have hinges, on the host, in float64.

A proximal term on x and on the multipliers keeps the matrix quasi-definite, so a step needs no refinement, and takes a
third as many calls as `path.step`. Like `stacked.py` it has none of that one's remedies, and stops when in trouble.

The equalities follow the `Rows`, in u and in y.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..kernels.numerics import epsilon, positive_or
from ..linalg.maps import as_sparse
from ..linalg.reweighed import Reweighed
from ..linalg.sparse import SparseSystem
from ..lowering.form import OBJECTIVE, Form
from .factoring import may_be_sparse
from .iterate import Iterate, leaps
from .path import SHORT
from .rows import Rows, is_hinge
from .state import Start
from .system import System

# The proximal terms of x, of the equalities and of the inequalities, as shares of the typical curvature or compliance.
# The product of the first two must pass the rounding unit, or the pivots are lost.
_DAMPING, _SOFTNESS, _LEAST_SOFTNESS = 1e-9, 1e-7, 1e-10
# The first step foresees the slacks better than the multipliers, so those start larger by this factor.
_ROOM = 30
# A finish costs several of these steps, so it waits until the gap is this share of the value.
_NEAR = 1e-8
# A step goes nearer to the boundary, within these shares of the way, the less of the gap it aims to leave.
_TO_BOUNDARY = 0.995, 0.9999
_MOST_SHORT = 16


def suits(form: Form) -> bool:
    """Hinges must come before the constraints, as in `Rows`, and they allow no leap."""
    is_plain = lambda b: b.is_constraint or ((b.atom.is_quadratic or is_hinge(b.atom)) and b.parent == OBJECTIVE)
    if not all(is_plain(block) and block.matrix is not None and not block.has_children for block in form.blocks):
        return False
    kinds = [block.is_constraint for block in form.blocks if block.atom.cone]
    return bool(kinds) and kinds == sorted(kinds) and (kinds[0] or not leaps(form)) and may_be_sparse(form)


class Arrival(NamedTuple):
    iterate: Iterate
    predictor: list  # the last step's s, z, ds and dz
    doubt: Any


def _sparse(maps: list) -> Any:
    return scipy.sparse.vstack([as_sparse(rows).for_scipy for rows in maps], "csr", np.float64)


class _Steps:
    def __init__(self, form: Form, solver: SparseSystem) -> None:
        self.rows = rows = Rows(form, _sparse)
        self.matrix, self.offset = rows.matrix, rows.offset.astype(np.float64)
        if form.equalities:
            self.matrix = scipy.sparse.vstack([rows.matrix, _sparse([form.equalities.matrix])], "csr")
            self.offset = np.concatenate([self.offset, -form.equalities.targets])
        self.newton = Reweighed(solver.factor, solver.numbers, self.matrix)

    def toward(self, gradient: Any, u: Any, s: Any, ratios: Any, aim: Any = None) -> tuple[Any, Any, Any, Any]:
        """dx, dy, ds and dz, for the slacks `aim` at unchanged z."""
        rows = self.rows
        if aim is not None:
            u, s = u.copy(), s - aim
            u[: rows.count] += rows.folded(aim, -1)
        dx, dy = self.newton.solve(gradient, u)
        dz = rows.spread(dy[: rows.count])
        return dx, dy, -s - ratios * dz, dz


def _longest(v: Any, dv: Any, share: Any = 1) -> float:
    return share / max(share, -(dv / v).min())


def _leap(s: Any, z: Any, ds: Any, dz: Any) -> tuple[Any, Any]:
    """Mehrotra's start, as in `path.py`."""
    slacks, duals = (v + dv + v * (1.5 / _longest(v, dv) - 1.5 + epsilon(v) ** 0.5) for v, dv in ((s, ds), (z, dz)))
    half = slacks @ duals / 2
    return slacks + s * (half / (s @ duals)), _ROOM * (duals + z * (half / (slacks @ z)))


def follow_proximal(system: System, solver: SparseSystem, start: Start, budget: int) -> tuple[Arrival | None, int]:
    """From the system at the start. `None` if it met trouble. Also the rounds that it took."""
    form, first, lengths = system.form, start.iterate, start.lengths.astype(np.float64)
    steps, eps, cast = _Steps(form, solver), float(epsilon(first.x)), first.x.dtype.type
    rows, count, grams = steps.rows, steps.rows.count, solver.grams[: -len(steps.rows.order)]
    x, s, z = (v.astype(np.float64) for v in (first.x, *rows.started(start)))
    y, slope = np.zeros(len(steps.offset)), form.slope.astype(np.float64)
    value = float(system.point.value - sum(t.sum() for t in first.t if t is not None))
    for block, own in zip(form.blocks, system.slopes, strict=True):
        slope = slope if block.atom.cone or block.matrix is None else slope + block.matrix.transposed_dot(own.ravel())
    squares = positive_or(steps.matrix.power(2) @ (lengths if form.is_free is None else lengths * form.is_free) ** 2)
    softness = squares * np.where(np.arange(len(y)) < count, _LEAST_SOFTNESS, _SOFTNESS)
    norms, damping, typical, short = squares**0.5, _DAMPING / lengths**2, float(start.mu), 0
    for rounds in range(1, budget + 1):
        y[:count] = rows.lowest + z[:count]
        gradient, u = slope + steps.newton.transposed @ y, steps.matrix @ x + steps.offset
        gap, ratios, compliance = s @ z, s / z, softness / typical
        compliance[:count] += rows.folded(ratios, 1)
        steps.newton.update(1 / compliance, typical * damping)
        dx, dy, ds, dz = steps.toward(gradient, u, s, ratios)
        predictor, primal, dual, doubt = (s, z, ds, dz), 1.0, 1.0, None
        if rounds == 1 and not len(rows.widths):
            s, z = _leap(*predictor)
        else:
            owed = (
                abs(gradient @ dx) + z[:count] @ abs(u[:count] + rows.folded(s, -1)) + abs(y[count:]) @ abs(u[count:])
            )
            primal, dual = _longest(s, ds), _longest(z, dz)
            mu = min(1, (s + primal * ds) @ (z + dual * dz) / gap) ** 3 * gap / len(s)
            trusted = min(primal / SHORT, 1) * min(dual / SHORT, 1)
            dx, dy, ds, dz = steps.toward(gradient, u, s, ratios, (mu - trusted * ds * dz) / z)
            share = min(max(1 - mu * len(s) / gap, _TO_BOUNDARY[0]), _TO_BOUNDARY[1])
            primal, dual = _longest(s, ds, share), _longest(z, dz, share)
            if len(rows.widths):  # with two lengths the squares would keep opening the dual residual
                primal = dual = min(primal, dual)
            s, z, short = s + primal * ds, z + dual * dz, short + (min(primal, dual) < SHORT)
            doubt = s @ z + (1 - min(primal, dual)) * owed
        size = abs(value + y @ u) + eps**0.5 * (abs(form.slope) @ abs(x) + abs(form.constant))
        dx, y = primal * dx, y + dual * dy
        change = sum(term.dot(dx) for term in grams)
        x, value, slope = x + dx, value + (slope + change / 2) @ dx, slope + change
        typical = (abs(slope) @ lengths + abs(y) @ norms) / positive_or(abs(x) @ (1 / lengths))
        if not np.isfinite(value + typical) or short > _MOST_SHORT:
            break
        if doubt is not None and doubt <= max(eps ** (2 / 3), _NEAR) * size:
            now = rows.iterate(cast(x), cast(y[count:]) if form.equalities else None, cast(s), cast(z))
            return Arrival(
                now, [rows.by_block(cast(v), (-1) ** at) for at, v in enumerate(predictor)], cast(doubt)
            ), rounds
    return None, rounds
