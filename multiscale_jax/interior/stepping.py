"""The directions of Mehrotra's predictor-corrector."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..kernels.numerics import namespace, positive_or
from .cones import Block
from .iterate import Iterate, Model
from .system import MatrixFree, System


class Direction(NamedTuple):
    move: Iterate
    changes: list[Array]  # of each group's pieces
    products: Any


def _masked(move: Block, weights: Array) -> Block:
    """An entry that has no weight stays as it is."""
    xp = namespace(weights)
    return move if xp is np and weights.min() > 0 else Block(*(xp.where(weights > 0, part, 0) for part in move))


def direction(system: System, target: Any, predictor: list[Block] | None, accuracy: Any, share: Any = 1) -> Direction:
    """The Newton step towards products of slacks and multipliers that equal `target`.

    It removes `share` of what the constraints and kinks are off by.
    """
    xp, view, cones, weights = system.xp, system.view, system.cones, system.weights
    guesses: list = [None] * len(cones) if predictor is None else predictor
    groups = zip(cones, weights, guesses, view.pieces, strict=True)
    blocks = [
        cone.move(cone.pressure(target / positive_or(w), guess), share * cone.residual(u))
        for cone, w, guess, u in groups
    ]
    changes, slope, misfit = [xp.zeros_like(u) for u in view.pieces], system.residual, share * view.misfit

    def add(more: list[Array]) -> tuple[list[Block], list[Array]]:
        responses = [block.plus(cone.respond(change)) for cone, block, change in zip(cones, blocks, more, strict=True)]
        return responses, [a + b for a, b in zip(changes, more, strict=True)]

    pull = lambda: system.backward(
        [w * cone.slope(b.mixture) for cone, w, b in zip(cones, weights, blocks, strict=True)]
    )
    if system.nested:
        shifts, extra = system.shifts([_masked(block, w).level for block, w in zip(blocks, weights, strict=True)])
        (blocks, changes), slope = add(shifts), slope + extra
    step, prices, products = system.solve(-slope - pull(), -misfit, accuracy)
    blocks, changes = add(system.forward(step))
    if predictor is not None and not isinstance(system, MatrixFree):
        # One refinement. Adding its own effect, not recomputing the whole, is what cancels the rounding.
        left = slope + system.curvature(step) + pull() + prices @ system.equalities
        more, more_prices, _ = system.solve(-left, -misfit - system.equalities @ step)
        (blocks, changes), step, prices = add(system.forward(more)), step + more, prices + more_prices
    if system.nested:
        growths = zip(cones, blocks, system.growths(blocks), strict=True)
        blocks = [block if growth is None else block.plus(cone.reweigh(growth)) for cone, block, growth in growths]
    if system.nested or system.model.softness:
        changes = [change - cone.yielded(block) for cone, block, change in zip(cones, blocks, changes, strict=True)]
    return Direction(Iterate(step, list(map(_masked, blocks, weights)), prices), changes, products)


def longest_step(system: System, found: Direction, share: float = 1.0) -> Array:
    """At most one, and at most `share` of the way to the boundary."""
    xp = system.xp
    shrinkages = [
        part.max() for cone, move in zip(system.cones, found.move.blocks, strict=True) for part in cone.shrinkage(move)
    ]
    return share / xp.stack([xp.asarray(share, system.now.x.dtype), *shrinkages]).max()


def moved(now: Iterate, move: Iterate, length: Array) -> Iterate:
    blocks = [
        Block(*(a + length * b for a, b in zip(old, change, strict=True)))
        for old, change in zip(now.blocks, move.blocks, strict=True)
    ]
    return Iterate(now.x + length * move.x, blocks, now.prices + length * move.prices)


def complementarity(now: Iterate, weights: list[Array]) -> Array:
    return sum(
        (w @ (block.slack * block.mixture).sum(axis=0) for w, block in zip(weights, now.blocks, strict=True)),
        0 * now.x[0],
    )


def degree(model: Model, now: Iterate, weights: list[Array]) -> Array:
    counts = (
        slot.cone.degree(block) * (w > 0).sum().astype(now.x.dtype)
        for slot, block, w in zip(model.slots, now.blocks, weights, strict=True)
    )
    return positive_or(sum(counts, 0 * now.x[0]))
