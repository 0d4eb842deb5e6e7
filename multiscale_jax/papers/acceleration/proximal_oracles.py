"""The framework's other uses: Appendix C of Bubeck et al., Highly Parallel Non-Smooth Convex Optimization."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.control import loop
from ...core.linear import decomposed
from ...kernels import agd_query_point, agd_step
from ...kernels.numerics import Scalar, norm, positive_or
from .framework import Oracles

_MOST_MODEL_STEPS = 40
_BISECTIONS = 64


def _regularized_step(curvatures: Array, slope: Array, weight: Scalar, order: int) -> Array:
    """The d with slope + (curvatures + weight·‖d‖^(order − 1))·d = 0, by bisection on the logarithm of ‖d‖."""
    step_for = lambda length: -slope / positive_or(curvatures + weight * length ** (order - 1))

    def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        longer = norm(step_for(middle)) > middle
        return jnp.where(longer, middle, ends[0]), jnp.where(longer, ends[1], middle)

    longest = (norm(slope) / weight) ** (1 / order)
    return step_for(lax.fori_loop(0, _BISECTIONS, bisect, (norm(step_for(longest)), longest))[1])


def taylor_descent(fn: Callable[[Array], Array], order: int, lipschitz: Scalar, margin: Scalar) -> Oracles:
    """Lemma 21: minimize the Taylor model of `order` p plus (Lₚ + L)‖y − x‖^(p+1)/p!.

    `lipschitz` is Lₚ and `margin` is L. The error falls as k^(−(3p+1)/2).
    """
    gradient, weight = jax.grad(fn), (lipschitz + margin) * (order + 1) / math.factorial(order)
    omega = lambda length: weight * length ** (order - 1)

    def prox(x: Array) -> tuple[Array, Any, Any]:
        if order == 1:
            return x - gradient(x) / weight, 1, 1
        curvatures, basis = decomposed("eigh", jax.jacfwd(gradient)(x))
        curvatures, slope = jnp.maximum(curvatures, 0), gradient(x) @ basis
        step = _regularized_step(curvatures, slope, weight, order)
        if order == 2:
            return x + basis @ step, 1 + x.size, 1

        # Nesterov, Implementable Tensor Methods: gradient steps in the geometry of the model without its cubic term.
        def descend(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            step, move = now[0], basis @ now[0]
            third = jax.jvp(lambda x: jax.jvp(gradient, (x,), (move,))[1], (x,), (move,))[1] @ basis
            pull = (curvatures + omega(norm(step))) * step
            residual = slope + third / 2 + pull
            is_far = norm(residual) > omega(norm(step)) * norm(step) / 8
            following = _regularized_step(curvatures, 2 / 3 * residual - pull, weight, order)
            return jnp.where(is_far, following, step), is_far, now[2] + 1

        keep_going = lambda now: now[1] & (now[2] < _MOST_MODEL_STEPS)
        step, _, count = loop(keep_going, descend, (step, jnp.array(True), jnp.int32(0)))
        return x + basis @ step, 1 + x.size + count, 1 + count

    return Oracles.pairing(omega, prox, fn)


def proximal_point(
    fn: Callable[[Array], Array],
    kappa: Scalar,
    smoothness: Scalar,
    delta: Scalar,
    alpha: float = 0.0,
    most_steps: int = 100_000,
) -> Oracles:
    """Lemma 22: minimize fn + κ‖y − x‖²/2 by AGD, to a gradient of δ + ακ‖y − x‖. The error falls as κ/k²."""
    gradient, lipschitz = jax.grad(fn), smoothness + kappa

    def prox(x: Array) -> tuple[Array, Any, Any]:
        def iterate(now: tuple) -> tuple:
            moved, v = agd_step(now[0], now[1], now[2], lipschitz, kappa)
            y = agd_query_point(moved, v, lipschitz, kappa)
            return y, v, gradient(y) + kappa * (y - x), now[3] + 1

        keep_going = lambda now: (norm(now[2]) > delta + alpha * kappa * norm(now[0] - x)) & (now[3] < most_steps)
        y, _, _, count = loop(keep_going, iterate, (x, x, gradient(x), jnp.int32(1)))
        return y, count, count

    return Oracles.pairing(lambda length: jnp.full_like(length, kappa), prox, fn)
