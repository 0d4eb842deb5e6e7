"""Finding the bands from Hessian-vector products."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.control import is_traced
from ...core.inputs import as_args, as_key
from ...core.variables import flatten_start
from ...evidence.spectrum import FINE_STEPS_PER_OCTAVE, Spectrum, survey
from ...kernels.numerics import PyTree, full_precision
from ...reading.smooth import evaluate, hessian_product
from ...reading.tracing import Traced, trace
from .bands import Levels, merge_levels
from .schemes import CleanOnce, Scheme

_MARGIN = 2 ** (1 / FINE_STEPS_PER_OCTAVE)
_DIGITS_TO_GAIN = 14.0  # log(1e6), for weighing the outer level's cost
_MOST_PRODUCTS = 10**6
_MOST_REPORTED = 6


def cheapest_levels(spectrum: Spectrum, scheme: Scheme, most: int) -> Levels:
    """Split the spectrum at those of its widest gaps that save `scheme` queries."""
    cells, grid = spectrum.occupied & spectrum.lasting, spectrum.grid
    index = jnp.arange(cells.size)
    previous = jnp.roll(jax.lax.cummax(jnp.where(cells, index, -1)), 1).at[0].set(-1)
    widths, above = jax.lax.top_k(jnp.where(cells & (previous >= 0), index - previous, 0), most - 1)
    wide = widths > FINE_STEPS_PER_OCTAVE
    above = jnp.sort(jnp.where(wide, above, cells.size - 1))
    # Ritz values lie inside their band, so each edge is moved outward.
    top = spectrum.largest * _MARGIN
    lowest = jnp.where(spectrum.mu > 0, jnp.maximum(spectrum.mu, spectrum.smallest / 1.25), spectrum.smallest / 2)
    lows = jnp.concatenate(
        [jnp.minimum(lowest, spectrum.smallest / _MARGIN)[None], jnp.minimum(grid[above] / _MARGIN, top)]
    )
    highs = jnp.concatenate([jnp.where(wide, grid[previous[above] + 1] * _MARGIN, top), top[None]])

    def cost(split: Array) -> Array:
        levels = merge_levels(lows, highs, split & wide)
        return (1 + _DIGITS_TO_GAIN / scheme.rates(levels)[0]) * (1 + scheme.inner_cost(scheme.lengths(levels))[0])

    splits = jnp.array(list(itertools.product([False, True], repeat=most - 1)), bool)
    return merge_levels(lows, highs, splits[jnp.argmin(jax.vmap(cost)(splits))] & wide)


@jax.jit
def _estimate(fn: Traced, x: Array, key: Array) -> tuple[Levels, Array, Array]:
    spectrum = survey(hessian_product(fn, x), jax.random.normal(key, x.shape, x.dtype), _MOST_PRODUCTS)
    usable = evaluate(fn, x).finite & ~jnp.isnan(spectrum.cg.pivot)
    return cheapest_levels(spectrum, CleanOnce(), _MOST_REPORTED), spectrum.mu > 0, usable


@full_precision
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
    levels, positive, usable = _estimate(trace(fn, x, layout, (), args, "fn"), x, as_key(key))
    if is_traced(levels):
        raise TypeError("estimate_bands cannot be traced. Inside jit or vmap, give the method bands=None.")
    if not usable:
        raise ValueError("fn or its derivatives are not finite (NaN or infinity) at x0.")
    if not positive:
        raise ValueError("fn has no bands at x0: its Hessian is singular or not convex, to this precision.")
    return tuple((mu, top) for mu, top in np.column_stack(levels[:2])[np.asarray(levels.used)].tolist())
