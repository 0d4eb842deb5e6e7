"""A sum or maximum over very many rows, solved on those that matter. Everything is on the host.

The small problem lies under the whole, so its bound holds for the whole, however poor the choice of rows.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from ..core.counting import add
from ..core.problem import default_rtol, tolerance_of
from ..core.solution import Solution, replace
from ..core.status import Status
from ..evidence.gap import zero_value
from ..evidence.verdict import judge, shown_by

# Choices of rows of one size, which share their compiled queries, before the size is doubled.
_TRIES = 3


class Pass(NamedTuple):
    """All the rows at one point."""

    x: Any
    value: Any
    noise: Any
    distances: np.ndarray  # of each row from where it would matter; below zero if it does
    queries: Any


class Rows(Protocol):
    def solve(self, chosen: np.ndarray, pilot: Pass, options: dict[str, Any]) -> tuple[Solution, Any]:
        """The small problem's solution, with `weights` for all the rows if it has any, and its flat x."""

    def read(self, x: Any, pilot: Pass) -> Pass: ...


def solve_on_rows(rows: Rows, first: Solution, pilot: Pass, kept: int, options: dict[str, Any]) -> Solution:
    """From a rough solution `first`, and a pass over the rows at or near its x."""
    queries, rounds, most = add(first._queries, pilot.queries), int(first.rounds) + 1, options.get("max_rounds")
    distances, count, tries = pilot.distances, len(pilot.distances), 0
    rtol = default_rtol(pilot.x) if options["rtol"] is None else options["rtol"]
    while True:
        chosen = np.arange(count) if 2 * kept >= count else np.sort(np.argpartition(distances, kept)[:kept])
        inner, x = rows.solve(chosen, pilot, options | {"max_rounds": most and max(most - rounds - 1, 1)})
        whole = rows.read(x, pilot)
        queries, rounds, tries = add(queries, inner._queries, whole.queries), rounds + int(inner.rounds) + 1, tries + 1
        gap = inner.gap + abs(whole.value - inner.value) + whole.noise
        # Without an atol, a success whose gap exceeds its value has shown that value to be zero to rounding.
        zero = zero_value(np.maximum(whole.noise, inner.gap * (inner.gap >= abs(inner.value)) / 16), 0 * x)
        is_whole, is_spent = len(chosen) == count, most is not None and rounds + 2 >= most
        shown = shown_by(inner.status)
        # Leaving rows out can only lower the objective, so only a contradiction or a witness carries over.
        shown = shown._replace(
            error=gap if inner.success else np.inf,
            unbounded=shown.unbounded & is_whole,
            non_finite=shown.non_finite | ~np.isfinite(whole.value),
            stuck=shown.stuck & is_whole,
            out_of_rounds=shown.out_of_rounds | is_spent,
        )
        status = judge(shown, whole.value, tolerance_of(rtol, options["atol"], abs(whole.value), zero))
        if status != Status.RUNNING:
            found = {
                "value": whole.value,
                "gap": gap,
                "status": status,
                "_queries": queries,
                "rounds": np.int32(rounds),
            }
            return replace(inner, **found)
        # A few rows that came to matter join the rest. Many show that too few were chosen to trust the answer.
        is_missing = whole.distances < 0
        is_missing[chosen] = False
        if inner.success and 0 < is_missing.sum() < kept / 2:
            distances, kept = np.where(is_missing, -np.inf, distances), kept + kept // 2 * (tries % _TRIES == 1)
        else:
            kept *= 4
