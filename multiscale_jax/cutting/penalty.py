"""A black box with constraints beyond bounds: `ParallelBundle` on an exact penalty."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.compiling import query, to_host
from ..core.constraints import Multipliers
from ..core.control import record, select, when
from ..core.counting import add, tally
from ..core.problem import Dual, Method, Problem, Report, method
from ..core.status import naming
from ..evidence.chords import CHORD_POINTS, Witnessed, above_a_chord
from ..evidence.planes import Planes
from ..kernels.blocks import map_rows
from ..kernels.numerics import epsilon, finite_or, generic_direction, namespace, norm, positive_or
from ..lowering.constraints import Constraints
from ..reading.subgradients import largest
from .oracle import Round
from .parallel_bundle import ParallelBundle

# Where the penalty's minimizer is not feasible, its weight is raised by this factor, at most so many times.
_RAISE, _MOST_RAISES = 16, 8


def _excesses(constraints: Constraints, x: Array) -> tuple[Array, Array, Array]:
    """By how much each is broken, the rounding of that, and the length of its row."""
    parts = [(jnp.zeros(1, x.dtype),) * 2 + (jnp.ones(1, x.dtype),)]
    parts += [((values := fn(x)), fn.rounding(x), jnp.ones_like(values)) for fn in constraints.functions]
    for rows, signs in ((constraints.rows, (1,)), (constraints.equalities, (1, -1))):
        if rows is not None:
            matrix, limits = jax.tree.map(jnp.asarray, rows.matrix), finite_or(rows.limits)
            off = jnp.where(rows.limits == jnp.inf, 0, matrix.dot(x) - limits)
            terms, lengths = matrix.entrywise(abs).dot(abs(x)) + abs(limits), positive_or(matrix.row_lengths())
            parts += [(sign * off, epsilon(x) * terms, lengths) for sign in signs]
    return tuple(map(jnp.concatenate, zip(*parts, strict=True)))  # type: ignore[return-value]


excesses = query(_excesses)


@query
def _penalties(constraints: Constraints, points: Array) -> tuple[Array, Array]:
    limit = min([len(points), *(fn.batch_limit for fn in constraints.functions)])
    worst = lambda x: largest((found := _excesses(constraints, x))[0] / found[2])
    return map_rows(jax.value_and_grad(worst), points, limit)


@record
class Penalized:
    """The objective plus `weight` times the largest violation."""

    plain: Round
    constraints: Constraints
    start: Array  # which meets the constraints that could be read
    is_infeasible: Any  # whether those have been shown to contradict one another
    weight: Any = None

    @property
    def is_opaque(self) -> bool:
        return self.plain.is_opaque or bool(self.constraints.functions)

    def __call__(self, points: Array) -> Planes:
        (values, slopes), (excess, pushes) = self.plain.query(points), _penalties(self.constraints, points)
        return Planes.of(points, values + self.weight * excess, slopes + self.weight * pushes)

    def rounding(self, points: Array, rows: Array) -> Array:
        return self.plain.rounding(points, rows) + self.weight * epsilon(points) * norm(points)


class _State(NamedTuple):
    inner: Any
    weight: Array
    raises: Array
    violation: Array


@method
class ExactPenalty(Method):
    bundle: ParallelBundle

    default_rounds = 3000
    least_rounds = 2

    @property
    def name(self) -> str:
        return self.bundle.name

    def for_host(self, problem: Problem) -> Problem:
        posed = problem.objective
        linear = to_host({name: getattr(posed.constraints, name) for name in ("lower", "upper", "rows", "equalities")})
        constraints, (start, flag) = (
            dataclasses.replace(posed.constraints, **linear),
            to_host((posed.start, posed.is_infeasible)),
        )
        return dataclasses.replace(problem, objective=Penalized(posed.plain, constraints, start, flag))

    def state_size(self, problem: Problem) -> int:
        return self.bundle.state_size(problem)

    def check(self, problem: Problem) -> None:
        self.bundle.check(problem)

    def _start_at(self, problem: Problem, x: Array, weight: Array, raises: Array) -> tuple[_State, Report]:
        """One query. A `weight` of zero is set from the slope there."""
        posed = problem.objective
        (value, steepness), excess = posed.plain.first(x), _penalties(posed.constraints, x[None])[0][0]
        weight = positive_or(weight, _RAISE * positive_or(steepness, positive_or(abs(value)) / positive_or(norm(x))))
        inner, report = self.bundle.start_at(problem, x, value + weight * excess, steepness)
        return _State(inner, weight, raises, excesses(posed.constraints, x)[0].max()), report._replace(value=value)

    def init(self, problem: Problem) -> tuple[_State, Report]:
        posed, xp = problem.objective, namespace(problem.x0)
        x, constraints = posed.constraints.clip(posed.start), posed.constraints
        state, report = self._start_at(problem, x, 0 * x[0], xp.zeros((), np.int32))
        shown = report.evidence._replace(infeasible=xp.asarray(posed.is_infeasible))
        if constraints.functions:  # the penalty's own tangents would not show a hole in the feasible set
            direction = generic_direction(x) * positive_or(norm(x))
            flags = above_a_chord(lambda x: excesses(constraints, x)[:2], x, direction, constraints)
            sizes = [1, *map(len, constraints.places), 0]  # of the zero that comes first, and of the rows at the end
            witnessed = Witnessed.among(flags, [-1, *constraints.owners, -1], sizes)
            detail = xp.asarray(naming(witnessed.constraint), x.dtype)
            shown = shown._replace(not_convex=witnessed.is_found)
            report = report._replace(queries=tally(1 + CHORD_POINTS), detail=detail)
        return state, report._replace(evidence=shown)

    def step(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        xp, posed = namespace(problem.x0), problem.objective
        weighted = dataclasses.replace(problem, objective=dataclasses.replace(posed, weight=state.weight))
        inner, report = self.bundle.step(weighted, state.inner, budget)
        shown, x = report.evidence, report.x
        (excess, slope), (broken, errors, _) = (
            (part[0] for part in _penalties(posed.constraints, x[None])),
            excesses(posed.constraints, x),
        )
        penalty, tolerance = state.weight * excess, problem.tolerance(shown.scale, shown.zero)
        # A bundle does not land on a boundary, so a violation may be as large as rtol of the terms that move it.
        is_feasible = (broken <= 16 * errors).all() | (excess <= problem.rtol * (abs(slope) @ abs(x)))
        has_left = excess > 1e3 * (norm(posed.start) + positive_or(norm(problem.x0)))
        has_ended = (shown.error <= tolerance) | shown.stuck | has_left
        raises = (~is_feasible | (penalty > tolerance)) & has_ended & (state.raises < _MOST_RAISES) & (budget > 1)
        again = lambda _: self._start_at(
            problem, select(has_left, posed.start, x), _RAISE * state.weight, state.raises + 1
        )[0]
        state = when(raises, again, state._replace(inner=inner, violation=broken.max()))
        value, gap, extra = report.value - penalty, xp.maximum(report.gap, penalty), raises.astype(np.int32)
        shown = shown._replace(
            error=xp.where(is_feasible, xp.maximum(shown.error, gap), np.inf),
            scale=abs(value),
            stuck=shown.stuck & ~raises,
            non_finite=shown.non_finite & ~raises,
            unbounded=shown.unbounded & is_feasible,
        )
        counts = {"queries": add(report.queries, tally(extra)), "rounds": report.rounds + extra}
        return state, report._replace(value=value, gap=gap, evidence=shown, **counts)

    def dual(self, problem: Problem, state: _State) -> Dual:
        x, xp = problem.x0, namespace(problem.x0)
        unknown = tuple(xp.full(size, np.nan, x.dtype) for size in problem.objective.constraints.sizes)
        witness = self.bundle.dual(problem, state.inner).witness
        return Dual(None, witness, Multipliers(np.nan * x, unknown), state.violation)
