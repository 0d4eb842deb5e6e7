"""The gradient step."""

import jax

from .numerics import PyTree, Scalar


def gd_step(x: PyTree, gradient: PyTree, lipschitz: Scalar) -> PyTree:
    """x − ∇f(x)/L: procedure GD in Algorithm 1 of Kelner et al., Big-Step-Little-Step.

    Examples:
        >>> float(msj.kernels.gd_step(1.0, 2.0, 4.0))
        0.5
    """
    return jax.tree.map(lambda leaf, slope: leaf - slope / lipschitz, x, gradient)
