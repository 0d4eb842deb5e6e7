"""A slope from values alone, with a bound on its error.

A quartic is fitted to seven values along a line. What it leaves over shows the noise of the values and the terms
beyond the fourth alike. So the same fit gives the slope and its error, also next to a bound, a pole or a kink.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .domain import Line

_DEGREE, _NODES = 4, 7
# As shares of a line's unit. Over the first, the fifth power of a function of that scale is rounding.
_FIRST_WIDTH, _WIDEST = 2.0**-9, 0.5
_FACTOR, _MOST_LEVELS, _HALVINGS = 16, 20, 52
# A fit is widened until its curvature stands this far above the noise, which leaves a Hessian six digits.
_CLEAR = 1e8


class _Stencil(NamedTuple):
    nodes: np.ndarray
    powers: np.ndarray
    inverse: np.ndarray

    @staticmethod
    def on(nodes: np.ndarray) -> "_Stencil":
        powers = np.vander(nodes, _DEGREE + 1, increasing=True)
        return _Stencil(nodes, powers, np.linalg.pinv(powers))

    def polynomial(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its coefficients, and what it leaves over. A second pass removes the rounding of the first."""
        first = self.inverse @ values
        rest = values - self.powers @ first
        second = self.inverse @ rest
        return first + second, rest - self.powers @ second


_CHEBYSHEV = np.sin(np.pi * np.linspace(-0.5, 0.5, _NODES))
_CENTRAL, _ONE_SIDED = _Stencil.on(_CHEBYSHEV), _Stencil.on(1 + _CHEBYSHEV)


class Slope(NamedTuple):
    """Of each result along a line."""

    slope: np.ndarray
    error: np.ndarray
    noise: np.ndarray  # that was seen in the values, beyond their last digit
    width: float  # over which differences give the curvature best


class _Fit(NamedTuple):
    slope: np.ndarray
    bend: np.ndarray
    width: float
    gain: float  # from an error of the values to one of the slope
    misfit: np.ndarray
    floor: np.ndarray  # what rounding explains
    peak: np.ndarray  # the t of the largest change, or 0 if there is none
    is_wavy: Any  # neither convex nor concave

    def is_within(self, noise: np.ndarray | float) -> np.ndarray:
        return (self.misfit <= 2 * np.fmax(self.floor, noise)) & (self.misfit < np.inf)


def _fit(rise_at: Callable, here: np.ndarray, line: Line, width: float, rounding: Callable) -> _Fit:
    stencil, step = _CENTRAL, width
    if min(line.behind, line.ahead) < width:
        width = min(width, max(line.behind, line.ahead) / 2)
        stencil, step = _ONE_SIDED, width if line.ahead >= line.behind else -width
    rises = np.array([rise_at(step * node) if node else 0 * here for node in stencil.nodes])
    (_, slope, bend, *_), leftover = stencil.polynomial(rises)
    turns = np.diff(np.diff(rises, axis=0) / np.diff(stencil.nodes)[:, None], axis=0)
    return _Fit(
        slope / step,
        abs(bend),
        width,
        abs(stencil.inverse[1]).sum() / width,
        np.nan_to_num(abs(leftover).max(axis=0), nan=np.inf, posinf=np.inf),
        rounding(abs(here) + abs(rises).max(axis=0), slope / width),
        np.where(rises.any(axis=0), step * stencil.nodes[abs(rises).argmax(axis=0)], 0),
        (turns > 0).any(axis=0) & (turns < 0).any(axis=0),
    )


def _jumps(rise_at: Callable, narrow: _Fit, wide: _Fit) -> np.ndarray:
    """A result that is constant nearby leaves its level by a jump if it was rounded, and by none if it is a hinge."""
    jumps = np.zeros(len(wide.peak))
    for at in np.flatnonzero((narrow.peak == 0) & (wide.peak != 0)):
        level, beyond = 0.0, wide.peak[at]
        for _ in range(_HALVINGS):
            middle = (level + beyond) / 2
            level, beyond = (level, middle) if rise_at(middle)[at] else (middle, beyond)
        jumps[at] = abs(rise_at(beyond)[at])
    return np.where(np.isfinite(jumps), jumps, 0)


def slope_along(value_at: Callable[[float], np.ndarray], here: np.ndarray, line: Line, rounding: Callable) -> Slope:
    """At t = 0. `rounding(size, slope)` is the least error of values of that size."""
    if not (line.behind or line.ahead):
        return Slope(0 * here, 0 * here, 0 * here, 0.0)
    rise_at = lambda t: value_at(t) - here
    fit = lambda width: _fit(rise_at, here, line, width, rounding)
    fits, noise = [fit(_FIRST_WIDTH * line.unit)], 0 * here
    is_open = ~fits[0].is_within(0)
    while is_open.any() and len(fits) < _MOST_LEVELS:
        fits.append(fit(fits[-1].width / _FACTOR))
        last, new = fits[-2:]
        # The misfit of a pole nearby does not shrink with the width either, but only noise breaks convexity.
        is_noise = is_open & new.is_wavy & (4 * new.misfit > last.misfit)
        noise = np.fmax(noise, np.where(is_noise, 2 * np.fmax(last.misfit, new.misfit), _jumps(rise_at, new, last)))
        is_open &= ~new.is_within(noise)
    widest = min(_WIDEST * line.unit, max(line.behind, line.ahead) / 2)
    is_faint = lambda one: (one.is_within(noise) & (one.bend < _CLEAR * np.fmax(one.floor, noise))).all()
    while fits[0].width < widest and is_faint(fits[0]):
        fits.insert(0, fit(min(_FACTOR * fits[0].width, widest)))
        noise = np.fmax(noise, _jumps(rise_at, fits[1], fits[0]))
    slopes = np.array([one.slope for one in fits])
    errors = np.array([one.gain * np.fmax(4 * one.misfit, np.fmax(one.floor, noise)) for one in fits])
    # A wide fit that misses a small feature does not know it, but a narrower one contradicts it.
    for at in range(len(fits) - 1):
        errors[at] = np.fmax(errors[at], np.fmax.reduce(abs(slopes[at] - slopes[at + 1 :]) - errors[at + 1 :]))
    best, results = errors.argmin(axis=0), np.arange(len(here))
    widths = np.array([one.width for one in fits])
    for_curvature = widths[(errors / widths[:, None]).argmin(axis=0)].min()
    return Slope(slopes[best, results], errors[best, results], noise, for_curvature)
