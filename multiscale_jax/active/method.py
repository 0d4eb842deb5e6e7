"""`ActiveSet`: rounds of pivots, each of which ends in a certificate."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.control import select
from ..core.counting import tally
from ..core.problem import Dual, Method, Problem, Report, method, report
from ..core.reductions import inner_products, reduced
from ..evidence.certificate import MEANT
from ..evidence.quadratic import Certificate, Duals, Rows, certify, falls_without_limit, rows_at
from ..kernels.numerics import epsilon, positive_or
from ..lowering.quadratic import Quadratic, stacked
from .course import Course
from .derivatives import Witness
from .distance import distance_bound
from .metric import Metric, metric_of
from .pivots import Face, Kind
from .rounds import Round, Space, take_round

# It takes about a pivot for each unknown, and each pivot reads every row. Past these sizes a path is shorter.
MOST_PIVOTED, MOST_ENTRIES_PIVOTED = 128, 2**18
# The proximal term starts at this share of the stiffest curvature.
_FIRST_DAMPING = 1 / 64


class Setup(NamedTuple):
    """What no round changes. A batch that shares the program's matrix shares its metric."""

    program: Quadratic
    metric: Metric
    turned: Array  # the constraints' rows along the axes
    spans: Array  # how far each row moves when the unknowns move by their scales
    stiffest: Array
    has_flat: Array


class State(NamedTuple):
    x: Array
    z: Array
    face: Face
    course: Array  # packed
    easing: Array  # of limits that contradict one another by a hair, as a share of each
    terms: Array  # of the last certificate, as the next two are
    slope: Array
    violation: Array


def _set_up(program: Quadratic) -> tuple[Setup, Array]:
    """Also the first damping. With no curvature at all, it is that whose step reaches the nearest limit."""
    metric = metric_of(program)
    scales, spans = metric.scales, program.sizes(metric.scales)
    stiffest, scaled, steepest, has_flat = reduced(
        maxima=[metric.diagonal, metric.diagonal * scales**2, abs(program.slope * scales), metric.is_flat]
    )
    nearest = (spans / positive_or(abs(program.offset), np.inf)).max()
    damping = positive_or(scaled, positive_or(steepest * positive_or(nearest)))
    turned = inner_products(program.matrix[program.first :].T, metric.axes.T)
    return Setup(program, metric, turned, spans, stiffest, has_flat), _FIRST_DAMPING * damping


def _moved(setup: Setup, space: Space, x: Array, done: Round) -> tuple[Array, Array]:
    """The step and its end, without what is only rounding, and exactly on the bounds that are active."""
    program, noise = setup.program, done.noise * (space.normals.by_column @ abs(space.axes))
    dx = space.to_x(done.move)
    dx = jnp.where(abs(dx) <= noise, 0, dx)
    end = jnp.where(abs(x + dx) <= noise, 0, x + dx)
    if program.counts[-2]:
        holds = jnp.pad(done.face.has(Kind.ACTIVE) & ~done.only_dropped, (program.first, 0)) & program.is_bound
        sides = program.pull(holds.astype(x.dtype))
        end = end if program.lower is None else jnp.where(sides < 0, program.lower, end)
        end = end if program.upper is None else jnp.where(sides > 0, program.upper, end)
    return dx, program.clip(end)


def _error(
    problem: Problem, setup: Setup, space: Space, face: Face, rows: Rows, proof: Certificate, dx: Array
) -> tuple:
    """The error, its scale, the scale that is zero, and the distance. Where x need not be unique, a gap will do."""
    by_gap = proof.gap, abs(proof.value), proof.zero, np.inf + 0 * proof.zero
    if not problem.objective.by_distance or not setup.program.first:
        return by_gap
    distance, length, zero = distance_bound(setup.program, space, face, rows, proof, dx, setup.stiffest)
    return select(setup.has_flat, by_gap, (distance, length, zero, distance))


@method
class ActiveSet(Method):
    """A dual active-set method for small quadratic programs, with proximal steps where they have no curvature.

    It compiles and runs several times faster than `SmoothedNewton`, and takes its place on them under `jit`.
    """

    solves = ()
    default_rounds = 3000

    def prepared(self, problem: Problem) -> Any:
        return _set_up(stacked(problem.objective.form))

    def init(self, problem: Problem) -> tuple[State, Report]:
        setup, damping = problem.prepared
        program, x = setup.program, setup.program.clip(jnp.asarray(problem.x0))
        z, blank = jnp.zeros(len(setup.turned), x.dtype), jnp.zeros_like(x)
        state = State(x, z, Face.empty(x.size, z.size, x.dtype), Course.at(damping).packed(), z, blank, blank, blank[0])
        return state, report(
            x,
            program.value(x, rows_at(program, x).u),
            queries=tally(1),
            rounds=1,
            infeasible=program.is_free is not None and (program.lower > program.upper).any(),
            not_convex=setup.metric.is_indefinite,
        )

    def step(self, problem: Problem, state: State, budget: Array) -> tuple[State, Report]:
        setup, x, course = problem.prepared[0], state.x, Course(*state.course)
        given, metric, eps = setup.program, setup.metric, epsilon(x)
        easing = jnp.pad(state.easing, (given.first, 0)) * abs(given.offset)
        program = dataclasses.replace(given, offset=given.offset - easing)
        space, rows = Space.of(program, metric, setup.turned, course.damping), rows_at(program, x)
        face = select(course.age == 0, Face.empty(x.size, state.z.size, x.dtype), state.face)
        done = take_round(program, space, face, rows, state.z, state.terms, course.weight, course.doubt)
        dx, end = _moved(setup, space, x, done)

        ray = space.to_x(jnp.where(metric.is_flat, done.move, 0))
        moved, extent, longest = reduced(maxima=[abs(done.move), abs(x / metric.scales), abs(ray / metric.scales)])
        # Unknowns that only settle, while the others run away, are no part of a ray.
        falls = falls_without_limit(program, jnp.where(abs(ray / metric.scales) <= eps**0.75 * longest, 0, ray))
        duals = Duals(program.linear(dx), done.z, (~done.contradicts).astype(x.dtype))
        proof = certify(program, rows, duals, eps / 2 * extent * setup.spans, easing)
        error, scale, zero, distance = _error(problem, setup, space, done.face, rows, proof, dx)

        is_meant = proof.share + abs(state.easing).max() <= jnp.minimum(problem.rtol, MEANT) / 2
        eases = jnp.where(is_meant & ~given.is_bound[given.first :], jnp.maximum(proof.share, 0) * jnp.sign(done.z), 0)
        is_ruined, after = course.is_ruined(moved, proof), course.after(done, moved, proof, setup.has_flat, is_meant)
        state = State(
            jnp.where(is_ruined, x, end),
            done.z,
            done.face,
            after.packed(),
            state.easing + eases,
            jnp.where(done.contradicts | is_ruined, 0, proof.terms),
            proof.slope,
            proof.violation,
        )
        return state, report(
            x,
            proof.value,
            gap=proof.gap,
            distance=distance,
            # A point that is feasible but not tight waits for the rounds that may make it so.
            error=jnp.where(proof.is_tight | (course.idle >= 2), error, np.inf),
            scale=scale,
            zero=zero,
            infeasible=proof.contradicts & ~is_meant,
            unbounded=proof.is_feasible & falls,
            non_finite=jnp.isnan(proof.noise + proof.value) & (course.idle == 0) & (course.record == np.inf),
            stuck=after.is_stalled(proof),
            at_rounding=proof.is_feasible & ~is_ruined,
            queries=tally(1),
            rounds=1,
        )

    def dual(self, problem: Problem, state: State) -> Dual:
        setup, order = problem.prepared[0], problem.objective.order
        program, z = setup.program, state.z
        *inequalities, _, equalities = jnp.split(z, np.cumsum(program.counts)[:-1])
        bounds = program.pull(jnp.pad(z, (program.first, 0)) * program.is_bound)
        bounds = bounds if program.is_free is None else jnp.where(program.is_free, bounds, -state.slope)
        multipliers = order and order.multipliers(bounds, inequalities, equalities if equalities.size else None)
        space = Space.of(program, setup.metric, setup.turned, Course(*state.course).damping)
        return Dual(None, Witness(z, state.face, space), multipliers, state.violation)
