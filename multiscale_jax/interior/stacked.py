"""The path of a small form on the host, with all its rows in one dense matrix.

There a step's time is that of its calls, and this takes a fifth as many as `path.step`. It has none of that one's
remedies: it stops at the first sign of trouble, and the path then starts again in the general way.

A row's multiplier y lies above `lowest`, and a hinge's also under its larger slope. z holds its distances from those
limits, first from all the lower ones. s holds the slacks that go with them: u = s above − s below.
Huber's loss is a hinge that gives way: its u is greater by `compliance` times the z below.
"""

from typing import Any, NamedTuple

import numpy as np

from ..atoms.polyhedral import Hinge
from ..atoms.quadratic import Spline
from ..core.linear import cholesky, cholesky_solve, gram
from ..kernels.numerics import epsilon, norm, positive_or
from ..linalg.maps import Sparse
from ..lowering.form import OBJECTIVE, Block, Form, weighted
from ..reading.poles import has_crossed
from .factoring import may_be_sparse
from .iterate import Iterate, equality_residual
from .path import SHORT, TO_BOUNDARY
from .progress import RUN, STEADY
from .search import SUFFICIENT
from .state import Start
from .system import is_constant, smooth_hessian

MOST_ROUNDS = 64
# The multiplications by zeros, and the copies of entries, that take as long as the calls which this saves.
_MOST_WASTED, _MOST_ENTRIES = 2**23, 2**18
_MOST_SHORT, _MOST_TRIALS = 3, 8


def _is_huber(block: Block) -> bool:
    jets: Any = block.atom.jets if isinstance(block.atom, Spline) else ()
    if len(jets) < 3 or block.parent != OBJECTIVE or jets[[0, -1], 2].any():
        return False
    return bool((jets[1:-1, 2] == jets[1, 2]).all() and (jets[1, 2] > 0).all() and (block.link.array() > 0).all())


def _as_row(block: Block) -> tuple[Any, Any, Any]:
    """A hinge's slopes, offset and compliance."""
    if isinstance(block.atom, Hinge):
        return block.atom.slopes, block.offset[0], 0 * block.offset[0]
    jets = block.atom.jets * block.link.array()
    return jets[[0, -1], 1], block.offset[0] - block.atom.knots[0], 1 / jets[1, 2]


def suits(form: Form) -> bool:
    """Whether it is small, and each atom is a hinge or smooth, and reads x alone."""
    is_hinge = lambda atom: isinstance(atom, Hinge) and (atom.slopes[0] < atom.slopes[1]).all()
    is_plain = lambda block: block.is_constraint or block.atom.cone is None or is_hinge(block.atom)
    if not all(block.matrix is not None and not block.has_children and is_plain(block) for block in form.blocks):
        return False
    rows, size = [block.matrix for block in form.blocks if block.atom.cone or _is_huber(block)], form.slope.size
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
        self.blocks = [(b, b.link.transposed_dot(one)) for b in form.blocks if not b.atom.cone and not _is_huber(b)]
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


class _Rows:
    """Those of the hinges come first."""

    def __init__(self, form: Form) -> None:
        self.form, owners = form, [at for at, block in enumerate(form.blocks) if block.atom.cone or _is_huber(block)]
        self.order = sorted(owners, key=lambda at: form.blocks[at].is_constraint)
        blocks, none = [form.blocks[at] for at in self.order], np.zeros((2, 0), form.slope.dtype)
        hinges = [(none, *none), *(_as_row(block) for block in blocks if not block.is_constraint)]
        slopes, offset, compliance = (np.concatenate(parts, axis=-1) for parts in zip(*hinges, strict=True))
        self.matrix = np.concatenate([block.matrix.array() for block in blocks])
        self.offset = np.concatenate([offset, *(block.offset[0] for block in blocks if block.is_constraint)])
        self.count, self.widths, rest = len(self.offset), slopes[1] - slopes[0], 0 * self.offset[len(offset) :]
        self.lowest, self.compliance = np.concatenate([slopes[0], rest]), np.concatenate([compliance, rest])

    def folded(self, v: Any, sign: int) -> Any:
        """For each row, its entry below, plus or minus the one above."""
        if len(v) == self.count:
            return v
        rows = v[: self.count].copy()
        rows[: len(self.widths)] += v[self.count :] if sign > 0 else -v[self.count :]
        return rows

    def spread(self, dy: Any) -> Any:
        return np.concatenate([dy, -dy[: len(self.widths)]]) if len(self.widths) else dy

    def started(self, start: Start) -> tuple[Any, Any]:
        """A hinge's multiplier starts midway."""
        hinges = len(self.widths)
        u = (self.matrix @ start.iterate.x + self.offset)[:hinges] - self.compliance[:hinges] * self.widths / 2
        room = 2 * start.mu / self.widths if any(self.form.cones) else np.full_like(u, abs(u).mean())
        own = lambda parts: [parts[at][0] for at in self.order if self.form.blocks[at].is_constraint]
        s = np.concatenate([np.maximum(-u, 0) + room, *own(start.iterate.s), np.maximum(u, 0) + room])
        return s, np.concatenate([self.widths / 2, *own(start.iterate.z), self.widths / 2])

    def by_block(self, v: Any, power: int) -> list:
        """A hinge's slacks are these times its width, and its multipliers these over it."""
        parts: list = [None] * len(self.form.blocks)
        first = 0
        for at in self.order:
            own = slice(first, first := first + self.form.blocks[at].offset.size)
            if self.form.blocks[at].is_constraint:
                parts[at] = v[None, own]
            elif self.form.cones[at]:
                parts[at] = np.array([v[self.count :][own], v[own]]) * self.widths[own] ** power
        return parts


class Arrival(NamedTuple):
    """An iterate that is close enough for one pass to finish, and its predictor."""

    iterate: Iterate
    ds: list
    dz: list


def _arrival(rows: _Rows, x: Any, y: Any, cones: tuple) -> Arrival:
    form, (s, z, ds, dz) = rows.form, (rows.by_block(v, (-1) ** at) for at, v in enumerate(cones))
    epigraph = lambda block, s: (block.atom.slopes[1] * (block.linear(x) + block.offset))[0] + s[1]
    t = [epigraph(b, own) if isinstance(b.atom, Hinge) else None for b, own in zip(form.blocks, s, strict=True)]
    return Arrival(Iterate(form.clip(x), t, s, z, y), ds, dz)


class _Newton(NamedTuple):
    """The system of one step, in the basis of the moves that are allowed."""

    rows: _Rows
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


def _longest(s: Any, z: Any, ds: Any, dz: Any, share: float) -> Any:
    return share / max(s.dtype.type(share), -np.minimum(ds / s, dz / z).min())


def follow_stacked(form: Form, start: Start, budget: int) -> tuple[Arrival | None, int]:
    """`None` if it met trouble. Also the rounds that it took."""
    rows, smooth, (basis, inverse) = _Rows(form), _Smooth(form, start), _plane(form, start.lengths)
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
            return _arrival(rows, x, pulled, (s, z, ds, dz)), rounds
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
