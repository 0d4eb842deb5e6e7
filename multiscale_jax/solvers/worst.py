"""Which engines minimize the largest of some losses when the user names no method."""

from typing import Any

from jax import Array

from ..core.control import is_staging, is_traced
from ..core.problem import Method, Problem, default_rtol, pose
from ..core.sharding import is_split
from ..core.solution import Solution
from ..core.variables import Layout
from ..cutting.affine import AffineLosses
from ..cutting.losses import Losses
from ..cutting.metric import DENSE_LIMIT
from ..cutting.working_set import WorkingSet
from ..kernels.numerics import PyTree
from ..reading.shape import is_curved
from ..smoothing.method import CooledSoftmax
from ..wide.method import PrimalDual
from .driver import solve
from .in_turn import InTurn

# Below so many unknowns a Newton step costs little more than a pass does.
_LEAST_SMOOTHED = 32


def _softmax_rounds(losses: Losses | AffineLosses, start: Array, options: dict[str, Any]) -> int:
    """The passes that the softmax may take: as much work as `WorkingSet` would do. Zero if they would not do.

    The figures are in operations of a matrix product, of which a pass does a fifth as many in the same time.
    """
    rtol, most, size = options.get("rtol"), options.get("max_rounds"), start.size
    if not isinstance(losses, Losses) or size < _LEAST_SMOOTHED or not is_curved(losses.loss.program):
        return 0
    if options.get("radius") is not None or is_traced(most):
        return 0
    rtol = default_rtol(start) if rtol is None or is_traced(rtol) or rtol == 0 else float(rtol)
    one_loss, fixed_of_a_pass, fixed_of_newton = 20 * size * int(losses.cost), 3e6, 5e9
    # Twenty steps, each with twelve products of 6d planes, their tangents, and a Hessian.
    newton = 20 * (12 * 6 * size**3 + 8 * size * one_loss) + fixed_of_newton
    affordable = newton / (losses.count * one_loss + fixed_of_a_pass)
    # As measured on classifiers and regressions. Fewer losses than unknowns make fewer sharp directions.
    needed = 150 * rtol**-0.25 * min(losses.count / size, 1) ** 0.5
    rounds = min(max(affordable, 4 * needed), PrimalDual.default_rounds if most is None else most / 2)
    return int(rounds) if min(affordable, rounds) >= needed else 0


def _is_wide(losses: Losses | AffineLosses, start: Array, options: dict[str, Any]) -> bool:
    return start.size > DENSE_LIMIT and not (is_staging() or is_traced((losses, start, options)) or is_split(losses))


def _before_newton(losses: Losses | AffineLosses, start: Array, options: dict[str, Any]) -> tuple[Method, ...]:
    """Methods with cheap steps go first. They stall on some problems, as on a kink inside a loss."""
    rounds = _softmax_rounds(losses, start, options)
    return (CooledSoftmax(rounds),) * (rounds > 0) + (PrimalDual(),) * _is_wide(losses, start, options)


def solve_worst(
    losses: Losses | AffineLosses,
    start: Array,
    layout: Layout,
    method: Method | None,
    options: dict[str, Any],
    history: bool,
    progress: bool,
) -> tuple[Solution, Problem, PyTree]:
    """The solution, the problem as posed, and what the derivative of its value needs."""
    chosen = method or WorkingSet()
    problem = pose(losses, start, layout, chosen, **options)  # checks the options, on which the choice depends
    if method is None and (first := _before_newton(losses, start, options)):
        chosen = InTurn((*first, chosen), options.get("max_rounds") is None)
        problem = pose(losses, start, layout, chosen, **options)
    solution, x, witness = solve(chosen, problem, history, progress)
    return solution, problem, witness and (witness, x)
