"""The candidates of Algorithm 6 of Kelner et al., Big-Step-Little-Step: lines 1 to 7."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...kernels.numerics import Scalar
from .bands import Levels, merge_levels

_PLACES = 32  # for the lower edge of a middle band: one an octave, up to a condition number of 4e9


class Grid(NamedTuple):
    """Every arrangement of `num_bands` bands whose edges are powers of two."""

    num_bands: int
    condition_product: float

    @property
    def octaves(self) -> int:
        """Line 1: the bands' widths sum to this."""
        return math.ceil(math.log2(self.condition_product)) + 4 * self.num_bands

    @property
    def size(self) -> int:
        return math.comb(self.octaves - 1, self.num_bands - 1) * _PLACES ** max(self.num_bands - 2, 0)

    def candidates(self, mu: Array, top: Array, stretch: Scalar = 1.0) -> Levels:
        """A batch of bands between `mu` and `top`. `stretch` widens each, and the paper's is 1."""
        low, high = jnp.floor(jnp.log2(mu)), jnp.ceil(jnp.log2(top))  # line 2
        cuts = itertools.combinations(range(1, self.octaves), self.num_bands - 1)
        widths = [np.diff([0, *cut, self.octaves]) for cut in cuts]  # line 3
        middles = list(itertools.combinations(np.arange(_PLACES) / _PLACES, max(self.num_bands - 2, 0)))  # line 4

        def arrange(width: Array, place: Array) -> Levels:
            # The fastest band is pinned to the top, since any other place is sure to fail.
            starts = jnp.floor(low + place * (high - low)).at[-1].set(high - stretch * width[-1]).at[0].set(low)
            starts = jax.lax.cummin(jnp.maximum(starts, low), reverse=True)
            ends = jax.lax.cummax(jnp.minimum(starts + stretch * width, high).at[-1].set(high))  # line 5
            return merge_levels(jnp.exp2(starts), jnp.exp2(ends), ends[:-1] < starts[1:])  # lines 6 and 7

        pairs = [(width, (0, *middle, 1)[: self.num_bands]) for width in widths for middle in middles]
        return jax.vmap(arrange)(*(jnp.asarray(np.array(column), mu.dtype) for column in zip(*pairs, strict=True)))
