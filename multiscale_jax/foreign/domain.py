"""Where a function may be called, and how differences find room there."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

_HALVINGS = 64


class Line(NamedTuple):
    """The points x + t·direction for −behind ≤ t ≤ ahead. `unit` is a t that changes x by as much as its size."""

    direction: np.ndarray
    behind: float
    ahead: float
    unit: float


class Domain:
    """A box. Its sides are arrays, and may be infinite."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self.lower, self.upper = lower, upper

    def clip(self, x: Any) -> np.ndarray:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def inside(self, x: Any) -> np.ndarray:
        """x, or a point near it if it lies outside."""
        return self.clip(x)

    def _short_of_zero(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Logarithms and roots end at zero, often with no bound to say so. So it is not crossed without need."""
        size = np.maximum(abs(x), 1) / 64
        lower = np.where((x > 0) & (self.upper - x > size), np.maximum(self.lower, x / 2), self.lower)
        return lower, np.where((x < 0) & (x - self.lower > size), np.minimum(self.upper, x / 2), self.upper)

    def near(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The lowest and the highest corner of the box within those steps of x."""
        return np.clip([x - steps, x + steps], *self._short_of_zero(x))

    def lines(self, x: np.ndarray) -> Iterator[Line]:
        lower, upper = self._short_of_zero(x)
        for at in range(x.size):
            yield Line(np.eye(1, x.size, at)[0], x[at] - lower[at], upper[at] - x[at], max(abs(x[at]), 1.0))

    def by_axis(self, slopes: np.ndarray, errors: np.ndarray, widths: np.ndarray) -> tuple[Any, Any, Any]:
        """From what was found along the `lines`, which are the last axis."""
        return slopes, errors, widths

    def room(self, x: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A centre near x, and steps no longer than those, such that the box centre ± steps lies inside."""
        lower, upper = self._short_of_zero(x)
        steps = np.minimum(steps, (upper - lower) / 2)
        return np.clip(x, lower + steps, upper - steps), steps


class Region(Domain):
    """The part of a box in which a convex condition `holds`. `anchor` lies strictly inside it.

    At a corner no axis need lead inward, but every way to a small box about the anchor does.
    """

    def __init__(self, box: Domain, holds: Callable[[np.ndarray], bool], anchor: np.ndarray) -> None:
        super().__init__(box.lower, box.upper)
        self.holds, self.anchor = holds, anchor
        reach = np.minimum(np.maximum(abs(anchor), 1), np.minimum(anchor - box.lower, box.upper - anchor))
        for at in range(anchor.size):
            axis = np.eye(1, anchor.size, at)[0]
            while reach[at] and not all(holds(self.clip(anchor + way * reach[at] * axis)) for way in (-1, 1)):
                reach[at] /= 2
        self.reach = reach

    def inside(self, x: Any) -> np.ndarray:
        """The last point that holds on the way from the anchor to x."""
        x = self.clip(x)
        if self.holds(x):
            return x
        best, low, high = self.anchor, 0.0, 1.0
        for _ in range(_HALVINGS):
            share = (low + high) / 2
            trial = self.clip(x + share * (self.anchor - x))
            best, low, high = (trial, low, share) if self.holds(trial) else (best, share, high)
        return best

    def lines(self, x: np.ndarray) -> Iterator[Line]:
        for offset in (0 * x, *np.diag(self.reach)):
            yield Line(self.anchor + offset - x, 0.0, 1.0, 1.0)

    def by_axis(self, slopes: np.ndarray, errors: np.ndarray, widths: np.ndarray) -> tuple[Any, Any, Any]:
        reach = np.where(self.reach > 0, self.reach, np.inf)
        slopes, errors = slopes[:, 1:] - slopes[:, :1], errors[:, 1:] + errors[:, :1]
        return slopes / reach, errors / reach, widths[1:].min() * self.reach / self.reach.size

    def room(self, x: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        share = (steps / np.where(self.reach > 0, self.reach, np.inf)).sum()
        steps = (self.reach > 0) * steps / max(2 * share, 1)
        return x + min(2 * share, 1) * (self.anchor - x), steps
