"""Choosing the engine for a problem with kinks or constraints, from its trace alone."""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ..active import derivatives as pivoted
from ..active.method import MOST_ENTRIES_PIVOTED, MOST_PIVOTED, ActiveSet
from ..active.separable import MOST_PIVOTS, BlockPivots, is_lasso
from ..atoms.norms import Norm
from ..atoms.quadratic import Square
from ..core.control import held_fixed, is_staging, is_traced
from ..core.derivatives import with_envelope, with_first_derivatives
from ..core.labels import as_labels
from ..core.problem import Method, Problem, pose
from ..core.sharding import is_split
from ..core.solution import Solution, replace
from ..core.status import Status
from ..core.variables import Layout, flat_layout
from ..cutting.oracle import ROUND_BUDGET, Round
from ..cutting.parallel_bundle import ParallelBundle
from ..cutting.penalty import ExactPenalty, Penalized
from ..evidence.planes import Witness
from ..evidence.reading import Source
from ..evidence.verdict import revised
from ..interior import derivatives as interior
from ..interior.method import SmoothedNewton
from ..interior.state import Posed
from ..lowering.assembly import assemble
from ..lowering.constants import known
from ..lowering.constraints import Constraints
from ..lowering.expression import Expression, Unreadable, applied, summed, unknowns
from ..lowering.quadratic import is_quadratic
from ..lowering.reader import Reader
from ..lowering.zero_rows import without_rounded_zero_rows
from ..reading.program import is_float
from ..reading.tracing import Traced
from .driver import counting, left_by, solve
from .review import Lowered, review


def projects(chosen: Method | None, constraints: Constraints | None) -> bool:
    """Whether there are only bounds, and the method keeps to them by itself."""
    return chosen is not None and chosen.takes_box and constraints is not None and constraints.are_bounds


def check_takes_constraints(chosen: Method, *defaults: type) -> None:
    if not isinstance(chosen, (SmoothedNewton, *defaults)):
        refused = "bounds, but no constraints or tail" if chosen.takes_box else "no bounds, constraints or tail"
        raise ValueError(f"method {type(chosen).__name__} takes {refused}. Leave method at its default.")


def _lowered_constraint(fn: Traced) -> Expression:
    reader = Reader(fn)
    try:
        return reader.result()
    except Unreadable:
        if reader.has_kinks:
            raise
        return reader.as_remainder()


def pose_form(
    objective: Expression,
    fn: Traced | None,
    start: Array,
    layout: Layout,
    constraints: Constraints | None,
    options: dict[str, Any],
    *,
    by_distance: bool = False,
    of_losses: Partial | None = None,
    spare: int = 0,
) -> Lowered:
    """The problem in standard form; or `Unreadable`, also if that form is seen to differ from the user's functions.

    `objective` was read from `fn`, if there is one. With `of_losses`, it is one atom of the losses that `fn` gives, and
    may read `spare` more unknowns than x has.
    """
    problem, given = pose(None, start, layout, SmoothedNewton(), **options), constraints or Constraints.none()
    functions = [_lowered_constraint(fn) for fn in given.functions]
    if problem.radius is not None:
        offsets = unknowns(start.size, start.dtype).shifted(-known(start))
        functions.append(applied(Norm(start.size), offsets).shifted(-problem.radius))
    form = assemble(objective, functions, given, start.size, spare)
    posed = Posed(form, None if constraints is None else given.order(), by_distance, of_losses is not None)
    problem = dataclasses.replace(problem, objective=posed)
    source = Source(fn, given.functions, given.is_misread, int(given.rows is not None), of_losses)
    return Lowered.checked(problem, source)


def _as_solved(problem: Problem) -> Problem:
    """The problem that a method gets."""
    form = without_rounded_zero_rows(problem.objective.form)
    return dataclasses.replace(problem, objective=dataclasses.replace(problem.objective, form=form))


def _suits_active_set(problem: Problem) -> bool:
    """Pivots win where the whole solve is compiled, and there are few unknowns and no great many rows."""
    form = problem.objective.form
    rows = sum(block.offset.size for block in form.blocks if block.is_constraint)
    is_small = form.slope.size <= MOST_PIVOTED and rows * form.slope.size <= MOST_ENTRIES_PIVOTED
    return is_small and is_quadratic(form) and (is_staging() or is_traced(held_fixed(problem)))


def _suits_block_pivots(problem: Problem) -> bool:
    """They prove a gap, and no distance."""
    posed = problem.objective
    if posed.by_distance or posed.order is not None or is_traced(problem) or not is_lasso(posed.form):
        return False
    return int(problem.max_rounds) > 8 * MOST_PIVOTS and not is_staging() and not is_split(problem)


def solve_by_interior(lowered: Lowered, history: bool, progress: bool) -> tuple[Solution, Array, Array]:
    """The solution by `SmoothedNewton`, its x as a flat vector, and the ray that shows it unbounded, or zeros."""
    problem = _as_solved(lowered.problem)
    solution, x, state = solve(SmoothedNewton(), problem, history, progress)
    solution = review(lowered, x, solution, (state.best.x, state.best.slopes, state.start.lengths))
    solution = with_first_derivatives(solution, x, problem, state, interior.lagrangian, interior.x_tangent)
    return solution, x, state.ray[: x.size]


def solve_form(lowered: Lowered, history: bool, progress: bool, may_pivot: bool = False) -> Solution:
    """The solution of a standard form, by pivots where they are allowed and suit it.

    Outside `jit` it raises `Unreadable` if the form differs from the user's functions at the answer.
    """
    if may_pivot and _suits_active_set(lowered.problem):
        problem = _as_solved(lowered.problem)
        solution, x, witness = solve(ActiveSet(), problem, history, progress)
        solution = review(lowered, x, solution)
        return with_first_derivatives(solution, x, problem, (x, witness), pivoted.lagrangian, pivoted.x_tangent)
    spent = None
    if may_pivot and not (history or progress) and _suits_block_pivots(lowered.problem):
        spent, x, _ = solve(BlockPivots(), lowered.problem, False, False)
        if spent.success:
            return replace(review(lowered, x, spent), _x_has_derivative=True)
    lowered = lowered._replace(problem=left_by(spent, lowered.problem))
    return counting(spent, solve_by_interior(lowered, history, progress)[0])


def bundle_for(size: int) -> ParallelBundle:
    return ParallelBundle(max(2, min(256, ROUND_BUDGET // size)))


def mixture_of_tangents(problem: Problem, known: tuple[Witness, Array]) -> Array:
    """At a kink no single subgradient gives the derivative. The mixture that proves the gap does."""
    return known[0].height(lambda point, _: problem.objective.fn(point), problem.follow(known[1]))


def _nearest_feasible(start: Array, constraints: Constraints, radius: Any) -> Solution:
    """Of the constraints that can be read. It also shows if they contradict one another."""
    nearness = applied(
        Square(np.ones(start.size, start.dtype)), unknowns(start.size, start.dtype).shifted(-known(start))
    )

    def within(given: Constraints) -> Solution:
        lowered = pose_form(summed(nearness), None, start, flat_layout(start), given, {"radius": radius})
        return solve_by_interior(lowered, False, False)[0]

    with contextlib.suppress(Unreadable):
        return within(constraints)
    return within(dataclasses.replace(constraints, functions=(), places=(), owners=()))


def solve_black_box(
    objective: Round,
    start: Array,
    layout: Layout,
    constraints: Constraints | None,
    chosen: Method,
    options: dict[str, Any],
    history: bool,
    progress: bool,
    unread: str = "",
) -> tuple[Solution, Array, Any]:
    """The solution, its x as a flat vector, and the witness of its gap. `unread` is what made it a black box."""
    box = None if constraints is None else constraints.box
    if constraints is None or constraints.are_bounds:
        first = start if box is None else held_fixed(box.clip(start))
        problem = pose(objective.kept_beside(first), start, layout, chosen, box=box, **options)
    else:
        assert isinstance(chosen, ParallelBundle)
        nearest = _nearest_feasible(*held_fixed((start, constraints, options.get("radius"))))
        first, chosen = vars(nearest)["x"], ExactPenalty(chosen)
        posed = Penalized(objective.kept_beside(first), constraints, first, nearest.status == int(Status.INFEASIBLE))
        problem = pose(posed, start, layout, chosen, box=box, **options)
    solution, x, witness = solve(chosen, problem, history, progress)
    labels = as_labels(chosen.name, unread)
    solution = replace(solution, _labels=jnp.asarray(labels) if is_traced(solution.status) else labels)
    if constraints is None:
        known = (witness, x) if witness is not None and hasattr(objective, "fn") else None
        return with_envelope(solution, problem, known, mixture_of_tangents), x, witness
    if is_traced(constraints.is_misread):  # the linear rows are a reading here too
        solution = replace(solution, status=revised(solution.status, agrees=~constraints.is_misread))
    if is_traced(problem):  # the multipliers are not known, and so neither is a derivative
        link = sum(jnp.sum(leaf).astype(x.dtype) for leaf in jax.tree.leaves(problem) if is_float(leaf))
        solution = replace(
            solution,
            value=_with_unknown_slope(solution.value, link),
            x=jax.tree.map(lambda leaf: _with_unknown_slope(leaf, link), vars(solution)["x"]),
        )
    return replace(solution, _x_has_derivative=True), x, witness


@jax.custom_jvp
def _with_unknown_slope(value: Array, _link: Array) -> Array:
    return value


_with_unknown_slope.defjvps(
    None, lambda tangent, value, *_: jnp.full_like(value, jnp.nan) * tangent.astype(value.dtype)
)
