"""Finding the bands from Hessian-vector products."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ...core.compiling import to_host
from ...core.control import is_staging, is_traced, largest_indices
from ...core.entry import entry_point
from ...core.inputs import as_args, as_key
from ...core.problem import host_normal
from ...core.variables import flatten_start
from ...evidence.spectrum import FINE_STEPS_PER_OCTAVE, Spectrum, survey_at
from ...kernels.numerics import PyTree, namespace
from ...reading.smooth import evaluate
from ...reading.tracing import trace
from .bands import Levels, merge_levels
from .schemes import CleanOnce, Scheme

_MARGIN = 2 ** (1 / FINE_STEPS_PER_OCTAVE)
_DIGITS_TO_GAIN = 14.0  # log(1e6), for weighing the outer level's cost
_MOST_PRODUCTS = 10**6
_MOST_REPORTED = 6


def cheapest_levels(spectrum: Spectrum, scheme: Scheme, most: int) -> Levels:
    """Split the spectrum at those of its widest gaps that save `scheme` queries."""
    xp, cells, grid = namespace(spectrum.grid), spectrum.occupied & spectrum.lasting, spectrum.grid
    index = np.arange(cells.size, dtype=np.int32)
    latest = (np.maximum.accumulate if xp is np else jax.lax.cummax)(xp.where(cells, index, -1))
    previous = xp.where(index > 0, xp.roll(latest, 1), -1)
    gaps = xp.where(cells & (previous >= 0), index - previous, 0)
    above = largest_indices(gaps, most - 1)
    wide = gaps[above] > FINE_STEPS_PER_OCTAVE
    above = xp.sort(xp.where(wide, above, cells.size - 1))
    # Ritz values lie inside their band, so each edge is moved outward.
    top = spectrum.largest * _MARGIN
    lowest = xp.where(spectrum.mu > 0, xp.maximum(spectrum.mu, spectrum.smallest / 1.25), spectrum.smallest / 2)
    lows = xp.append(xp.minimum(lowest, spectrum.smallest / _MARGIN), xp.minimum(grid[above] / _MARGIN, top))
    highs = xp.append(xp.where(wide, grid[xp.minimum(previous[above] + 1, cells.size - 1)] * _MARGIN, top), top)

    def cost(split: Any) -> Array:
        levels = merge_levels(lows, highs, split & wide)
        return (1 + _DIGITS_TO_GAIN / scheme.rates(levels)[0]) * (1 + scheme.inner_cost(scheme.lengths(levels))[0])

    splits = xp.array(list(itertools.product([False, True], repeat=most - 1)), bool)
    costs = np.array(list(map(cost, splits))) if xp is np else jax.vmap(cost)(splits)
    return merge_levels(lows, highs, splits[costs.argmin()] & wide)


@entry_point
def estimate_bands(
    fn: Callable[..., Array], x0: PyTree, args: tuple = (), *, key: Array | None = None
) -> tuple[tuple[float, float], ...]:
    """Up to six ascending intervals (μ, L) that hold the eigenvalues of the Hessian of `fn` at `x0`.

    Edges err outward, by less than a factor of 2. Bands are merged where a split would cost `AcBSLS`
    queries. It uses Hessian-vector products alone, in O(d) memory. The number of bands depends on the
    data, so inside `jit` pass `bands=None` to the method.

    Examples:
        >>> curvatures = jnp.array([1e-4, 2e-4, 1.0, 2.0, 3.0])
        >>> slow, fast = msj.estimate_bands(lambda x: jnp.sum(curvatures * x**2) / 2, jnp.ones(5))
        >>> slow[0] < 1e-4 < 2e-4 < slow[1] < fast[0] < 1 < 3 < fast[1]
        True
    """
    args = as_args(args)
    x, layout = flatten_start(x0, args)
    traced = trace(fn, x, layout, (), args, "fn")
    if is_staging() or is_traced((traced, x, key)):
        raise TypeError("estimate_bands cannot be traced. Inside jit or vmap, give the method bands=None.")
    x, words = to_host(x), jax.random.key_data(as_key(key))
    spectrum = survey_at(traced, x, host_normal(words, 0, x.shape, x.dtype), _MOST_PRODUCTS)
    if not evaluate(traced, x).finite or np.isnan(spectrum.cg.pivot):
        raise ValueError("fn or its derivatives are not finite (NaN or infinity) at x0.")
    if not spectrum.mu > 0:
        raise ValueError("fn has no bands at x0: its Hessian is singular or not convex, to this precision.")
    with np.errstate(all="ignore"):
        levels = cheapest_levels(spectrum, CleanOnce(), _MOST_REPORTED)
    return tuple((mu, top) for mu, top in np.column_stack(levels[:2])[np.asarray(levels.used)].tolist())
