"""`SmoothedNewton`: when to step along the path, and when to finish and ask for a certificate."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..core.compiling import to_host
from ..core.control import first_of, record, repeat, select, static, when
from ..core.counting import tally
from ..core.problem import Dual, Method, Problem, Report, Step, default_rtol, method, report
from ..evidence.certificate import Certificate, assess, certify, recession
from ..evidence.curvature import CHORD_POINTS, least_curvature, lies_above_a_chord
from ..kernels.numerics import epsilon, finite_or, generic_direction, namespace, norm, positive_or, unit
from ..lowering.constraints import Order
from ..lowering.form import OBJECTIVE, Equalities, Form, Point, evaluate
from . import finish, path
from .distance import distance_bound
from .finish import Finish, Goal
from .iterate import Iterate, degree_of, equality_residual, for_cones, gap_of
from .start import has_remainder, starting_point
from .system import System, constant_hessian, is_coupled

_PATH, _FINISH = range(2)
# A step this short is the sign of a contradiction, or of a ray. So many in a row are a stall.
_SHORT, _MOST_SHORT = 0.1, 40
# So many steps that do not shrink are a run down a tail.
_RUN = 20
# After a finish that fails, the gap must fall by this factor before the next. So many failures are a stall.
_FALL, _MOST_FAILURES = 30, 24
# An iterate will do in place of a point on the active set after this many failures.
_PATIENCE = 2
_MOST_PASSES = 8
# Limits that contradict by less than this share, the rounding of seven digits, were meant to agree.
_MEANT = 1e-6


@record
class Posed:
    form: Form
    order: Order | None  # if the user gave bounds or constraints
    by_distance: bool = static(default=False)
    has_weights: bool = static(default=False)  # whether the objective is one atom of the losses


class Best(NamedTuple):
    """The feasible point of least value that a finish has found."""

    x: Array
    value: Array
    gap: Array
    violation: Array
    bounds: Array  # the multipliers of the bounds, the other constraints and the equalities
    slopes: list
    equalities: Any


class Watch(NamedTuple):
    """The course of the path."""

    doubt: Array
    last_doubt: Array  # at the last finish
    surprise: Array
    kept: Array
    damping: Array
    stride: Array
    run: Array  # steps in a row that did not shrink
    short: Array  # and that were short
    waited: Array  # since the last finish
    failures: Array
    record: Array  # the least doubt, and the steps since it or the value last fell
    idle: Array
    zero: Array  # the value that the last certificate could not tell from zero
    is_near: Array  # whether the doubt is within the tolerance
    is_last: Array  # whether the path can go no further


class State(NamedTuple):
    now: Iterate
    point: Point
    watch: Watch
    finish: Finish
    passes: Array
    best: Best
    weight: Array  # of the objective: 0 once a ray is found, when all that is left to find is a feasible point
    relief: tuple[Array, Any]  # the share by which limits are eased, and the shifts of the equalities' targets
    start: Iterate
    lengths: Array
    mu: Array
    hessian: Any


def _eased(form: Form, relief: tuple[Array, Any]) -> Form:
    if namespace(relief[0]) is np and relief[0] == 0:
        return form
    ease = lambda block: dataclasses.replace(block, offset=block.offset - relief[0] * abs(block.offset))
    blocks = tuple(ease(block) if at in form.constraints else block for at, block in enumerate(form.blocks))
    equalities = form.equalities and Equalities(form.equalities.matrix, form.equalities.targets + relief[1])
    return dataclasses.replace(form, blocks=blocks, equalities=equalities)


def floor_of(form: Form, state: State) -> Array:
    """The barrier's curvature at the distance of x from zero."""
    xp, x, s = namespace(state.mu), state.now.x, state.now.s
    mu = gap_of(form, s, state.now.z, 0 * state.mu) / degree_of(form, s)
    mu = positive_or(mu, positive_or(xp.minimum(abs(state.point.value), state.mu), state.mu))
    size = xp.maximum(abs(x / state.lengths).mean(), xp.clip(mu / state.mu, epsilon(x), 1) ** 0.5)
    return mu / (abs(x) + size * state.lengths) ** 2


def _is_not_convex(form: Form, x: Array, direction: Array, lengths: Array) -> Array:
    def at(x: Array) -> tuple[Array, Array]:
        xp, found = namespace(x), assess(form, x, lengths)
        values = [found.point.value[None], *(found.point.arguments[at][0] for at in form.constraints)]
        return xp.concatenate(values), xp.concatenate([found.noise[None], *(found.errors[at][0] for at in form.constraints)])

    return lies_above_a_chord(at, x, direction / abs(direction / lengths).max(), form)


def _cleaned(ray: Array, lengths: Array) -> Array:
    """Without the moves of unknowns that only settle while the others run away."""
    sizes = abs(ray / lengths)
    return namespace(ray).where(sizes <= epsilon(ray) ** 0.5 * sizes.max(), 0, ray)


def _damped(state: State, step: path.Step) -> Array:
    """Levenberg and Marquardt's term. It is the curvature that would have made a step as short as the search did."""
    xp, found = namespace(state.mu), step.corrector.direction
    more = (1 / step.kept - 1) * found.decrement / norm(found.dx / state.lengths) ** 2
    return xp.where(step.kept < 1 / 2, state.watch.damping + finite_or(more) / 4, state.watch.damping * xp.where(step.kept < 1, 1 / 2, 1 / 8))


def _ray(form: Form, state: State, step: path.Step) -> tuple[Array, Array]:
    """`recession` along the predictor, and along what a step of inverse iteration leaves of it."""
    solver, no = step.solver, namespace(state.mu).asarray(False)

    def test(_: Any, carry: tuple) -> tuple:
        ray, found = carry[0], recession(form, state.point, _cleaned(carry[0], state.lengths))
        pull = finite_or(ray / solver.columns / norm(finite_or(ray / solver.columns)) / solver.columns)
        return solver.solve(pull, form.equalities and 0 * form.equalities.targets)[0], carry[1] | found[0], carry[2] | found[1]

    return repeat(2, test, (step.predictor.direction.dx, no, no))[1:]


def _queries(form: Form, evaluations: Any) -> Array:
    """A remainder whose Hessian is not diagonal takes a product for each unknown."""
    return tally(evaluations + form.slope.size * any(map(is_coupled, form.blocks)))


@method
class SmoothedNewton(Method):
    """A primal-dual interior-point method on the problem's own kinks and constraints.

    It is the default wherever the objective and the constraints can be written as atoms, such as `abs`, `maximum`
    and norms, and a smooth remainder. It finishes on the active set, so an unknown that sits on its own kink or bound
    comes back exactly there, and the gap is global. A problem that cannot be written so goes to `ParallelBundle`.

    Examples:
        >>> lasso = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2 + jnp.abs(x).sum()
        >>> x = msj.minimize_nonsmooth(lasso, jnp.ones(2), method=msj.SmoothedNewton()).x
        >>> round(float(x[0]), 2), float(x[1])
        (2.0, 0.0)
    """

    solves = ("minimize_nonsmooth", "minimize_max")
    default_rounds = 3000
    batches_in_turn = True

    def for_host(self, problem: Problem) -> Problem:
        return dataclasses.replace(problem, objective=to_host(problem.objective))

    def phases(self, problem: Problem) -> tuple[Step, ...]:
        return self._follow, self._finish

    def init(self, problem: Problem) -> tuple[State, Report]:
        form, xp = problem.objective.form, namespace(problem.x0)
        x = form.clip(xp.concatenate([problem.x0, xp.zeros(form.slope.size - form.count, problem.x0.dtype)]))
        first, zero = evaluate(form, x), xp.zeros((), x.dtype)
        hessian = constant_hessian(form, first)
        now, lengths, mu = starting_point(form, first, hessian)
        point, count, no = evaluate(form, now.x, now.t), xp.zeros((), np.int32), xp.asarray(False)
        doubt = mu * degree_of(form, now.s)
        faces = for_cones(form, lambda atom, s, z: atom.cone.face(s, z, s, z), now.s, now.z) if xp is not np else []
        slopes = [0 * block.offset if at != form.bounds else None for at, block in enumerate(form.blocks)]
        best = Best(x, zero + np.inf, zero + np.inf, zero, 0 * x, slopes, now.y)
        watch, blank = Watch(doubt, doubt, zero, zero + 1, zero, zero, count, count, count, count, doubt, count, zero, no, no), Finish.begin(form, 0, faces, now, point)
        state = State(now, point, watch, blank, count, best, zero + 1, (zero, now.y), now, lengths, mu, hessian)
        data = [point.value, *(u.sum() for u in point.arguments), equality_residual(form, x) if form.equalities else zero]
        is_crossed = form.lower is not None and form.upper is not None and (form.lower > form.upper).any()
        is_unsound = ~xp.asarray(form.is_sound)
        probe = lambda _: _is_not_convex(form, now.x, lengths * generic_direction(x), lengths)
        true = evaluate(form, now.x, known=point)
        return state, report(
            true.x[: form.count],
            true.value,
            queries=tally(2 + CHORD_POINTS * is_unsound.astype(np.int32)),
            rounds=1,
            non_finite=~xp.isfinite(sum(part.sum() for part in data)),
            infeasible=is_crossed,
            not_convex=when(is_unsound, probe, no) if isinstance(form.is_sound, Array) else no,
            stuck=is_unsound,
        )

    def _follow(self, problem: Problem, state: State, budget: Array) -> tuple[State, Report]:
        form, xp, old, watch = _eased(problem.objective.form, state.relief), namespace(problem.x0), state.now, state.watch
        damping = None if path.is_quadratic_program(form) else watch.damping / state.lengths**2
        factor = lambda system: system.factor(state.hessian, floor_of(form, state), damping)[0]
        step = path.step(form, old, state.point, factor, state.weight, watch.surprise, watch.kept)
        withheld = 0 * state.mu if damping is None else damping @ step.corrector.direction.dx**2
        has_moved = xp.isfinite(step.doubt + step.point.value) & (step.length > 0)
        now, point, doubt = select(has_moved, (step.iterate, step.point, step.doubt + withheld), (old, state.point, watch.doubt))
        true = evaluate(form, now.x, known=point)
        stride, eps = norm((now.x - old.x) / state.lengths), epsilon(doubt)
        run, short = xp.where(stride >= 0.9 * watch.stride, watch.run + 1, 0), xp.where(step.length < _SHORT, watch.short + 1, 0)

        is_suspect = ((short > 0) | (doubt > watch.doubt) | (run >= _RUN) | ~has_moved | (stride > eps**-0.25)) & (state.weight > 0)
        no = xp.asarray(False)
        falls, never_rises = when(is_suspect, lambda _: _ray(form, state, step), (no, no))
        has_ray = falls | (never_rises & (run >= _RUN) & has_remainder(form))

        size = abs(true.value) + eps**0.5 * (abs(form.slope) @ abs(now.x) + abs(form.constant))
        tolerance = xp.maximum(problem.rtol, default_rtol(doubt)) * size + (0 if problem.atol is None else problem.atol)
        gains = (2 * doubt < watch.record) | (point.value < state.point.value - tolerance - watch.zero)
        idle = xp.where(gains, 0, watch.idle + 1)
        is_last = ~has_moved | (idle >= 2 * _MOST_SHORT) | (short >= _MOST_SHORT) | (watch.failures >= _MOST_FAILURES) | (budget <= step.trials + 3)
        is_near = doubt <= tolerance + watch.zero
        is_due = (is_near & ((watch.failures == 0) | (_FALL * doubt <= watch.last_doubt) | (watch.waited >= 3))) | (doubt <= eps**0.5 * watch.last_doubt)
        is_due &= withheld <= step.corrector.direction.decrement / 8
        # Short steps are looked into at the 1st, 2nd, 4th, 8th … in a row.
        may_contradict = (short > 1) & (short & (short - 1) == 0) & bool(form.constraints or form.equalities)
        goal = first_of(
            (state.weight == 0, Goal.CENTRE.value),
            (is_due | is_last, Goal.FACE.value),
            (may_contradict, Goal.FARKAS.value),
            otherwise=-1,
        )
        finishes = (goal >= 0) & ~has_ray

        def begin(_: Finish) -> Finish:
            move = step.predictor
            faces = for_cones(form, lambda atom, *parts: atom.cone.face(*parts), old.s, old.z, move.ds, move.dz)
            return Finish.begin(form, goal, faces, now, point)

        is_slow = is_due & (watch.failures > 0) & (_FALL * doubt > watch.last_doubt)
        watch = watch._replace(failures=watch.failures + is_slow)
        last_doubt = xp.where(is_due, doubt, watch.last_doubt)
        watch = Watch(doubt, last_doubt, step.surprise + withheld, step.kept, _damped(state, step), stride, run, short, xp.where(is_due, 0, watch.waited + 1), watch.failures, xp.where(gains, doubt, watch.record), idle, watch.zero, is_near, is_last)
        state = state._replace(now=now, point=point, watch=watch, finish=when(finishes, begin, state.finish), passes=0 * run)
        state = when(has_ray, lambda state: self._restarted(form, state._replace(weight=0 * state.weight)), state)
        x, value = select(state.best.value <= true.value, state.best[:2], (true.x, true.value))
        phase = xp.where(finishes, _FINISH, _PATH)
        return state, report(x[: form.count], value, queries=_queries(form, step.trials), rounds=step.trials, phase=phase)

    @staticmethod
    def _restarted(form: Form, state: State) -> State:
        doubt, watch = state.mu * degree_of(form, state.now.s), jax.tree.map(lambda part: part & False if part.dtype == bool else 0 * part, state.watch)
        point = evaluate(form, state.start.x, state.start.t)
        return state._replace(now=state.start, point=point, watch=watch._replace(doubt=doubt, last_doubt=doubt, record=doubt, kept=watch.kept + 1))

    def _finish(self, problem: Problem, state: State, budget: Array) -> tuple[State, Report]:
        posed, xp, now, watch, best = problem.objective, namespace(problem.x0), state.now, state.watch, state.best
        form, goal = _eased(posed.form, state.relief), state.finish.goal
        is_face, is_centre, is_farkas = (goal == one.value for one in Goal)
        factor = lambda system: system.factor(state.hessian, floor_of(form, state))
        done, system, (solver, hessian) = finish.step(form, now, state.finish, factor, state.weight)
        x, duals = finish.result(form, now, state.point, done, state.lengths, state.weight)
        x = select(is_farkas, now.x, select(is_centre & (best.value <= state.point.value), best.x, x))
        proof, passes = certify(form, x, duals, state.lengths), state.passes + 1
        x, value = proof.primal.point.x, proof.primal.point.value

        is_settled = xp.where(is_face, proof.is_exact, proof.bound.is_level & (is_farkas | proof.primal.is_feasible))
        gains = done.has_changed | (passes < 3) | (done.decrement < state.finish.decrement / 4)
        gains |= done.closes & proof.primal.is_feasible & ~proof.bound.is_level
        is_over = is_settled | ~gains | (passes >= _MOST_PASSES) | ~xp.isfinite(done.point.x.sum()) | (budget <= 1)
        is_over |= proof.primal.is_feasible & (is_farkas | (state.weight == 0))
        may_settle = (watch.failures >= _PATIENCE) | watch.is_last | (problem.rtol > default_rtol(x))
        error, scale, zero, distance, downward = when(
            is_over & ((proof.gap < np.inf) | (proof.contradiction > 0) | watch.is_last),
            lambda _: self._errors(problem, system, solver, hessian, proof),
            (np.inf + 0 * state.mu, 0 * state.mu, 0 * state.mu, np.inf + 0 * state.mu, 0 * now.x),
        )
        is_suspect = downward.any()
        not_convex = when(is_suspect, lambda _: _is_not_convex(form, now.x, downward, state.lengths), xp.asarray(False))
        # A finish only corrects. Far out along a ray, everything would be rounding.
        is_close = norm((x - now.x) / state.lengths) <= (1 + norm(now.x / state.lengths)) / epsilon(x) ** 0.25
        error = xp.where((proof.is_exact | may_settle) & is_close, error, np.inf)
        is_met = error <= problem.tolerance(scale, zero)

        found = Best(x, value, proof.gap, proof.primal.violation, proof.bound.bounds, proof.bound.slopes, duals.equalities)
        meant = xp.minimum(problem.rtol, _MEANT) / 2
        is_meant = (proof.contradiction > 0) & (proof.contradiction + state.relief[0] / 2 <= meant)
        infeasible = proof.contradiction > meant + state.relief[0]
        is_better = is_close & proof.primal.is_feasible & ~is_farkas & (value <= best.value + proof.primal.noise)
        best = select(is_met | infeasible | is_better, found, best)
        following = first_of(
            (~is_over, goal),
            (is_face & may_settle, Goal.CENTRE.value),
            (is_centre & ~proof.primal.is_feasible & bool(form.constraints or form.equalities), Goal.FARKAS.value),
            otherwise=-1,
        )
        is_closed = proof.primal.is_feasible & (passes >= 3) & (done.decrement > state.finish.decrement / 64) & ~done.has_changed
        done = done._replace(closes=~is_farkas & ~is_closed & (done.closes | done.has_changed))
        done = select(is_over & ~is_met, Finish.begin(form, following, state.finish.faces, now, state.point), done)
        watch = watch._replace(zero=xp.where(is_close & (passes == 1) & ~is_farkas, finite_or(proof.zero), watch.zero), failures=watch.failures + (is_over & is_face & watch.is_near))
        state = state._replace(finish=done, passes=xp.where(is_over, 0, passes), best=best, watch=watch)

        def ease(state: State) -> State:
            share, shifts = proof.contradiction, None
            if form.equalities:  # each target moves in proportion to its part in the contradiction
                sizes = abs(form.equalities.targets)
                parts = unit(duals.equalities * sizes)
                shifts = state.relief[1] + share * abs(parts).sum() * parts * sizes
                share = share * xp.maximum(abs(parts).sum() * abs(parts).max(), 1)
            relief = (state.relief[0] + 2 * share, shifts)
            return self._restarted(_eased(posed.form, relief), state._replace(relief=relief))

        state = when(is_meant, ease, state)
        true = evaluate(form, now.x, known=state.point) if xp is not np or best.value == np.inf else state.point
        x, value = select(best.value < np.inf, best[:2], (true.x, true.value))
        stuck = watch.is_last & (following < 0) & ~is_meant
        return state, report(
            x[: form.count],
            value,
            gap=best.gap,
            radius=np.inf if problem.radius is None else problem.radius,
            distance=xp.where(is_met, distance, np.inf),
            error=error,
            scale=scale,
            zero=zero,
            not_convex=not_convex,
            infeasible=infeasible,
            unbounded=(state.weight == 0) & proof.primal.is_feasible,
            stuck=stuck & (budget > 3),
            at_rounding=watch.is_near,
            queries=_queries(form, 3 + CHORD_POINTS * is_suspect.astype(np.int32)),
            rounds=1,
            phase=xp.where((following < 0) | is_meant, _PATH, _FINISH),
        )

    @staticmethod
    def _errors(problem: Problem, system: System, solver: Any, hessian: Any, proof: Certificate) -> tuple:
        """The error, its scale and its zero; the distance; and a direction of negative curvature, or zeros."""
        xp, x, value = namespace(proof.gap), proof.primal.point.x, proof.primal.point.value
        by_gap = proof.gap, abs(value), proof.zero, np.inf + 0 * value
        if hessian is None:
            return *by_gap, 0 * x
        least, downward = least_curvature(hessian)
        if not problem.objective.by_distance:
            return *by_gap, downward
        distance = xp.where(proof.gap < np.inf, distance_bound(system, solver, proof, least), np.inf)
        length, zero = norm(x[: system.form.count]), 4 * distance * proof.is_exact
        is_close = distance <= problem.tolerance(length, zero)
        # Where the minimizer need not be unique, a gap will do.
        is_curved = any(block.parent == OBJECTIVE and not block.atom.cone for block in system.form.blocks)
        return *select(((least > 0) & is_curved) | is_close, (distance, length, zero, distance), by_gap), downward

    def dual(self, problem: Problem, state: State) -> Dual:
        posed, best, xp = problem.objective, state.best, namespace(problem.x0)
        form, weights, multipliers, violation = posed.form, None, None, best.violation
        if posed.has_weights:
            (at,) = (at for at, block in enumerate(form.blocks) if block.parent == OBJECTIVE)
            weights = best.slopes[at].ravel()
        if posed.order is not None:
            inequalities = [best.slopes[at][0] for at in form.constraints]
            multipliers = posed.order.multipliers(best.bounds[: form.count], inequalities, best.equalities)
            is_stale = (state.relief[0] > 0) | (best.value == np.inf)
            x = select(best.value < np.inf, best.x, state.now.x)
            violation = when(is_stale, lambda _: assess(form, x, state.lengths).violation, violation)
        return Dual(weights, state, multipliers, violation)
