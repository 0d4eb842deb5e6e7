"""The accelerated step: procedure AGD in Algorithm 2 of Kelner et al., Big-Step-Little-Step."""

import jax

from .gd import gd_step
from .numerics import PyTree, Scalar


def agd_query_point(x: PyTree, v: PyTree, lipschitz: Scalar, mu: Scalar) -> PyTree:
    """y = αx + (1 − α)v with α = √κ/(√κ + 1): where `agd_step` wants the gradient.

    Examples:
        >>> float(msj.kernels.agd_query_point(4.0, 0.0, 9.0, 1.0))
        3.0
    """
    toward_v = 1 / ((lipschitz / mu) ** 0.5 + 1)
    return jax.tree.map(lambda a, b: a + toward_v * (b - a), x, v)


def agd_step(y: PyTree, v: PyTree, gradient: PyTree, lipschitz: Scalar, mu: Scalar) -> tuple[PyTree, PyTree]:
    """x₊ = y − ∇f(y)/L and v₊ = βv + (1 − β)(y − ∇f(y)/μ), with β = 1 − 1/√κ.

    Examples:
        >>> msj.kernels.agd_step(1.0, 1.0, 2.0, 4.0, 1.0)
        (0.5, 0.0)
    """
    pull = (mu / lipschitz) ** 0.5
    next_v = jax.tree.map(lambda old, target: old + pull * (target - old), v, gd_step(y, gradient, mu))
    return gd_step(y, gradient, lipschitz), next_v
