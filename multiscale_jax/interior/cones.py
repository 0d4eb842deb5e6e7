"""The primal-dual algebra of each kind of kink, and of an inequality.

A kink t = φ(u) is relaxed to t ≥ φ(u), with slacks s and a mixture y of its pieces for which s·y = τ. That is the
kink smoothed at temperature τ. Keeping s and y as unknowns, not as functions of u, is what lets τ fall fast.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core import cone
from ..kernels.numerics import namespace, norm, positive_or
from ..reading.kinks import ABSOLUTE, HINGE, MAXIMUM, NORM


class Block(NamedTuple):
    """Entries run along the last axis. It is also the form of a step."""

    level: Any
    slack: Array
    mixture: Array

    def plus(self, other: "Block") -> "Block":
        return Block(self.level + other.level, self.slack + other.slack, self.mixture + other.mixture)


class Maximum:
    """The largest of the pieces along the first axis. An instance holds the scaling at one iterate.

    A piece that holds inner kinks yields under its multiplier: their levels fall by `give` times its relative rise.
    """

    def __init__(self, block: Block, give: Array | None = None) -> None:
        self.block, self.give = block, None if give is None else namespace(give).maximum(self.spread(give), 0)
        self.slack = block.slack if self.give is None else block.slack + self.give
        self.stiffness = block.mixture / self.slack
        self.total = self.stiffness.sum(axis=0)
        self.shares = self.stiffness / self.total

    @staticmethod
    def spread(u: Array) -> Array:
        return u

    @staticmethod
    def slope(mixture: Array) -> Array:
        return mixture

    @classmethod
    def start(cls, u: Array, temperature: Array) -> Block:
        pieces = cls.spread(u)
        below = pieces.max(axis=0) - pieces
        lift = len(pieces) * temperature
        for _ in range(3):  # towards the lift at which the mixture τ/s sums to one
            lift = namespace(u).maximum(lift * (temperature / (below + lift)).sum(axis=0), temperature)
        mixture = 1 / (below + lift)
        return Block(pieces.max(axis=0) + lift, below + lift, mixture / mixture.sum(axis=0))

    @staticmethod
    def degree(block: Block) -> int:
        return len(block.slack)

    @classmethod
    def excess(cls, block: Block, u: Array) -> Array:
        """How far the level lies above the mixture of the pieces."""
        return (block.mixture * (block.level - cls.spread(u))).sum(axis=0)

    @functools.cached_property
    def response(self) -> Array:
        """The slope of the level in u."""
        return self.slope(self.shares)

    def pressure(self, temperature: Any, predictor: Block | None) -> Array:
        slack, mixture = self.block[1:]
        aim = temperature if predictor is None else temperature - predictor.slack * predictor.mixture
        return (aim - slack * mixture) / self.slack

    def residual(self, u: Array) -> Array:
        return self.spread(u) - self.block.level + self.block.slack

    def _step(self, level: Array, slack: Array, mixture: Array) -> Block:
        return Block(level, slack if self.give is None else slack + self.give * mixture / self.block.mixture, mixture)

    def move(self, pressure: Array, residual: Array) -> Block:
        """The step in which the pieces stay as they are."""
        level = (self.shares * residual).sum(axis=0) + pressure.sum(axis=0) / self.total
        mixture = pressure - self.stiffness * (level - residual)
        return self._step(level, level - residual, mixture - self.shares * mixture.sum(axis=0))

    def respond(self, change: Array) -> Block:
        """What is added to a step when the pieces move by `change`."""
        level = (self.shares * change).sum(axis=0)
        mixture = self.stiffness * (change - level)
        return self._step(level, level - change, mixture - self.shares * mixture.sum(axis=0))

    @property
    def compliance(self) -> Array:
        return 1 / self.total

    def reweigh(self, growth: Array) -> Block:
        """What is added to a step when the kink's weight grows by the share `growth`."""
        return self._step(-growth / self.total, -growth / self.total, growth * self.shares)

    def yielded(self, move: Block) -> Any:
        """How far the pieces fall because their inner kinks do."""
        return (
            0
            if self.give is None
            else (self.give * move.mixture / self.block.mixture)[: None if type(self) is Maximum else 1].reshape(
                self.response.shape
            )
        )

    @staticmethod
    def normalized(block: Block) -> Block:
        return block._replace(mixture=block.mixture / block.mixture.sum(axis=0))

    def root(self, rows: Array) -> tuple[Array, Array]:
        """R and w with RᵀWR = JᵀDJ for the kink's curvature D. `rows` is J, shaped as u with one more axis."""
        return rows - (self.shares[..., None] * rows).sum(axis=0), self.stiffness

    def bend(self, change: Array) -> Array:
        """D·change."""
        return self.stiffness * (change - (self.shares * change).sum(axis=0))

    @property
    def diagonal(self) -> Array:
        return self.stiffness * (1 - self.shares)

    def shrinkage(self, move: Block) -> tuple[Array, Array]:
        """For each entry, 1/α for the longest step α that keeps the slacks positive, and the same for the mixture."""
        return -(move.slack / self.block.slack).min(axis=0), -(move.mixture / self.block.mixture).min(axis=0)

    def is_on_kink(self, predictor: Block) -> Array:
        """Tapia's indicator: of a slack and its multiplier, the one that vanishes falls by the larger share."""
        falls = predictor.slack / self.block.slack
        return ((falls < predictor.mixture / self.block.mixture) & (falls < -1 / 4)).all(axis=0)


class Hinge(Maximum):
    """max(u, low·u): two pieces from one row of the Jacobian."""

    low = 0

    @classmethod
    def spread(cls, u: Array) -> Array:  # type: ignore[override]
        return np.array([[1], [cls.low]], u.dtype) * u

    @classmethod
    def slope(cls, mixture: Array) -> Array:  # type: ignore[override]
        return mixture[0] - mixture[1] if cls.low else mixture[0]

    @functools.cached_property
    def diagonal(self) -> Array:
        return (1 - self.low) ** 2 * self.stiffness[0] * self.shares[1]

    def root(self, rows: Array) -> tuple[Array, Array]:
        return rows, self.diagonal

    def bend(self, change: Array) -> Array:
        return self.diagonal * change

    def respond(self, change: Array) -> Block:
        spread = (1 - self.low) * change
        slack = namespace(change).stack([-self.shares[1] * spread, self.shares[0] * spread])
        return self._step(
            self.response * change, slack, np.array([[1], [-1]], change.dtype) * (self.stiffness[0] * -slack[0])
        )


class Absolute(Hinge):
    low = -1


class Inequality(Hinge):
    """u ≤ 0. Its level is zero, and its mixture is the multiplier."""

    @classmethod
    def spread(cls, u: Array) -> Array:  # type: ignore[override]
        return u[None]

    @property
    def diagonal(self) -> Array:
        return self.stiffness[0]

    def move(self, pressure: Array, residual: Array) -> Block:
        return self._step(0 * self.block.level, -residual, pressure + self.stiffness * residual)

    def respond(self, change: Array) -> Block:
        return self._step(0 * change, -change[None], self.stiffness * change)


class Norm:
    """The 2-norm along the first axis. The slack is (t, u), and the mixture is (1, −slope)."""

    def __init__(self, block: Block, give: None = None) -> None:
        self.block, self.scaling = block, cone.Scaling.between(block.slack, block.mixture)
        head, tail = self.scaling.axis[0], self.scaling.axis[1:]
        self.softness = 1 / (2 * head**2 - 1)  # along the axis, relative to across it
        self.response, self.axis = 2 * head * self.softness * tail, tail / positive_or(norm(tail, axis=0))

    @staticmethod
    def slope(mixture: Array) -> Array:
        return -mixture[1:]

    @staticmethod
    def start(u: Array, temperature: Array) -> Block:
        xp, length = namespace(u), norm(u, axis=0)
        level = temperature / 2 + xp.hypot(temperature / 2, length)
        return Block(level, cone.join(level, u), cone.join(1.0, -u / level))

    @staticmethod
    def degree(block: Block) -> int:
        return 1

    @staticmethod
    def excess(block: Block, u: Array) -> Array:
        return block.level + cone.dot(block.mixture[1:], u)

    def pressure(self, temperature: Any, predictor: Block | None) -> Array:
        scaling, second = self.scaling, 0 * self.block.slack
        if predictor is not None:
            second = cone.multiply(scaling.inverse(predictor.slack), scaling.forward(predictor.mixture))
        centring = cone.divide(cone.join(temperature - second[0], -second[1:]), scaling.forward(self.block.mixture))
        return scaling.inverse(centring) - self.block.mixture

    def residual(self, u: Array) -> Array:
        return cone.join(self.block.level, u) - self.block.slack

    @property
    def compliance(self) -> Array:
        return self.softness * self.scaling.size**2

    def move(self, pressure: Array, residual: Array) -> Block:
        head = pressure[0] * self.compliance + cone.dot(self.response, residual[1:])
        mixture = cone.join(0.0, pressure[1:] + self.response * pressure[0] - self.bend(residual[1:]))
        return Block(head - residual[0], cone.join(head, residual[1:]), mixture)

    def reweigh(self, growth: Array) -> Block:
        fall = growth * self.compliance
        return Block(-fall, cone.join(-fall, 0 * self.axis), growth * cone.join(1.0, -self.response))

    def yielded(self, move: Block) -> int:
        return 0

    @staticmethod
    def normalized(block: Block) -> Block:
        return block._replace(mixture=block.mixture / block.mixture[0])

    def respond(self, change: Array) -> Block:
        head = cone.dot(self.response, change)
        return Block(head, cone.join(head, change), cone.join(0.0, -self.bend(change)))

    def _across(self, change: Array, kept: Array, axis: Array) -> Array:
        along = axis * (axis * change).sum(axis=0)
        return (change - along) + kept * along

    def root(self, rows: Array) -> tuple[Array, Array]:
        return self._across(
            rows, self.softness[:, None] ** 0.5, self.axis[..., None]
        ), self.scaling.size**-2 + 0 * self.axis

    def bend(self, change: Array) -> Array:
        return self._across(change, self.softness, self.axis) / self.scaling.size**2

    @property
    def diagonal(self) -> Array:
        return (1 - self.axis**2 + self.softness * self.axis**2) / self.scaling.size**2

    def shrinkage(self, move: Block) -> tuple[Array, Array]:
        return cone.shrinkage(self.block.slack, move.slack), cone.shrinkage(self.block.mixture, move.mixture)

    def is_on_kink(self, predictor: Block) -> Array:
        # On the kink the whole slack vanishes. Off it, the level stays at ‖u‖.
        return predictor.slack[0] < -self.block.slack[0] / 2


CONES: dict[str, Any] = {ABSOLUTE: Absolute, HINGE: Hinge, MAXIMUM: Maximum, NORM: Norm}
