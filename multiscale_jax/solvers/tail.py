"""`minimize_max` in standard form: with constraints, or for the mean of the worst share of the losses."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ..atoms.polyhedral import Hinge, Maximum
from ..core.closures import with_shortcut
from ..core.compiling import host_or_jit, query, quick_jit, small_to_host, to_host
from ..core.control import held_fixed, is_staging, is_traced, on_host, select, set_at
from ..core.counting import tally
from ..core.inputs import check_number
from ..core.placement import namespace_for
from ..core.solution import Solution, replace
from ..core.variables import Layout
from ..cutting.losses import Losses
from ..cutting.oracle import TracedRound
from ..evidence.planes import Witness
from ..kernels.blocks import take_rows
from ..kernels.numerics import PyTree, finite_or, namespace, positive_or
from ..linalg.maps import Sparse
from ..lowering.constraints import Constraints
from ..lowering.expression import Expression, Unreadable, applied, summed, total
from ..lowering.reader import Reader
from ..reading.tracing import Traced, trace
from .rows import ROUGH, Pass, Solved, compile_on_rows, sample_of, solve_on_rows
from .structured import bundle_for, pose_form, solve_black_box, solve_by_interior

_LEAST_ROWS = 1024
# The interior-point method keeps over a hundred numbers for each row. A compiled program reserves them whether it runs
# that solve or not, which for so many rows is about a gigabyte.
_MOST_RESERVED = 2**20


def check_tail(tail: Any) -> None:
    check_number("tail", tail)
    if tail is not None and not is_traced(tail) and float(tail) > 1:
        raise ValueError(f"tail must be a share of the losses, above 0 and at most 1, not {tail}.")


def _each(x: PyTree, loss: Callable[..., Array], data: PyTree, *args: Any) -> Array:
    return jax.vmap(lambda row: loss(x, row, *args))(data)


def _tail_of(losses: Array, share: Array) -> tuple[Array, Array]:
    """The mean of the tail, and the loss at which it starts. `share` is the weight of one loss in it."""
    xp = namespace(losses, share)
    weights = xp.clip(1 - share * xp.arange(losses.size, dtype=losses.dtype), 0, share)
    descending = xp.sort(losses)[::-1]
    return weights @ descending, descending[(weights > 0).sum() - 1]


def _value_of(losses: Array, share: Array | None) -> Array:
    """The mean of the tail, or without a `share` the maximum."""
    return losses.max() if share is None else _tail_of(losses, share)[0]


def _as_black_box(x: PyTree, bias: Array, share: Array | None, *given: Any) -> Array:
    """`bias` is zero. The derivative with respect to it is the weight on each loss."""
    return _value_of(_each(x, *given) + bias, share)


@quick_jit
def _weights(fn: Traced, witness: Witness, x: Array) -> Array:
    with_bias = lambda bias: dataclasses.replace(fn, passed=[bias, *fn.passed[1:]])
    slopes = jax.grad(lambda bias: witness.height(lambda point, _: with_bias(bias)(point), x))(fn.passed[0])
    weights = jnp.maximum(finite_or(slopes), 0)
    return weights / positive_or(weights.sum())


def _above_a_level(losses: Expression, share: Array, size: int) -> Expression:
    """Rockafellar and Uryasev: its least value over the level, one more unknown, is the mean of the tail."""
    dtype = losses.offset.dtype
    level = Expression({None: Sparse.selecting(np.array([size]), size + 1, np.ones(1, dtype))}, np.zeros(1, dtype))
    maps = {source: matrix.widened(size + 1) if source is None else matrix for source, matrix in losses.maps.items()}
    excess = total([Expression(maps, losses.offset), -level.take(np.zeros(losses.size, int))])
    return total([level, summed(applied(Hinge(share * np.repeat([[0], [1]], losses.size, 1).astype(dtype)), excess))])


@functools.partial(query, fetch=small_to_host)
def _values(losses: Losses, x: Array) -> Array:
    return losses.values(x)


@host_or_jit
def _value_and_distances(losses: Array, share: Array | None) -> tuple[Array, Array]:
    """The mean of the tail or the maximum, and how far each loss lies under the least one that enters it."""
    value, level = (losses.max(),) * 2 if share is None else _tail_of(losses, share)
    return value, namespace(level).nextafter(level, -np.inf) - losses


def _read(losses: Losses, share: Any, x: Array) -> Pass:
    at = x if is_traced((losses, share)) or is_staging() else small_to_host(x)
    value, distances = small_to_host(_value_and_distances(_values(losses, at), share))
    return Pass(x, value, 0 * value, distances, losses.queries(1))


class _Tail(NamedTuple):
    losses: Losses
    given: tuple  # the user's loss, data and further arguments
    start: Array
    layout: Layout
    constraints: Constraints | None
    share: Any  # `None` for the maximum
    progress: bool

    def solve_whole(self, options: dict[str, Any], history: bool) -> Solved:
        losses, given, start, layout, constraints, share, progress = self
        each = trace(_each, start, layout, (), given, "loss", is_scalar=False)
        try:
            if each.is_opaque:
                raise Unreadable("a callback")
            read = Reader(each).result()
            worst = applied(Maximum(read.size), read) if share is None else _above_a_level(read, share, start.size)
            value, levels = Partial(_value_of, share=share), int(share is not None)
            lowered = pose_form(worst, each, start, layout, constraints, options, of_losses=value, spare=levels)
            solution, x, ray = solve_by_interior(lowered, history, progress)
        except Unreadable as error:
            return self._solve_by_bundle(options, history, str(error))
        return Solved(_counted(solution, losses), x, ray)

    def _solve_by_bundle(self, options: dict[str, Any], history: bool, unread: str) -> Solved:
        losses, given, start, layout, constraints, share, progress = self
        fixed = jax.device_put((np.zeros(losses.count, start.dtype), share))
        fn = trace(_as_black_box, start, layout, (), (*fixed, *given), "loss")
        objective, bundle = TracedRound(fn, fn.batch_limit, None), bundle_for(start.size)
        solution, x, witness = solve_black_box(
            objective, start, layout, constraints, bundle, options, history, progress, unread
        )
        weights = np.nan * fixed[0] if witness is None else _weights(held_fixed(fn), witness, x)
        return Solved(replace(_counted(solution, losses), weights=weights), x, 0 * x)

    def around(self, x: Any) -> "_Tail":
        return self

    def solve(self, chosen: Any, pilot: Any, options: dict[str, Any], is_sample: Any = False) -> Solved:
        count, share = self.losses.count, self.share
        # Rows go in the table's order. Ranked, a row's copies are adjacent, and their rounding errors add up.
        chosen = namespace(chosen).sort(chosen)
        data = take_rows(small_to_host(self.losses.data), chosen)
        data = jax.tree.map(lambda leaf: leaf if isinstance(leaf, Array) else jax.device_put(leaf), data)
        if share is not None:
            share = select(is_sample, namespace(share).minimum(share * (count / len(chosen)), 1), share)
        losses = dataclasses.replace(self.losses, data=data, count=len(chosen))
        part = self._replace(losses=losses, given=(self.given[0], data, *self.given[2:]), share=share)
        inner, x, ray = small_to_host(part.solve_whole(options, False))
        xp = namespace_for(count) if on_host(chosen) else jnp
        weights = set_at(xp.zeros(count, x.dtype), chosen, vars(inner)["weights"])
        return Solved(replace(inner, weights=weights), x, ray)

    def read(self, x: Any) -> Pass:
        return _read(self.losses, self.share, x)


def _compiled(whole: _Tail, kept: int, options: dict[str, Any]) -> Solution:
    """The solve on `kept` rows, and if they prove too few, on as many as a program can reserve memory for."""
    count = whole.losses.count
    # Rows are exchanged only where that more than halves the problem.
    most = max(_MOST_RESERVED // 2, 2 * kept)
    in_full = lambda: whole.solve_whole(options, False).solution
    on_few = lambda: compile_on_rows(whole, whole.start, count, kept, options, may_give_up=True)
    if count <= 2 * most:
        return with_shortcut(in_full, on_few)
    on_most = lambda: compile_on_rows(whole, whole.start, count, most, options, may_give_up=False)[0]
    return with_shortcut(in_full, lambda: (with_shortcut(on_most, on_few), True))


def solve_tail(
    losses: Losses,
    given: tuple,
    start: Array,
    layout: Layout,
    constraints: Constraints | None,
    tail: Any,
    options: dict[str, Any],
    history: bool,
    progress: bool,
) -> Solution:
    """`given` is the user's loss, data and further arguments."""
    share = None
    if tail is not None:
        tail = jnp.where((tail > 0) & (tail <= 1), tail, jnp.nan) if is_traced(tail) else float(tail)
        # A tail of less than one loss is the maximum.
        share = namespace(tail).minimum(1 / (tail * losses.count), 1).astype(start.dtype)
    whole = _Tail(losses, given, start, layout, constraints, share, progress)
    in_full = lambda: whole.solve_whole(options, history).solution
    if (
        history
        or losses.mesh
        or is_traced(tail)
        or (is_traced((losses, start, constraints, options)) and not is_staging())
    ):
        return in_full()
    # The tail twice over, and room for the rows that decide x.
    kept = max(_LEAST_ROWS, 2 * int(1 / (share or 1)) + 8 * start.size)
    if 4 * kept > losses.count:
        return in_full()
    if is_staging():
        return _compiled(whole, kept, options)
    first, x, _ = whole.solve(sample_of(losses.count, kept), start, options | {"rtol": ROUGH}, is_sample=True)
    with np.errstate(all="ignore"):
        return solve_on_rows(whole, first, whole.read(x), kept, options)


def _counted(solution: Solution, losses: Losses) -> Solution:
    """With queries counted in single losses. The solve counts those of the whole objective, which stay below 2³²."""
    each, history = losses.queries(1)[1], solution.history
    if history is not None:
        queries = jax.vmap(tally, (0, None))(jnp.asarray(history._queries[:, 1]), each)
        history = dataclasses.replace(history, _queries=queries)
    return replace(
        solution,
        _queries=tally(
            to_host(solution._queries)[1] if not is_traced(solution._queries) else solution._queries[1], each
        ),
        history=history,
    )
