"""What an iterate's multipliers show: a lower bound, that the constraints contradict, or that nothing bounds x."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core.control import select, set_at, when
from ..core.linear import cholesky, inverse_cholesky, is_well_conditioned
from ..core.problem import Problem
from ..evidence.claims import ZERO_MARGIN
from ..evidence.gap import zero_value
from ..kernels.numerics import epsilon, finite_or, namespace, norm, positive_or, tiny
from ..kernels.projections import into_ball
from .cones import Inequality, Maximum
from .functions import Selection
from .iterate import KINK, LOWER, RESULTS, Model, Slot
from .stepping import Direction
from .system import System


class Measured(NamedTuple):
    """A point, with the true objective and constraints there."""

    x: Array
    value: Array
    noise: Array
    is_stationary: Array  # a true subgradient is zero
    violation: Array
    is_feasible: Array
    is_tight: Array  # feasible with room to spare


def measure(problem: Problem, model: Model, x: Array, length: Array) -> Measured:
    """A constraint holds if it does so to `rtol` of its terms. Where those vanish, its whole row sets the scale."""
    xp, limits, (matrix, targets) = namespace(x), model.limits, model.equalities(x)
    value, noise, slope = model.objective.measure(x)
    rtol = xp.clip(problem.rtol, ZERO_MARGIN * epsilon(x), 1e-3)
    terms = lambda rows, sides: (
        abs(rows) @ (abs(x) + rtol * xp.minimum(length, positive_or(abs(x).max(), np.inf))) + abs(finite_or(sides))
    )
    excesses = [(abs(matrix @ x - targets), terms(matrix, targets))]
    if limits.rows is not None:
        excesses.append((limits.rows.matrix @ x - limits.rows.limits, terms(*limits.rows[:2])))
    for function in limits.functions:
        results, rounding, _ = function.measure(x)
        excesses.append((results, finite_or(rounding) / epsilon(x)))
    excess, size = map(xp.concatenate, zip(*excesses, strict=True))
    return Measured(
        x,
        value[0],
        noise[0],
        (slope == 0).all(),
        excess.max(initial=0),
        (excess <= rtol * size).all(),
        (excess <= xp.maximum(rtol**1.5, ZERO_MARGIN * epsilon(x)) * size).all(),
    )


def snapped(problem: Problem, system: System, predictor: Direction, selections: list) -> tuple[Array, Array]:
    """The end of the predictor, with each unknown that is heading for its own kink or bound put exactly there.

    Also the unknowns for which that is beyond doubt.
    """
    xp, limits = system.xp, system.model.limits
    x, sure = system.now.x + predictor.move.x, xp.zeros(system.now.x.size, bool)
    for slot, cone, weights, move in zip(
        system.slots, system.cones, system.weights, predictor.move.blocks, strict=True
    ):
        on_kink = cone.is_on_kink(move) & (weights > 0)
        own: Selection | None = selections[slot.function][slot.kink] if slot.source == KINK else None
        if slot.is_bound:
            x = xp.where(on_kink, limits.lower if slot.source == LOWER else limits.upper, x)
            sure |= (
                on_kink & (move.slack[0] < -0.9 * cone.block.slack[0]) & (move.mixture[0] > -cone.block.mixture[0] / 2)
            )
        elif own is not None and slot.cone is not Maximum:
            if slot.function > 0:  # inside a constraint that does not bind, a kink holds nothing
                at = system.slots.index(Slot(RESULTS, Inequality, slot.function))
                on_kink &= system.cones[at].is_on_kink(predictor.move.blocks[at]).any()
            places = xp.where(on_kink & (own.factor != 0), own.unknown, x.size).ravel()
            x = set_at(xp.append(x, x[0]), places, (0 - own.offset / own.factor).ravel())[:-1]
    if problem.constrained and len(limits.functions) == 1 and not limits.sizes:
        x = into_ball(x, problem.x0, problem.radius)  # type: ignore[arg-type]
    return limits.clip(x), sure


def _excesses(system: System, keeps: Any) -> tuple[Array, Array]:
    """How far the Lagrangian lies below the function it stands for, by the groups that `keeps` picks; and its terms."""
    total = -system.now.prices @ system.view.misfit
    terms = abs(system.now.prices) @ abs(system.targets)
    for slot, weights, block, u in zip(
        system.slots, system.weights, system.now.blocks, system.view.pieces, strict=True
    ):
        if keeps(slot):
            total += weights @ slot.cone.excess(block, u)
            terms += weights @ (abs(block.level) if slot.source == KINK else abs(block.mixture[0] * u))
    return total, terms


def _held_by_bounds(system: System, slope: Array) -> Array:
    """How far a plane of this slope falls, along each unknown, before a bound stops it."""
    xp, limits, x = system.xp, system.model.limits, system.now.x
    below, above = (
        xp.full_like(x, np.inf) if limits.lower is None else x - limits.lower,
        np.inf if limits.upper is None else limits.upper - x,
    )
    return xp.where(slope == 0, 0, abs(slope) * xp.where(slope > 0, below, above))


class LowerBound(NamedTuple):
    height: Array
    radius: Array
    is_level: Array
    rounding: Array


def lower_bound(problem: Problem, system: System, length: Array, spare: Array, accuracy: Any) -> LowerBound:
    """The Lagrangian is convex and lies below the objective on the feasible set, so its tangent does too.

    Where a bound on x stops the tangent at a cost below `spare`, it takes up all of the slope.
    """
    xp, x, eps = system.xp, system.now.x, epsilon(system.now.x)
    excess, terms = _excesses(system, lambda slot: not slot.is_bound)
    kept = sum(
        (
            -pull * u
            for slot, pull, u in zip(system.slots, system.pulls, system.view.pieces, strict=True)
            if slot.is_bound
        ),
        0 * x,
    )
    sizes, stopped = system.sizes(), _held_by_bounds(system, system.objective_slope + system.limit_slope)
    is_stopped = (stopped <= 2 * kept + spare / x.size) | ~system.free
    slope = xp.where(is_stopped, 0, system.residual)
    # Newton's decrement measures the slope in a way that no scaling of x changes.
    decrement = abs(slope @ system.solve(slope, 0 * system.view.misfit, accuracy)[0])
    is_level = decrement <= spare
    is_global = is_level & (abs(slope) <= ZERO_MARGIN * eps * sizes).all() & (problem.radius is None)
    radius = 2 * norm(x - problem.x0) + xp.maximum(length.max(), norm(x)) if problem.radius is None else problem.radius
    over_ball = slope @ (x - problem.x0) + radius * norm(abs(slope) + eps * sizes * ~is_stopped)
    fall = (
        excess
        + xp.where(is_stopped, stopped, kept).sum()
        + xp.where(is_global, abs(slope) @ abs(x) + decrement, over_ball)
    )
    rounding = eps * (terms + system.limit_terms())
    has_weights = xp.stack([xp.asarray(True), *((w >= -eps * abs(w).max()).all() for w in system.view.weights)]).all()
    height = xp.where(has_weights, system.view.locals[0].results[0] - fall - rounding, -np.inf)
    return LowerBound(height, xp.where(is_global, np.inf, radius), is_level | (problem.radius is not None), rounding)


def contradicts(system: System, length: Array) -> Array:
    """Farkas: a mixture of the constraints is positive at x, and falls too slowly to reach zero within x/√eps."""
    xp, x, eps = system.xp, system.now.x, epsilon(system.now.x)
    excess, terms = _excesses(system, lambda slot: slot.is_limit and not slot.is_bound)
    if system.model.softness:
        excess -= system.model.softness[1] @ system.now.prices**2
        excess -= sum(
            pull @ stretch for pull, stretch in zip(system.pulls, system.stretches, strict=True) if stretch is not None
        )
    far = abs(system.limit_slope) * (abs(x) + length) / eps**0.5
    height = -excess - xp.minimum(_held_by_bounds(system, system.limit_slope), far).sum()
    # Under multipliers near underflow, a slope of zero means nothing.
    is_clear = lambda _: height > ZERO_MARGIN * eps * (terms + system.sizes() @ abs(x))
    return when(height > tiny(x) / eps**2, is_clear, xp.asarray(False))


def recedes(problem: Problem, system: System, predictor: Direction, length: Array) -> Array:
    """Whether a step that dwarfs the problem's lengths meets no constraint, and a thousand of them still descend."""
    xp, step, x, eps = system.xp, predictor.move.x, system.now.x, epsilon(system.now.x)

    def test(_: Array) -> Array:
        limits, far = system.model.limits, x + 1024 * step
        slack = eps**0.5 * abs(step).max()
        is_open = [
            (change * (w > 0) <= slack).all()
            for slot, change, w in zip(system.slots, predictor.changes, system.weights, strict=True)
            if slot.is_bound
        ]
        if limits.rows is not None:
            is_open.append(
                ((limits.rows.matrix @ step <= slack * norm(limits.rows.matrix)) | (limits.rows.limits == np.inf)).all()
            )
        near, there = (
            measure(problem, system.model, limits.clip(point), size)
            for point, size in ((x + step, length), (far, abs(far).max()))
        )
        fall = system.view.locals[0].true[0] - near.value
        return xp.stack(
            [
                *is_open,
                near.is_feasible,
                there.is_feasible,
                fall > ZERO_MARGIN * near.noise,
                near.value - there.value > 256 * fall,
            ]
        ).all()

    return when((abs(step / length).max() > eps**-0.75) & (system.objective_slope @ step < 0), test, xp.asarray(False))


def curvature_of(system: System, length: Array, asks_definite: bool) -> tuple[Array, Array]:
    """Whether the Hessian is definite, and whether it clearly curves downward."""
    xp, hessian = system.xp, system.hessian
    if hessian is None:
        return xp.asarray(False), xp.asarray(False)
    scale = system.free / xp.sqrt(positive_or(abs(xp.diag(hessian))))
    scaled = scale[:, None] * hessian * scale + xp.diag((~system.free).astype(scale.dtype))
    is_definite = is_well_conditioned(inverse_cholesky(scaled)) if asks_definite else xp.asarray(False)

    def is_indefinite(_: Array) -> Array:
        # Where a function is all but linear, its Hessian is rounding of either sign, and hardly turns the slope.
        slopes, eps = sum(abs(local.gradient) for local in system.view.locals), epsilon(scale)
        slight = eps**0.5 * slopes / (abs(system.now.x) + length) * (not system.model.is_exact)
        return ~xp.isfinite(cholesky(scaled + xp.diag(eps**0.25 + slight * scale * scale))).all()

    return is_definite, when(~is_definite, is_indefinite, xp.asarray(False))


class Found(NamedTuple):
    """A point that may be returned, and the evidence for it."""

    point: Measured
    gap: Array
    radius: Array
    is_level: Array
    zero: Array
    distance: Array

    @staticmethod
    def nothing(x: Array, value: Array) -> "Found":
        xp = namespace(x)
        zero, no = xp.zeros((), x.dtype), xp.asarray(False)
        return Found(Measured(x, value, zero, no, zero, no, no), zero + np.inf, zero + np.inf, no, zero, zero + np.inf)

    @property
    def proven_gap(self) -> Array:
        return namespace(self.gap).where(self.is_level & self.point.is_feasible, self.gap, np.inf)


def examine(
    problem: Problem, system: System, candidate: Array, bound: LowerBound, length: Array, is_convex: Array
) -> Found:
    """The evidence for `candidate`, or for the iterate itself if the candidate is worse."""
    xp, model = system.xp, system.model
    at = lambda x: measure(problem, model, x, length * xp.minimum(1, positive_or(abs(x / length).max())))
    point, value = at(candidate), system.view.locals[0].true[0]
    serves = point.is_feasible & (
        point.value - bound.height
        <= xp.maximum(2 * abs(value - bound.height), problem.tolerance(abs(point.value))) + 2 * point.noise
    )
    point = when(~serves, lambda _: at(system.now.x), point)
    gap = xp.where(is_convex, abs(point.value - bound.height) + 2 * point.noise, np.inf)
    zero = zero_value(point.noise + bound.rounding, abs(system.objective_slope) + abs(system.bound_slope) + tiny(gap))
    found = Found(point, xp.where(gap >= 0, gap, np.inf), bound.radius, bound.is_level, zero, gap + np.inf)
    radius = np.inf if problem.radius is None else problem.radius
    return select(
        point.is_stationary & is_convex & (point.value == 0),
        found._replace(gap=2 * point.noise, radius=radius + 0 * zero, is_level=point.is_stationary),
        found,
    )
