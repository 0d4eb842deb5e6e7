"""The master problem without a d × d matrix: accelerated projected gradient on its dual."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from ..core.control import loop, select
from ..kernels.numerics import epsilon, namespace, positive_or
from ..kernels.projections import project_simplex


class _Ascent(NamedTuple):
    weights: Array
    slope: Array  # weights·slopes, kept so that each iteration needs two products, not three
    ahead: Array
    slope_ahead: Array
    momentum: Array
    lipschitz: Array
    steps: Array
    done: Array


def solve_dual(
    slopes: Array,
    errors: Array,
    valid: Array,
    project: Callable[[Array], Array],
    weights: Array,
    accuracy: float,
    most_iterations: int,
) -> tuple[Array, Array]:
    """min over feasible s of max(slopes·s − errors) + ‖s‖²/2, from the given `weights`."""
    xp = namespace(slopes)
    slopes = xp.where(valid[:, None], slopes, 0)
    weights = xp.where(xp.sum(weights * valid) > 0, weights * valid, valid.astype(slopes.dtype))
    weights = weights / xp.sum(weights)

    def ascend(now: _Ascent) -> _Ascent:
        step = project(-now.slope_ahead)
        heights = xp.where(valid, slopes @ step - errors, -np.inf)
        weights = project_simplex(now.ahead + (heights - xp.max(heights)) / now.lipschitz)
        slope = weights @ slopes
        moved, turned = weights - now.ahead, slope - now.slope_ahead
        rounding = epsilon(slope) ** 2 * 100 * now.lipschitz
        short_enough = turned @ turned <= now.lipschitz * (moved @ moved) + rounding
        momentum = xp.where(moved @ (weights - now.weights) < 0, 0, now.momentum + 1)
        push = momentum / (momentum + 3)
        best_step = project(-slope)
        dual = slope @ best_step + best_step @ best_step / 2 - weights @ xp.where(valid, errors, 0)
        done = xp.max(heights) + step @ step / 2 - dual <= accuracy * xp.abs(dual)
        ahead = weights + push * (weights - now.weights), slope + push * (slope - now.slope)
        taken = _Ascent(weights, slope, *ahead, momentum, 0.98 * now.lipschitz, now.steps, done)
        return select(short_enough, taken, now._replace(lipschitz=2 * now.lipschitz))._replace(steps=now.steps + 1)

    slope, lipschitz = weights @ slopes, positive_or(xp.max(xp.sum(slopes**2, axis=1)))
    start = _Ascent(weights, slope, weights, slope, 0 * lipschitz, lipschitz, xp.zeros((), np.int32), ~xp.any(valid))
    end = loop(lambda now: ~now.done & (now.steps < most_iterations), ascend, start)
    return project(-end.slope), end.weights / xp.sum(end.weights)
