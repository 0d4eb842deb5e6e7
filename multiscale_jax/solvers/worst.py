"""Which engine minimizes the largest of some losses when the user names no method."""

from typing import Any

from jax import Array

from ..core.control import is_staging, is_traced, on_host
from ..core.counting import add
from ..core.problem import Method, Problem, pose
from ..core.solution import Solution, replace
from ..core.status import Status
from ..core.variables import Layout
from ..cutting.affine import AffineLosses
from ..cutting.losses import Losses
from ..cutting.metric import DENSE_LIMIT
from ..cutting.working_set import WorkingSet
from ..kernels.numerics import PyTree
from ..wide.method import PrimalDual
from ..wide.weighted import Signed, Simplex, Weighted
from .driver import solve


def _is_wide(losses: Losses | AffineLosses, start: Array, options: dict[str, Any]) -> bool:
    if start.size <= DENSE_LIMIT or is_staging() or is_traced((losses, start, options)):
        return False
    return on_host(losses) if isinstance(losses, AffineLosses) else losses.mesh is None


def solve_worst(
    losses: Losses | AffineLosses,
    start: Array,
    layout: Layout,
    method: Method | None,
    options: dict[str, Any],
    history: bool,
    progress: bool,
) -> tuple[Solution, Problem, PyTree]:
    """The solution, the problem as posed, and what the derivative of its value needs.

    Past `DENSE_LIMIT` unknowns primal-dual steps go first. If they stall, as on a kink inside a loss, `WorkingSet`
    starts afresh with the rounds that are left.
    """
    first, chosen = None, method or WorkingSet()
    if method is None and _is_wide(losses, start, options):
        weighted = Weighted(losses, Signed() if isinstance(losses, AffineLosses) and losses.is_absolute else Simplex())
        problem = pose(weighted, start, layout, PrimalDual(), **options)
        first = solve(PrimalDual(), problem, history, progress)[0]
        left = int(problem.max_rounds - first.rounds)
        if first.status != Status.STALLED or left < 1:
            return first, problem, None
        options = options | {"max_rounds": min(left, chosen.default_rounds)}
    problem = pose(losses, start, layout, chosen, **options)
    solution, x, witness = solve(chosen, problem, history, progress)
    if first is not None:
        counts = {"rounds": first.rounds + solution.rounds, "_queries": add(first._queries, solution._queries)}
        solution = replace(
            first
            if solution.status in (Status.STALLED, Status.MAX_ROUNDS) and first.value < solution.value
            else solution,
            **counts,
        )
    return solution, problem, witness and (witness, x)
