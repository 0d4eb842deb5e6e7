"""Conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from ..core.control import strided_loop
from ..kernels.numerics import epsilon, namespace, norm, positive_or, unit
from ..reading.smooth import Function


class Krylov(NamedTuple):
    """The iterate for H·solution = b. The two other vectors are kept relative to the residual's norm."""

    solution: Array
    residual: Array
    direction: Array
    residual_norm: Array
    pivot: Array  # 1/α of the last step: the next entry of D in the Lanczos matrix's LDLᵀ
    beta: Array
    least: Array  # the smallest and largest curvature along any direction so far
    largest: Array
    steps: Array

    @property
    def broke_down(self) -> Array:
        return ~(self.pivot > 0)

    @property
    def last_direction(self) -> Array:
        """The one along which it broke down, if it did."""
        return self.direction - self.residual

    @property
    def curves_downward(self) -> Array:
        return self.least < -100 * epsilon(self.least) * self.largest


def start_cg(b: Array) -> Krylov:
    xp = namespace(b)
    one = xp.ones((), b.dtype)
    return Krylov(0 * b, unit(b), unit(b), norm(b), one, one, np.inf * one, 0 * one, xp.int32(0))


def cg_step(product: Function, cg: Krylov) -> Krylov:
    """One Hessian-vector product. Without positive curvature the iterate stays where it is."""
    xp, image = namespace(cg.direction), product(cg.direction)
    pivot = cg.direction @ image
    curvature = pivot / (cg.direction @ cg.direction)
    alpha = xp.where(pivot > 0, 1 / pivot, 0)
    residual = cg.residual - alpha * image
    beta = residual @ residual
    shrink = xp.sqrt(beta)
    residual = residual / positive_or(shrink)
    return Krylov(
        cg.solution + (alpha * cg.residual_norm) * cg.direction,
        residual,
        residual + shrink * cg.direction,
        cg.residual_norm * shrink,
        pivot,
        beta,
        xp.minimum(cg.least, curvature),
        xp.maximum(cg.largest, curvature),
        cg.steps + 1,
    )


def conjugate_gradients(product: Function, b: Array, target: Callable[[Krylov], Array], budget: Array | int) -> Krylov:
    """Iterate until the residual's norm is at most `target`."""
    keep_going = lambda cg: (cg.steps < budget) & ~cg.broke_down & (cg.residual_norm > target(cg))
    return strided_loop(keep_going, lambda cg: cg_step(product, cg), start_cg(b))
