"""The acceleration framework and its line search: Algorithms 3 and 4 of Bubeck et al., Highly Parallel
Non-Smooth Convex Optimization, for any ω and any pair of oracles.

The paper's x and y are `v` and `x` of `Iterates`, and its λ is the reciprocal of ours.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...core.box import Region
from ...core.control import loop, select
from ...kernels.numerics import Scalar, norm
from .monteiro_svaiter import Iterates, between

_MOST_SEARCH_ROUNDS = 60


class Oracles(NamedTuple):
    """`step(centers, index)` answers a batch of centres with `(points, gradients, extra, cost)`: approximate
    ω-proximal steps, approximate gradients at them and anything else, all batched; and its queries and rounds."""

    omega: Callable[[Array], Array]
    step: Callable[[Array, Array], tuple[Array, Array, Any, Array]]

    @staticmethod
    def pairing(
        omega: Callable[[Array], Array], prox: Callable[[Array], tuple[Array, Any, Any]], fn: Callable[[Array], Array]
    ) -> "Oracles":
        """`prox` returns its point, queries and rounds. The extra is the value of `fn` there."""

        def step(centers: Array, _: Array) -> tuple[Array, Array, Any, Array]:
            points, queries, rounds = jax.vmap(prox)(centers)
            values, gradients = jax.vmap(jax.value_and_grad(fn))(points)
            return points, gradients, values, jnp.array([jnp.sum(queries + 1), jnp.max(rounds) + 1], jnp.int32)

        return Oracles(omega, step)


class Found(NamedTuple):
    """A result of the line search."""

    center: Array
    point: Array
    gradient: Array
    step_size: Array  # the paper's λ
    minimizes: Array  # the step was so short that the point is an approximate minimizer
    extra: Any
    cost: Array  # the queries and rounds of the whole search


def line_search(oracles: Oracles, iterates: Iterates, delta: Scalar, candidates: int = 1) -> tuple[Found, Array]:
    """Algorithm 4: bisect on θ for ζ(θ) = λ·ω(‖y − x̃‖) = 3/4. Returns the result and the rounds taken.

    It stops as soon as ζ is in [1/2, 1], which is all that the framework needs. With more `candidates`
    each round tries that many θ side by side.
    """
    total, dtype = iterates.total, iterates.x.dtype

    def attempt(low: Array, high: Array, index: Array, spent: Array) -> tuple[Found, Array, Array, Array]:
        # 1 − θ keeps its digits as θ nears 1. ζ rises with it.
        shares = low + (high - low) * jnp.arange(1, candidates + 1, dtype=dtype) / (candidates + 1)
        centers = between(iterates.x, iterates.v, shares[:, None])
        points, gradients, extra, cost = oracles.step(centers, index)
        lengths = norm(points - centers)
        omegas = oracles.omega(lengths)
        # While A = 0 the centre does not depend on λ, so λ can be solved for.
        sizes = jnp.where(total > 0, shares**2 * total / (1 - shares), 0.75 / omegas)
        zetas, minimizes = sizes * omegas, omegas * lengths <= delta
        pick = jnp.argmin(jnp.where(minimizes, -1, jnp.abs(zetas - 0.75)))
        picked = jax.tree.map(lambda part: part[pick], (centers, points, gradients, sizes, minimizes, extra))
        found = Found._make([*picked, spent + cost])
        high = jnp.min(jnp.where(zetas >= 0.75, shares, high))
        low = jnp.max(jnp.where((zetas < 0.75) & (shares < high), shares, low))
        return found, low, high, ~found.minimizes & (jnp.abs(zetas[pick] - 0.75) > 0.25)

    zero, count = jnp.zeros((), dtype), jnp.int32(0)
    shapes = jax.eval_shape(attempt, zero, zero, count, jnp.zeros(2, jnp.int32))[0]
    blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    keep_going = lambda now: now[3] & (now[4] < _MOST_SEARCH_ROUNDS)
    end = loop(
        keep_going,
        lambda now: (*attempt(now[1], now[2], now[4], now[0].cost), now[4] + 1),
        (blank, zero, zero + 1, jnp.array(True), count),
    )
    return end[0], end[4]


def framework_step(
    oracles: Oracles, iterates: Iterates, delta: Scalar, region: Region, candidates: int = 1
) -> tuple[Iterates, Found, Array]:
    """Lines 3 and 4 of Algorithm 3. Returns the iterates, the line search's result and its rounds."""
    found, rounds = line_search(oracles, iterates, delta, candidates)
    moved = iterates.advanced(found.point, found.gradient, iterates.step_weight(1 / found.step_size), region)
    return select(found.minimizes, iterates._replace(x=found.point), moved), found, rounds
