"""The length of a step where smooth atoms may leave their quadratic model."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..atoms.cones import Orthant
from ..core.control import loop, select
from ..kernels.numerics import epsilon, namespace, norm
from ..lowering.form import Point, evaluate
from ..reading.poles import has_crossed
from .iterate import Iterate, Move, advanced, degree_of, for_cones, gap_of
from .system import System

# A step must gain this share of what its slope foretells, as in Armijo's rule.
SUFFICIENT = 0.25
# A row's curvature may take up this share of the slack that the step leaves it, and of the residual that it closes.
_SHARE = 0.5
_MOST_TRIALS = 40


class Lessons(NamedTuple):
    """What the last search showed about the model of the smooth atoms."""

    surprise: Array  # by how much the Lagrangian left it
    kept: Array  # the share of the primal step that the search left
    caution: Array  # how far a spline's curvature leans toward its chord's

    def least_gap(self, gap: Array) -> Array:
        """To aim at. Under what the model misses, the iterate would reach the boundary before the minimizer."""
        return namespace(self.surprise, gap).minimum(self.surprise / 10, 10 * gap)


class Trial(NamedTuple):
    iterate: Iterate
    point: Point
    length: Array
    surprise: Array  # by how much the Lagrangian left its quadratic model
    is_valid: Array


def with_whole_decrement(system: System, move: Move, scalings: list) -> Move:
    """The epigraph variables may move where x does not."""
    found, total = move.direction, 0 * move.direction.decrement
    for at, block in enumerate(system.form.blocks):
        if block.atom.cone:
            ds = block.atom.slack(found.du[at], found.dt[at])
            total += (ds * block.atom.cone.weigh(scalings[at], ds)).sum()
        elif system.series[at]:
            total += (system.models[at].curvature * found.du[at] ** 2).sum()
    return move._replace(direction=found._replace(decrement=namespace(total).maximum(found.decrement, total)))


def _attempt(system: System, now: Iterate, move: Move, residuals: list, length: Array, dual: Array) -> Trial:
    """What a row's tangent missed comes out of its slack, or lifts its epigraph variable. So no residual grows."""
    form, point, found, xp, zero = system.form, system.point, move.direction, namespace(length), 0 * length
    new = advanced(form, now, move, length, dual)
    missed = lambda at, u: u - point.arguments[at] - length * found.du[at]

    def epigraph(at: int, u: Array) -> Array:
        block = form.blocks[at]
        if block.has_curves:
            loss = -block.atom.slack(missed(at, u), 0 * new.t[at])
            lift = (loss - _SHARE * new.s[at]).max(axis=0) if block.atom.cone is Orthant else norm(loss, axis=0)
            lift = xp.maximum(lift, 0)
            new.t[at] = new.t[at] + lift
            new.s[at] = new.s[at] + block.atom.slack(missed(at, u), lift)
        return new.t[at]

    there = evaluate(form, new.x, epigraph)
    bend, surprise, noise, is_valid = zero, zero, zero, xp.isfinite(there.value)
    for at, (block, before, after) in enumerate(zip(form.blocks, point.expansions, there.expansions, strict=True)):
        u, du, weight = there.arguments[at], there.arguments[at] - point.arguments[at], system.weights[at]
        if before is not None and after is not None:
            rise = after.value - before.value - (before.slope * du).sum(axis=0)
            bend += weight @ rise
            surprise += abs(weight @ (rise - ((after.slope - before.slope) * du).sum(axis=0) / 2))
            errors = 16 * epsilon(u) * (abs(before.value) + abs(before.slope * u).sum(axis=0))
            noise += abs(weight) @ errors
            is_valid &= before.sides is None or ~has_crossed(before.sides, after.sides)
        elif block.has_curves and block.is_constraint:
            error, room = missed(at, u), _SHARE * new.s[at]
            trust = gap_of(form, now.s, now.z, zero) / xp.maximum(now.z[at], new.z[at])
            is_valid &= (
                error <= trust + room + _SHARE * length * abs(residuals[at]) + _rounding(system, at, new.x)
            ).all()
            new.s[at] = xp.maximum(new.s[at] - xp.clip(error, 0, room), (error - room) / 2)
        elif block.has_curves:
            y = block.atom.adjoint(now.z[at])[0]
            lift = new.t[at] - now.t[at] - length * found.dt[at]
            bend += xp.maximum(weight @ lift - (y * missed(at, u)).sum(), 0)
    is_valid &= (bend <= (1 - SUFFICIENT) * length * found.decrement + noise) & xp.isfinite(surprise)
    return Trial(new, there, length, xp.maximum(surprise - noise, 0), is_valid)


def _rounding(system: System, at: int, x: Array) -> Array:
    """Of a constraint's rows, roughly."""
    block = system.form.blocks[at]
    own = abs(block.offset) + abs(system.point.arguments[at])
    return 16 * epsilon(x) * (own if block.sizes is None else own + block.sizes.dot(abs(x)))


def search(
    system: System, now: Iterate, move: Move, residuals: list, share: Array, primal: Array, dual: Array
) -> tuple[Trial, Array]:
    """Shorten the primal step until it is valid. Also the number of trials."""
    xp, residuals = namespace(primal), [None if whole is None else share * whole for whole in residuals]

    def shorter(last: tuple[Trial, Any]) -> tuple[Trial, Any]:
        # The factor grows, so that a step which is too long by 1e100 is still put right.
        factor = xp.where(last[1] == 0, 1, 2 ** -xp.maximum(1, last[1] - 3).astype(primal.dtype))
        return _attempt(system, now, move, residuals, last[0].length * factor, dual), last[1] + 1

    first = Trial(now, system.point, primal, 0 * primal, xp.asarray(False))
    is_open = lambda last: ~last[0].is_valid & (last[1] < _MOST_TRIALS)
    found, trials = loop(is_open, shorter, (first, xp.zeros((), np.int32)))
    return select(found.is_valid, found, first._replace(length=0 * primal)), trials


def adapted(system: System, trial: Trial, move: Move, primal: Array, mu: Array) -> tuple[Iterate, Lessons]:
    """What the next step starts from, after a search from the length `primal`."""
    form, xp, new, kept = system.form, namespace(mu), trial.iterate, trial.length / primal
    caution = select(kept < 1, xp.minimum(2 * system.caution / kept, 1), system.caution / 4)
    lessons = Lessons(trial.surprise + (1 - kept) * trial.length * move.direction.decrement, kept, caution)
    mu = xp.maximum(mu, lessons.least_gap(gap_of(form, new.s, new.z, 0 * mu)) / degree_of(form, new.s))
    z = for_cones(form, lambda atom, s, z: atom.cone.recentred(s, z, mu), new.s, new.z)
    return new._replace(z=z), lessons
