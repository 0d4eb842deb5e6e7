"""`minimize_nonsmooth`."""

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.sharding import Mesh

from ..atoms.remainder import Remainder
from ..core.entry import entry_point
from ..core.inputs import as_args, check_count
from ..core.placement import beside
from ..core.problem import Method, check_method
from ..core.sharding import find_mesh
from ..core.solution import Solution
from ..core.tiles import in_tiles
from ..core.variables import Layout, flatten_start, split_arrays
from ..cutting.oracle import BatchedOracle, HostRound, TracedRound
from ..cutting.parallel_bundle import ParallelBundle
from ..interior.method import SmoothedNewton
from ..kernels.numerics import PyTree, Scalar
from ..linalg.dense import MOST_DENSE
from ..lowering.constraints import Constraints, read_constraints
from ..lowering.expression import Expression, Unreadable
from ..lowering.reader import Reader
from ..reading.tracing import trace
from .structured import bundle_for, check_takes_constraints, pose_form, projects, solve_black_box, solve_form


def _read(objective: TracedRound, options: dict[str, Any], is_wanted: bool) -> Expression:
    """The objective as atoms. Unless a form `is_wanted`, it raises `Unreadable` also where rounds serve better."""
    if objective.is_opaque:
        raise Unreadable("a callback")
    if not is_wanted and objective.mesh is not None:
        raise Unreadable  # a mesh asks for rounds to split
    reader = Reader(objective.fn)
    if not is_wanted and options["radius"] is not None and reader.unknowns.size > MOST_DENSE:
        raise Unreadable("a radius in so many unknowns")
    read = reader.result()
    # The user has called it non-smooth, so a remainder may hide the kinks.
    if not is_wanted and not reader.has_kinks and any(type(term.atom) is Remainder for term in read.terms):
        raise Unreadable("a part that shows no kink, and that no atom covers")
    return read


def _minimize(
    objective: HostRound | TracedRound,
    start: Array,
    layout: Layout,
    given: Constraints | None,
    method: Method | None,
    options: dict[str, Any],
    history: bool,
    progress: bool,
) -> Solution:
    if given is not None and not projects(method, given):
        check_takes_constraints(method or ParallelBundle(), ParallelBundle)
    unread = ""
    if isinstance(objective, TracedRound) and isinstance(method, SmoothedNewton | None):
        try:
            read = _read(objective, options, is_wanted=method is not None or given is not None)
            lowered = pose_form(read, objective.fn, start, layout, given, options)
            return solve_form(lowered, history, progress, method is None)
        except Unreadable as error:
            unread = str(error)
    chosen = bundle_for(start.size) if method is None or isinstance(method, SmoothedNewton) else method
    return solve_black_box(objective, start, layout, given, chosen, options, history, progress, unread)[0]


@entry_point
@in_tiles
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
        method: By default `SmoothedNewton()` if `fn` can be read as atoms, and else `ParallelBundle()`;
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
    given = read_constraints(bounds, constraints, start, layout)
    solve_here = lambda: _minimize(objective, start, layout, given, method, options, history, progress)
    return beside((objective, given, x0), solve_here)
