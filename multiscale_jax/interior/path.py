"""Following the central path to a proven answer."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core.control import first_of, select, when
from ..core.counting import tally
from ..core.problem import Problem, Report, opening_report, report
from ..evidence.claims import ZERO_MARGIN, has_escaped, has_faded
from ..evidence.surround import ROOM
from ..kernels.numerics import epsilon, finite_or, namespace, norm, positive_or, tiny
from ..reading.shape import QUADRATIC
from .cones import Block, Norm
from .distance import distance_by_curvature, keeps_curvature, slides_on
from .functions import has_fixed_expansion, needs_rows
from .iterate import RESULTS, ROWS, Iterate, Model, View
from .line_search import advance
from .proof import Found, contradicts, curvature_of, examine, lower_bound, measure, recedes, snapped
from .starting import start
from .stepping import Direction, complementarity, degree, direction, longest_step, moved
from .system import MatrixFree, System, needed_equalities

MOST_DENSE = 2500
_MOST_ENTRIES = 2**28  # of the kinks' Jacobians
# A predictor that gets less than this share of its way is blocked.
_BLOCKED = 0.3
_PATIENCE = 12
_RECORD = 0.9
# Steps to wait at the end of the path for a better proof, before making do.
_LAST_TRIES = 3


class State(NamedTuple):
    now: Iterate
    view: View
    fixed: list  # the expansions that do not change
    selections: list
    needed: Array  # equalities
    is_convex: Array  # whether the multipliers prove a bound
    length: Array
    first_gap: Array
    first_slacks: list[Array]  # of the convex constraints
    bending: Array
    damping: Array
    last_step: Array
    last_candidate: Array
    last_gap: Array
    records: Array
    idle: Array
    waited: Array
    best: Found
    proof: Iterate  # the iterate behind `best`
    bound_prices: Array


def is_dense(model: Model, size: int) -> bool:
    rows = sum(math.prod(kink.shape) for kink in model.objective.structure.kinks if needs_rows(kink))
    return (
        (size <= MOST_DENSE and rows * size <= _MOST_ENTRIES)
        or not model.limits.are_bounds
        or not hasattr(model.objective, "fn")
    )


def _patience(model: Model) -> int:
    """Steps without a record. Over long curved stretches, and after steps outside a constraint, records are rare."""
    is_curved = not model.is_exact and (model.limits.functions or not model.objective.structure.kinks)
    return 4 * _PATIENCE if is_curved else _PATIENCE


def system_at(model: Model, state: State, now: Iterate, view: View, damping: Any) -> System:
    return (System if is_dense(model, now.x.size) else MatrixFree)(
        model, now, view, state.fixed, state.selections, state.needed, damping
    )


def begin(problem: Problem, model: Model) -> tuple[State, Report]:
    xp, (now, view, length, rounds) = namespace(problem.x0), start(problem, model)
    fixed: list = []
    selections: list = []
    is_convex = xp.asarray(True)
    for at, function in enumerate(model.functions):
        where = model.where(at, now)
        is_fixed = has_fixed_expansion(function, at == 0) and is_dense(model, now.x.size)
        expand = lambda at=at, function=function, where=where: function.expand(
            where, [0 * slope for slope in where.slopes], with_results=at > 0
        )
        fixed.append(expand().thinned() if is_fixed else None)
        proves, found = function.read(where) if function.structure.kinks else (True, [])
        selections, is_convex = [*selections, found], is_convex & proves
    value, zero, count = view.locals[0].true[0], 0 * length[0], xp.zeros((), np.int32)
    gap = complementarity(now, view.weights)
    records = xp.full(3, np.inf, length.dtype)
    slacks = [block.slack[0] for block in model.of_source(RESULTS, now.blocks)]
    known = fixed, selections, needed_equalities(model, now.x, problem.rtol), is_convex, length, gap, slacks
    # With equalities alone there is no barrier, and an objective that is linear at the start has no Newton step.
    is_bare = not model.slots and not model.is_exact
    damping = epsilon(gap) ** 0.5 * finite_or(norm(view.locals[0].gradient) / norm(length)) if is_bare else zero
    progress = zero, damping, zero + np.inf, now.x, zero, records, count, count
    state = State(now, view, *known, *progress, Found.nothing(now.x, value), now, 0 * now.x)
    queries = tally(rounds + now.x.size * sum(found is not None for found in fixed))
    linear = [u for slot, u in zip(model.slots, view.pieces, strict=True) if slot.function < 0]
    is_real = xp.isfinite(xp.concatenate([view.misfit, *linear, *(local.true for local in view.locals)])).all()
    # Traced bounds cannot be refused at once.
    crossed = (
        False
        if model.limits.lower is None or model.limits.upper is None
        else (model.limits.lower > model.limits.upper).any()
    )
    opening = opening_report(xp.where(is_real, now.x, model.limits.clip(problem.x0)), value, is_real | crossed, queries)
    return state, opening._replace(evidence=opening.evidence._replace(infeasible=xp.asarray(crossed)))


class _Outlook(NamedTuple):
    """What the predictor foretells."""

    predictor: Direction
    reach: Array
    gap: Array  # the sum of the products of slacks and multipliers
    mean: Array  # of those products
    candidate: Array
    stride: Array
    distance: Array  # from the candidate to the minimizer; inf while the predictor cannot be trusted to say

    @property
    def accuracy(self) -> Array:
        """Of conjugate gradients, in the barrier's own norm."""
        return self.mean**0.5 / 100


def _predict(problem: Problem, system: System, state: State) -> _Outlook:
    xp, now = system.xp, state.now
    gap = complementarity(now, system.weights)
    mean = gap / degree(system.model, now, system.weights)
    predictor = direction(system, 0.0, None, mean**0.5 / 100)
    reach, (candidate, sure) = longest_step(system, predictor), snapped(problem, system, predictor, state.selections)
    stride = norm(~sure * (abs(predictor.move.x) + abs(candidate - now.x - predictor.move.x)))
    # The predictor's end converges faster than the iterates do, so its own change may be the better measure.
    stride = xp.where(gap < state.last_gap / 4, xp.minimum(stride, norm(candidate - state.last_candidate)), stride)
    # Steps that shrink slowly, as on a flat bottom, add up to more than the next one.
    distance = ROOM * stride / (1 - xp.minimum(stride / positive_or(state.last_step), _RECORD))
    # Near a vertex that is not the answer the step is short too, but it sends a multiplier far below zero.
    is_trusted = (reach >= 0.5) & (state.damping == 0)
    # A value of zero gives no scale. The first gap does, but a far start inflates it.
    vanished = xp.maximum(problem.rtol**2, ZERO_MARGIN * epsilon(gap) ** 2) * state.first_gap
    is_trusted &= gap <= xp.maximum(problem.rtol * abs(state.view.locals[0].true[0]), vanished)
    return _Outlook(predictor, reach, gap, mean, candidate, stride, xp.where(is_trusted, distance, np.inf))


def _track(system: System, state: State, gap: Array, tolerance: Array) -> State:
    """Count the steps since the gap, the constraints' residuals or the value last set a record."""
    xp, value, errors = system.xp, state.view.locals[0].true[0], norm(system.view.misfit)
    for slot, u, block, weights in zip(system.slots, state.view.pieces, state.now.blocks, system.weights, strict=True):
        if slot.source in (RESULTS, ROWS):
            errors += norm((u + block.slack[0]) * weights)
    lower = value < state.records[2] - tolerance - ZERO_MARGIN * epsilon(gap) * abs(value)
    fell = xp.stack([gap < _RECORD * state.records[0], errors < _RECORD * state.records[1], lower])
    idle = xp.where(fell.any() & (state.idle < _patience(system.model)), 0, state.idle + 1).astype(np.int32)
    return state._replace(records=xp.where(fell, xp.stack([gap, errors, value]), state.records), idle=idle)


def _is_located(problem: Problem, distance: Array, x: Array) -> Array:
    return distance <= problem.tolerance(norm(x), tiny(x) ** 0.5)


def _is_within(problem: Problem, found: Found) -> Array:
    return found.proven_gap <= problem.tolerance(abs(found.point.value), found.zero)


def _look(
    problem: Problem, system: System, state: State, outlook: _Outlook, by_distance: bool
) -> tuple[State, Array, Array]:
    """Keep the candidate if it is the best so far. Also whether the Hessian is definite, and whether indefinite."""
    xp, best, x = system.xp, state.best, state.now.x
    unseen = system.unseen_distance(problem.normal(x.shape)) if by_distance else np.inf
    is_definite, bends_down = curvature_of(system, state.length, by_distance)
    if by_distance and system.model.limits.functions:
        is_kept = keeps_curvature(system, outlook.predictor)
        unseen, is_definite = xp.where(is_kept, unseen, np.inf), is_definite & is_kept
    spare = xp.maximum(problem.tolerance(abs(state.view.locals[0].true[0]), best.zero) / 8, outlook.mean)
    bound, is_convex = (
        lower_bound(problem, system, state.length, spare, outlook.accuracy),
        state.is_convex & ~bends_down,
    )
    found = examine(problem, system, outlook.candidate, bound, state.length, is_convex)
    distance = outlook.distance + unseen + norm(outlook.candidate - found.point.x)
    if by_distance and system.hessian is not None:
        otherwise = lambda _: ROOM / 2 * distance_by_curvature(system, outlook.gap) + norm(x - found.point.x)
        distance = when(is_definite & ~xp.isfinite(unseen), otherwise, distance)
    if by_distance and any(function.structure.degree > QUADRATIC for function in system.model.functions):
        step, tolerance = outlook.predictor.move.x, problem.tolerance(norm(x))
        probed = lambda _: xp.where(slides_on(system, step, tolerance), np.inf, distance)
        distance = when(_is_located(problem, distance, found.point.x), probed, distance)
    found = found._replace(distance=xp.where(found.point.is_feasible & is_convex, distance, np.inf))
    is_no_worse = (found.point.is_feasible | ~best.point.is_feasible) & ~(found.gap > 2 * best.gap)
    holds_as_well = found.point.is_tight | (found.point.violation <= best.point.violation)
    is_better = (
        _is_located(problem, found.distance, found.point.x)
        | (_is_within(problem, found) & (holds_as_well | ~_is_within(problem, best)))
        | (is_no_worse & ~_is_within(problem, best))
    )
    kept = state._replace(best=found, proof=state.now, bound_prices=system.bound_prices)
    return select(is_better & xp.isfinite(found.point.value), kept, state), is_definite, bends_down


def _least_gap(system: System) -> Array:
    """Below it the slacks of constraints and norms are rounding, and the Newton matrix is too stiff to factor."""
    terms = system.limit_terms()
    for slot, weights, block in zip(system.slots, system.weights, system.now.blocks, strict=True):
        if slot.cone is Norm:
            terms = terms + ZERO_MARGIN * weights @ block.level
    return epsilon(terms) * terms


def _correct(
    system: System, state: State, outlook: _Outlook, holds: Array, budget: Array
) -> tuple[State, Array, Array]:
    """The next iterate, its trials and its products with the Hessian. It only recentres while the gap `holds`."""
    xp, now, (predictor, reach, gap, mean, *_) = system.xp, state.now, outlook
    kept = xp.clip(complementarity(moved(now, predictor.move, reach), system.weights) / positive_or(gap), 0, 1) ** 3
    # The gap falls no faster than the functions' bending dies down.
    floor = xp.maximum(state.bending / 10, _least_gap(system))
    target = mean * xp.where(holds, 1, xp.clip(floor / positive_or(gap), kept, 1))
    if system.model.limits.functions:
        # A predictor that hardly moves shows a gap far below the true one, from which curved constraints never recover.
        target = xp.where(reach < _BLOCKED / 3, mean * xp.minimum(_BLOCKED / 3 / reach, 10), target)
    # After a short predictor its second-order term would be far too large.
    is_short = reach < (_BLOCKED / 3 if system.model.is_exact else _BLOCKED)
    trust = xp.where(holds, 0, xp.where(is_short, reach, 1)).astype(gap.dtype)
    guess = [Block(*(trust * part for part in block)) for block in predictor.move.blocks]
    # Where the predictor is blocked, the step mostly recentres, and asks no more of the residuals than of the gap.
    share = xp.where(holds | (reach > _BLOCKED), 1, xp.maximum(1 - kept, reach))
    corrector = direction(system, target, guess, outlook.accuracy, share)
    found = advance(system, corrector, gap, reach, budget - 1, state.first_slacks)
    # A step that had to be cut short met curvature that the Hessian does not show. The next ones allow for it.
    # If it stopped short of the bend, a share of its gain stands in for the error.
    taken = found.length * corrector.move.x
    secant = finite_or(xp.maximum(found.error, -system.residual @ taken / 10) / positive_or(norm(taken)) ** 2)
    ahead = predictor.move.x
    bend = 0 * gap if system.hessian is None else ahead @ system.hessian @ ahead
    still_matters = state.damping * (ahead @ ahead) > xp.maximum(gap, bend) / 100
    damping = first_of(
        ((found.trials > 3) & (secant > 0), secant), (still_matters, state.damping / 10), otherwise=0 * gap
    )
    idle = xp.where(found.accepted | (budget <= found.trials + 1), state.idle, _patience(system.model))
    state = state._replace(
        now=found.now, view=found.view, bending=xp.maximum(found.error, 0), damping=damping, idle=idle
    )
    return state, found.trials, xp.asarray(corrector.products, np.int32)


def step(problem: Problem, model: Model, state: State, budget: Array, by_distance: bool) -> tuple[State, Report]:
    """With `by_distance` the tolerance is on x, unless the minimizer need not be unique."""
    xp, value, eps = namespace(problem.x0), state.view.locals[0].true[0], epsilon(problem.x0)
    system, no = system_at(model, state, state.now, state.view, state.damping), xp.asarray(False)
    outlook, tolerance = _predict(problem, system, state), problem.tolerance(abs(value), state.best.zero)
    gap, state = outlook.gap, _track(system, state, outlook.gap, tolerance)
    is_lost = (state.idle >= _patience(model)) | ~xp.isfinite(outlook.reach * norm(outlook.predictor.move.x))
    is_last = is_lost | (budget < 3)
    is_near = (gap <= xp.maximum(tolerance / 2, eps * state.first_gap)) | is_last
    is_near |= _is_located(problem, outlook.distance, outlook.candidate) & by_distance
    look = lambda _: _look(problem, system, state, outlook, by_distance)
    state, is_definite, bends_down = when(is_near, look, (state, no, no))

    # The path is followed past the tolerance, until it shows clearly which kinks and bounds hold.
    best = state.best
    aim = xp.maximum(tolerance * xp.minimum(xp.sqrt(problem.rtol) + eps**0.25, 0.1), best.point.noise)
    is_sharp, is_proven = (gap <= aim) | (best.point.is_stationary & (best.point.value == 0)), _is_within(problem, best)
    waited = state.waited + is_sharp.astype(np.int32)
    makes_do = (waited > _LAST_TRIES) | is_last
    has_distance = _is_located(problem, best.distance, best.point.x) & (best.point.is_tight | makes_do)
    has_gap = is_proven & (makes_do & ~is_definite if by_distance else makes_do | (is_sharp & best.point.is_tight))
    infeasible = no if model.limits.are_bounds else contradicts(system, state.length) & state.is_convex
    unbounded = recedes(problem, system, outlook.predictor, state.length) | has_escaped(problem, state.now.x, value)
    unbounded = (unbounded | has_faded(value, abs(system.objective_slope), state.now.x, best.point.noise)) & (
        problem.radius is None
    )
    stuck = is_lost | bends_down | (is_sharp & ~state.is_convex) | ((waited > _PATIENCE) & (not by_distance))

    proof, prices = select(best.point.is_feasible, (state.proof, state.bound_prices), (state.now, system.bound_prices))
    state = state._replace(waited=waited, proof=proof, bound_prices=prices)
    state = state._replace(last_step=outlook.stride, last_candidate=outlook.candidate, last_gap=gap)
    holds = is_sharp & ~is_proven & (waited % (_LAST_TRIES + 1) != 0) & (not by_distance)
    goes_on, count = ~(has_gap | has_distance | stuck | infeasible | unbounded), xp.zeros((), np.int32)
    state, trials, products = when(
        goes_on, lambda _: _correct(system, state, outlook, holds, budget), (state, count, count)
    )

    is_kept, structure = best.point.is_feasible & ~unbounded, model.objective.structure
    x, shown = select(is_kept, best.point[:2], (state.now.x, state.view.locals[0].true[0]))
    return state, report(
        x,
        shown,
        gap=xp.where(is_kept, best.gap, np.inf),
        radius=best.radius if problem.radius is None else problem.radius,
        # The path has usually gone well past the tolerance, but so near rounding its estimate is not to be relied on.
        distance=xp.where(has_distance, xp.maximum(best.distance, 0.99 * problem.tolerance(norm(x))), np.inf),
        error=first_of((unbounded, np.inf), (has_distance, best.distance), (has_gap, best.gap), otherwise=np.inf),
        scale=xp.where(has_distance, norm(x), abs(shown)),
        zero=xp.where(has_distance, tiny(gap) ** 0.5, best.zero),
        # Only a quadratic's Hessian is free of the cancellation that can give a convex function's any sign.
        not_convex=bends_down & (not structure.kinks and structure.degree <= QUADRATIC and not model.limits.functions),
        infeasible=infeasible,
        unbounded=unbounded,
        stuck=stuck,
        at_rounding=is_proven | (gap <= ZERO_MARGIN * (best.point.noise + eps * abs(value))),
        queries=tally(system.products + outlook.predictor.products + products + trials + is_near.astype(np.int32)),
        rounds=1 + trials,
    )


def violation(problem: Problem, model: Model, state: State) -> Array:
    point = state.best.point
    return when(
        ~point.is_feasible, lambda _: measure(problem, model, state.now.x, state.length).violation, point.violation
    )
