"""`minimize`."""

from collections.abc import Callable
from typing import Any

from jax import Array

from ..core.inputs import as_args
from ..core.problem import Method, check_method, pose
from ..core.solution import Solution
from ..core.variables import flatten_start
from ..cutting.oracle import TracedRound
from ..interior.limits import piecewise, read_limits
from ..kernels.numerics import PyTree, Scalar, full_precision
from ..newton.implicit import with_implicit_derivatives
from ..newton.method import NewtonCG
from ..reading.kinks import may_hide_kinks
from ..reading.tracing import trace
from .driver import on_device, solve
from .interior import bundle_in_reserve, check_takes_limits, pose_interior, solve_interior


@full_precision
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
            `ProximalPoint`.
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
    method = NewtonCG() if method is None else method
    check_method(method, "minimize")
    args = as_args(args)
    start, layout = flatten_start(x0, args)
    objective = trace(fn, start, layout, (), args, "fn")
    options: dict[str, Any] = {"rtol": rtol, "atol": atol, "max_rounds": max_rounds, "key": key}
    if (limits := read_limits(bounds, constraints, start, layout)) is not None:
        check_takes_limits(method, NewtonCG)
        reserve: dict[str, Any] = {}
        if any(may_hide_kinks(function.fn.program) for function in limits.functions):
            black_box = TracedRound(objective, objective.batch_limit, None)
            reserve = {"black_box": black_box, "bundle": bundle_in_reserve(start.size)}
        smooth = piecewise(objective, lifts=False)
        problem = pose_interior(smooth, start, layout, limits, options, by_distance=True, **reserve)
        return solve_interior(problem, history, progress)[0]
    problem = pose(objective, start, layout, method, **options)
    solution, x, _ = solve(method, problem, history, progress)
    return with_implicit_derivatives(on_device(solution), x, problem)
