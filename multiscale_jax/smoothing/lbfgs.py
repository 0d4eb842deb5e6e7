"""Steps of L-BFGS on a convex function, in the compact form of Byrd, Nocedal and Schnabel (1994)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core.control import loop, select, set_at, when
from ..kernels.numerics import all_finite, namespace, norm, positive_or

PAIRS = 30
_MOST_TRIALS = 20
# Wolfe's conditions: the share of the promised decrease that a step must gain, and of the slope that may be left.
_DECREASE, _SLOPE_LEFT = 1e-4, 0.9


class Memory(NamedTuple):
    """The latest steps s and changes of gradient y, scaled so that s·y = 1. Unused slots hold zeros."""

    steps: Array
    changes: Array
    inverse: Array  # of the triangle of products sᵢ·yⱼ with i no later than j
    gram: Array  # of the changes
    scale: Array  # the inverse Hessian is this times the identity, but for what the pairs show
    seen: Array  # pairs, in all

    @staticmethod
    def empty(like: Array, scale: Array) -> "Memory":
        xp = namespace(like)
        pairs, square = xp.zeros((PAIRS, like.size), like.dtype), xp.zeros((PAIRS, PAIRS), like.dtype)
        return Memory(pairs, pairs, square, square, scale, xp.zeros((), np.int32))

    def including(self, step: Array, change: Array) -> "Memory":
        """With a scaled pair in place of the oldest."""
        xp, slot = namespace(step), self.seen % PAIRS
        is_new = xp.arange(PAIRS) == slot
        steps, changes = set_at(self.steps, slot, step), set_at(self.changes, slot, change)
        # The inverse of a triangle without its first row and column is the same part of its inverse.
        inverse, products = xp.where(is_new | is_new[:, None], 0, self.inverse), changes @ change
        inverse = xp.where(is_new, (is_new - inverse @ (steps @ change))[:, None], inverse)
        gram = xp.where(is_new, products[:, None], xp.where(is_new[:, None], products, self.gram))
        return Memory(steps, changes, inverse, gram, 1 / products[slot], self.seen + 1)

    def solve(self, gradient: Array) -> Array:
        """The inverse Hessian times `gradient`."""
        scaled, first = self.scale * gradient, self.inverse @ (self.steps @ gradient)
        second = (first + self.scale * (self.gram @ first) - self.changes @ scaled) @ self.inverse
        return scaled + second @ self.steps - (self.scale * first) @ self.changes


class Descent(NamedTuple):
    point: Any  # with an `x`, a `value` and a `gradient`
    memory: Memory
    roots: Array  # at most the roots of the Hessian's diagonal, since (Hs)ⱼ² ≤ Hⱼⱼ·sᵀHs
    queries: Array
    is_stuck: Array

    @staticmethod
    def at(point: Any, memory: Memory) -> "Descent":
        xp = namespace(point.x)
        return Descent(point, memory, 0 * point.x, xp.zeros((), np.int32), xp.asarray(False))


class _Search(NamedTuple):
    point: Any
    length: Array
    short: tuple[Array, Array]  # a length and the slope there
    long: tuple[Array, Array]
    trials: Array
    is_found: Array
    is_concave: Array


def _search(ask: Callable[[Array], Any], start: Any, direction: Array, tolerance: Array, most: Array) -> _Search:
    """A step that meets Wolfe's conditions. A rise far below `tolerance` is allowed, since values may not show it."""
    xp, first = namespace(direction), start.gradient @ direction

    def attempt(now: _Search) -> _Search:
        point = ask(start.x + now.length * direction)
        slope, rise = point.gradient @ direction, point.value - start.value
        # By convexity the rise is at most the length times the slope at its end.
        is_low = (rise <= _DECREASE * now.length * first) | (
            (slope <= -_SLOPE_LEFT * first) & (now.length * slope <= tolerance / 100) & (rise <= tolerance)
        )
        is_low &= all_finite(point.value, point.gradient)
        short, long = select(is_low, ((now.length, slope), now.long), (now.short, (now.length, slope)))
        secant = xp.where(long[1] > short[1], xp.clip(short[1] / (short[1] - long[1]), 0.1, 0.9), 0.1)
        length = xp.where(long[0] < np.inf, short[0] + secant * (long[0] - short[0]), 4 * now.length)[()]
        is_found, is_concave = is_low & (slope >= _SLOPE_LEFT * first), rise < now.length * first - tolerance
        return _Search(point, length, short, long, now.trials + 1, is_found, is_concave)

    zero, no = 0 * start.value, xp.asarray(False)
    begun = _Search(start, zero + 1, (zero, first), (zero + np.inf, zero), 0 * most, no, no)
    return loop(lambda now: ~now.is_found & ~now.is_concave & (now.trials < most), attempt, begun)


def descend(ask: Callable[[Array], Any], descent: Descent, tolerance: Array, steps: int, budget: Array) -> Descent:
    """Up to `steps` steps, in at most `budget` queries. `queries` counts those of this call."""
    xp = namespace(descent.roots)

    def step(now: tuple[Descent, Array]) -> tuple[Descent, Array]:
        (start, memory, roots, queries, _), most = now[0], xp.minimum(budget - now[0].queries, _MOST_TRIALS)
        found = _search(ask, start, -memory.solve(start.gradient), tolerance, most)
        move, change = found.point.x - start.x, found.point.gradient - start.gradient
        is_taken = found.is_found & ~found.is_concave & (move @ change > 0) & (norm(change) < np.inf)
        root = xp.sqrt(positive_or(move @ change))
        taken = lambda _: (
            found.point,
            memory.including(move / root, change / root),
            xp.maximum(roots, abs(change) / root),
        )
        is_stuck = ~is_taken & (found.is_found | found.is_concave | (found.trials == _MOST_TRIALS))
        return Descent(*when(is_taken, taken, (start, memory, roots)), queries + found.trials, is_stuck), now[1] + 1

    keep_going = lambda now: (now[1] < steps) & (now[0].queries < budget) & ~now[0].is_stuck
    return loop(keep_going, step, (descent._replace(queries=0 * descent.queries), 0 * descent.queries))[0]
