"""A slope from values alone, with a bound on its error.

A quartic is fitted to seven values along a line. What it leaves over shows the noise of the values and the terms
beyond the fourth alike. So the same fit gives the slope and its error, also next to a bound, a pole or a kink.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .domain import Line

_DEGREE, _NODES = 4, 7
# As shares of a line's unit. Over the first, the fifth power of a function of that scale is rounding.
_FIRST_WIDTH, _WIDEST = 2.0**-9, 0.5
_FACTOR, _MOST_LEVELS = 16, 12
# A fit is widened until its curvature stands this far above the noise, which leaves a Hessian six digits.
_CLEAR = 1e8


class _Stencil(NamedTuple):
    nodes: np.ndarray
    coefficients: np.ndarray  # of the polynomial, from the values
    leftover: np.ndarray

    @staticmethod
    def on(nodes: np.ndarray) -> "_Stencil":
        powers = np.vander(nodes, _DEGREE + 1, increasing=True)
        return _Stencil(nodes, np.linalg.pinv(powers), np.eye(len(nodes)) - powers @ np.linalg.pinv(powers))


_CHEBYSHEV = np.sin(np.pi * np.linspace(-0.5, 0.5, _NODES))
_CENTRAL, _ONE_SIDED = _Stencil.on(_CHEBYSHEV), _Stencil.on(1 + _CHEBYSHEV)


class _Fit(NamedTuple):
    slope: np.ndarray
    error: np.ndarray
    width: float
    misfit: np.ndarray
    is_exact: np.ndarray  # to rounding
    is_faint: np.ndarray  # its curvature
    is_constant: np.ndarray


def _fit(value_at: Callable, here: np.ndarray, line: Line, width: float, noise: Callable) -> _Fit:
    stencil, step = _CENTRAL, width
    if min(line.behind, line.ahead) < width:
        width = min(width, max(line.behind, line.ahead) / 2)
        stencil, step = _ONE_SIDED, width if line.ahead >= line.behind else -width
    rises = np.array([value_at(step * node) - here if node else 0 * here for node in stencil.nodes])
    _, slope, bend = stencil.coefficients[:3] @ rises
    misfit = np.nan_to_num(abs(stencil.leftover @ rises).max(axis=0), nan=np.inf, posinf=np.inf)
    floor = noise(abs(here) + abs(rises).max(axis=0), slope / width)
    error = abs(stencil.coefficients[1]).sum() * np.fmax(4 * misfit, floor) / width
    is_exact = (misfit <= 2 * floor) & (misfit < np.inf)
    return _Fit(slope / step, error, width, misfit, is_exact, abs(bend) < _CLEAR * floor, ~rises.any(axis=0))


def slope_along(
    value_at: Callable[[float], np.ndarray], here: np.ndarray, line: Line, noise: Callable
) -> tuple[np.ndarray, np.ndarray, float]:
    """The slope of each result at t = 0, its error, and a width over which they all are nearly polynomials.

    `noise(size, slope)` is the least rounding of values of that size.
    """
    if not (line.behind or line.ahead):
        return 0 * here, 0 * here, 0.0
    fit = lambda width: _fit(value_at, here, line, width, noise)
    fits = [fit(_FIRST_WIDTH * line.unit)]
    widest = min(_WIDEST * line.unit, max(line.behind, line.ahead) / 2)
    while fits[0].is_exact.all() and fits[0].is_faint.all() and fits[0].width < widest:
        fits.insert(0, fit(min(_FACTOR * fits[0].width, widest)))
    is_open = ~fits[-1].is_exact
    while is_open.any() and len(fits) < _MOST_LEVELS:
        last, new = fits[-1], fit(fits[-1].width / _FACTOR)
        # Noise does not shrink with the width, until all the values round to one.
        fits.append(new._replace(error=np.where(new.is_constant & ~last.is_constant, np.inf, new.error)))
        is_open &= ~new.is_exact & ((4 * new.misfit <= last.misfit) | (last.misfit == np.inf))
    slopes, errors = np.array([one.slope for one in fits]), np.array([one.error for one in fits])
    # A wide fit that misses a small feature does not know it, but a narrower one contradicts it.
    for at in range(len(fits) - 1):
        errors[at] = np.fmax(errors[at], np.fmax.reduce(abs(slopes[at] - slopes[at + 1 :]) - errors[at + 1 :]))
    best, results = errors.argmin(axis=0), np.arange(len(here))
    return slopes[best, results], errors[best, results], fits[best.max()].width
