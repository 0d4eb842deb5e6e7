"""The path of a large sparse quadratic program on the host, in float64.

A proximal term on x and on the multipliers keeps the matrix quasi-definite, so a step needs no refinement, and takes a
third as many calls as `path.step`. Like `stacked.py` it has none of that one's remedies, and stops when in trouble.

All rows form one map u. The inequalities u + s = 0 come first, and so do their multipliers z in y.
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
from .iterate import Iterate
from .path import SHORT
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
    is_plain = lambda b: b.is_constraint or (b.atom.is_quadratic and b.parent == OBJECTIVE)
    is_flat = all(is_plain(block) and block.matrix is not None and not block.has_children for block in form.blocks)
    return is_flat and any(form.cones) and may_be_sparse(form)


class Arrival(NamedTuple):
    iterate: Iterate
    predictor: list  # the last step's s, z, ds and dz
    doubt: Any


class _Rows:
    def __init__(self, form: Form, solver: SparseSystem) -> None:
        self.form, self.owners = form, [at for at, block in enumerate(form.blocks) if block.is_constraint]
        parts = [(form.blocks[at].matrix, form.blocks[at].offset[0]) for at in self.owners]
        self.ends = np.cumsum([len(offset) for _, offset in parts])
        parts += [(form.equalities.matrix, -form.equalities.targets)] if form.equalities else []
        self.matrix = scipy.sparse.vstack([as_sparse(rows).for_scipy for rows, _ in parts], "csr", np.float64)
        self.offset, self.count = np.concatenate([offset for _, offset in parts], dtype=np.float64), self.ends[-1]
        self.newton = Reweighed(solver.factor, solver.numbers, self.matrix)

    def joined(self, parts: list) -> Any:
        return np.concatenate([parts[at][0] for at in self.owners], dtype=np.float64)

    def by_block(self, v: Any) -> list:
        parts = np.split(v.astype(self.form.slope.dtype)[None], self.ends[:-1], axis=1)
        return [parts[self.owners.index(at)] if at in self.owners else None for at in range(len(self.form.blocks))]

    def toward(self, gradient: Any, u: Any, s: Any, ratios: Any, aim: Any = 0) -> tuple[Any, Any, Any, Any]:
        """dx, dy, ds and dz, for the slacks `aim` at unchanged z."""
        u = u.copy()
        u[: self.count] += aim
        dx, dy = self.newton.solve(gradient, u)
        return dx, dy, aim - s - ratios * dy[: self.count], dy[: self.count]


def _longest(v: Any, dv: Any, share: float = 1) -> float:
    return share / max(share, -(dv / v).min())


def _leap(s: Any, z: Any, ds: Any, dz: Any) -> tuple[Any, Any]:
    """Mehrotra's start, as in `path.py`."""
    slacks, duals = (v + dv + v * (1.5 / _longest(v, dv) - 1.5 + epsilon(v) ** 0.5) for v, dv in ((s, ds), (z, dz)))
    half = slacks @ duals / 2
    return slacks + s * (half / (s @ duals)), _ROOM * (duals + z * (half / (slacks @ z)))


def follow_proximal(system: System, solver: SparseSystem, start: Start, budget: int) -> tuple[Arrival | None, int]:
    """From the system at the start. `None` if it met trouble. Also the rounds that it took."""
    form, first, lengths = system.form, start.iterate, start.lengths.astype(np.float64)
    rows, eps, value = _Rows(form, solver), float(epsilon(first.x)), float(system.point.value)
    count, grams = rows.count, solver.grams[: -len(rows.owners)]
    x, s, y = first.x.astype(np.float64), rows.joined(first.s), np.zeros(len(rows.offset))
    y[:count] = rows.joined(first.z)
    smooth = [(b.matrix, v.ravel()) for b, v in zip(form.blocks, system.slopes, strict=True) if not b.is_constraint]
    slope = sum((matrix.transposed_dot(v) for matrix, v in smooth), form.slope).astype(np.float64)  # type: ignore[union-attr]
    squares = positive_or(rows.matrix.power(2) @ (lengths if form.is_free is None else lengths * form.is_free) ** 2)
    softness = squares * np.where(np.arange(len(y)) < count, _LEAST_SOFTNESS, _SOFTNESS)
    norms, damping, typical, short = squares**0.5, _DAMPING / lengths**2, float(start.mu), 0
    for rounds in range(1, budget + 1):
        z, gradient, u = y[:count], slope + rows.newton.transposed @ y, rows.matrix @ x + rows.offset
        gap, ratios, compliance = s @ z, s / z, softness / typical
        compliance[:count] += ratios
        rows.newton.update(1 / compliance, typical * damping)
        dx, dy, ds, dz = rows.toward(gradient, u, s, ratios)
        predictor, primal = (s, z, ds, dz), 1.0
        if rounds == 1:
            y = y + dy
            s, y[:count], doubt = *_leap(*predictor), None
        else:
            owed = abs(gradient @ dx) + z @ abs(u[:count] + s) + abs(y[count:]) @ abs(u[count:])
            primal, dual = _longest(s, ds), _longest(z, dz)
            mu = min(1, (s + primal * ds) @ (z + dual * dz) / gap) ** 3 * gap / count
            trusted = min(primal / SHORT, 1) * min(dual / SHORT, 1)
            dx, dy, ds, dz = rows.toward(gradient, u, s, ratios, (mu - trusted * ds * dz) / z)
            share = min(max(1 - mu * count / gap, _TO_BOUNDARY[0]), _TO_BOUNDARY[1])
            primal, dual = _longest(s, ds, share), _longest(z, dz, share)
            s, y, short = s + primal * ds, y + dual * dy, short + (min(primal, dual) < SHORT)
            doubt = s @ y[:count] + (1 - min(primal, dual)) * owed
        dx = primal * dx
        change = sum(term.dot(dx) for term in grams)
        x, value, slope = x + dx, value + (slope + change / 2) @ dx, slope + change
        typical = (abs(slope) @ lengths + abs(y) @ norms) / positive_or(abs(x) @ (1 / lengths))
        if not np.isfinite(value + typical) or short > _MOST_SHORT:
            break
        size = abs(value) + eps**0.5 * (abs(form.slope) @ abs(x) + abs(form.constant))
        if doubt is not None and doubt <= max(eps ** (2 / 3), _NEAR) * size:
            cast = first.x.dtype.type
            equalities = cast(y[count:]) if form.equalities else None
            now = Iterate(form.clip(cast(x)), first.t, rows.by_block(s), rows.by_block(y[:count]), equalities)
            return Arrival(now, list(map(rows.by_block, predictor)), cast(doubt)), rounds
    return None, rounds
