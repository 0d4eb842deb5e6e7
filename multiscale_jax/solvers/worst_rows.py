"""A tail or a constrained maximum of very many losses, solved on the worst of them.

The k largest of some rows add up to no more than the k largest of all, so a small problem's bound holds for all.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..core.counting import add
from ..core.problem import default_rtol, tolerance_of
from ..core.solution import Solution, replace
from ..core.status import Status
from ..cutting.losses import Losses

_LEAST_ROWS = 1024
# Choices of rows of one size, which share their compiled queries, before the size is doubled.
_TRIES = 3


def rows_needed(size: int, in_tail: float) -> int:
    """The tail twice over, and room for the rows that decide x."""
    return max(_LEAST_ROWS, 2 * int(in_tail) + 8 * size)


def solve_on_worst_rows(
    losses: Losses, size: int, in_tail: float, options: dict[str, Any], solve: Callable, assess: Callable
) -> Solution | None:
    """`None` if no small problem would do. Everything is on the host.

    `solve(data, share, options)` minimizes the mean of that share of `data`, and returns the solution and its flat x.
    `assess(x)` returns all the losses, the mean of their tail and the loss at which it starts.
    """
    data, count = jax.tree.map(np.asarray, losses.data), losses.count
    take = lambda rows: jax.device_put(jax.tree.map(lambda leaf: leaf[rows], data))
    kept, most = rows_needed(size, in_tail), options["max_rounds"]
    pilot = np.sort(np.random.default_rng(0).choice(count, kept, replace=False))
    inner, x = solve(take(pilot), in_tail / count, options | {"rtol": 1e-2})
    queries, rounds, tries = inner._queries, int(inner.rounds) + 1, 0
    values, _, level = assess(x)
    scores = values - level
    while 2 * kept < count and np.isfinite(scores).all() and (most is None or rounds + 2 < most):
        rows = np.sort(np.argpartition(-scores, kept)[:kept])
        inner, x = solve(take(rows), in_tail / kept, options | {"max_rounds": most and most - rounds - 1})
        values, value, level = assess(x)
        queries, rounds = add(queries, inner._queries, losses.queries(1)), rounds + int(inner.rounds) + 1
        gap = inner.gap + np.maximum(value - inner.value, 0)
        rtol = default_rtol(x) if options["rtol"] is None else options["rtol"]
        is_met = value <= inner.value or gap <= tolerance_of(rtol, options["atol"], abs(value), 0 * gap)
        is_final = (inner.status == Status.SUCCESS and is_met) or inner.status in (Status.INFEASIBLE, Status.MAX_ROUNDS)
        if is_final and np.isfinite(values).all():
            weights = np.zeros_like(values)
            weights[rows] = inner.weights
            counts = {"_queries": add(queries, losses.queries(1)), "rounds": np.int32(rounds)}
            return replace(inner, value=value, gap=gap, weights=weights, **counts)
        # A row stays for as long as it was among the worst at any of the points so far.
        scores, tries = np.maximum(scores, values - level), tries + 1
        kept *= 2 if tries % _TRIES == 0 or inner.status != Status.SUCCESS else 1
    return None
