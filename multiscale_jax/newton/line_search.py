"""A line search that decides by slopes, because slow progress is below the rounding of the value."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..core.control import first_of, loop, select
from ..kernels.numerics import epsilon, huge, namespace, norm, positive_or, unit
from ..reading.smooth import Function, Point, evaluate

_MOST_TRIALS = 60
# A Newton step on exp, a power or a logarithm leaves at most half the slope, and must pass at once.
_SLOPE_LEFT = 0.6


class Search(NamedTuple):
    point: Point  # the farthest point known to lie below the start
    length: Array
    slope: Array  # there, as a share of the slope at the start
    beyond: Array  # the shortest length known to be too long
    slope_beyond: Array  # NaN if the objective is not finite there
    trial: Array
    queries: Array
    accepted: Array

    @property
    def is_walled_in(self) -> Array:
        """Whether it ended, still going down, against points where the objective is not finite."""
        return ~self.accepted & namespace(self.slope).isnan(self.slope_beyond)


def _next_trial(search: Search) -> Array:
    xp, low, high = namespace(search.length), search.length, search.beyond
    secant = search.slope / (search.slope - search.slope_beyond)
    # The factors grow with each trial, so a step that is wrong by 1e100 is still put right.
    boldness = 4 ** xp.minimum(search.queries, 12).astype(low.dtype)
    secant = xp.where(xp.isfinite(secant) & (search.slope_beyond < 0), secant, 2 / boldness)
    return first_of(
        (xp.isinf(high), boldness * low),
        (low == 0, high * xp.clip(secant, 1 / boldness, 0.9)),
        (high > 4 * low, xp.sqrt(low) * xp.sqrt(high)),
        otherwise=low + (high - low) * xp.where(search.slope_beyond < 0, xp.clip(secant, 0.25, 0.75), 0.5),
    )


def line_search(fn: Function, start: Point, direction: Array, budget: Array, may_extend: Array | bool) -> Search:
    """Move along `direction` until most of the slope is gone. Non-finite points count as too far."""
    xp, heading, eps = namespace(direction), unit(direction), epsilon(direction)
    descent = -start.gradient @ heading

    def attempt(search: Search) -> Search:
        point = evaluate(fn, start.x + search.trial * direction)
        slope = xp.where(point.finite, -point.gradient @ heading / positive_or(descent), np.nan)
        gain, noise = start.value - point.value, 8 * eps * xp.abs(start.value)
        # Far out on a tail nothing shows whether a minimizer exists. A slope of zero has to be foreseen.
        foreseen = (search.queries == 0) & (gain + noise >= descent * norm(direction) / 4) & ~xp.asarray(may_extend)
        on_a_plain = (xp.abs(slope) <= eps) & ~foreseen
        # By convexity a point that still slopes downward lies below the start, whatever its value says.
        below = ((slope >= 0) | ((slope >= -_SLOPE_LEFT) & (gain >= -noise))) & ~on_a_plain
        is_far = (norm(point.x) > huge(slope) ** 0.5 / 100) | (point.value < -huge(slope) / 1e4)
        at_limit = xp.isinf(search.beyond) & (~xp.asarray(may_extend) | is_far)
        search = select(
            below,
            search._replace(point=point, length=search.trial, slope=slope),
            search._replace(beyond=search.trial, slope_beyond=xp.where(on_a_plain, 0, slope)),
        )._replace(queries=search.queries + 1, accepted=below & ((slope <= _SLOPE_LEFT) | at_limit))
        return search._replace(trial=_next_trial(search))

    def keep_going(search: Search) -> Array:
        is_open = search.beyond - search.length > 1e-3 * search.length
        is_open &= (start.x + search.trial * direction != search.point.x).any()
        return ~search.accepted & is_open & (search.queries < xp.minimum(budget, _MOST_TRIALS)) & (descent > 0)

    one = xp.ones_like(descent)
    return loop(keep_going, attempt, Search(start, 0 * one, one, np.inf * one, -one, one, np.int32(0), one < 0))  # type: ignore[arg-type]
