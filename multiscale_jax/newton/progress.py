"""What every kind of Newton step keeps: records that tell slow progress from none, and what they lead to check."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core.control import first_of, select, when
from ..core.problem import Problem
from ..evidence import claims
from ..kernels.numerics import epsilon, namespace, norm, positive_or, unit
from ..reading.smooth import Point
from .line_search import Search

WITH_MATRIX, WIDE, CHECK, WITHOUT_MATRIX = range(4)
PATIENCE = 5
# A record counts when it is beaten by this factor. The slowest that Newton converges on a power is 7/8, and its
# value and gradient fall far faster.
_RECORD = 0.7


class Progress(NamedTuple):
    value: Array
    gradient: Array
    step: Array
    idle: Array  # steps since the last record
    last_move: Array
    creeping: Array  # consecutive steps that were about as long as the one before
    heading: Array  # the last of those
    tried_origin: Array

    @staticmethod
    def at(point: Point) -> "Progress":
        xp = namespace(point.x)
        inf, count = xp.full_like(point.value, np.inf), xp.zeros((), np.int32)
        return Progress(point.value, norm(point.gradient), inf, count, 0 * point.x, count, 0 * point.x, count > 0)

    @property
    def stalled(self) -> Array:
        return self.idle >= PATIENCE

    def reach(self, x: Array) -> Array:
        """How far to move where the curvature gives no length."""
        return namespace(x).where(norm(self.last_move) > 0, 4 * norm(self.last_move), 1 + norm(x))

    def after(self, start: Point, point: Point, moving_on: Array | bool = False) -> "Progress":
        xp, step, gradient = namespace(point.x), norm(point.x - start.x), norm(point.gradient)
        lower = point.value < self.value - claims.ZERO_MARGIN * epsilon(step) * xp.abs(self.value)
        flatter, shorter = gradient < _RECORD * self.gradient, (step < _RECORD * self.step) & (step > 0)
        # Steps are compared by the descent that each would give from here, which no scaling of x changes.
        move, last = point.x - start.x, -unit(start.gradient) @ self.last_move
        creeps = (last > 0) & (-unit(start.gradient) @ move > 0.9 * last) & (lower | flatter)
        return Progress(
            xp.minimum(self.value, point.value),
            xp.where(flatter, gradient, self.gradient),
            xp.where(shorter, step, self.step),
            # A step that did not move at all will not move next time either.
            xp.where(lower | flatter | shorter | moving_on, 0, self.idle + xp.where(step > 0, 1, 3)).astype(np.int32),
            xp.where(step > 0, move, self.last_move),
            first_of((creeps, self.creeping + 1), (step > 0, 0), otherwise=self.creeping).astype(np.int32),
            xp.where(creeps, move, self.heading),
            self.tried_origin,
        )


class State(NamedTuple):
    point: Point
    progress: Progress
    dense: Any
    wide: Any
    krylov: Any
    last: Any


class Review(NamedTuple):
    """The state after a step, what it has shown of the problem, and the cost of showing it."""

    state: State
    redundant: Array
    shown: dict[str, Any]
    queries: Array
    rounds: Array


def review(
    problem: Problem,
    state: State,
    search: Search,
    budget: Array,
    *,
    moving_on: Array | bool,
    downward: Array,
    lost_curvature: Array,
    flats: tuple[Array, Callable[[], tuple[Array, Array]]] | None = None,
) -> Review:
    """Record a step, and spend one round on the gravest suspicion that it raises.

    `downward` is a direction of negative curvature at the step's start, or zero. `flats` says whether to test
    directions for being redundant, and makes the offsets and their lengths.
    """
    xp, fn, start, old = namespace(search.length), problem.objective, state.point, state.progress
    progress = old.after(start, search.point, moving_on)
    tries_origin = claims.may_be_origin(problem, search.point.x) & ~old.tried_origin & (budget >= 2)
    point = claims.try_origin(fn, search.point, tries_origin)

    # On a tail each step is as long as the last and gains a factor e, until half the digits are gone or all.
    half_the_digits = math.ceil(-math.log(epsilon(point.x)) / 2)
    on_tail = (progress.creeping >= half_the_digits) | (lost_curvature & (old.creeping >= half_the_digits // 2))
    bends, no = (downward != 0).any(), xp.asarray(False)
    on_tail &= ~bends
    sounds_flats = no if flats is None else flats[0] & ~bends & ~on_tail
    sounds = (bends | on_tail | sounds_flats) & (budget >= 1)

    def look(_: tuple) -> tuple:
        offsets = select(bends, claims.across_a_bend(start, downward), claims.along_a_tail(progress.heading))
        far = flats and flats[1]()
        offsets = offsets if far is None else select(sounds_flats, far[0], offsets)
        found = claims.probe(fn, select(bends, start.x, point.x), offsets)
        farthest = Point(*(part[-1] for part in found.points))
        return (
            select(on_tail & claims.still_falls(found), farthest, point),
            bends & claims.falls_below_tangent(found),
            on_tail & claims.levels_off(found),
            no if far is None else sounds_flats & claims.is_redundant(found, far[1]),
        )

    point, not_convex, levels_off, redundant = when(sounds, look, (point, no, no, no))
    shown = {
        "not_convex": not_convex,
        "unbounded": levels_off | claims.has_escaped(problem, point.x, point.value),
        "non_finite": search.is_walled_in & progress.stalled,
    }
    state = state._replace(point=point, progress=progress._replace(tried_origin=old.tried_origin | tries_origin))
    count = lambda flag: xp.asarray(flag, np.int32)
    return Review(
        state,
        redundant,
        shown,
        count(tries_origin) + claims.LINE_PROBES * count(sounds),
        count(tries_origin) + count(sounds),
    )


def limit_length(step: Array, progress: Progress, x: Array) -> Array:
    """Where the curvature has nearly vanished, a step may be too long for the arithmetic that shortens it."""
    xp = namespace(step)
    step = xp.nan_to_num(step, posinf=1e30, neginf=-1e30)
    return step * xp.minimum(1, progress.reach(x) / epsilon(x) ** 2 / positive_or(norm(step)))
