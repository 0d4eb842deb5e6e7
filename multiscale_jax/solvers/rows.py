"""A sum or maximum over very many rows, solved on those that matter.

The small problem lies under the whole, so its bound holds for the whole, however poor the choice of rows.
"""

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
from ..core.variables import join_arrays, split_arrays
from ..evidence.gap import zero_value
from ..evidence.verdict import judge, shown_by
from ..interior.method import SmoothedNewton
from ..kernels.numerics import finite_or, namespace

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


class Rows(Protocol):
    def around(self, x: Any) -> "Rows":
        """The same, with x for the pilot fit from which distances are measured."""

    def solve(self, chosen: Any, pilot: Pass, options: dict[str, Any], is_sample: Any = False) -> tuple[Solution, Any]:
        """The small problem's solution, with `weights` for all the rows if it has any, and its flat x."""

    def read(self, x: Any) -> Pass: ...


def _judged(inner: Solution, whole: Pass, options: dict[str, Any], is_whole: bool, is_spent: Any) -> Solution:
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


def _nearest(distances: Any, count: int) -> Any:
    """The places of the `count` least distances, in ascending order."""
    if namespace(distances) is np:
        return np.sort(np.argpartition(distances, count)[:count])
    return jnp.sort(largest_indices(-distances, count))


def solve_on_rows(rows: Rows, first: Solution, pilot: Pass, kept: int, options: dict[str, Any]) -> Solution:
    """Outside `jit`, from a rough solution `first`, and a pass over the rows at or near its x.

    The solutions and the figures of a pass are NumPy's. What has an entry for each row may stay on its device.
    """
    queries, rounds, most = add(first._queries, pilot.queries), int(first.rounds) + 1, options.get("max_rounds")
    distances, count, tries = pilot.distances, len(pilot.distances), 0
    xp = namespace(distances)
    while True:
        chosen = xp.arange(count) if 2 * kept >= count else _nearest(distances, kept)
        inner, x = rows.solve(chosen, pilot, options | {"max_rounds": most and max(most - rounds - 1, 1)})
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


def compile_on_rows(rows: Rows, start: Array, count: int, kept: int, options: dict[str, Any]) -> tuple[Solution, Array]:
    """The same as one compiled loop, in which `kept` cannot grow. Also whether it came to a verdict.

    Its first pass solves a sample, so that the program holds one copy of the small problem's solver.
    """
    sample = np.sort(np.random.default_rng(0).choice(count, kept, replace=False)).astype(np.int32)
    most = SmoothedNewton.default_rounds if options.get("max_rounds") is None else options["max_rounds"]
    rtol, frames = default_rtol(start) if options.get("rtol") is None else options["rtol"], []

    def attempt(x: Array, joined: Array, tries: Array, rounds: Array, queries: Array) -> tuple:
        near, is_sample = rows.around(x), tries == 0
        pilot = near.read(x)
        nearest = lambda _: largest_indices(jnp.where(joined, np.inf, -pilot.distances), kept)
        own = {
            "rtol": jnp.where(is_sample, ROUGH, rtol),
            "max_rounds": jnp.maximum((most - rounds - 1) // (1 + is_sample), 1),
        }
        inner, end = near.solve(when(~is_sample, nearest, jnp.asarray(sample)), pilot, options | own, is_sample)
        whole = near.read(end)
        queries, rounds = add(queries, inner._queries, whole.queries), rounds + inner.rounds + 1
        found = replace(_judged(inner, whole, options, False, rounds + 2 >= most), _queries=queries, rounds=rounds)
        arrays, frame = split_arrays(found, lambda leaf: isinstance(leaf, Array))
        frames.append(frame)
        joined |= ~is_sample & (whole.distances < 0)
        state = select(is_sample, finite_or(end), x), joined, tries + 1, rounds, queries
        return state, arrays, ~is_sample & (found.status != Status.RUNNING.value)

    first = jnp.asarray(start), jnp.zeros(count, bool), np.int32(0), np.int32(0), tally(0)
    blank: Any = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, *first)[1:])
    carry: Any = first, *blank
    _, arrays, is_done = loop(lambda now: ~now[2] & (now[0][2] <= _TRIES), lambda now: attempt(*now[0]), carry)
    return join_arrays(arrays, frames[0]), is_done
