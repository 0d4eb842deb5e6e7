"""One pass of a finish, and what its certificate shows."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core.control import first_of, select, when
from ..core.problem import Problem, Report, default_rtol, report
from ..core.status import naming
from ..evidence.certificate import MEANT, ROUNDINGS, Certificate, certify
from ..evidence.chords import CHORD_POINTS, Witnessed, witness_along
from ..evidence.claims import zero_by_differences, zero_length
from ..evidence.curvature import diagonal_of, least_curvature
from ..kernels.numerics import epsilon, finite_or, namespace, norm, unit
from ..lowering.form import OBJECTIVE, Form
from . import finish
from .distance import distance_bound
from .finish import Finish, Goal
from .iterate import Iterate
from .progress import PATIENCE
from .state import FINISH, PATH, Best, Relief, State, queries
from .system import System

_LEAST_PASSES, _MOST_PASSES = 3, 8


class _Error(NamedTuple):
    error: Array
    scale: Array
    zero: Array
    distance: Array
    downward: Array  # a direction of negative curvature, or zeros


def _error(problem: Problem, system: System, solver: Any, hessian: Any, proof: Certificate, step: Array) -> _Error:
    xp, x, value = namespace(proof.gap), proof.primal.point.x, proof.primal.point.value
    hessian = hessian()
    least, downward = (0 * value, 0 * x) if hessian is None else least_curvature(hessian)
    by_gap = _Error(proof.gap, abs(value), proof.zero, np.inf + 0 * value, downward)
    if hessian is None or not problem.objective.by_distance:
        return by_gap
    length = norm(x[: system.form.count])
    # Dynamics may magnify the rounding of x until the user's own function is far from its least value.
    drift = abs(proof.primal.value - value)
    is_sure = (proof.gap < np.inf) & (drift <= problem.tolerance(abs(value), proof.zero))
    distance = distance_bound(system, solver, proof, least, step, 0.99 * problem.tolerance(length))
    distance = xp.where(is_sure, distance, np.inf)
    zero = zero_length(x, distance, proof.primal.noise, diagonal_of(hessian).max())
    if any(atom.is_opaque for atom in system.form.atoms):
        zero = xp.maximum(zero, zero_by_differences(x, distance))
    by_distance = _Error(distance, length, zero, distance, downward)
    # Where the minimizer need not be unique, a gap will do.
    is_unique = (least > 0) & any(block.parent == OBJECTIVE and not block.atom.cone for block in system.form.blocks)
    return select(is_unique | (distance <= problem.tolerance(*by_distance[1:3])), by_distance, by_gap)


def _relieved(form: Form, relief: Relief, share: Array, multipliers: Any) -> Relief:
    """Each equality's target moves in proportion to its part in the contradiction, and inequalities get room."""
    if form.equalities is None:
        return Relief(relief.share + 2 * share, None)
    sizes = abs(form.equalities.targets)
    parts = unit(multipliers * sizes)
    moves = share * abs(parts).sum() * parts
    return Relief(relief.share + 2 * namespace(share).maximum(share, abs(moves).max()), relief.shifts + moves * sizes)


def _after(last: Finish, done: Finish, now: Iterate, proof: Certificate, budget: Array) -> tuple[Finish, Array]:
    """The finish as its next pass takes it, and whether more passes would be in vain."""
    xp, is_feasible, is_farkas = namespace(proof.gap), proof.primal.is_feasible, done.goal == Goal.FARKAS.value
    is_young, is_balanced = done.passes < _LEAST_PASSES, proof.bound.imbalance <= 1
    gains = is_young | (4 * done.decrement < last.decrement) | (done.has_changed & (done.decrement < last.decrement))
    # Rounding moves x freely among its minimizers, and that may be all of the decrement.
    gains |= proof.is_complementary & (2 * proof.bound.imbalance < last.imbalance)
    gains |= is_farkas  # it has no active set, on which alone passes are sure to converge fast
    may_balance = done.closes & is_feasible & ~is_balanced & ~done.has_changed
    is_spent = ~(gains | may_balance) | (done.passes >= _MOST_PASSES) | (budget <= 1) | ~xp.isfinite(done.decrement)
    is_hopeless = (done.passes > 1) & (done.decrement < proof.bound.slackness)  # the bound lies well under zero
    is_decided = is_farkas & (is_hopeless | is_balanced | proof.primal.is_tight | (proof.contradiction > 0))
    is_closed = is_feasible & ~is_young & ((64 * done.decrement > last.decrement) | proof.is_complementary)
    closes = ~is_farkas & (done.has_changed | (done.closes & ~is_closed))
    # Where there is no interior, closing the residuals takes slacks to zero, and their multipliers past it.
    z = select((done.goal == Goal.CENTRE.value) & done.closes & ~closes, now.z, done.z)
    return done._replace(closes=closes, z=z, imbalance=proof.bound.imbalance), is_spent | is_decided


def _is_far(done: Finish) -> Any:
    """Whether a pass moved too far to have ended at rounding. On the host the next then needs no certificate."""
    return (
        done.passes < _LEAST_PASSES
        and epsilon(done.decrement) ** 0.75 * abs(done.point.value) < done.decrement < np.inf
    )


def conclude(problem: Problem, state: State, budget: Array) -> tuple[State, Report]:
    xp, now, progress, best, lengths = namespace(problem.x0), state.now, state.progress, state.best, state.start.lengths
    form, (is_face, is_centre, is_farkas) = (
        state.relief.applied(problem.objective.form),
        (state.finish.goal == goal.value for goal in Goal),
    )
    last, passes, one_pass = (
        state.finish,
        1,
        functools.partial(finish.step, form, now, state.factor, state.weight, state.stiffest),
    )
    done, system, (solver, hessian) = one_pass(last)
    while xp is np and is_face and _is_far(done) and passes + _LEAST_PASSES < budget:
        last, passes, (done, system, (solver, hessian)) = done, passes + 1, one_pass(done)
    x, duals = finish.result(form, now, done, lengths, state.weight)
    # A point on the active set is worth keeping even if its own multipliers proved nothing.
    x = select(is_farkas, form.clip(now.x), select(is_centre & (best.value <= state.point.value), best.x, x))
    proof = certify(form, x, duals, lengths)
    primal, (done, is_spent) = proof.primal, _after(last, done, now, proof, budget - passes + 1)

    may_settle = progress.may_settle | (problem.rtol > default_rtol(x))
    # A finish only corrects. Far out along a ray, everything would be rounding.
    is_close = norm((x - now.x) / lengths) <= (1 + norm(now.x / lengths)) / epsilon(x) ** 0.25
    is_offered = (
        (proof.is_exact | (may_settle & (is_spent | is_centre | (proof.bound.imbalance <= 1))))
        & is_close
        & (proof.gap < np.inf)
    )
    none = _Error._make([*(number + 0 * state.weight for number in (np.inf, 0, 0, np.inf)), 0 * now.x])
    is_judged = is_offered | (proof.contradiction > 0) | (is_spent & progress.is_last)
    found = when(
        is_judged,
        lambda _: _error(problem, system, solver, hessian, proof, norm(done.point.x - last.point.x)),
        none,
    )
    error, is_bent = xp.where(is_offered, found.error, np.inf), found.downward.any()
    along = lambda _: witness_along(form, now.x, found.downward / abs(found.downward / lengths).max(), lengths)
    witnessed = when(is_bent, along, Witnessed.nothing(x))
    is_met, meant = error <= problem.tolerance(found.scale, found.zero), xp.minimum(problem.rtol, MEANT) / 2
    is_over = is_spent | is_met
    is_meant = (proof.contradiction > 0) & (proof.contradiction + state.relief.share / 2 <= meant)
    infeasible = proof.contradiction > meant + state.relief.share

    is_better = is_close & primal.is_feasible & ~is_farkas & (primal.value <= best.value + primal.noise)
    multipliers = proof.bound.bounds, proof.bound.slopes, duals.equalities
    best = select(
        is_met | infeasible | is_better,
        Best(primal.point.x, primal.value, proof.gap, primal.violation, *multipliers),
        best,
    )
    # A later finish would find the same point, and again no multipliers for it.
    is_unbalanced = proof.is_complementary & (proof.bound.imbalance < ROUNDINGS) & progress.is_near
    has_failed = (is_over & is_face & progress.is_near) * select(is_unbalanced, np.int32(PATIENCE), np.int32(1))
    goal = first_of(
        (~is_over, done.goal),
        (is_face & (may_settle | is_unbalanced), Goal.CENTRE.value),
        (is_centre & ~primal.is_tight & form.may_be_infeasible, Goal.FARKAS.value),
        otherwise=-1,
    )
    zero = xp.where(is_close & (done.passes == passes) & ~is_farkas, finite_or(proof.zero), progress.zero)
    progress = progress._replace(zero=zero, failures=progress.failures + has_failed)
    done = when(is_over & ~is_met, lambda _: Finish.begin(form, goal, done.faces, now, state.point), done)
    unbounded = (state.weight == 0) & primal.is_feasible
    state = state._replace(finish=done, best=best, progress=progress)
    if form.may_be_infeasible:
        eased = lambda relief: state._replace(relief=relief).restarted(relief.applied(problem.objective.form))
        state = when(
            is_meant, lambda _: eased(_relieved(form, state.relief, proof.contradiction, duals.equalities)), state
        )
    return state, report(
        *state.answer(form, is_met),
        gap=best.gap,
        radius=np.inf if problem.radius is None else problem.radius,
        distance=xp.where(is_met, found.distance, np.inf),
        error=error,
        scale=found.scale,
        zero=found.zero,
        not_convex=witnessed.is_found,
        detail=naming(witnessed.constraint),
        infeasible=infeasible,
        unbounded=unbounded,
        stuck=progress.is_last & (goal < 0) & ~is_meant & (budget - passes >= _LEAST_PASSES),
        at_rounding=progress.is_near | (progress.failures > 0),
        queries=queries(form, 2 + passes + CHORD_POINTS * is_bent.astype(np.int32), passes),
        rounds=passes,
        phase=xp.where((goal < 0) | is_meant, PATH, FINISH),
    )
