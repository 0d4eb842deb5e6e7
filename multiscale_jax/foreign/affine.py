"""Whether a function in plain NumPy is affine, and if not, which way it bends."""

from typing import Any

import numpy as np

from .function import ForeignFunction

# Probes go further only while the function stays affine, so that a curved one is not called far from its start. The
# last are so far that no offset hides a digit of the matrix.
_REACHES = 2.0 ** np.array([-9, -1, 10, 30, 60])
_ROUNDINGS, _PROBES = 1e3, 4


def _matrix(function: ForeignFunction, here: np.ndarray, ends: Any) -> tuple[np.ndarray, np.ndarray]:
    """By a step to the end of each axis; and the sizes of its entries' terms."""
    x = function.start
    if function.jac is not None:
        return (matrix := function.slopes(x).matrix), abs(matrix)
    values = np.array([function.value(np.where(np.arange(x.size) == at, ends, x)) for at in range(x.size)]).T
    steps = np.where(ends == x, np.inf, ends - x)
    matrix = (values - here[:, None]) / steps
    return matrix, abs(matrix) + (abs(here) + abs(matrix) @ abs(x))[:, None] / abs(steps)


def _probes(low: np.ndarray, high: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Two corners of a box, and some points near others."""
    corners = np.where(rng.random((_PROBES, low.size)) < 0.5, low, high)
    return np.array([low, high, *(corners + rng.random(corners.shape) / 4 * (low + high - 2 * corners))])


def bends(function: ForeignFunction) -> np.ndarray:
    """For each result, 1 if it lies under its chords near the start, −1 if over, and 0 if neither shows."""
    low, high = function.domain.near(function.start, np.maximum(abs(function.start), 1) / 2)
    points = _probes(low, high, np.random.default_rng(0))
    with np.errstate(all="ignore"):
        ends, middles = (
            np.array([function.value(x) for x in some]) for some in (points, (points[1:] + points[:-1]) / 2)
        )
        sags = np.nan_to_num(ends[1:] + ends[:-1] - 2 * middles)
        return np.sign(np.where(abs(sags) > function.epsilon**0.5 * abs(ends).max(axis=0), sags, 0).sum(axis=0))


def as_affine(function: ForeignFunction) -> tuple[np.ndarray, np.ndarray] | None:
    """Its matrix and offset, if it agrees with them wherever it is probed within its bounds."""
    x, domain, rng = function.start, function.domain, np.random.default_rng(0)
    here, size = function.value(x), np.maximum(abs(x), 1)
    with np.errstate(all="ignore"):
        for reach in _REACHES:
            low, high = domain.near(x, reach * size) if reach < 1 else domain.clip([x - reach * size, x + reach * size])
            matrix, sizes = _matrix(function, here, np.where(high - x >= x - low, high, low))
            for point in _probes(low, high, rng):
                terms = abs(here) + abs(matrix) @ abs(x) + sizes @ abs(point - x)
                off = abs(function.value(point) - here - matrix @ (point - x))
                if not ((off <= _ROUNDINGS * function.epsilon * terms) & np.isfinite(terms)).all():
                    return None
    # A start far from the origin would leave its rounding in the offset.
    base = domain.clip(0 * x)
    return matrix, function.value(base) - matrix @ base
