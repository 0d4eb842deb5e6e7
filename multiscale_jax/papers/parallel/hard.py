"""The hard instances of Bubeck et al., Complexity of Highly Parallel Non-Smooth Convex Optimization."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import scipy.optimize
from jax import Array, lax

from ...core.inputs import as_key, check_count, check_number
from ...kernels.numerics import full_precision, norm, positive_or


def _nemirovski(x: Array, directions: Array, gamma: Array) -> Array:
    return jnp.max(directions @ x - gamma * jnp.arange(1, len(directions) + 1, dtype=x.dtype))


def wall(x: Array, directions: Array, cone: Array, delta: Array) -> Array:
    """The largest tangent of 2‖y‖^(1+α) over δ ≤ ‖y‖ ≤ 1 outside the cones |vᵢ·y| > cone·‖y‖.

    With y = ρu this is max over ρ of 2(1 + α)ρ^α·M − 2αρ^(1+α), where M is the largest u·x over the
    allowed unit vectors. So ρ = clip(M, δ, 1), and one multiplier gives u.
    """
    fixed = lax.stop_gradient(x)
    inside = directions @ fixed
    outside = fixed - inside @ directions
    outside -= (directions @ outside) @ directions
    best_at = lambda multiplier: jnp.clip(inside / multiplier, -cone, cone) @ directions + outside / multiplier

    def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        too_long = norm(best_at(middle)) > 1
        return jnp.where(too_long, middle, ends[0]), jnp.where(too_long, ends[1], middle)

    size = positive_or(norm(fixed))
    reach = best_at(lax.fori_loop(0, 60, bisect, (0 * size, size))[1]) @ x
    alpha, rho = -1 / jnp.log2(delta), jnp.clip(lax.stop_gradient(reach), delta, 1)
    return 2 * (1 + alpha) * rho**alpha * reach - 2 * alpha * rho ** (1 + alpha)


def _shielded(x: Array, directions: Array, gamma: Array, cone: Array, delta: Array) -> Array:
    return jnp.maximum(_nemirovski(x, directions, gamma), wall(x, directions, cone, delta))


@full_precision
def nemirovski(
    depth: int, dimension: int, *, gamma: float = 0.0, key: Array | None = None
) -> tuple[Callable[..., Array], tuple[Array, ...]]:
    """`(fn, args)` for max over i ≤ `depth` of vᵢ·x − iγ, with random orthonormal vᵢ.

    It is 1-Lipschitz. With γ = 0 its minimum on the unit ball is −1/√depth.

    Examples:
        >>> fn, args = msj.problems.nemirovski(4, 10)
        >>> round(float(fn(-args[0].sum(axis=0) / 2, *args)), 3)
        -0.5
    """
    check_count("dimension", dimension, 2**30)
    check_count("depth", depth, dimension)
    check_number("gamma", gamma, zero_allowed=True)
    return _nemirovski, (jax.random.orthogonal(as_key(key), depth, m=dimension), jnp.asarray(gamma, float))


def shielded_nemirovski(
    depth: int, dimension: int, *, constant: float | None = None, key: Array | None = None
) -> tuple[Callable[..., Array], tuple[Array, ...]]:
    """`(fn, args)` for the larger of Nemirovski's function and the wall that hides it from distant queries.

    It is 4-Lipschitz, with a minimum on the unit ball of at most −1/√depth. `constant` is the paper's C, which sets
    the width of the cones. By default it is the largest, up to the paper's 12, that the dimension has room for.
    The wall hides the directions from random queries once C passes about 1: for a depth of 16, from d = 50,000.

    Examples:
        >>> fn, args = msj.problems.shielded_nemirovski(16, 400)
        >>> bool(fn(-args[0].sum(axis=0) / 4, *args) <= -0.25)
        True
    """
    check_count("depth", depth, dimension - 1)
    check_number("constant", constant)
    spread = math.sqrt(math.log(dimension) / dimension)
    if constant is None:
        check_count("depth", depth, dimension - 1, least=5)
        constant = min(12, 0.99 * (0.5 - 1 / math.sqrt(depth)) / (4 * spread * math.sqrt(depth)))
    cone = constant * spread
    needed = 4 * cone * math.sqrt(depth) + 1 / math.sqrt(depth)
    if needed > 0.5:
        raise ValueError(
            f"The wall needs delta/log2(1/delta) = {needed:.3g} to be at most 0.5. Lower constant={constant}, "
            f"raise dimension={dimension}, or change depth={depth}."
        )
    delta = scipy.optimize.brentq(lambda delta: -delta / math.log2(delta) - needed, 1e-300, 0.5)
    _, args = nemirovski(depth, dimension, gamma=2 * delta * cone, key=key)
    return _shielded, (*args, jnp.asarray(cone, float), jnp.asarray(delta, float))
