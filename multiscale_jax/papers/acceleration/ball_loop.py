"""BROO acceleration: Algorithm 1 of Carmon et al., Thinking Inside the Ball, for any ball oracle."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from ...core.box import Box, Region
from ...core.control import first_of, loop
from ...kernels.numerics import Scalar, norm
from .monteiro_svaiter import Iterates

# oracle(center, λ, δ, ledger) returns its point, and the ledger with the call entered in it.
BallOracle: TypeAlias = Callable[[Array, Array, Scalar, Any], tuple[Array, Any]]


class BallParameters(NamedTuple):
    x0: Array
    lipschitz: Scalar
    radius: Scalar  # R
    ball_radius: Scalar  # r
    accuracy: Scalar  # ε
    box: Box | None = None


class BallState(NamedTuple):
    iterates: Iterates
    first_total: Array
    t: Array

    @staticmethod
    def at(x: Array) -> "BallState":
        return BallState(Iterates.at(x), jnp.zeros((), x.dtype), jnp.zeros((), x.dtype))


def bisect_regularization(
    oracle: BallOracle, iterates: Iterates, given: BallParameters, ledger: Any
) -> tuple[Array, Any]:
    """λ-BISECTION, lines 10 to 21."""
    _, lipschitz, radius, r, accuracy, _ = given
    largest, smallest = 2 * lipschitz / r + 0 * iterates.total, accuracy / (6 * r * radius)

    def movement(lam: Array, ledger: Any) -> tuple[Array, Any]:
        center = iterates.query_point(lam)
        point, ledger = oracle(center, lam, r / 17, ledger)
        return norm(point - center) / r, ledger

    def halve(now: tuple) -> tuple:
        moved, ledger = movement(now[0], now[2])
        return jnp.where(moved <= 13 / 16, now[0] / 2, now[0]), moved, ledger

    lam, moved, ledger = loop(
        lambda now: (now[0] >= smallest) & (now[1] <= 13 / 16), halve, (largest, 0 * largest, ledger)
    )
    too_small, close_enough = lam <= smallest, moved <= 15 / 16

    def narrow(now: tuple) -> tuple:
        low, high, _, ledger = now
        middle = low * jnp.sqrt(high / low)
        moved, ledger = movement(middle, ledger)
        wide = jnp.log2(high / low) >= r / (8 * (radius + lipschitz / low))
        again = ((moved < 13 / 16) | (moved > 15 / 16)) & wide & (low < middle) & (middle < high)
        return (
            jnp.where(again & (moved >= 13 / 16), middle, low),
            jnp.where(again & (moved < 13 / 16), middle, high),
            again,
            ledger,
        )

    low, high, _, ledger = loop(lambda now: now[2], narrow, (lam, 2 * lam, ~too_small & ~close_enough, ledger))
    return first_of((too_small, 2 * lam), (close_enough, lam), otherwise=low * jnp.sqrt(high / low)), ledger


def ball_step(oracle: BallOracle, state: BallState, given: BallParameters, ledger: Any) -> tuple[BallState, Array, Any]:
    """Lines 3 to 8: the next state, whether to stop, and the ledger."""
    x0, _, radius, r, accuracy, box = given
    lam, ledger = bisect_regularization(oracle, state.iterates, given, ledger)
    y = state.iterates.query_point(lam)
    x, ledger = oracle(y, lam, accuracy / (12 * lam * radius), ledger)
    iterates = state.iterates.advanced(x, lam * (y - x), state.iterates.step_weight(lam), Region(box, x0, radius))
    first_total = jnp.where(state.t == 0, iterates.total, state.first_total)
    stop = (
        (iterates.total >= radius**2 / accuracy)
        | (lam <= accuracy / (3 * r * radius))
        | (norm(x - iterates.v) > 2 * radius)
        | (iterates.total < jnp.exp((r / radius) ** (2 / 3) * (state.t - 1)) * first_total)
    )
    return BallState(iterates, first_total, state.t + 1), stop, ledger
