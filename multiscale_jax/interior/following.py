"""One step along the path, and the choice of what comes after it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from ..core.control import repeat, select, when
from ..core.problem import Problem, Report, report
from ..evidence.rays import recession
from ..kernels.numerics import epsilon, finite_or, namespace, norm
from ..linalg.sparse import SparseSystem
from ..lowering.form import Form
from . import path, proximal, stacked
from .finish import Finish, Goal
from .iterate import degree_of, for_cones, gap_of
from .progress import Progress, review
from .start import has_remainder
from .state import FINISH, PATH, State, queries
from .system import System

# Of an iterative solve. A step gains no more digits than this anyway.
_ACCURACY = 1e-2
# Where the minimizers reach to infinity, the barrier pushes x after them, and its digits are lost. A damping of this
# many roundings of μ stops that while half of them are left.
_TETHER = 64


def _ray(form: Form, state: State, step: path.Step, is_on_a_tail: Array) -> Array:
    """A direction in which there is no minimizer, or zeros.

    It tries the predictor, and what a step of inverse iteration leaves of that.
    """
    xp, solver = namespace(state.weight), step.solver

    def test(_: Any, carry: tuple) -> tuple:
        direction, found = carry
        sizes = abs(direction / state.start.lengths)
        # Unknowns that only settle, while the others run away, are no part of a ray.
        ray = xp.where(sizes <= epsilon(sizes) ** 0.5 * sizes.max(), 0, direction)
        falls, never_rises = recession(form, state.point, ray)
        found = select(falls | (never_rises & is_on_a_tail & has_remainder(form)), ray, found)
        scaled = finite_or(direction / solver.columns)
        pull, level = finite_or(scaled / norm(scaled) / solver.columns), form.equalities and 0 * form.equalities.targets
        return solver.solve(pull, level)[0], found

    return repeat(2, test, (step.predictor.direction.dx, xp.zeros_like(state.ray)))[1]


def _factored(form: Form, state: State) -> tuple[System, Any]:
    scalings = for_cones(form, lambda atom, s, z: atom.cone.scaling(s, z), state.now.s, state.now.z)
    system = System(form, state.point, state.now.z, scalings, state.weight)
    return system, state.factor(system)[0]


def _finishing(form: Form, state: State, *predictor: list) -> State:
    faces = for_cones(form, lambda atom, *parts: atom.cone.face(*parts), *predictor)
    return state._replace(finish=Finish.begin(form, Goal.FACE.value, faces, state.now, state.point))


def _by_stacked_rows(form: Form, state: State) -> tuple[State | None, int]:
    arrival, rounds = stacked.follow_stacked(form, state.start, stacked.MOST_ROUNDS)
    if arrival is None:
        return None, rounds
    now = arrival.iterate
    return _finishing(form, state.at(form, now), now.s, now.z, arrival.ds, arrival.dz), rounds


def _by_proximal_steps(form: Form, state: State) -> tuple[State | None, int]:
    """If its finish fails, the general path goes on from where this one ended."""
    system, solver = _factored(form, state)
    if not isinstance(solver, SparseSystem):
        return None, 0
    arrival, rounds = proximal.follow_proximal(system, solver, state.start, stacked.MOST_ROUNDS)
    if arrival is None:
        return None, rounds
    progress = Progress.at(arrival.doubt)._replace(stride=1 + 0 * arrival.doubt, is_near=arrival.doubt < np.inf)
    state = state.at(form, arrival.iterate)._replace(progress=progress, spare=arrival.iterate)
    if state.stiffest is not None:
        state = state._replace(stiffest=_factored(form, state)[1].stiffest)
    return _finishing(form, state, *arrival.predictor), rounds


def _in_a_hurry(form: Form, state: State, way: Callable) -> tuple[State, Report]:
    """The whole path at once, and then a finish; or nothing, if that meets trouble."""
    arrived, rounds = way(form, state)
    state, phase = (arrived or state)._replace(has_hurried=True), PATH if arrived is None else FINISH
    x, spent = state.now.x[: form.count], queries(form, rounds, rounds)
    return state, report(x, state.point.value, queries=spent, rounds=rounds, phase=phase)


def follow(problem: Problem, state: State, budget: Array) -> tuple[State, Report]:
    if namespace(problem.x0) is np and not problem.is_watched and state.progress.is_at_the_start and state.weight > 0:
        given = problem.objective.form
        if state.has_hurried:
            state = state.restarted(state.relief.applied(given))
        elif budget > 4 * stacked.MOST_ROUNDS and ((is_small := stacked.suits(given)) or proximal.suits(given)):
            return _in_a_hurry(given, state, _by_stacked_rows if is_small else _by_proximal_steps)
    form, old, was = state.relief.applied(problem.objective.form), state.now, state.progress
    lengths = state.start.lengths
    mu = gap_of(form, old.s, old.z, 0 * was.damping) / degree_of(form, old.s)
    damping = None if form.is_quadratic_program else (was.damping + _TETHER * epsilon(mu) * mu) / lengths**2
    factor = lambda system: state.factor(system, damping, _ACCURACY)[0]
    step = path.step(form, old, state.point, factor, state.weight, was.lessons, was.is_at_the_start)
    progress, goal = review(problem, form, was, old, step, lengths, budget)

    is_suspect = (
        (progress.short > 0)
        | (~(progress.doubt <= was.doubt) & (was.stride > 0))
        | (progress.stride > epsilon(lengths) ** -0.25)
    )
    seeks_ray = (is_suspect | progress.is_on_a_tail) & (state.weight > 0)
    ray = when(seeks_ray, lambda _: _ray(form, state, step, progress.is_on_a_tail), state.ray)
    has_ray = seeks_ray & ray.any()

    spare = select(progress.idle == 0, step.iterate, state.spare)
    state = state._replace(now=step.iterate, point=step.point, spare=spare, progress=progress, ray=ray)
    if state.stiffest is not None and isinstance(step.solver, SparseSystem):
        state = state._replace(stiffest=step.solver.stiffest)
    # A path that has stalled may have strayed from its best iterate, whose active set is not known.
    goes_back = progress.is_last & (progress.idle > 0)
    goal = select(goes_back | (state.weight == 0), Goal.CENTRE.value, goal)
    state = when(goes_back, lambda state: state.at(form, spare), state)
    state = when(has_ray, lambda state: state._replace(weight=0 * state.weight).restarted(form), state)

    def begin(_: Finish) -> Finish:
        faces = for_cones(form, lambda atom, *parts: atom.cone.face(*parts), old.s, old.z, *step.predictor[1:])
        return Finish.begin(form, goal, faces, state.now, state.point)

    finishes = (goal >= 0) & ~has_ray
    state = state._replace(finish=when(finishes, begin, state.finish))
    phase = select(finishes, FINISH, PATH)
    # On the host the true value is found only if it will be read: by a history, or because the rounds run out.
    is_read = namespace(problem.x0) is not np or problem.is_watched or budget <= step.trials + 1
    x, value = state.answer(form) if is_read else (state.now.x[: form.count], state.point.value)
    return state, report(x, value, queries=queries(form, step.trials), rounds=step.trials, phase=phase)
