"""The framework's other uses: Appendix C of Bubeck et al., Highly Parallel Non-Smooth Convex Optimization."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.control import loop
from ...kernels import agd_query_point, agd_step
from ...kernels.numerics import norm, positive_or
from .framework import Oracles

_MOST_INNER_STEPS = 100_000


def taylor_descent(fn: Callable[[Array], Array], order: int, lipschitz: float, margin: float) -> Oracles:
    """Lemma 21: minimize the Taylor model of `order` p, 1 or 2, plus (Lₚ + L)‖y − x‖^(p+1)/p!.

    `lipschitz` is Lₚ and `margin` is L. The error falls as k^(−(3p+1)/2).
    """
    if order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, not {order}.")
    gradient, weight = jax.grad(fn), (lipschitz + margin) * (order + 1) / order
    omega = lambda length: weight * length ** (order - 1)

    def cubic_step(x: Array) -> Array:
        values, vectors = jnp.linalg.eigh(jax.hessian(fn)(x))
        slope = gradient(x) @ vectors
        step_for = lambda length: -slope / positive_or(jnp.maximum(values, 0) + omega(length))

        def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            longer = norm(step_for(middle)) > middle
            return jnp.where(longer, middle, ends[0]), jnp.where(longer, ends[1], middle)

        longest = jnp.sqrt(norm(slope) / weight)
        return x + vectors @ step_for(lax.fori_loop(0, 80, bisect, (0 * longest, longest))[1])

    return Oracles.pairing(omega, cubic_step if order == 2 else lambda x: x - gradient(x) / weight, gradient)


def proximal_point(fn: Callable[[Array], Array], kappa: float, smoothness: float, delta: float) -> Oracles:
    """Lemma 22: minimize fn + κ‖y − x‖²/2 by AGD, to a gradient of `delta`. The error falls as κ/k²."""
    gradient, lipschitz = jax.grad(fn), smoothness + kappa

    def prox(x: Array) -> Array:
        def iterate(now: tuple) -> tuple:
            moved, v = agd_step(now[0], now[1], now[2], lipschitz, kappa)
            y = agd_query_point(moved, v, lipschitz, kappa)
            return y, v, gradient(y) + kappa * (y - x), now[3] + 1

        keep_going = lambda now: (norm(now[2]) > delta) & (now[3] < _MOST_INNER_STEPS)
        return loop(keep_going, iterate, (x, x, gradient(x), jnp.int32(0)))[0]

    return Oracles.pairing(lambda length: jnp.full_like(length, kappa), prox, gradient)
