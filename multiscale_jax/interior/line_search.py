"""How far to go along a direction, when the functions bend away from their tangents."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core.control import loop, select
from ..evidence.claims import ZERO_MARGIN
from ..kernels.numerics import epsilon, finite_or, namespace, positive_or
from .iterate import KINK, RESULTS, Iterate, Model, View
from .stepping import Direction, longest_step, moved
from .system import System

_MOST_RETREATS = 40
# The share of its first slack by which a constraint may always bend. With none, steps creep along a curved boundary.
_LEEWAY = 0.01


def inside(model: Model, x: Array) -> Array:
    """Slacks are carried apart from x, so rounding could put x itself on a bound, where the slope may be infinite."""
    xp, (lower, upper) = namespace(x), (model.limits.lower, model.limits.upper)
    nudge = lambda side: epsilon(x) * abs(finite_or(side)) + float(np.finfo(x.dtype).tiny) / epsilon(x)
    x = x if lower is None else xp.maximum(x, lower + nudge(lower))
    return model.limits.clip(x if upper is None else xp.minimum(x, upper - nudge(upper)))


def is_finite(view: View) -> Array:
    xp = namespace(view.misfit)
    parts = [
        view.misfit,
        *view.pieces,
        *(part for local in view.locals for part in (local.true, local.results, local.gradient)),
    ]
    return xp.stack([xp.isfinite(part).all() for part in parts]).all()


class Advance(NamedTuple):
    now: Iterate
    view: View
    length: Array
    error: Array  # what the curvature of the functions added to the Lagrangian, beyond their tangents
    trials: Array
    accepted: Array
    overshot: list[Array]  # for each group of convex constraints


class _Fence:
    """Keeps a step from leaving a group of convex constraints far behind.

    The Lagrangian cannot see that: under a multiplier that is too small, a violation costs next to nothing.
    """

    def __init__(self, system: System, found: Direction, at: int, first_slack: Array) -> None:
        self.xp, self.at, self.before, self.change = system.xp, at, system.view.pieces[at], found.changes[at]
        slack = system.now.blocks[at].slack[0]
        self.product = slack * system.now.blocks[at].mixture[0]
        self.slack, self.residual = self.xp.maximum(slack, _LEEWAY * first_slack), abs(self.before + slack)
        self.fall = -system.residual @ found.move.x

    def overshot(self, there: Iterate, seen: View, length: Array) -> Array:
        room = self.xp.maximum(self.slack, there.blocks[self.at].slack[0]) + length * self.residual
        return seen.pieces[self.at] - self.before - length * self.change > room / 2

    def repriced(self, there: Iterate, overshot: Array, length: Array) -> Iterate:
        """A constraint that cut the step short is worth what the step gains for the room that it uses up.

        And no product of slack and multiplier falls much faster than the residuals do, or the steps would jam.
        """
        blocks, share = list(there.blocks), overshot.astype(length.dtype)
        price = share / positive_or(share.sum()) * length * self.fall / (self.slack + self.residual)
        price = self.xp.maximum(price, (1 - length) ** 2 * self.product / blocks[self.at].slack[0] / 2)
        blocks[self.at] = blocks[self.at]._replace(mixture=self.xp.maximum(blocks[self.at].mixture, price[None]))
        return there._replace(blocks=blocks)


def advance(
    system: System, found: Direction, gap: Array, reach: Any, budget: Array, first_slacks: Sequence[Array] = ()
) -> Advance:
    """The longest step over which the functions bend no more than the Newton system and the gap allow for.

    With their `first_slacks`, the convex constraints are fenced too.
    """
    xp, model, now, view, move = system.xp, system.model, system.now, system.view, found.move
    is_exact = model.is_exact
    groups = list(zip(system.slots, system.cones, system.weights, move.blocks, found.changes, strict=True))
    places = model.of_source(RESULTS, list(range(len(groups))))
    fences = [_Fence(system, found, at, slack) for slack, at in zip(first_slacks, places, strict=False)]

    def bending(there: View, length: Array) -> Array:
        slope = system.objective_slope @ move.x
        error = 0 * slope
        for (slot, cone, weights, block, change), old, new in zip(groups, view.pieces, there.pieces, strict=True):
            if slot.function == 0:
                rise = cone.slope(cone.block.mixture) * change
                slope += weights @ (block.level - (rise if rise.ndim == 1 else rise.sum(axis=0)))
            if slot.function >= 0:
                pull = xp.maximum(
                    abs(cone.slope(cone.block.mixture)), abs(cone.slope(cone.block.mixture + length * block.mixture))
                )
                error += (weights * pull * abs(new - old - length * change)).sum()
        return error + there.locals[0].results[0] - view.locals[0].results[0] - length * slope

    def allowance() -> tuple[Array, Array]:
        stiffness = move.x @ system.curvature(move.x) + sum(
            (w * change * cone.bend(change)).sum() for _, cone, w, _, change in groups
        )
        terms = (
            abs(view.locals[0].results[0])
            + (abs(system.objective_slope) + abs(system.limit_slope)) @ abs(now.x)
            + abs(now.x @ system.curvature(now.x))
        )
        # Where nothing curves yet, the step is as long as the factor's ridge makes it, and only its gain is a guide.
        stiffness = xp.maximum(stiffness, -system.residual @ move.x / 2)
        return 0.9 * stiffness + gap, ZERO_MARGIN * epsilon(gap) * (terms + gap)

    rate, spare = (gap, gap) if is_exact else allowance()

    def attempt(old: Advance) -> Advance:
        length = old.length / xp.where(old.trials < 4, 2, 8).astype(gap.dtype)
        there = moved(now, move, length)
        blocks = [
            slot.cone.normalized(b) if slot.source == KINK and system.nested else b
            for slot, b in zip(system.slots, there.blocks, strict=True)
        ]
        there = there._replace(x=inside(model, there.x), blocks=blocks)
        for fence, overshot in zip(fences, old.overshot, strict=True):
            there = fence.repriced(there, overshot, length)
        seen = model.view(there)
        error, overshots = 0 * gap if is_exact else bending(seen, length), []
        accepted = is_finite(seen) & (error <= length * rate + spare)
        for fence in fences:
            overshots.append(fence.overshot(there, seen, length))
            accepted &= ~overshots[-1].any()
        return Advance(there, seen, length, error, old.trials + 1, accepted, overshots)

    # A step stays farther from the boundary when the predictor's short `reach` shows that the path bends.
    longest = longest_step(system, found, 0.9 + 0.099 * reach)
    again = lambda now: (
        ~now.accepted & (now.trials < xp.minimum(budget, _MOST_RETREATS)) & (longest > 0) & xp.isfinite(move.x).all()
    )
    none = [xp.zeros(fence.before.shape, bool) for fence in fences]
    start = Advance(now, view, 2 * longest, 0 * gap, xp.zeros((), np.int32), xp.asarray(False), none)
    end = loop(again, attempt, start)
    return select(end.accepted, end, start._replace(length=0 * gap, trials=end.trials))
