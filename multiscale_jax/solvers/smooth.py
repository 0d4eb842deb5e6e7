"""`minimize`."""

import contextlib
from collections.abc import Callable
from typing import Any

from jax import Array

from ..atoms.remainder import Curve
from ..core.entry import entry_point
from ..core.inputs import as_args
from ..core.placement import beside
from ..core.problem import Method, check_method, pose
from ..core.solution import Solution
from ..core.tiles import in_tiles
from ..core.variables import Layout, flatten_start
from ..cutting.oracle import TracedRound
from ..interior.method import SmoothedNewton
from ..kernels.numerics import PyTree, Scalar
from ..lowering.constraints import Constraints, read_constraints
from ..lowering.expression import Expression, Unreadable
from ..lowering.reader import Reader
from ..newton.implicit import with_implicit_derivatives
from ..newton.method import NewtonCG
from ..reading.tracing import Traced, trace
from .direct import solve_by_default
from .driver import solve
from .review import Lowered, noting_a_gap_alone
from .structured import bundle_for, check_takes_constraints, pose_form, solve_black_box, solve_form


def _as_curves(objective: Traced) -> Expression:
    """The objective as a sum of curves, whose branches only guard a domain or its digits."""
    curves = Reader(objective, is_smooth=True).result()
    if not all(isinstance(term.atom, Curve) for term in curves.terms):
        raise Unreadable
    return curves


def _in_standard_form(objective: Traced, posed: Callable[[Expression], Lowered]) -> Lowered:
    """The objective is smooth by the user's word, so whatever its program holds, it can be one remainder."""
    reader = Reader(objective)
    with contextlib.suppress(Unreadable):
        lowered = posed(reader.result())
        if not (reader.has_kinks and lowered.problem.objective.form.may_be_unsound):
            return lowered
    with contextlib.suppress(Unreadable):
        return posed(_as_curves(objective))
    return posed(reader.as_remainder())


def _minimize(
    objective: Traced,
    start: Array,
    layout: Layout,
    given: Constraints | None,
    method: Method | None,
    options: dict[str, Any],
    history: bool,
    progress: bool,
) -> Solution:
    chosen = NewtonCG() if method is None else method
    if given is not None or isinstance(chosen, SmoothedNewton):
        check_takes_constraints(chosen, NewtonCG)
        posed = lambda read: pose_form(read, objective, start, layout, given, options, by_distance=True)
        try:
            may_pivot = not isinstance(chosen, SmoothedNewton)
            solution = solve_form(_in_standard_form(objective, posed), history, progress, may_pivot)
        except Unreadable as error:
            rounds, bundle = TracedRound(objective, objective.batch_limit, None), bundle_for(start.size)
            solution = solve_black_box(rounds, start, layout, given, bundle, options, history, progress, str(error))[0]
        return noting_a_gap_alone(solution)
    problem = pose(objective.kept_beside(start), start, layout, chosen, **options)
    is_free = method is None and not (history or progress)  # those follow one method
    solution, x = solve_by_default(problem) if is_free else solve(chosen, problem, history, progress)[:2]
    return with_implicit_derivatives(solution, x, problem)


@entry_point
@in_tiles
def minimize(
    fn: Callable[..., Array],
    x0: PyTree,
    args: tuple = (),
    *,
    method: Method | None = None,
    rtol: Scalar | None = None,
    atol: Scalar | None = None,
    max_rounds: int | None = None,
    key: Array | None = None,
    history: bool = False,
    progress: bool = False,
    bounds: Any = None,
    constraints: Any = None,
) -> Solution:
    """Minimize a smooth convex `fn(x, *args)`, however ill-conditioned.

    Success means that the distance to the minimizer is at most `atol + rtol·‖x‖`. With bounds or constraints
    they must also hold, and if the minimizer need not be unique, a proven gap within the tolerance will do.

    Args:
        fn: The objective, written in JAX. It returns a scalar.
        x0: The start: any pytree. Its precision is that of the solve.
        args: Further arguments of `fn`. New arrays of the same shapes need no new compilation.
        method: `NewtonCG()` by default; or `GD`, `AGD`, `BSLS`, `AcBSLS`, `BandSearch`, `Optax`, `TaylorDescent`,
            `ProximalPoint`. `SmoothedNewton()` treats the problem as one with constraints, and rules out the
            active-set method.
        rtol: 1e-6 in float64 and 1e-3 in float32 by default.
        atol: Zero by default, unless the minimizer is zero to rounding.
        max_rounds: The most rounds of queries to make.
        key: The source of randomness; a fixed seed by default.
        history: Whether to record a `History`.
        progress: Whether to show a progress bar.
        bounds: `(lower, upper)`, each a scalar or a pytree like `x0`; `scipy.optimize.Bounds`; or SciPy's list of
            pairs. The objective is evaluated only inside them.
        constraints: A list of `LinearConstraint`, `ConvexConstraint`, or SciPy's constraints and dicts. `x0` need
            not meet them.

    Examples:
        >>> curvatures = jnp.array([1e-9, 1.0])
        >>> solution = msj.minimize(lambda x, c: jnp.sum(c * (x - 2) ** 2), jnp.zeros(2), (curvatures,))
        >>> solution.x.round(3).tolist()
        [2.0, 2.0]
    """
    check_method(NewtonCG() if method is None else method, "minimize")
    args = as_args(args)
    start, layout = flatten_start(x0, args)
    objective = trace(fn, start, layout, (), args, "fn")
    options: dict[str, Any] = {"rtol": rtol, "atol": atol, "max_rounds": max_rounds, "key": key}
    given = read_constraints(bounds, constraints, start, layout)
    solve_here = lambda: _minimize(objective, start, layout, given, method, options, history, progress)
    return beside((objective, given, x0), solve_here)
