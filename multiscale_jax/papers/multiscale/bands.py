"""Bands of curvature: checking those that a user gives, and holding those that are estimated."""

import itertools
import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax import Array

from ...core.control import is_traced
from ...core.problem import MOST_ROUNDS
from ...kernels.numerics import namespace

Bands: TypeAlias = Sequence[tuple[float, float]]
MOST_BANDS = 12


def check_bands(bands: Any, most: float = MOST_BANDS) -> tuple[tuple[float, float], ...]:
    """Ascending pairs (μ, L) of Python floats with 0 < μ ≤ L that do not overlap."""
    if is_traced(bands):
        raise TypeError("bands are compiled into the method, so they cannot be traced. Pass bands=None.")
    try:
        pairs = tuple(sorted((float(mu), float(top)) for mu, top in bands))
    except (TypeError, ValueError):
        raise ValueError(f"bands must be pairs ((mu_1, L_1), ...), not {bands!r}.") from None
    if not 1 <= len(pairs) <= most:
        raise ValueError(f"bands must hold from 1 to {most} pairs, not {len(pairs)}.")
    for mu, top in pairs:
        if not 0 < mu <= top < math.inf:
            raise ValueError(f"bands must be finite and positive with mu <= L, but one is ({mu:g}, {top:g}).")
    for low, high in itertools.pairwise(pairs):
        if high[0] <= low[1]:
            raise ValueError(f"bands must not overlap, but {low} and {high} do. Merge them.")
    return pairs


def check_schedule(bands: Any, steps: Any, most: float = MOST_BANDS) -> dict[str, Any]:
    """The checked `bands` and `steps` of a method. Both may be `None`."""
    checked = None if bands is None else check_bands(bands, most)
    if steps is None:
        return {"bands": checked, "steps": None}
    if checked is None:
        raise ValueError("steps needs bands: a schedule has one length for each band.")
    if checked != tuple((float(mu), float(top)) for mu, top in bands):
        raise ValueError(f"bands must be ascending when steps is given, not {bands}.")
    steps = (steps,) if isinstance(steps, numbers.Number) else tuple(steps)
    if len(steps) != len(checked) or not all(isinstance(n, numbers.Integral) and int(n) >= 1 for n in steps):
        raise ValueError(f"steps must hold {len(checked)} positive whole numbers, one for each band, not {steps}.")
    length = math.prod(int(n) + 1 for n in steps)
    if length > MOST_ROUNDS:
        raise ValueError(f"steps={steps} is a schedule of {length:,} steps; the limit is {MOST_ROUNDS:,}.")
    return {"bands": checked, "steps": tuple(int(n) for n in steps)}


class Levels(NamedTuple):
    """Bands from slow to fast: NumPy arrays when given, traced when estimated.

    A traced set has a fixed size. Its unused levels come last and repeat the fastest band.
    """

    mu: Any
    lipschitz: Any
    used: Any

    def like(self, x: Array) -> "Levels":
        """In the precision of x. Given bands are float64, in which the lengths of a schedule are counted."""
        return Levels(self.mu.astype(x.dtype), self.lipschitz.astype(x.dtype), self.used)


def merge_levels(mu: Array, lipschitz: Array, split: Array) -> Levels:
    """Join each ascending interval to the next, except where `split` is true."""
    xp, index = namespace(mu, split), np.arange(len(mu), dtype=np.int32)
    level = (split & (index[:-1] < index[:, None])).sum(axis=1)
    is_in = level == xp.minimum(index, level[-1])[:, None]
    return Levels(
        xp.where(is_in, mu, np.inf).min(axis=1), xp.where(is_in, lipschitz, 0).max(axis=1), index <= level[-1]
    )


def contradicted_edge(levels: Levels, curvature: Array) -> Array:
    """The edge of a band that is nearest to `curvature`, as a ratio."""
    xp = namespace(curvature)
    edges = xp.concatenate([levels.mu, levels.lipschitz])
    return edges[abs(xp.log(edges / curvature)).argmin()]
