"""A function in plain NumPy, with the derivatives that a solver asks for."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .differences import slope_along
from .domain import Domain

_EPSILON = float(np.finfo(np.float64).eps)


class Slopes(NamedTuple):
    matrix: np.ndarray  # a row for each result
    errors: np.ndarray
    noise: np.ndarray  # of each result's values, as far as differences have shown it
    widths: Any  # of differences along each axis, if the matrix comes from them


def _numbers(given: Any) -> np.ndarray:
    """A copy, since a function may fill the same array at each call."""
    return np.array(given.toarray() if scipy.sparse.issparse(given) else given, np.float64)


class ForeignFunction:
    """`fn` maps a vector to some numbers, and `jac`, if there is one, to their Jacobian.

    Both get a copy of a point in the `domain`. `jac` is called right after `fn` at the same point, so they may share
    their work. The first call, at `start`, shows the number of results.
    """

    def __init__(self, fn: Callable[..., Any], jac: Callable[..., Any] | None, domain: Domain, start: Any) -> None:
        self.fn, self.jac, self.domain, self.start = fn, jac, domain, domain.inside(np.asarray(start, np.float64))
        self.calls, self.slope_calls = 1, 0
        self.first = fn(self.start.copy())
        kind = np.asarray(self.first).dtype
        self.epsilon = max(_EPSILON, float(np.finfo(kind).eps) if kind.kind == "f" else 0)
        self._last_value = self.start.tobytes(), _numbers(self.first).ravel()
        self._last_slopes: tuple[bytes, Any] = b"", None
        self.count = self._last_value[1].size

    def value(self, x: np.ndarray) -> np.ndarray:
        x = self.domain.clip(x)
        if x.tobytes() != self._last_value[0]:
            self.calls += 1
            self._last_value = x.tobytes(), _numbers(self.fn(x)).reshape(self.count)
        return self._last_value[1]

    def _given_slopes(self, x: np.ndarray) -> np.ndarray:
        assert self.jac is not None
        self.value(x)
        self.slope_calls += 1
        matrix = _numbers(self.jac(self.domain.clip(x)))
        if matrix.size != self.count * x.size:
            raise ValueError(f"jac must return {self.count} × {x.size} numbers, but returned shape {matrix.shape}.")
        return matrix.reshape(self.count, x.size)

    def _differenced_slopes(self, x: np.ndarray) -> Slopes:
        self.slope_calls += 1
        here, found = self.value(x), []
        if not np.isfinite(here).all():
            return Slopes(unknown := np.full((self.count, x.size), np.nan), unknown, np.zeros(self.count), 0 * x)
        for line in self.domain.lines(x):
            # The points are rounded too, which moves them along the line by about this much.
            blur = abs(x) @ abs(line.direction) / (line.direction @ line.direction or 1)
            rounding = lambda size, slope, blur=blur: self.epsilon * (size + blur * abs(slope))
            value_at = lambda t, line=line: self.value(x + t * line.direction)
            found.append(slope_along(value_at, here, line, rounding))
        slopes, errors, noise, widths = (np.array(part).T for part in zip(*found, strict=True))
        slopes, errors, widths = self.domain.by_axis(slopes, errors, widths)
        lost = np.where(abs(slopes) <= errors, slopes, 0)  # a solver would chase these without end
        return Slopes(slopes - lost, errors + abs(lost), noise.max(axis=1), widths)

    def slopes(self, x: np.ndarray) -> Slopes:
        x = self.domain.clip(x)
        if x.tobytes() != self._last_slopes[0]:
            if self.jac is None:
                found = self._differenced_slopes(x)
            else:
                found = Slopes(matrix := self._given_slopes(x), np.zeros_like(matrix), np.zeros(self.count), None)
            self._last_slopes = x.tobytes(), found
        return self._last_slopes[1]

    def noise(self, value: np.ndarray) -> np.ndarray:
        """The error of values near the last slopes: their own last digit, or what those differences have shown."""
        return np.fmax(self.epsilon * abs(value), self._last_slopes[1].noise if self._last_slopes[1] else 0)

    def _central_slopes(self, x: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cheap ones, whose error changes smoothly with x but for their rounding, which is the second result."""
        ends = np.zeros((2, self.count, x.size))
        for at in np.flatnonzero(steps).tolist():
            step = steps[at] * np.eye(1, x.size, at)[0]
            ends[:, :, at] = self.value(x + step), self.value(x - step)
        spans = np.where(steps > 0, 2 * steps, np.inf)
        slopes = (ends[0] - ends[1]) / spans
        return slopes, (4 * self.noise(abs(ends).max(axis=(0, 2))) + 2 * self.epsilon * abs(slopes) @ abs(x))[
            :, None
        ] / spans

    def bend(self, x: np.ndarray, move: np.ndarray) -> np.ndarray:
        """The derivative of the Jacobian along `move`, by a difference of two."""
        x = self.domain.clip(x)
        if self.jac is None:
            centre, steps = self.domain.room(x, self.slopes(x).widths / 2)
        else:
            least = max(1e-3 * abs(x).max(), 1e-6 * (abs(self.start).max() or 1)) if x.any() else 1
            centre, steps = self.domain.room(x, self.epsilon ** (1 / 3) * np.maximum(abs(x), least))
        move = np.where(steps > 0, move, 0)
        if not move.any():
            return np.zeros((self.count, x.size))
        length = (steps[move != 0] / abs(move[move != 0])).min() / 2
        ends = centre + length * move, centre - length * move
        if self.jac is not None:
            return (self._given_slopes(ends[0]) - self._given_slopes(ends[1])) / (2 * length)
        (ahead, noise), (behind, more) = (self._central_slopes(end, steps / 2) for end in ends)
        return np.where(abs(ahead - behind) <= noise + more, 0, ahead - behind) / (2 * length)


class Continued:
    """Beyond its domain a function is its quadratic model at the border. So a path may go where it is never called."""

    def __init__(self, within: ForeignFunction) -> None:
        self.within, self.count, self.jac, self.noise = within, within.count, within.jac, within.noise

    def value(self, x: np.ndarray) -> np.ndarray:
        inside = self.within.domain.inside(x)
        if np.array_equal(inside, x):
            return self.within.value(x)
        mean = (self.within.slopes(inside).matrix + self.slopes(x).matrix) / 2
        return self.within.value(inside) + mean @ (x - inside)

    def slopes(self, x: np.ndarray) -> Slopes:
        inside = self.within.domain.inside(x)
        found = self.within.slopes(inside)
        return found._replace(matrix=found.matrix + self.within.bend(inside, x - inside))

    def bend(self, x: np.ndarray, move: np.ndarray) -> np.ndarray:
        return self.within.bend(self.within.domain.inside(x), move)
