"""Following the central path to a proven answer."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core.control import select, when
from ..core.counting import tally
from ..core.problem import Problem, Report, opening_report, report
from ..evidence.claims import ZERO_MARGIN, has_escaped, has_faded
from ..kernels.numerics import epsilon, finite_or, namespace, norm, positive_or, tiny
from ..reading.shape import QUADRATIC
from .functions import has_fixed_expansion, needs_rows
from .iterate import Iterate, Model, View
from .proof import Found, contradicts, curvature_of, examine, lower_bound, measure, recedes, snapped
from .stepping import advance, complementarity, degree, direction, is_finite, longest_step, moved, start
from .system import MatrixFree, System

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
    is_convex: Array  # whether the multipliers prove a bound
    length: Array
    first_gap: Array
    bending: Array
    damping: Array
    last_step: Array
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


def system_at(model: Model, state: State, now: Iterate, view: View, damping: Any) -> System:
    return (System if is_dense(model, now.x.size) else MatrixFree)(
        model, now, view, state.fixed, state.selections, damping
    )


def begin(problem: Problem, model: Model) -> tuple[State, Report]:
    xp, (now, view, length, rounds) = namespace(problem.x0), start(problem, model)
    fixed, selections, is_convex = [], [], xp.asarray(True)
    for at, function in enumerate(model.functions):
        where = model.where(at, now)
        is_fixed = has_fixed_expansion(function, at == 0) and is_dense(model, now.x.size)
        fixed.append(
            function.expand(where, [0 * slope for slope in where.slopes], with_results=at > 0) if is_fixed else None
        )
        proves, found = function.read(where) if function.structure.kinks else (True, [])
        selections, is_convex = [*selections, found], is_convex & proves
    value, zero, count = view.locals[0].true[0], 0 * length, xp.zeros((), np.int32)
    gap = complementarity(now, view.weights)
    records = xp.full(4, np.inf, length.dtype)
    state = State(
        now,
        view,
        fixed,
        selections,
        is_convex,
        length,
        gap,
        zero,
        zero,
        zero + np.inf,
        records,
        count,
        count,
        Found.nothing(now.x, value),
        now,
        0 * now.x,
    )
    queries = tally(rounds + now.x.size * sum(found is not None for found in fixed))
    is_real = xp.stack(
        [xp.isfinite(part).all() for part in (view.misfit, *(local.true for local in view.locals))]
    ).all()
    is_real &= xp.stack(
        [
            is_real,
            *(xp.isfinite(u).all() for slot, u in zip(model.slots, view.pieces, strict=True) if slot.function < 0),
        ]
    ).all()
    # Traced bounds cannot be refused at once.
    crossed = (
        False
        if model.limits.lower is None or model.limits.upper is None
        else (model.limits.lower > model.limits.upper).any()
    )
    opening = opening_report(xp.where(is_real, now.x, model.limits.clip(problem.x0)), value, is_real | crossed, queries)
    return state, opening._replace(evidence=opening.evidence._replace(infeasible=xp.asarray(crossed)))


def step(problem: Problem, model: Model, state: State, budget: Array, by_distance: bool) -> tuple[State, Report]:
    """With `by_distance` the tolerance is on x, unless the minimizer need not be unique."""
    xp, now, view, best, eps = namespace(problem.x0), state.now, state.view, state.best, epsilon(problem.x0)
    system = system_at(model, state, now, view, state.damping)
    value, gap, count = view.locals[0].true[0], complementarity(now, system.weights), degree(model, now, system.weights)
    accuracy = xp.sqrt(gap / count) / 100
    predictor = direction(system, 0.0, None, accuracy)
    reach = longest_step(system, predictor)

    # The path is followed past the tolerance, until it shows clearly which kinks and bounds hold.
    tolerance = problem.tolerance(abs(value), best.zero)
    aim = xp.maximum(tolerance * xp.minimum(xp.sqrt(problem.rtol) + eps**0.25, 0.1), best.point.noise)
    candidate, sure = snapped(problem, system, predictor, state.selections)
    stride = norm(~sure * (abs(predictor.move.x) + abs(candidate - now.x - predictor.move.x)))
    # Steps that shrink slowly, as on a flat bottom, add up to more than the next one.
    distance = 4 * stride / (1 - xp.minimum(stride / positive_or(state.last_step), 0.9))
    x_tolerance = problem.tolerance(norm(candidate), tiny(gap) ** 0.5)
    is_located = (distance <= x_tolerance) & (reach >= 0.5) & (state.damping == 0) & by_distance
    is_located &= gap <= problem.rtol * xp.maximum(abs(value), state.first_gap)

    errors = [
        norm(view.misfit),
        *(
            norm(finite_or(u + block.slack[0]) * w)
            for slot, u, block, w in zip(system.slots, view.pieces, now.blocks, system.weights, strict=True)
            if slot.kink < 0 and not slot.is_bound
        ),
    ]
    no = xp.asarray(False)
    infeasible, conflict = (no, 0 * gap) if model.limits.are_bounds else contradicts(system, state.length)
    infeasible &= state.is_convex
    records = xp.stack([gap, sum(errors), 1 / positive_or(conflict, 0), value])
    fell = xp.stack(
        [
            *(records[:3] < _RECORD * state.records[:3]),
            value < state.records[3] - tolerance - ZERO_MARGIN * eps * abs(value),
        ]
    )
    idle = xp.where(fell.any(), 0, state.idle + 1).astype(np.int32)
    is_lost = (idle >= _PATIENCE) | ~xp.isfinite(reach * norm(predictor.move.x)) | ~is_finite(view)
    is_near = (gap <= xp.maximum(tolerance / 2, eps * state.first_gap)) | is_located | is_lost | (budget < 3)

    prices = xp.where(system.free, system.bound_slope, -system.objective_slope - system.limit_slope)

    def look(_: tuple) -> tuple:
        unseen = system.unseen_distance(problem.normal(now.x.shape)) if by_distance else 0 * gap
        is_definite, bends_down = curvature_of(system)
        bound = lower_bound(problem, system, state.length, xp.maximum(tolerance / 8, gap / count), accuracy)
        found, is_snapped = examine(problem, system, candidate, bound, state.length, state.is_convex & ~bends_down)
        shown = is_located & found.point.is_feasible & state.is_convex & ~bends_down
        found = found._replace(
            distance=xp.where(shown, distance + unseen + xp.where(is_snapped, 0, norm(candidate - now.x)), np.inf)
        )
        located = lambda one: one.distance <= problem.tolerance(norm(one.point.x), tiny(gap) ** 0.5)
        within = lambda one: one.proven_gap <= problem.tolerance(abs(one.point.value), one.zero)
        is_better = (
            located(found)
            | within(found)
            | (~within(best) & (found.point.is_feasible | ~best.point.is_feasible) & ~(found.gap > 2 * best.gap))
        )
        return (
            select(
                is_better & xp.isfinite(found.point.value),
                (found, now, prices),
                (best, state.proof, state.bound_prices),
            ),
            is_definite,
            bends_down,
        )

    (best, proof, bound_prices), is_definite, bends_down = when(
        is_near, look, ((best, state.proof, state.bound_prices), no, no)
    )
    is_proven = best.proven_gap <= problem.tolerance(abs(best.point.value), best.zero)
    is_sharp = (gap <= aim) | (best.point.is_stationary & (best.point.value == 0))
    waited = state.waited + is_sharp.astype(np.int32)
    has_distance = best.distance <= problem.tolerance(norm(best.point.x), tiny(gap) ** 0.5)
    is_clean = best.point.is_tight | (waited > _LAST_TRIES) | is_lost | (budget < 3)
    has_distance &= is_clean
    takes_gap = is_proven & is_clean & (is_sharp | is_lost | (budget < 3))
    if by_distance:
        takes_gap &= ~is_definite & ~has_distance & ((waited > _LAST_TRIES) | is_lost)
    faded = has_faded(value, abs(system.objective_slope), now.x, best.point.noise)
    unbounded = (recedes(problem, system, predictor, state.length) | has_escaped(problem, now.x, value) | faded) & (
        problem.radius is None
    )
    gives_up = is_lost | bends_down | (is_sharp & ~state.is_convex) | ((waited > _PATIENCE) & (not by_distance))

    def correct(old: tuple) -> tuple:
        predicted = complementarity(moved(now, predictor.move, reach), system.weights) / positive_or(gap)
        # The products fall no faster than the functions' bending dies down, and wait at the end for the proof.
        target = xp.maximum(xp.clip(predicted, 0, 1) ** 3 * gap, xp.minimum(state.bending / 10, gap))
        holds = is_sharp & ~is_proven & (waited % (_LAST_TRIES + 1) != 0) & (not by_distance)
        # After a short predictor its second-order term would be far too large.
        trust = xp.where(holds, 0, xp.where(reach < 0.1, reach, 1)).astype(gap.dtype)
        guess = predictor._replace(move=moved(moved(predictor.move, predictor.move, -1), predictor.move, trust))
        # Where the predictor is blocked, the step mostly recentres, and asks no more of the residuals than of the gap.
        share = xp.where(holds | (reach > _BLOCKED), 1, xp.maximum(1 - xp.clip(predicted, 0, 1) ** 3, reach))
        corrector = direction(system, xp.where(holds, gap, target) / count, guess, accuracy, share)
        found = advance(system, corrector, gap, reach, budget - 1)
        # A step that had to be cut short met curvature that the Hessian does not show. The next one allows for it.
        was_cut = (found.trials > 3) & (found.error > 0)
        damping = xp.where(
            was_cut,
            found.error / positive_or(norm(found.length * corrector.move.x)) ** 2,
            xp.where(state.damping * (predictor.move.x @ predictor.move.x) > gap / 100, state.damping / 10, 0),
        )
        return (
            found.now,
            found.view,
            xp.maximum(found.error, 0),
            finite_or(damping),
            found.trials,
            xp.asarray(corrector.products, np.int32),
            ~found.accepted,
        )

    proof, bound_prices = select(best.point.is_feasible, (proof, bound_prices), (now, prices))
    count_zero = xp.zeros((), np.int32)
    goes_on = ~(takes_gap | has_distance | gives_up | infeasible | unbounded)
    after, seen, bending, damping, trials, products, blocked = when(
        goes_on, correct, (now, view, state.bending, state.damping, count_zero, count_zero, no)
    )
    state = state._replace(
        now=after,
        view=seen,
        bending=bending,
        damping=damping,
        last_step=stride,
        records=xp.where(blocked, -np.inf, xp.where(fell, records, state.records)),
        idle=xp.where(blocked, _PATIENCE, idle).astype(np.int32),
        waited=waited,
        best=best,
        proof=proof,
        bound_prices=bound_prices,
    )
    x, shown = select(best.point.is_feasible & ~unbounded, best.point[:2], (after.x, seen.locals[0].true[0]))
    is_quadratic = (
        not model.objective.structure.kinks
        and model.objective.structure.degree <= QUADRATIC
        and not model.limits.functions
    )
    return state, report(
        x,
        shown,
        gap=xp.where(best.point.is_feasible & ~unbounded, best.gap, np.inf),
        radius=best.radius if problem.radius is None else problem.radius,
        distance=xp.where(has_distance, best.distance, np.inf),
        error=xp.where(unbounded, np.inf, xp.where(has_distance, best.distance, xp.where(takes_gap, best.gap, np.inf))),
        scale=xp.where(has_distance, norm(x), abs(shown)),
        zero=xp.where(has_distance, tiny(gap) ** 0.5, best.zero),
        not_convex=bends_down & is_quadratic,
        infeasible=infeasible,
        unbounded=unbounded,
        stuck=gives_up,
        at_rounding=is_proven | (gap <= ZERO_MARGIN * (best.point.noise + eps * abs(value))),
        queries=tally(system.products + predictor.products + products + trials + is_near.astype(np.int32)),
        rounds=1 + trials,
    )


def violation(problem: Problem, model: Model, state: State) -> Array:
    point = state.best.point
    return when(
        ~point.is_feasible, lambda _: measure(problem, model, state.now.x, state.length).violation, point.violation
    )
