"""Mehrotra's predictor-corrector step (Nocedal and Wright, Algorithm 16.4), on orthants and second-order cones."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..atoms.cones import Orthant
from ..core.control import loop, select
from ..kernels.numerics import epsilon, finite_or, namespace, tiny
from ..lowering.form import OBJECTIVE, Form, Point, evaluate
from ..reading.poles import has_crossed
from .start import Iterate
from .system import Direction, System

_TO_BOUNDARY = 0.99
# A step must gain this share of what the Newton model foretells, as in Armijo's rule.
_SUFFICIENT = 0.1
# Curved constraints may be off their tangents by this many times the gap, as their multipliers price it.
_TRUST = 2
_MOST_TRIALS = 40


class Move(NamedTuple):
    direction: Direction
    ds: list
    dz: list


class Step(NamedTuple):
    iterate: Iterate
    point: Point
    predictor: Move
    length: Array  # the shorter of the primal and the dual one
    doubt: Array  # an estimate of the gap that is left
    surprise: Array  # by how much the functions left their quadratic model
    trials: Array


def cones(form: Form, *lists: list) -> Iterator[tuple]:
    """The cone of each block that has one, and the block's items of `lists`."""
    return ((block.atom.cone, *items) for block, *items in zip(form.blocks, *lists, strict=True) if block.atom.cone)


def for_cones(form: Form, fn: Callable[..., Any], *lists: Any) -> list:
    """`fn(atom, *items)` for each block with a cone, and `None` for the others."""
    return [fn(block.atom, *items) if block.atom.cone else None for block, *items in zip(form.blocks, *lists, strict=True)]


def gap_of(form: Form, s: list, z: list, zero: Array) -> Array:
    return sum((a.ravel() @ b.ravel() for _, a, b in cones(form, s, z)), zero)


def degree_of(form: Form, s: list) -> int:
    return max(1, sum(cone.degree(slack) for cone, slack in cones(form, s)))


def equality_residual(form: Form, x: Array) -> Any:
    return form.equalities and form.equalities.matrix @ x - form.equalities.targets


def is_quadratic_program(form: Form) -> bool:
    """Whether the optimality conditions are linear but for complementarity, so that no step needs a search."""
    return all(block.atom.cone or (block.atom.is_quadratic and block.parent == OBJECTIVE) for block in form.blocks)


def _moved(values: list, changes: list, length: Array) -> list:
    return [None if value is None else value + length * change for value, change in zip(values, changes, strict=True)]


def _lengths(form: Form, now: Iterate, move: Move, share: Any) -> tuple[Array, Array]:
    """The longest primal and dual steps, up to 1, that go `share` of the way to the cones' boundaries."""
    xp = namespace(now.x)
    longest = lambda v, dv: share / functools.reduce(
        xp.maximum, (cone.shrinkage(a, b) for cone, a, b in cones(form, v, dv)), share + 0 * now.x[0]
    )
    primal, dual = longest(now.s, move.ds), longest(now.z, move.dz)
    is_linear = all(block.atom.cone is Orthant for block in form.blocks)
    return (primal, dual) if is_linear else (xp.minimum(primal, dual),) * 2


def step(form: Form, now: Iterate, point: Point, factor: Callable, of_objective: Array, least_mu: Array) -> Step:
    """`factor` makes the solver of a `System`."""
    xp, zero, degree = namespace(now.x), 0 * of_objective, degree_of(form, now.s)
    scalings = for_cones(form, lambda atom, s, z: atom.cone.scaling(s, z), now.s, now.z)
    residuals = for_cones(form, lambda atom, u, t, s: atom.slack(u, t) - s, point.arguments, now.t, now.s)
    system, off_equalities = System(form, point, now.z, scalings, of_objective), equality_residual(form, now.x)
    solver, closing = factor(system), for_cones(form, lambda atom, w, r: -atom.cone.weigh(w, r), scalings, residuals)

    def toward(targets: list) -> Move:
        found = system.solve(solver, _moved(closing, targets, 1), now.y, off_equalities)
        ds = for_cones(form, lambda atom, du, dt, r: atom.slack(du, dt) + r, found.du, found.dt, residuals)
        dz = for_cones(form, lambda atom, aim, w, ds, z: aim - atom.cone.weigh(w, ds) - z, targets, scalings, ds, now.z)
        return Move(found, ds, dz)

    gap, predictor = gap_of(form, now.s, now.z, zero), toward([0] * len(form.blocks))
    primal, dual = _lengths(form, now, predictor, 1)
    left = gap_of(form, _moved(now.s, predictor.ds, primal), _moved(now.z, predictor.dz, dual), zero)
    mu = xp.maximum(xp.clip(finite_or(left / gap), 0, 1) ** 3 * gap / degree, xp.minimum(least_mu, gap / degree))
    # The second-order term is that of a whole step, and misleads if the predictor falls far short of one.
    reached = xp.minimum(primal, dual)
    trusted = xp.minimum(10 * reached, 1) ** 2
    aim = lambda atom, w, s, ds, dz: atom.cone.centring(w, s, trusted * ds, dz, mu)
    move = toward(for_cones(form, aim, scalings, now.s, predictor.ds, predictor.dz))
    primal, dual = _lengths(form, now, move, _TO_BOUNDARY)

    owed = gap + sum((abs(z * r).sum() for _, z, r in cones(form, now.z, residuals)), zero)
    if is_quadratic_program(form):
        new, surprise, trials = _advanced(form, now, move, primal, dual), zero, np.int32(1)
        point = evaluate(form, new.x, new.t)
    else:
        new, point, primal, surprise, trials = _search(form, now, point, system, move, primal, owed)
    length = xp.minimum(primal, dual)
    owed = owed - gap + predictor.direction.decrement + (0 if now.y is None else abs(now.y) @ abs(off_equalities))
    doubt = gap_of(form, new.s, new.z, zero) + (1 - length) * owed + surprise
    return Step(new, point, predictor, length, doubt, surprise, trials)


def _advanced(form: Form, now: Iterate, move: Move, primal: Array, dual: Array) -> Iterate:
    inside = lambda atom, v: atom.cone.at_least(v, tiny(v))
    s, z = (for_cones(form, inside, _moved(*pair)) for pair in ((now.s, move.ds, primal), (now.z, move.dz, dual)))
    y = None if now.y is None else now.y + dual * move.direction.dy
    return Iterate(form.clip(now.x + primal * move.direction.dx), _moved(now.t, move.direction.dt, primal), s, z, y)


def _search(form: Form, now: Iterate, point: Point, system: System, move: Move, length: Array, gap: Array) -> tuple:
    """Shorten the step until the smooth atoms stay near their tangents, and on their side of any pole."""
    xp, found, zero = namespace(now.x), move.direction, 0 * gap

    def attempt(length: Array) -> tuple:
        new = _advanced(form, now, move, length, length)
        there = evaluate(form, new.x, new.t)
        bend, unforeseen, noise, strayed, is_valid = zero, zero, zero, zero, xp.isfinite(there.value)
        for at, (block, before, after) in enumerate(zip(form.blocks, point.expansions, there.expansions, strict=True)):
            du = there.arguments[at] - point.arguments[at]
            if before is not None and after is not None:
                weight, rise = system.weights[at], after.value - before.value - (before.slope * du).sum(axis=0)
                bend += weight @ rise
                unforeseen += abs(weight @ (rise - ((after.slope - before.slope) * du).sum(axis=0) / 2))
                sizes = abs(before.value) + abs(before.slope * point.arguments[at]).sum(axis=0)
                noise += 16 * epsilon(gap) * (abs(weight) @ sizes)
                is_valid &= before.sides is None or ~has_crossed(before.sides, after.sides)
            elif block.has_curves:
                # A slack is kept as large as the error of its row, which holds μ above the errors.
                error = abs(block.atom.slack(du - length * found.du[at], 0 * found.du[at][0]))
                error = error if block.atom.cone is Orthant else error.sum(axis=0, keepdims=True)
                strayed += (xp.maximum(new.z[at], now.z[at])[: len(error)] * error).sum()
                new.s[at] = block.atom.cone.at_least(new.s[at], error)
        falls = bend <= (1 - _SUFFICIENT) * length * found.decrement + noise
        is_valid &= falls & (strayed <= _TRUST * gap + noise) & xp.isfinite(unforeseen)
        return new, there, length, xp.maximum(unforeseen - noise, 0), is_valid

    def shorter(last: tuple) -> tuple:
        # The factor grows, so that a step which is too long by 1e100 is still put right.
        factor = xp.where(last[1] == 0, 1, 2 ** -xp.maximum(1, last[1] - 3).astype(gap.dtype))
        return attempt(last[0][2] * factor), last[1] + 1

    first = now, point, length, zero, xp.asarray(False)
    tried, trials = loop(lambda last: ~last[0][4] & (last[1] < _MOST_TRIALS), shorter, (first, xp.zeros((), np.int32)))
    return *select(tried[4], tried[:4], (now, point, zero, zero)), trials
