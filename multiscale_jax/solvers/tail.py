"""`minimize_max` through `SmoothedNewton`: with constraints, or for the mean of the worst share of the losses."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.compiling import host_or_jit, query, quick_jit, to_host
from ..core.control import held_fixed, is_staging, is_traced
from ..core.counting import tally
from ..core.derivatives import with_envelope
from ..core.inputs import check_number
from ..core.problem import Problem, pose
from ..core.solution import Solution, replace
from ..core.variables import Layout, flat_layout
from ..cutting.losses import Losses
from ..cutting.oracle import TracedRound
from ..cutting.parallel_bundle import ParallelBundle
from ..interior.derivatives import lagrangian
from ..interior.limits import Limits, piecewise
from ..interior.method import Certificate, SmoothedNewton
from ..kernels.blocks import num_rows
from ..kernels.numerics import PyTree, finite_or, namespace, positive_or
from ..kernels.projections import into_ball
from ..reading.tracing import trace
from .driver import on_device, solve
from .interior import pose_interior, with_ball
from .worst_rows import rows_needed, solve_on_worst_rows


def check_tail(tail: Any) -> None:
    check_number("tail", tail)
    if tail is not None and not is_traced(tail) and float(tail) > 1:
        raise ValueError(f"tail must be a share of the losses, above 0 and at most 1, not {tail}.")


def _worst(x: PyTree, bias: Array, loss: Callable[..., Array], data: PyTree, *args: Any) -> Array:
    """`bias` is zero. The derivative with respect to it is the weight on each loss."""
    return jnp.max(jax.vmap(lambda row: loss(x, row, *args))(data) + bias)


def _tail_bound(
    z: Array, bias: Array, share: Array, layout: Layout, loss: Callable[..., Array], data: PyTree, *args: Any
) -> Array:
    """Rockafellar and Uryasev: its least value over the level, the last unknown, is the mean of the tail."""
    losses = jax.vmap(lambda row: loss(layout.unravel(z[:-1]), row, *args))(data) + bias
    return z[-1] + share * jnp.sum(jnp.maximum(losses - z[-1], 0))


@query
def _values(losses: Losses, x: Array) -> Array:
    return losses.values(x)


def _tail_of(losses: Array, share: Array) -> tuple[Array, Array]:
    """The mean of the tail, and the loss at which it starts."""
    xp = namespace(losses, share)
    weights = xp.clip(1 - share * xp.arange(losses.size, dtype=losses.dtype), 0, share)
    descending = xp.sort(losses)[::-1]
    return weights @ descending, descending[(weights > 0).sum() - 1]


@quick_jit
def _weights(problem: Problem, known: tuple[Certificate, Array]) -> Array:
    def with_bias(bias: Array) -> Array:
        posed = problem.objective
        fn = dataclasses.replace(posed.round.fn, passed=[bias, *posed.round.fn.passed[1:]])
        model = dataclasses.replace(posed.model, objective=dataclasses.replace(posed.model.objective, fn=fn))
        posed = dataclasses.replace(posed, model=model, round=dataclasses.replace(posed.round, fn=fn), is_limited=False)
        return lagrangian(dataclasses.replace(problem, objective=posed), known)

    weights = jnp.maximum(finite_or(jax.grad(with_bias)(problem.objective.round.fn.passed[0])), 0)
    return weights / positive_or(weights.sum())


def _solve_whole(
    losses: Losses,
    given: tuple,
    start: Array,
    layout: Layout,
    limits: Limits | None,
    tail: Any,
    options: dict[str, Any],
    history: bool,
    progress: bool,
) -> tuple[Solution, Array]:
    """Also its x as a flat vector."""
    bias = jax.device_put(np.zeros(losses.count, start.dtype))
    inner_start, inner_layout, radius = start, layout, None
    if tail is None:
        traced = trace(_worst, start, layout, (), (bias, *given), "loss")
    else:
        tail = jnp.where((tail > 0) & (tail <= 1), tail, jnp.nan) if is_traced(tail) else float(tail)
        # A tail of less than one loss is the maximum.
        share = namespace(tail).minimum(1 / (tail * losses.count), 1).astype(start.dtype)
        ask = lambda x: _values(held_fixed(losses), jnp.asarray(x) if is_traced((losses, share)) or is_staging() else x)
        level = finite_or(
            _tail_of(
                ask(held_fixed(start) if limits is None else held_fixed(limits).clip(held_fixed(start))),
                held_fixed(share),
            )[1]
        )
        inner_start = namespace(start, level).append(start, level)
        inner_layout, radius = flat_layout(inner_start), pose(None, start, layout, SmoothedNewton(), **options).radius
        traced = trace(
            _tail_bound, inner_start, inner_layout, (), (bias, jax.device_put(share), layout, *given), "loss"
        )
        limits = limits and limits.with_spare_unknown()
        if radius is not None:
            limits, options = with_ball(limits or Limits.none(), inner_start, start, radius), options | {"radius": None}
    black_box = TracedRound(traced, traced.batch_limit, None)
    problem = pose_interior(
        piecewise(traced), inner_start, inner_layout, limits, options, black_box=black_box, bundle=ParallelBundle()
    )
    solution, z, certificate = solve(SmoothedNewton(), problem, history, progress)
    solution, x = replace(_counted(solution, losses), weights=_weights(held_fixed(problem), (certificate, z))), z
    if tail is not None:
        x = (
            z[:-1]
            if radius is None or limits is None or limits.sizes
            else into_ball(z[:-1], held_fixed(start), held_fixed(radius))
        )
        solution = _restated(replace(solution, x=None), _tail_of(ask(x), held_fixed(share))[0], held_fixed(radius))
        multipliers = vars(solution)["multipliers"]
        solution = replace(
            solution,
            x=layout.unravel(x),
            multipliers=multipliers and multipliers._replace(bounds=multipliers.bounds[:-1]),
        )
    return with_envelope(on_device(solution), problem, (certificate, z), lagrangian), x


def solve_piecewise(
    losses: Losses,
    given: tuple,
    start: Array,
    layout: Layout,
    limits: Limits | None,
    tail: Any,
    options: dict[str, Any],
    history: bool,
    progress: bool,
) -> Solution:
    """`given` is the user's loss, data and further arguments."""
    whole = lambda: _solve_whole(losses, given, start, layout, limits, tail, options, history, progress)[0]
    if history or losses.mesh or is_staging() or is_traced((losses, start, limits, tail, options)):
        return whole()
    in_tail = max(1.0, float(tail or 0) * losses.count)
    if 4 * rows_needed(start.size, in_tail) > losses.count:
        return whole()

    def solve_some(data: PyTree, share: float, options: dict[str, Any]) -> tuple[Solution, Array]:
        some = dataclasses.replace(losses, data=data, count=num_rows(data))
        posed = (given[0], data, *given[2:]), start, layout, limits, tail and share
        return to_host(_solve_whole(some, *posed, options, False, progress))

    def assess(x: Array) -> tuple[Array, Array, Array]:
        values = _values(losses, x)
        return values, *_tail_of(values, values.dtype.type(1 / in_tail))

    found = solve_on_worst_rows(losses, start.size, in_tail, options, solve_some, assess)
    return whole() if found is None else on_device(found)


def _counted(solution: Solution, losses: Losses) -> Solution:
    """With queries counted in single losses. The path counts those of the whole objective, which stay below 2³²."""
    each, history = losses.queries(1)[1], solution.history
    if history is not None:
        queries = jax.vmap(tally, (0, None))(jnp.asarray(history._queries[:, 1]), each)
        history = dataclasses.replace(history, _queries=queries)
    return replace(solution, _queries=tally(solution._queries[1], each), history=history)


@host_or_jit
def _restated(solution: Solution, value: Array, radius: Any) -> Solution:
    """The true mean of the tail is at most the bound that was minimized, so the gap still holds."""
    xp, history = namespace(value), solution.history
    gap = vars(solution)["gap"] + xp.maximum(value - solution.value, 0)
    if history is not None:
        last = xp.arange(history.value.size) >= history.length - 1
        history = dataclasses.replace(
            history, value=xp.where(last, value, history.value), gap=xp.where(last, gap, history.gap)
        )
    return replace(
        solution, value=value, gap=gap, history=history, radius=solution.radius if radius is None else radius
    )
