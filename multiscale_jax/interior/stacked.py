"""The path of a small form on the host, with all its rows in one dense matrix.

There a step's time is that of its calls, and this takes a fifth as many as `path.step`. It has none of that one's
remedies: it stops at the first sign of trouble, and the path then starts again in the general way.
"""

from typing import Any, NamedTuple

import numpy as np

from ..core.linear import cholesky, cholesky_solve, gram
from ..kernels.numerics import epsilon, norm, positive_or
from ..linalg.maps import Sparse
from ..lowering.form import Form, weighted
from ..reading.poles import has_crossed
from .factoring import may_be_sparse
from .iterate import Iterate, equality_residual
from .path import SHORT, TO_BOUNDARY
from .progress import RUN, STEADY
from .rows import Rows, is_hinge, is_huber
from .search import SUFFICIENT
from .state import Start
from .system import is_constant, smooth_hessian

MOST_ROUNDS = 64
# The multiplications by zeros, and the copies of entries, that take as long as the calls which this saves.
_MOST_WASTED, _MOST_ENTRIES = 2**23, 2**18
_MOST_SHORT, _MOST_TRIALS = 3, 8


def suits(form: Form) -> bool:
    """Whether it is small, and each atom is a hinge or smooth, and reads x alone."""
    is_plain = lambda block: block.is_constraint or block.atom.cone is None or is_hinge(block.atom)
    if not all(block.matrix is not None and not block.has_children and is_plain(block) for block in form.blocks):
        return False
    rows, size = [block.matrix for block in form.blocks if block.atom.cone or is_huber(block)], form.slope.size
    sparse = sum(matrix.shape[0] for matrix in rows if isinstance(matrix, Sparse)) + form.order - size
    is_small = sparse * size**2 <= _MOST_WASTED and sum(matrix.shape[0] for matrix in rows) * size <= _MOST_ENTRIES
    return bool(rows) and is_small and not may_be_sparse(form)


class _Tangent(NamedTuple):
    value: Any
    slope: Any
    expansions: list


class _Smooth:
    """The objective without its hinges."""

    def __init__(self, form: Form, start: Start) -> None:
        self.form, one, known = form, np.ones(1, form.slope.dtype), start.choice.hessian
        self.blocks = [(b, b.link.transposed_dot(one)) for b in form.blocks if not b.atom.cone and not is_huber(b)]
        self.changing = [at for at, (b, _) in enumerate(self.blocks) if known is None or not is_constant(b)]
        self.is_quadratic = all(block.atom.is_quadratic for block, _ in self.blocks)
        self.constant = np.zeros((form.slope.size,) * 2, one.dtype) if known is None else known

    def at(self, x: Any) -> _Tangent:
        value, slope, expansions = self.form.slope @ x + self.form.constant, self.form.slope, []
        for block, weight in self.blocks:
            there = block.atom.expand(u := block.linear(x) + block.offset)
            value = value + weight @ there.value
            slope = slope + block.matrix.transposed_dot(weighted(block, there.slope, weight).ravel())
            expansions.append((u, there))
        return _Tangent(value, slope, expansions)

    def hessian(self, here: _Tangent) -> Any:
        return sum((smooth_hessian(*self.blocks[at], *here.expansions[at]) for at in self.changing), self.constant)

    def search(self, x: Any, here: _Tangent, dx: Any, length: Any, decrement: Any) -> tuple[_Tangent | None, Any, int]:
        """Where its curvature first leaves enough of the gain; the length of that step; and the trials."""
        for trials in range(1, _MOST_TRIALS + 1):
            there = self.at(self.form.clip(x + length * dx))
            bend = there.value - here.value - length * (here.slope @ dx)
            noise = 16 * epsilon(x) * (abs(here.value) + abs(here.slope) @ abs(x))
            sides = [
                (old.sides, new.sides) for (_, old), (_, new) in zip(here.expansions, there.expansions, strict=True)
            ]
            is_beside = not any(old is not None and has_crossed(old, new) for old, new in sides)
            if is_beside and bend <= (1 - SUFFICIENT) * length * decrement + noise and np.isfinite(there.slope).all():
                return there, length, trials
            length = length / 2
        return None, length, _MOST_TRIALS


def _plane(form: Form, lengths: Any) -> tuple[Any, Any]:
    """A basis of the moves that the equalities and the fixed unknowns allow, and the equalities' pseudoinverse."""
    basis = np.diag(lengths) if form.is_free is None else np.diag(lengths)[:, form.is_free]
    if form.equalities is None or not basis.size:
        return basis, None
    rows = form.equalities.matrix.array() @ basis
    scales = 1 / positive_or(norm(rows))
    left, values, right = np.linalg.svd(scales[:, None] * rows)
    rank = np.count_nonzero(values > max(rows.shape) * epsilon(values))
    return basis @ right[rank:].T, (basis @ right[:rank].T / values[:rank]) @ (left[:, :rank].T * scales)


class Arrival(NamedTuple):
    """An iterate that is close enough for one pass to finish, and its predictor."""

    iterate: Iterate
    ds: list
    dz: list


class _Newton(NamedTuple):
    """The system of one step, in the basis of the moves that are allowed."""

    rows: Rows
    reduced: Any  # their matrix
    weights: Any
    ratios: Any
    factor: Any
    pull: Any
    u: Any

    def toward(self, s: Any, aim: Any = None) -> tuple[Any, Any, Any, Any]:
        """For the slacks `aim` at unchanged z: the move's negative, ds, dz and the decrement."""
        u = self.u if aim is None else self.u + self.rows.folded(aim, -1)
        force = self.pull + (self.weights * u) @ self.reduced
        move = cholesky_solve(self.factor, force)
        dz = self.rows.spread(self.weights * (u - self.reduced @ move))
        return move, (-s if aim is None else aim - s) - self.ratios * dz, dz, force @ move


def _dense(maps: list) -> Any:
    return np.concatenate([rows.array() for rows in maps])


def _longest(s: Any, z: Any, ds: Any, dz: Any, share: float) -> Any:
    return share / max(s.dtype.type(share), -np.minimum(ds / s, dz / z).min())


def follow_stacked(form: Form, start: Start, budget: int) -> tuple[Arrival | None, int]:
    """`None` if it met trouble. Also the rounds that it took."""
    rows, smooth, (basis, inverse) = Rows(form, _dense), _Smooth(form, start), _plane(form, start.lengths)
    x, (s, z), eps = start.iterate.x, rows.started(start), epsilon(start.mu)
    # The move that is still needed to meet the equalities.
    closing = 0 * x if inverse is None else -inverse @ equality_residual(form, x)
    reduced, here, rounds, short, surprise = rows.matrix @ basis, smooth.at(x), 0, 0, 0 * start.mu
    hessian, floor, run, stride = None, eps * (s @ z), 0, 0 * eps
    while basis.size and rounds + _MOST_TRIALS <= budget and short < _MOST_SHORT and run < RUN:
        if hessian is None or not smooth.is_quadratic:
            hessian = smooth.hessian(here)
            curvature = basis.T @ hessian @ basis
        ratios, y, gap = s / z, rows.lowest + z[: rows.count], s @ z
        weights = 1 / (rows.folded(ratios, 1) + rows.compliance)
        matrix = curvature + gram(reduced, weights)
        matrix.flat[:: len(matrix) + 1] = matrix.diagonal() * (1 + 16 * eps) + eps * floor
        u = rows.matrix @ (x + closing) + rows.offset - rows.compliance * z[: rows.count]
        pull = (here.slope + hessian @ closing) @ basis + y @ reduced
        system = _Newton(rows, reduced, weights, ratios, cholesky(matrix), pull, u)

        _, ds, dz, decrement = system.toward(s)
        length, doubt = _longest(s, z, ds, dz, 1), gap + abs(decrement) + surprise
        if not doubt < np.inf:
            break
        if doubt <= eps ** (2 / 3) * abs(here.value + y @ u) + floor:
            pulled = None if inverse is None else -(here.slope + y @ rows.matrix) @ inverse
            return Arrival(rows.iterate(x, pulled, s, z), rows.by_block(ds, 1), rows.by_block(dz, -1)), rounds
        left = (s + length * ds) @ (z + length * dz) / gap
        mu = max(left**3 * gap, min(surprise / 10, gap)) / len(s)
        move, ds, dz, _ = system.toward(s, (mu - min(length / SHORT, 1) ** 2 * ds * dz) / z)

        dx, length, trials = closing - basis @ move, _longest(s, z, ds, dz, TO_BOUNDARY), 1
        change = hessian @ dx
        if smooth.is_quadratic:
            value = here.value + length * (here.slope + length / 2 * change) @ dx
            here = _Tangent(value, here.slope + length * change, here.expansions)
        else:
            there, length, trials = smooth.search(x, here, dx, length, change @ dx + weights @ (rows.matrix @ dx) ** 2)
            if there is None:
                return None, rounds + trials
            surprise, here = abs((there.slope - here.slope - length * change) @ dx) * length, there
        x, s, z, closing = x + length * dx, s + length * ds, z + length * dz, (1 - length) * closing
        rounds, short = rounds + trials, short + bool(length < SHORT)
        before, stride = stride, length * np.linalg.norm(dx / start.lengths)
        run = run + 1 if stride >= STEADY * before else 0
    return None, rounds
