"""Quadratic atoms, whole or in pieces."""

from typing import Any

import numpy as np
from jax import Array

from ..core.control import record
from ..kernels.numerics import finite_or, namespace
from .atom import Expansion, SmoothAtom


@record
class Square(SmoothAtom):
    """scale·u²."""

    scale: Any

    is_quadratic = True
    listing = "squares", "`u ** 2`, `square`, `u @ u`"

    def expand(self, u: Array) -> Expansion:
        curvature = 2 * self.scale[None]
        return Expansion(self.scale * u[0] * u[0], curvature * u, curvature)

    def span(self, low: Array, high: Array) -> tuple[Any, Any]:
        return 0.0, np.inf


@record
class Product(SmoothAtom):
    """u₀·u₁. One product is not convex, but their sum in a quadratic form may be."""

    is_quadratic = True
    pieces = 2
    listing = "quadratic forms", "`x @ P @ x`, any product of two affine arrays"

    def expand(self, u: Array) -> Expansion:
        return Expansion(u[0] * u[1], u[::-1])

    def recession(self, u: Array, du: Array) -> Array:
        """Given that the form's curvature along du is zero, which the certificate tests for all products at once."""
        return u[0] * du[1] + u[1] * du[0]


@record
class Spline(SmoothAtom):
    """A quadratic on each side of each knot, with a slope that never jumps: Huber's loss, or a squared hinge.

    Each stretch has the value, slope and curvature at its left end, and the first has them at its right end.
    """

    knots: Array
    jets: Array

    listing = "quadratic in pieces", "squares of such pieces, whose branches meet: Huber's loss, a squared hinge"

    def expand(self, u: Array) -> Expansion:
        xp, jet, knot = namespace(u, self.knots, self.jets), self.jets[0], self.knots[0]
        for at, here in enumerate(self.knots):
            jet, knot = xp.where(u[0] >= here, self.jets[at + 1], jet), xp.where(u[0] >= here, here, knot)
        offset = u - knot
        slope = jet[1] + jet[2] * offset
        chords = finite_or((self.jets[1:, 1] - slope) / (self.knots - u)).max(axis=0)
        chord = xp.maximum(chords, jet[2:])
        return Expansion(jet[0] + ((jet[1] + slope) * offset)[0] / 2, slope, jet[2:], chord=chord)

    def span(self, low: Array, high: Array) -> tuple[Any, Any]:
        xp = namespace(self.jets)
        is_signed = (self.jets[:, 0] >= 0).all(axis=0) & (self.jets[0, 1] <= 0) & (self.jets[1:, 1] >= 0).all(axis=0)
        return xp.where(is_signed & (self.jets[:, 2] >= 0).all(axis=0), 0 * self.knots[0], -np.inf), np.inf

    def rising(self, low: Array, high: Array) -> tuple["Spline", Any, Any]:
        first = self.jets[0]
        return self, 1, ((first[1] >= 0) & (first[2] == 0)) | ((self.expand(low).slope >= 0) & (low > -np.inf))

    def times(self, weights: Array) -> tuple["Spline", None, Any]:
        jets = self.jets * weights
        return Spline(self.knots, jets), None, (jets[:, 2] >= 0).all(axis=0)

    def recession(self, u: Array, du: Array) -> Array:
        xp = namespace(du, self.jets)
        jet = xp.where(du[0] > 0, self.jets[-1], self.jets[0])
        return xp.where((jet[2] != 0) & (du[0] != 0), np.inf, jet[1] * du[0])
