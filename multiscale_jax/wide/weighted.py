"""Objectives as the largest weighted sum of their pieces, over a set of weights."""

from typing import Any, NamedTuple

import numpy as np

from ..core.control import record
from ..cutting.losses import largest
from ..kernels.projections import project_simplex_scaled


class Simplex(NamedTuple):
    """The largest piece."""

    floor: float = -np.inf  # a bound on the objective that holds everywhere

    def value(self, pieces: Any) -> Any:
        return largest(pieces)

    def project(self, weights: Any, scales: Any) -> Any:
        """The nearest weights in the set, in the metric 1/`scales`."""
        return project_simplex_scaled(weights, scales)

    def along(self, change: Any, scales: Any) -> Any:
        """The part of a change of the pieces that can move the weights."""
        return change - scales @ change / scales.sum()

    def rounding(self, pieces: Any, errors: Any) -> Any:
        return (pieces - pieces.max() + errors).max()

    def even(self, pieces: Any) -> Any:
        """Weights that are spread over all the pieces."""
        return np.full_like(pieces, 1 / len(pieces))


class Signed(NamedTuple):
    """The largest absolute value of a piece."""

    floor: float = 0.0

    def value(self, pieces: Any) -> Any:
        return largest(abs(pieces))

    def project(self, weights: Any, scales: Any) -> Any:
        return weights if abs(weights).sum() <= 1 else np.copysign(Simplex().project(abs(weights), scales), weights)

    def along(self, change: Any, scales: Any) -> Any:
        return change

    def rounding(self, pieces: Any, errors: Any) -> Any:
        return Simplex().rounding(abs(pieces), errors)

    def even(self, pieces: Any) -> Any:
        return np.copysign(Simplex().even(pieces), pieces)


class Box(NamedTuple):
    """A sum of hinges: each piece has the slope `lower` ≤ 0 below zero, and `upper` ≥ 0 above."""

    lower: Any
    upper: Any
    floor: float = 0.0

    def value(self, pieces: Any) -> Any:
        return np.maximum(self.lower * pieces, self.upper * pieces).sum()

    def project(self, weights: Any, scales: Any) -> Any:
        return np.clip(weights, self.lower, self.upper)

    def along(self, change: Any, scales: Any) -> Any:
        return change

    def rounding(self, pieces: Any, errors: Any) -> Any:
        return (self.upper - self.lower) @ errors

    def even(self, pieces: Any) -> Any:
        return np.where(pieces > 0, self.upper, self.lower)


@record
class Weighted:
    """The largest sum of the `losses` with weights in `allowed`, plus `l1`·|x|.

    `losses` answers `pieces(x)`, their rounding `errors(x)`, and the gradient `pull(x, weights)` of a weighted sum.
    """

    losses: Any
    allowed: Simplex | Signed | Box
    l1: Any = None

    def value(self, x: Any, pieces: Any) -> Any:
        return self.allowed.value(pieces) + (0 if self.l1 is None else self.l1 @ abs(x))

    def held(self, slope: Any, step: Any = 1) -> Any:
        """As much of `slope` as the penalty can cancel in a `step`."""
        return 0 * slope if self.l1 is None else np.clip(slope, -step * self.l1, step * self.l1)
