"""`minimize_max`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..core.derivatives import with_envelope
from ..core.entry import entry_point
from ..core.inputs import as_args, as_rows
from ..core.placement import beside
from ..core.problem import Method, Problem, check_method
from ..core.sharding import find_mesh, split_rows
from ..core.solution import Solution
from ..core.tiles import in_tiles
from ..core.variables import Layout, flatten_start
from ..cutting.losses import Losses
from ..cutting.working_set import WorkingSet
from ..evidence.planes import Mixture, Witness
from ..interior.method import SmoothedNewton
from ..kernels.blocks import num_rows, take_rows
from ..kernels.numerics import PyTree, Scalar, full_precision
from ..lowering.constraints import Constraints, read_constraints
from ..reading.tracing import trace
from .in_turn import Witnesses
from .structured import check_takes_constraints, projects
from .tail import check_tail, solve_tail
from .worst import solve_worst


def _lagrangian(problem: Problem, known: tuple[Witness | Mixture | Witnesses, Array]) -> Array:
    losses, (witness, x) = problem.objective, known
    if isinstance(witness, Witnesses):
        (mixture, tangents), is_first = witness.each, witness.chosen == 0
        # A method that never ran has taken its tangents at the origin, where the losses may not be defined.
        tangents = tangents._replace(points=jnp.where(is_first, x, tangents.points))
        return jnp.where(is_first, _lagrangian(problem, (mixture, x)), _lagrangian(problem, (tangents, x)))
    if isinstance(witness, Mixture):
        return witness.weights @ losses.values(witness.point)
    return witness.height(lambda point, row: losses.loss(point, take_rows(losses.data, row)), problem.follow(x))


def _solve_by_passes(
    losses: Losses,
    start: Array,
    layout: Layout,
    bounds: Constraints | None,
    method: Method | None,
    options: dict[str, Any],
    history: bool,
    progress: bool,
) -> Solution:
    first = start if bounds is None else bounds.clip(start)
    losses = dataclasses.replace(losses, loss=losses.loss.kept_beside(first, takes_a_row=True))
    options = options | {"box": bounds and bounds.box}
    solution, problem, known = solve_worst(losses, start, layout, method, options, history, progress)
    return with_envelope(solution, problem, known, _lagrangian)


@full_precision
def solve_max(
    loss: Callable[..., Array],
    x0: PyTree,
    data: PyTree,
    args: tuple = (),
    *,
    cost: int = 1,
    method: Method | None = None,
    mesh: Mesh | None = None,
    history: bool = False,
    progress: bool = False,
    bounds: Any = None,
    constraints: Any = None,
    tail: Scalar | None = None,
    **options: Any,
) -> Solution:
    """`minimize_max` for the fits, which may say that each loss counts as `cost` queries."""
    check_method(WorkingSet() if method is None else method, "minimize_max")
    data, args = as_rows(data), as_args(args)
    start, layout = flatten_start(x0, (data, args))
    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), data)
    mesh = find_mesh(mesh, data)
    traced = trace(loss, start, layout, (row,), args, "loss")
    losses = Losses(traced, split_rows(data, mesh), num_rows(data), np.uint32(cost), mesh)
    check_tail(tail)
    given = read_constraints(bounds, constraints, start, layout)
    if (given is not None and not projects(method, given)) or tail is not None or isinstance(method, SmoothedNewton):
        check_takes_constraints(method or WorkingSet(), WorkingSet)
        solve_here = functools.partial(solve_tail, losses, (loss, data, *args), start, layout, given, tail)
    else:
        solve_here = functools.partial(_solve_by_passes, losses, start, layout, given, method)
    return beside((losses, given, x0), lambda: solve_here(options, history, progress))


@entry_point
@in_tiles
def minimize_max(
    loss: Callable[..., Array],
    x0: PyTree,
    data: PyTree,
    *,
    args: tuple = (),
    method: Method | None = None,
    radius: Scalar | None = None,
    rtol: Scalar | None = None,
    atol: Scalar | None = None,
    max_rounds: int | None = None,
    key: Array | None = None,
    mesh: Mesh | None = None,
    history: bool = False,
    progress: bool = False,
    bounds: Any = None,
    constraints: Any = None,
    tail: Scalar | None = None,
) -> Solution:
    """Minimize the largest of the convex `loss(x, row, *args)` over the rows of `data`.

    Success means that the certified gap is at most `atol + rtol·|value|`. The options that are not
    listed here are those of `minimize`.

    Args:
        loss: The loss of one row. It returns a scalar.
        x0: The start: any pytree.
        data: Any pytree of arrays that share a leading axis of length N.
        method: By default `WorkingSet()`. L-BFGS on the softmax precedes it for smooth losses in many unknowns, and
            primal-dual steps past 1,000 unknowns outside `jit`. With `bounds`, `constraints` or `tail` the default runs
            `SmoothedNewton`. The others are `BallAcceleration`, `SoftmaxAGD`, `LinearizedAGD` and `Subgradient`,
            which take `bounds` too.
        radius: Minimize over this ball about `x0`. Without it the solver finds a ball that holds the
            answer with room to spare, and reports it.
        mesh: Devices to split the rows over. Data that is already split needs this only inside `jit`.
        tail: Minimize the mean of this share of the losses, the worst ones (CVaR). `weights` marks them.

    Examples:
        >>> points = jnp.array([[0.0, 0.0], [4.0, 0.0], [2.0, 1.0]])
        >>> solution = msj.minimize_max(lambda x, point: jnp.sum((x - point) ** 2), jnp.zeros(2), points)
        >>> float(solution.value.round(2)), solution.weights.round(2).tolist()
        (4.0, [0.5, 0.5, 0.0])
    """
    options: dict[str, Any] = {"radius": radius, "rtol": rtol, "atol": atol, "max_rounds": max_rounds, "key": key}
    options |= {"bounds": bounds, "constraints": constraints, "tail": tail}
    return solve_max(loss, x0, data, args, method=method, mesh=mesh, history=history, progress=progress, **options)
