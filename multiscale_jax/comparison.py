"""Several methods on one problem."""

import dataclasses
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from . import plots
from .core.inputs import check_choice, check_count
from .core.problem import Method
from .core.solution import Solution
from .core.status import Status

_FORMATS = {
    "status": "",
    "value": ".9g",
    "gap": ".2g",
    "queries": ",",
    "rounds": ",",
    "seconds": ".3g",
    "first_call": ".3g",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`. It prints as a table.

    Attributes:
        solutions: Each method's `Solution`, by name.
        seconds: The time of its fastest solve after the first.
        first_call: The time of the first, which includes compiling.

    Examples:
        >>> table = msj.compare(msj.minimize, lambda x: (x - 3) ** 2, 0.0, methods={"default": None})
        >>> table.rows["default"]["status"]
        'SUCCESS'
    """

    solutions: dict[str, Solution]
    seconds: dict[str, float]
    first_call: dict[str, float]

    @property
    def rows(self) -> dict[str, dict[str, Any]]:
        """For each method its status, value, gap, queries, rounds, seconds and first call, as plain Python values."""
        return {
            name: {
                "status": Status(int(solution.status)).name,
                "value": float(solution.value),
                "gap": float(solution.gap),
                "queries": int(solution.queries),
                "rounds": int(solution.rounds),
                "seconds": self.seconds[name],
                "first_call": self.first_call[name],
            }
            for name, solution in self.solutions.items()
        }

    def to_frame(self) -> Any:
        """The table as a pandas `DataFrame`, indexed by method."""
        import pandas

        return pandas.DataFrame.from_dict(self.rows, orient="index").rename_axis("method")

    def plot(self, by: str = "queries", *, minimum: float | None = None, ax: Any = None) -> Any:
        """Draw the error against `"queries"`, `"rounds"` or `"seconds"`, as `plots.convergence` does. Returns the axes.

        A compiled loop has no clock, so a solve's seconds are shared evenly among its rounds.
        """
        check_choice("by", by, "queries", "rounds", "seconds")
        ax = plots.convergence(self.solutions, by="rounds" if by == "seconds" else by, minimum=minimum, ax=ax)
        if by == "seconds":
            for line, row in zip(ax.lines[-len(self.solutions) :], self.rows.values(), strict=True):
                line.set_xdata(np.asarray(line.get_xdata()) * row["seconds"] / max(row["rounds"], 1))
            ax.set(xlabel="seconds")
            ax.relim()
            ax.autoscale_view()
        return ax

    def __repr__(self) -> str:
        lines = [["method", *_FORMATS]]
        lines += [[str(name), *map(format, row.values(), _FORMATS.values())] for name, row in self.rows.items()]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def compare(
    solver: Callable[..., Solution],
    *problem: Any,
    methods: Mapping[str, Method | None],
    repeats: int = 1,
    **options: Any,
) -> Comparison:
    """Run `solver(*problem, method=method, **options)` for each of `methods`, and time it.

    Args:
        solver: `minimize`, `minimize_max`, `minimize_nonsmooth` or a fit.
        *problem: Its positional arguments.
        methods: Methods by name. `None` is the solver's default.
        repeats: Timed solves after the first. With 0, `seconds` is the first call's.
        **options: Passed to every solve. `history` is on unless it is turned off here.

    Examples:
        >>> fn = lambda x: jnp.sum(jnp.array([1.0, 10.0]) * (x - 1) ** 2) / 2
        >>> table = msj.compare(msj.minimize, fn, jnp.zeros(2), methods={"GD": msj.GD([(1, 10)]), "Newton": None})
        >>> table.rows["Newton"]["rounds"] < table.rows["GD"]["rounds"]
        True
    """
    if not isinstance(methods, Mapping) or not methods:
        raise ValueError('methods must be a dict of at least one method, such as {"default": None}.')
    if repeats != 0:
        check_count("repeats", repeats, 10**6)
    table = Comparison({}, {}, {})
    for name, method in methods.items():
        times = []
        for _ in range(1 + repeats):
            began = time.perf_counter()
            solution = jax.block_until_ready(solver(*problem, method=method, **{"history": True} | options))
            times.append(time.perf_counter() - began)
        table.solutions[name], table.first_call[name], table.seconds[name] = solution, times[0], min(times[1:] or times)
    return table
