"""Mehrotra's predictor-corrector step (Nocedal and Wright, Algorithm 16.4), with Nesterov and Todd's scaling.

It departs from the book in three ways. The residuals fall with μ, and not at once. The second-order term is weighed
by the predictor's length. Smooth atoms that are not quadratic get a search.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core.control import select, when
from ..kernels.numerics import epsilon, finite_or, namespace, positive_or
from ..lowering.form import Form, Point, evaluate
from .iterate import Iterate, Move, advanced, cones, degree_of, equality_residual, for_cones, gap_of, leaps, moved
from .search import Lessons, adapted, search, with_whole_decrement
from .system import System

TO_BOUNDARY = 0.99
# A step this short is the sign of a poor start, a contradiction or a ray.
SHORT = 0.1
# Residuals fall only as fast as μ, or a problem with no interior would drive the iterate to infinity. But a step
# that mostly centres leaves no more than this share of them.
_MOST_LEFT = 0.3
# A leap's s and z are enlarged by these factors. Too large a start costs a step for each two digits, and too small a
# one makes every step short. The first step foresees the slacks better than the multipliers.
_ROOM = 10, 100


class Step(NamedTuple):
    iterate: Iterate
    point: Point
    predictor: Move
    corrector: Move
    solver: Any
    length: Array  # the shorter of the primal and the dual one
    doubt: Array  # an estimate of the gap that is left
    lessons: Lessons
    trials: Array
    withheld: Array  # the share of the decrement that is owed to caution


def _lengths(form: Form, now: Iterate, point: Point, scalings: list, move: Move, share: Any) -> tuple[Array, Array]:
    """The longest primal and dual steps, up to 1, that go `share` of the way to the cones' boundaries."""
    xp, curves = namespace(now.x), zip(form.atoms, point.expansions, move.direction.du, strict=True)
    pairs = [cone.shrinkages(*parts) for cone, *parts in cones(form, scalings, now.s, now.z, move.ds, move.dz)]
    longest = lambda limits: share / functools.reduce(xp.maximum, limits, share + 0 * now.x[0])
    of_curves = [limit for atom, at, du in curves if at for limit in atom.shrinkages(at, du)]
    primal, dual = longest([pair[0] for pair in pairs] + of_curves), longest([pair[1] for pair in pairs])
    # One length for both keeps a quadratic's residual falling, and keeps curved cones centred.
    is_shared = form.has_curved_cones or (None in form.cones and form.is_quadratic_program)
    return (xp.minimum(primal, dual),) * 2 if is_shared else (primal, dual)


def _residuals(form: Form, now: Iterate, point: Point) -> tuple[list, Any]:
    """Of the cones, and of the equalities."""
    of_cones = for_cones(form, lambda atom, u, t, s: atom.slack(u, t) - s, point.arguments, now.t, now.s)
    if form.equalities is None:
        return of_cones, None
    # To close what is only rounding, a slack that must be zero would have to turn negative.
    off = equality_residual(form, now.x)
    is_rounding = abs(off) <= 8 * epsilon(off) * (form.equalities.sizes.dot(abs(now.x)) + abs(form.equalities.targets))
    return of_cones, namespace(off).where(is_rounding, 0, off)


def _leap(form: Form, now: Iterate, move: Move) -> Iterate:
    """Mehrotra's start (section 14.2): the whole predictor, moved back into the cones along the old s and z."""
    xp, zero, found = namespace(now.x), 0 * now.x[0], move.direction

    def inside(v: list, dv: list) -> list:
        worst = functools.reduce(xp.maximum, [-(b / a).min() for _, a, b in cones(form, v, dv)], zero + 1)
        return moved(moved(v, dv, 1), v, 1.5 * (worst - 1) + epsilon(zero) ** 0.5)

    s, z = inside(now.s, move.ds), inside(now.z, move.dz)
    shares = [gap_of(form, s, z, zero) / gap_of(form, *pair, zero) / 2 for pair in ((now.s, z), (s, now.z))]
    s, z = moved(s, now.s, shares[0]), moved(z, now.z, shares[1])
    s, z = (moved(v, v, room - 1) for v, room in zip((s, z), _ROOM, strict=True))
    return Iterate(now.x + found.dx, moved(now.t, found.dt, 1), s, z, None if now.y is None else now.y + found.dy)


def step(
    form: Form, now: Iterate, point: Point, factor: Callable, weight: Array, lessons: Lessons, is_first: Any
) -> Step:
    """`factor` makes the solver of a `System`."""
    xp, zero, degree, is_quadratic = namespace(now.x), 0 * weight, degree_of(form, now.s), form.is_quadratic_program
    gap, (residuals, off) = gap_of(form, now.s, now.z, zero), _residuals(form, now, point)
    scalings = for_cones(form, lambda atom, s, z: atom.cone.scaling(s, z), now.s, now.z)
    system = System(form, point, now.z, scalings, weight, lessons.caution)
    solver, closing = factor(system), for_cones(form, lambda atom, w, r: -atom.cone.weigh(w, r), scalings, residuals)

    def toward(targets: list, left: Any = None) -> Move:
        share = 1 if left is None else 1 - left
        found = system.solve(solver, moved(targets, closing, share), now.y, None if off is None else share * off, left)
        ds = for_cones(form, lambda atom, du, dt, r: atom.slack(du, dt) + share * r, found.du, found.dt, residuals)
        dz = for_cones(form, lambda atom, aim, w, ds, z: aim - atom.cone.weigh(w, ds) - z, targets, scalings, ds, now.z)
        return Move(found, ds, dz)

    predictor = toward(for_cones(form, lambda _: 0))
    primal, dual = (lessons.kept * length for length in _lengths(form, now, point, scalings, predictor, 1))
    foreseen = gap_of(form, moved(now.s, predictor.ds, primal), moved(now.z, predictor.dz, dual), zero)
    left = xp.minimum(positive_or(finite_or(foreseen / gap), 0), 1)
    mu = xp.maximum(left**3 * gap, lessons.least_gap(gap)) / degree

    # The second-order term is that of a whole step, and misleads if the predictor falls far short of one.
    reached = xp.minimum(primal / SHORT, 1) * xp.minimum(dual / SHORT, 1)
    is_modelled = (lessons.kept == 1) & (lessons.surprise <= gap / 100)
    trusted = lambda cone: reached if is_quadratic or cone.is_curved else select(is_modelled, reached, primal * dual)
    aim = lambda atom, w, s, ds, dz: atom.cone.centring(w, s, trusted(atom.cone) * ds, dz, mu)
    sigma = xp.minimum(finite_or(mu * degree / gap), _MOST_LEFT)
    corrector = toward(for_cones(form, aim, scalings, now.s, predictor.ds, predictor.dz), sigma)
    primal, dual = _lengths(form, now, point, scalings, corrector, TO_BOUNDARY)

    if is_quadratic:
        new, trials = advanced(form, now, corrector, primal, dual), xp.ones((), np.int32)[()]
        if leaps(form):
            new = when(is_first, lambda _: _leap(form, now, predictor), new)
            primal = dual = select(is_first, zero + 1, xp.minimum(primal, dual))
        point = evaluate(form, new.x, new.t)
    else:
        corrector = with_whole_decrement(system, corrector, scalings)
        trial, trials = search(system, now, corrector, residuals, 1 - sigma, primal, dual)
        (new, lessons), point, primal = adapted(system, trial, corrector, primal, mu), trial.point, trial.length

    length, gap = xp.minimum(primal, dual), gap_of(form, new.s, new.z, zero)
    owed = sum((abs(z * r).sum() for _, z, r in cones(form, now.z, residuals)), predictor.direction.decrement)
    owed = (1 - length * (1 - sigma)) * (owed if off is None else owed + abs(now.y) @ abs(off)) + lessons.surprise
    # A short step with much still owed shows that the multipliers started too small.
    lift = xp.minimum(3 * gap, owed / 10) / degree
    lifted = lambda z: for_cones(form, lambda atom, s, z: z + lift * atom.cone.inverse(s), new.s, z)
    new = new._replace(z=when(length < SHORT, lifted, new.z))
    new, point, length = select(xp.isfinite(gap + owed + point.value), (new, point, length), (now, system.point, zero))
    return Step(
        new,
        point,
        predictor,
        corrector,
        solver,
        length,
        gap + owed,
        lessons,
        trials,
        zero + system.withheld(corrector.direction),
    )
