"""`minimize_nonsmooth`."""

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.sharding import Mesh

from ..core.derivatives import with_envelope
from ..core.inputs import as_args, check_count
from ..core.problem import Method, Problem, check_method, pose
from ..core.sharding import find_mesh
from ..core.solution import Solution
from ..core.variables import flatten_start, split_arrays
from ..cutting.oracle import BatchedOracle, HostRound, TracedRound
from ..cutting.parallel_bundle import ParallelBundle
from ..evidence.planes import Witness
from ..interior.limits import piecewise, read_limits
from ..interior.method import SmoothedNewton
from ..interior.path import MOST_DENSE
from ..kernels.numerics import PyTree, Scalar, full_precision
from ..reading.tracing import trace
from .driver import on_device, solve
from .interior import bundle_in_reserve, check_takes_limits, pose_interior, solve_interior


def _lagrangian(problem: Problem, known: tuple[Witness, Array]) -> Array:
    """At a kink no single subgradient gives the derivative. The mixture that proves the gap does."""
    return known[0].height(lambda point, _: problem.objective.fn(point), problem.follow(known[1]))


@full_precision
def minimize_nonsmooth(
    fn: Callable[..., Array] | BatchedOracle,
    x0: PyTree,
    args: tuple = (),
    *,
    method: Method | None = None,
    radius: Scalar | None = None,
    rtol: Scalar | None = None,
    atol: Scalar | None = None,
    max_rounds: int | None = None,
    key: Array | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    history: bool = False,
    progress: bool = False,
    bounds: Any = None,
    constraints: Any = None,
) -> Solution:
    """Minimize a convex `fn(x, *args)` that need not be smooth.

    Success means that the certified gap is at most `atol + rtol·|value|`. The options that are not
    listed here are those of `minimize`.

    Args:
        fn: The objective, written in JAX; or a `BatchedOracle` around any other code.
        method: By default `SmoothedNewton()` if the kinks can be read from `fn`, and else `ParallelBundle()`;
            or `HighlyParallel`, `RandomizedSmoothing`, `Subgradient`.
        radius: Minimize over this ball about `x0`. Without it the solver finds a ball that holds the
            answer with room to spare, and reports it.
        chunk_size: The most points to evaluate at once. A round in chunks is still one round. By
            default it follows from the size of the objective's intermediate values.
        mesh: Devices to split each round over.

    Examples:
        >>> solution = msj.minimize_nonsmooth(lambda x, y: jnp.abs(x - y).sum(), 0.0, (jnp.array([1.0, 2.0, 9.0]),))
        >>> float(solution.x.round(1)), float(solution.value.round(1))
        (2.0, 8.0)
    """
    check_method(ParallelBundle() if method is None else method, "minimize_nonsmooth")
    check_count("chunk_size", chunk_size, 2**30)
    args = as_args(args)
    start, layout = flatten_start(x0, args)
    objective: HostRound | TracedRound
    if isinstance(fn, BatchedOracle):
        arrays, frame = split_arrays(args, lambda leaf: isinstance(leaf, Array | float))
        objective = HostRound(arrays, fn, layout, frame)
    else:
        traced = trace(fn, start, layout, (), args, "fn")
        objective = TracedRound(traced, chunk_size or traced.batch_limit, find_mesh(mesh))
    options: dict[str, Any] = {"radius": radius, "rtol": rtol, "atol": atol, "max_rounds": max_rounds, "key": key}
    limits = read_limits(bounds, constraints, start, layout)
    readable = (
        piecewise(objective.fn)
        if isinstance(objective, TracedRound) and not isinstance(method, ParallelBundle)
        else None
    )
    if method is None:
        # A mesh asks for rounds to split, and a ball needs a matrix.
        suits = readable and readable.structure.kinks and mesh is None and (radius is None or start.size <= MOST_DENSE)
        method = SmoothedNewton() if suits or limits is not None else ParallelBundle()
    if limits is not None or isinstance(method, SmoothedNewton):
        check_takes_limits(method, ParallelBundle)
        bundle = method if isinstance(method, ParallelBundle) else bundle_in_reserve(start.size)
        return solve_interior(
            pose_interior(readable, start, layout, limits, options, black_box=objective, bundle=bundle),
            history,
            progress,
        )[0]
    problem = pose(objective, start, layout, method, **options)
    solution, x, witness = solve(method, problem, history, progress)
    differentiable = witness is not None and isinstance(objective, TracedRound)
    return with_envelope(on_device(solution), problem, (witness, x) if differentiable else None, _lagrangian)
