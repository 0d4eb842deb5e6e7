"""A tall quantile fit on the host, by Portnoy and Koenker's preprocessing.

Rows far from a pilot fit keep their side, so each side can be merged into one row. The loss of a mean is at most
the mean of the losses, so the small problem's bound holds for the whole, however poor the pilot.
"""

from typing import Any

import numpy as np
from jax import Array

from ..core.counting import add
from ..core.problem import tolerance_of
from ..core.solution import Solution, replace
from ..core.variables import flat_layout
from ..cutting.metric import DENSE_LIMIT
from ..evidence.gap import zero_value
from ..interior.functions import Pinball
from ..interior.limits import Limits
from ..interior.method import SmoothedNewton
from ..kernels.numerics import epsilon, finite_or, norm, positive_or
from ..solvers.driver import solve
from ..solvers.interior import pose_interior
from .fitting import restate

_BLOCK = 2**13
_PILOT_STEPS = 5


def _sample_size(count: int, size: int) -> int:
    """At which the sample and the band that its error calls for are about equal."""
    return int(((size + 1) * count) ** (2 / 3) / 2)


def is_tall(count: int, size: int) -> bool:
    return size <= DENSE_LIMIT and 2000 < _sample_size(count, size) < count / 4


def _improved(full: Pinball, x: Any, excess: Any, basis: Any, size: int) -> tuple[Any, Any]:
    """Newton steps on all the rows, with Powell's curvature: the Gram matrix of the `size` rows nearest the fit."""
    value = full.value(x, excess)
    for _ in range(_PILOT_STEPS):
        distances = np.abs(excess)
        width = np.quantile(distances[:: 1 + len(excess) // _BLOCK], size / len(excess))
        near = np.flatnonzero(distances < width)
        rows = full.design[near] @ basis
        slope = (full.weights * ((excess > 0) - full.quantile)) @ full.design @ basis
        trial = (
            x
            - 2 * width * basis @ np.linalg.lstsq(finite_or((rows.T * full.weights[near]) @ rows), finite_or(slope))[0]
        )
        there = full.design @ trial + full.offsets
        if not (lower := full.value(trial, there)) < value:
            break
        # A gain this small moves the fit by a small part of the band's width.
        is_settled = value - lower < width * size / len(excess) / 1000
        x, excess, value = trial, there, lower
        if is_settled:
            break
    return x, excess


def solve_in_a_band(
    full: Pinball,
    start: Array,
    basis: Array,
    peaks: Array,
    limits: Limits | None,
    options: dict,
    history: bool,
    progress: bool,
) -> Solution:
    design, offsets, weights, count = full.design, full.offsets, full.weights, len(full.offsets)

    def fit(rows: Any, row_offsets: Any, row_weights: Any, x: Array, **changes: Any) -> Solution:
        part = Pinball(rows, row_offsets, row_weights, full.quantile, full.penalty)
        return solve(
            SmoothedNewton(), pose_interior(part, x, flat_layout(x), limits, options | changes), history, progress
        )[0]

    # Newton steps make a far better pilot than a sample does, but they know no penalty and no constraint.
    is_plain, size = limits is None and full.penalty is None, _sample_size(count, start.size)
    sample = np.sort(np.random.default_rng(0).choice(np.flatnonzero(weights > 0), size // (8 if is_plain else 1)))
    inner = fit(design[sample], offsets[sample], weights[sample] / weights[sample].sum(), start, rtol=1e-2)
    x, queries, rounds = finite_or(inner.x), inner._queries, inner.rounds
    excess, in_band = design @ x + offsets, np.zeros(count, bool)
    (x, excess), size = (_improved(full, x, excess, basis, size), size // 8) if is_plain else ((x, excess), 2 * size)
    leverage = positive_or(np.concatenate([norm(design[at : at + _BLOCK] @ basis) for at in range(0, count, _BLOCK)]))
    while True:
        in_band[np.argpartition(np.abs(excess) / leverage, min(size, count - 1))[:size]] = True
        sides = np.stack([weights * (~in_band & (excess > 0)), weights * (~in_band & ~(excess > 0))])
        masses, band = sides.sum(axis=1), np.flatnonzero(in_band)
        sides /= positive_or(masses)[:, None]
        inner = fit(
            np.r_[design[band], sides @ design], np.r_[offsets[band], sides @ offsets], np.r_[weights[band], masses], x
        )
        queries, rounds, after = add(queries, inner._queries), rounds + inner.rounds, design @ inner.x + offsets
        value, noise = full.value(inner.x, after)[0], epsilon(x) * (peaks @ abs(inner.x) + weights @ abs(offsets))
        gap, tolerances = (
            inner.gap + abs(value - inner.value) + noise,
            (options["rtol"], options["atol"], zero_value(noise, 0 * x)),
        )
        crossed = ~in_band & ((after > 0) != (excess > 0))
        is_spent = options.get("max_rounds") is not None and rounds + 2 >= options["max_rounds"]
        if (
            not inner.success
            or not crossed.any()
            or is_spent
            or gap <= tolerance_of(*tolerances[:2], value, tolerances[2])
        ):
            break
        # A few rows that changed sides join the band. Many show that it was too thin to trust its answer.
        if crossed.sum() < len(band) / 2:
            in_band, x, excess = in_band | crossed, inner.x, after
        else:
            size *= 4
    shown = {"error": np.where(inner.success, gap, np.inf), "out_of_rounds": is_spent}
    solution = restate(
        inner, inner.x, value, gap, tolerances, lambda *same: same, **shown | ({"stuck": False} if is_spent else {})
    )
    return replace(solution, radius=inner.radius, _queries=queries, rounds=rounds)
