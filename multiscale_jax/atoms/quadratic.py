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

    Each stretch has a centre within it, and its jet there: the value, the slope and the curvature.
    """

    knots: Array
    centres: Array
    jets: Array

    listing = "quadratic in pieces", "squares of such pieces, whose branches meet: Huber's loss, a squared hinge"

    def expand(self, u: Array) -> Expansion:
        xp, jet, centre = namespace(u, self.knots, self.jets), self.jets[0], self.centres[0]
        for at, knot in enumerate(self.knots, 1):
            jet = xp.where(u[0] >= knot, self.jets[at], jet)
            centre = xp.where(u[0] >= knot, self.centres[at], centre)
        offset = u - centre
        slope = jet[1] + jet[2] * offset
        at_knots = self.jets[1:, 1] + self.jets[1:, 2] * (self.knots - self.centres[1:])
        chord = xp.maximum(finite_or((at_knots - slope) / (self.knots - u)).max(axis=0), jet[2:])
        return Expansion(jet[0] + ((jet[1] + slope) * offset)[0] / 2, slope, jet[2:], chord=chord)

    def span(self, low: Array, high: Array) -> tuple[Any, Any]:
        """A convex one is least at a centre that has no slope."""
        xp, (values, slopes, curvatures) = namespace(self.jets), self.jets.swapaxes(0, 1)
        return xp.where((slopes == 0) & (curvatures >= 0).all(axis=0), values, -np.inf).max(axis=0), np.inf

    def rising(self, low: Array, high: Array) -> tuple["Spline", Any, Any]:
        xp, first, last = namespace(low, high, self.jets), self.jets[0], self.jets[-1]
        rises = ((first[1] >= 0) & (first[2] == 0)) | ((self.expand(low).slope[0] >= 0) & (low[0] > -np.inf))
        falls = ((last[1] <= 0) & (last[2] == 0)) | ((self.expand(high).slope[0] <= 0) & (high[0] < np.inf))
        turns = falls & ~rises
        mirrored = -self.knots[::-1], -self.centres[::-1], self.jets[::-1] * np.array([[1], [-1], [1]], np.int8)
        fields = (xp.where(turns, *pair) for pair in zip(mirrored, (self.knots, self.centres, self.jets), strict=True))
        return Spline(*fields), xp.where(turns, -1, 1), rises | falls

    def times(self, weights: Array) -> tuple["Spline", None, Any]:
        jets = self.jets * weights
        return Spline(self.knots, self.centres, jets), None, (jets[:, 2] >= 0).all(axis=0)

    def recession(self, u: Array, du: Array) -> Array:
        xp = namespace(du, self.jets)
        jet = xp.where(du[0] > 0, self.jets[-1], self.jets[0])
        return xp.where((jet[2] != 0) & (du[0] != 0), np.inf, jet[1] * du[0])
