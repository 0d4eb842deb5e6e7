"""A sum or maximum over very many rows, solved on those that matter.

The small problem lies under the whole, so its bound holds for the whole, however poor the choice of rows.
"""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.control import largest_indices, loop, select, set_at, when
from ..core.counting import add, tally
from ..core.problem import default_rtol, tolerance_of
from ..core.solution import Solution, replace
from ..core.status import Status
from ..evidence.gap import zero_value
from ..evidence.verdict import judge, shown_by
from ..interior.method import SmoothedNewton
from ..kernels.numerics import finite_or, huge, namespace, positive_or, unit

# Choices of rows of one size, which share their compiled queries, before the size is doubled.
_TRIES = 3
ROUGH = 1e-2  # the rtol of a solve on a sample


class Pass(NamedTuple):
    """All the rows at one point."""

    x: Any
    value: Any
    noise: Any
    distances: Any  # of each row from where it would matter; below zero if it does
    queries: Any


class Solved(NamedTuple):
    """The small problem's result."""

    solution: Solution  # with `weights` for all the rows, if it has any
    x: Any  # flat
    ray: Any  # along which it is unbounded, or zeros


class Rows(Protocol):
    def around(self, x: Any) -> "Rows":
        """The same, with x for the pilot fit from which distances are measured."""

    def solve(self, chosen: Any, pilot: Any, options: dict[str, Any], is_sample: Any = False) -> Solved: ...

    def read(self, x: Any) -> Pass: ...


def _judged(inner: Solution, whole: Pass, options: dict[str, Any], is_whole: Any, is_spent: Any) -> Solution:
    """The small problem's solution as one of the whole. It is `RUNNING` if other rows may yet do better."""
    xp, gap = namespace(whole.value), vars(inner)["gap"]
    # Without an atol, a success whose gap exceeds its value has shown that value to be zero to rounding.
    zero = zero_value(xp.maximum(whole.noise, xp.where(gap >= abs(inner.value), gap / 16, 0)), 0 * whole.x)
    gap, shown = gap + abs(whole.value - inner.value) + whole.noise, shown_by(inner.status)
    # Leaving rows out can only lower the objective, so only a contradiction or a witness carries over.
    shown = shown._replace(
        error=xp.where(inner.success, gap, np.inf),
        unbounded=shown.unbounded & is_whole,
        non_finite=shown.non_finite | ~xp.isfinite(whole.value),
        stuck=shown.stuck & is_whole,
        out_of_rounds=shown.out_of_rounds | is_spent,
    )
    rtol = default_rtol(whole.x) if options.get("rtol") is None else options["rtol"]
    status = judge(shown, whole.value, tolerance_of(rtol, options.get("atol"), abs(whole.value), zero))
    return replace(inner, value=whole.value, gap=gap, status=status)


def sample_of(count: int, kept: int) -> np.ndarray:
    """The places of `kept` rows, the same in every solve."""
    return np.sort(np.random.default_rng(0).choice(count, kept, replace=False)).astype(np.int32)


def _nearest(distances: Any, count: int) -> Any:
    """The places of the `count` least distances. JAX gives the least first, and NumPy keeps the rows' order."""
    if namespace(distances) is np:
        return np.sort(np.argpartition(distances, count)[:count])
    # They are compared in float32, whose range they may exceed.
    return largest_indices(-distances / positive_or(abs(finite_or(distances)).max()), count)


def solve_on_rows(rows: Rows, first: Solution, pilot: Pass, kept: int, options: dict[str, Any]) -> Solution:
    """Outside `jit`, from a rough solution `first`, and a pass over the rows at or near its x.

    The solutions and the figures of a pass are NumPy's. What has an entry for each row may stay on its device.
    """
    queries, rounds, most = add(first._queries, pilot.queries), int(first.rounds) + 1, options.get("max_rounds")
    distances, count, tries = pilot.distances, len(pilot.distances), 0
    xp = namespace(distances)
    while True:
        chosen = xp.arange(count) if 2 * kept >= count else _nearest(distances, kept)
        inner, x, _ = rows.solve(chosen, pilot.x, options | {"max_rounds": most and max(most - rounds - 1, 1)})
        whole = rows.read(x)
        queries, rounds, tries = add(queries, inner._queries, whole.queries), rounds + int(inner.rounds) + 1, tries + 1
        found = _judged(inner, whole, options, len(chosen) == count, most is not None and rounds + 2 >= most)
        if found.status != Status.RUNNING:
            return replace(found, _queries=queries, rounds=np.int32(rounds))
        # A few rows that came to matter join the rest. Many show that too few were chosen to trust the answer.
        is_missing = set_at(whole.distances < 0, chosen, False)
        if inner.success and 0 < int(is_missing.sum()) < kept / 2:
            distances, kept = xp.where(is_missing, -np.inf, distances), kept + kept // 2 * (tries % _TRIES == 1)
        else:
            kept *= 4


def _exchanged(chosen: Array, inner: Solution, distances: Array, afresh: Array) -> tuple[Array, Array]:
    """The next rows, and whether any that may matter is new. Half are the nearest, or all if `afresh`.

    Of the others, those stay first that the last solution rests on. So the small problem's minimum does not fall, and
    the nearest rows raise it unless it is that of the whole.
    """
    nearest = _nearest(distances, len(chosen))
    new = nearest[: len(chosen) // 2]
    is_among = lambda these, those: set_at(jnp.zeros(len(distances), bool), those, True)[these]
    # Copies of a row share its weight, and may be too many to stay. Priority sampling keeps them in proportion to it.
    weights = vars(inner)["weights"]
    uniform = 1 - np.random.default_rng(0).random(len(chosen), np.float32)  # in (0, 1]
    priority = 0 if weights is None else finite_or(weights[chosen]) / uniform
    staying = chosen[jnp.argsort(jnp.where(is_among(chosen, new), np.inf, -priority), stable=True)]
    mixed = jnp.concatenate([new, staying[: len(chosen) - len(new)]])
    has_new_rows = (~is_among(new, chosen) & (distances[new] < 0)).any() | jnp.isnan(distances).any()
    return jnp.where(afresh, nearest, mixed), has_new_rows


def _far_along(x: Array, ray: Array) -> Array:
    """The point on the ray at which squares are about to overflow. The rows that matter there may stop the ray.

    Without a ray it is x.
    """
    return x + huge(x) ** 0.4 * unit(ray)


class _Exchange(NamedTuple):
    pilot: Array
    chosen: Array
    tries: Array
    found: Any  # the last solution, with the rounds and queries of all
    is_done: Array


def compile_on_rows(
    rows: Rows, start: Array, count: int, kept: int, options: dict[str, Any], may_give_up: bool
) -> tuple[Solution, Array | bool]:
    """`solve_on_rows` as one compiled loop, in which rows are exchanged, since `kept` cannot grow.

    Its first pass solves a sample, so that the program holds one copy of the small problem's solver. Returns the
    solution and whether it has a verdict, which is sure unless it `may_give_up` after a few tries.
    """
    most = SmoothedNewton.default_rounds if options.get("max_rounds") is None else options["max_rounds"]
    rtol = default_rtol(start) if options.get("rtol") is None else options["rtol"]

    def attempt(now: _Exchange, rounds: Array, queries: Array) -> _Exchange:
        is_sample = now.tries == 0
        budget = jnp.maximum((most - rounds - 1) // (1 + is_sample), 1)
        own = options | {"rtol": jnp.where(is_sample, ROUGH, rtol), "max_rounds": budget}
        inner, x, ray = rows.around(now.pilot).solve(now.chosen, now.pilot, own, is_sample)
        pilot = select(is_sample, finite_or(x), now.pilot)
        near = rows.around(pilot)
        whole = near.read(x)
        rounds, queries = rounds + inner.rounds + 1, add(queries, inner._queries, whole.queries)
        judged = functools.partial(_judged, inner, whole, options, is_spent=rounds + 2 >= most)
        is_open = lambda solution: is_sample | (solution.status == Status.RUNNING.value)

        def exchange(_: tuple[Array, Array]) -> tuple[Array, Array]:
            # The nearest rows may all be copies of one, so a solve that must reach a verdict keeps half its sample.
            afresh = is_sample & may_give_up
            return _exchanged(now.chosen, inner, near.read(_far_along(x, ray)).distances, afresh)

        chosen, has_new_rows = when(is_open(judged(False)), exchange, (now.chosen, jnp.asarray(True)))
        # If no row that matters was left out, what stopped the small problem would stop the whole.
        found = replace(judged(not may_give_up and ~has_new_rows), _queries=queries, rounds=rounds)
        return _Exchange(pilot, chosen, now.tries + 1, found, ~is_open(found))

    first = _Exchange(jnp.asarray(start), jnp.asarray(sample_of(count, kept)), jnp.int32(0), None, jnp.asarray(False))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: attempt(first, jnp.int32(0), tally(0)).found))
    step = lambda now: attempt(now, now.found.rounds, now.found._queries)
    end = loop(lambda now: ~now.is_done & (not may_give_up or now.tries <= _TRIES), step, first._replace(found=blank))
    return end.found, not may_give_up or end.is_done
