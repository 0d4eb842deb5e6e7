"""Every claim of a result, checked against problems with exact answers.

    python -m bench.sweep [--jit] [COUNT] [FAMILY ...]

- A success is false if x misses the answer by more than the tolerance, or than the distance that is reported.
- A gap is false if value − gap is above the minimum, or if the objective at x is, in extended precision.
- A reason is false if the status claims something of the problem that is not so.
"""

import collections
import functools
import sys
from typing import NamedTuple

import jax
import numpy as np

import multiscale_jax as msj
from bench.planted import FAMILIES, SIZES, plant
from multiscale_jax.core.variables import join_arrays, split_arrays

CLAIMS = ("NOT_CONVEX", "UNBOUNDED", "NON_FINITE", "NOT_SEPARABLE", "INFEASIBLE", "WRONG_BANDS")
# The manual's bound on a default atol, in roundings of the objective's terms.
ZERO = 64


class Outcome(NamedTuple):
    status: str
    false_success: bool
    false_gap: bool
    false_reason: bool
    missed: bool  # the right status was within the precision's reach, and was not given


def check(problem, solution, dtype):
    status, eps = msj.Status(int(solution.status)).name, np.finfo(dtype).eps
    rtol, value, gap = 1e-6 if dtype == np.float64 else 1e-3, float(solution.value), float(solution.gap)
    zero = ZERO * eps * problem.terms + float(np.finfo(dtype).tiny) ** 0.5
    true_value = problem.value_at(solution.x) if problem.value_at else value
    if problem.distance_of:
        size, error = np.linalg.norm(np.asarray(solution.x, float)), problem.distance_of(solution.x)
        wrong = not error <= float(solution.distance) <= rtol * size + 16 * zero * (size <= 16 * zero)
    else:
        atol = problem.solve.keywords.get("atol", zero * (problem.minimum == 0))
        # A success by distance bounds the value by its gap alone. A point feasible to rtol may lie below it.
        by_distance = gap * (float(solution.distance) < np.inf)
        wrong = abs(true_value - problem.minimum) > max(by_distance, rtol * abs(value) + atol)
    wrong |= bool(problem.holds) and not problem.holds(np.asarray(solution.x, float), rtol)
    lowest = max(np.longdouble(value), true_value) - np.longdouble(gap)
    return Outcome(
        status,
        false_success=status == "SUCCESS" and bool(wrong or problem.expected != "SUCCESS"),
        false_gap=bool(
            lowest > problem.minimum + 4 * np.finfo(np.longdouble).eps * (abs(problem.minimum) + problem.terms)
        ),
        false_reason=status in CLAIMS and status != problem.expected,
        missed=problem.solvable and status != problem.expected,
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(entry, frame, arrays):
    args, options = join_arrays(arrays, frame)
    return entry(*args, **options)


def under_jit(solve):
    """The solve with all its arrays traced."""
    arrays, frame = split_arrays((solve.args, solve.keywords), lambda leaf: isinstance(leaf, jax.Array | np.ndarray))
    return _compiled(solve.func, frame, arrays)


def run(family, dtype, count, sizes=SIZES, spoil=lambda solve: solve()):
    """`spoil` stands between the sweep and the solver, to compile it or to break it."""
    problems = (plant(family, dtype, seed, sizes) for seed in range(count))
    with np.errstate(all="ignore"):
        return [check(problem, spoil(problem.solve), dtype) for problem in problems]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    how = {"spoil": under_jit} if "--jit" in sys.argv else {}
    sys.argv = [word for word in sys.argv if word != "--jit"]
    each = -(-int(sys.argv[1] if sys.argv[1:] else 10_000) // (2 * len(sys.argv[2:] or FAMILIES)))
    print("| family | precision | problems | false successes | false gaps | false reasons | missed | statuses |")
    print("|---" * 8 + "|")
    for name in sys.argv[2:] or FAMILIES:
        for dtype in (np.float64, np.float32):
            outcomes = run(name, dtype, each, **how)
            wrong = [[seed for seed, outcome in enumerate(outcomes) if outcome[field]] for field in range(1, 5)]
            cells = " | ".join(f"{len(seeds)} (seeds {seeds[:6]})" if seeds else "0" for seeds in wrong)
            counts = collections.Counter(outcome.status for outcome in outcomes).most_common()
            statuses = ", ".join(f"{count} {status}" for status, count in counts)
            print(f"| {name} | {dtype.__name__} | {each} | {cells} | {statuses} |", flush=True)
        jax.clear_caches()
