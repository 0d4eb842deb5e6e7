"""Norms and powers."""

from typing import Any

import numpy as np
from jax import Array

from ..core.cone import join
from ..core.control import record, static
from ..kernels.numerics import namespace, norm, positive_or
from .atom import ConicAtom, Expansion, Model, SmoothAtom
from .cones import SecondOrder

# A finish moves an argument by a sliver of itself, unless it takes it to zero.
_COLLAPSED = 1 / 8


@record
class Norm(ConicAtom):
    """‖u‖₂."""

    pieces: int = static()

    cone = SecondOrder
    listing = (
        "2-norm",
        "`norm`, `hypot`, a complex `abs`, `std`, the root of a sum or mean of squares or of a quadratic form",
    )

    def value(self, u: Array) -> Array:
        return norm(u, axis=0)

    def span(self, low: Array, high: Array) -> tuple[Any, Any]:
        return 0.0, np.inf

    def slack(self, u: Array, t: Any) -> Array:
        return join(t, -u)

    def adjoint(self, z: Array) -> tuple[Array, Array]:
        return z[1:], z[0]

    def model(self, scaling: Any) -> Model:
        head, tail, weight = scaling.axis[0], scaling.axis[1:], scaling.size**-2
        spread = 2 * head**2 - 1
        return Model(
            weight + 0 * tail,
            -2 * head / spread * tail,
            weight * spread / (spread + 1),
            1 / (weight * spread),
            1 / spread,
        )

    def subgradient(self, z: Array, weight: Array) -> tuple[Array, Array]:
        xp = namespace(z, weight)
        y = z[1:] * (weight / positive_or(xp.maximum(z[0], norm(z[1:], axis=0))))
        return y, abs(y) + weight / self.pieces**0.5

    def error(self, u: Array, errors: Array) -> Array:
        return norm(errors, axis=0)

    def zeros(self, is_active: Any) -> Any:
        return is_active[:1]


@record
class Power(SmoothAtom):
    """scale·|u|ᵖ, for p > 1."""

    scale: Any
    exponent: Any

    listing = "powers", "`abs(u) ** p` for p > 1"

    def expand(self, u: Array) -> Expansion:
        xp, p, size = namespace(u, self.exponent), self.exponent, abs(u)
        slope = self.scale * p * size ** (p - 1)
        return Expansion((slope * size)[0] / p, xp.sign(u) * slope, (p - 1) * slope / positive_or(size))

    def span(self, low: Array, high: Array) -> tuple[Any, Any]:
        return 0.0, np.inf


@record
class PowerNorm(SmoothAtom):
    """scale·‖u‖ₚ, for p > 1. Its u is a `Hinge`'s result, whose barrier keeps the steps off the tip."""

    scale: Any
    exponent: Any
    pieces: int = static()

    listing = "p-norm", "`norm(u, p)`, the p-th root of a sum of p-th powers"

    def expand(self, u: Array) -> Expansion:
        xp, p, peak = namespace(u, self.exponent), self.exponent, abs(u).max(axis=0)
        length = peak * (abs(u / positive_or(peak)) ** p).sum(axis=0) ** (1 / p)
        slope = self.scale * abs(u / positive_or(length)) ** (p - 1)
        coupling = (p - 1) / positive_or(self.scale * length, np.inf)
        return Expansion(self.scale * length, xp.sign(u) * slope, (p - 1) * slope / positive_or(abs(u)), coupling)

    def span(self, low: Array, high: Array) -> tuple[Any, Any]:
        return 0.0, np.inf

    def shrinkages(self, at: Expansion, du: Array) -> list[Array]:
        """A step may halve it. Toward the tip the curvature grows as the norm falls, so a longer one would swing."""
        return [-2 * ((at.slope * du).sum(axis=0) / positive_or(at.value, np.inf)).min()]

    def touching(self, u: Array, origin: Array) -> Array:
        """Every tangent passes through the tip, and only the path knows which of them holds the multipliers."""
        is_at_tip = abs(u).max(axis=0) < _COLLAPSED * abs(origin).max(axis=0)
        return namespace(u, origin).where(is_at_tip, origin, u)

    def recession(self, u: Array, du: Array) -> Array:
        return self.value(du)
