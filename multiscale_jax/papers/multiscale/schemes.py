"""The outermost level of each recursion, one step at a time, with the lengths of the levels inside it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.problem import MOST_ROUNDS
from ...kernels import agd_query_point, agd_step, gd_step
from ...kernels.chebyshev import chebyshev_step
from ...kernels.numerics import namespace
from ...reading.smooth import Function, Point
from .bands import Levels
from .recursions import Plan, branch, bsls, clean_once, descent


class Memory(NamedTuple):
    """What a scheme carries from one outer step to the next."""

    vector: Array
    number: Array
    fresh: Array  # no step has been taken since the last restart


def restart(x: Array) -> Memory:
    return Memory(x, namespace(x).zeros((), x.dtype), namespace(x).array(True))


def _module(levels: Levels) -> Any:
    return np if isinstance(levels.mu, np.ndarray) else jnp


def _log_condition(levels: Levels) -> Any:
    return _module(levels).log(levels.lipschitz[-1]) - _module(levels).log(levels.mu[0])


class Scheme:
    """BSLS with the paper's constants; the base of the other schemes."""

    cleans_first = True

    def rates(self, levels: Levels) -> Any:
        """How much one step of each level takes off the logarithm of the distance in its band."""
        return levels.mu / levels.lipschitz

    def real_lengths(self, levels: Levels) -> Any:
        """Tᵢ before rounding. The first is not used: the outermost level runs until the tolerance is met."""
        return levels.lipschitz / levels.mu * (2 * _log_condition(levels) + 1)

    def lengths(self, levels: Levels) -> Any:
        xp = _module(levels)
        return xp.where(levels.used, xp.clip(xp.ceil(self.real_lengths(levels)), 1, MOST_ROUNDS), 0)

    def plan(self, levels: Levels, lengths: Any) -> Plan:
        if isinstance(levels.mu, np.ndarray):
            return list(zip(levels.mu.tolist(), levels.lipschitz.tolist(), map(int, lengths), strict=True))
        return list(zip(levels.mu, levels.lipschitz, lengths.astype(jnp.int32), strict=True))

    def inner_cost(self, lengths: Any) -> tuple[Any, Any]:
        """Queries and rounds of the levels inside one outer step."""
        queries = 0
        for length in lengths[:0:-1]:
            queries = (length + 1) * queries + length
        return queries, queries

    def patience(self, levels: Levels) -> Any:
        """Outer steps within which the gradient must halve, if the bands are right."""
        return 2 + (_log_condition(levels) + 3) / self.rates(levels)[0]

    def advance(
        self, gradient: Function, point: Point, memory: Memory, plan: Plan, last: Any = False
    ) -> tuple[Array, Memory]:
        """The point where the next outer gradient is taken or, if `last`, the iterate itself."""
        stay = memory.fresh & (len(plan) > 1)
        moved = jnp.where(stay, point.x, gd_step(point.x, point.gradient, plan[0][1]))
        return bsls(descent(gradient), moved, plan[1:]), memory._replace(fresh=jnp.array(False))


class _Short(Scheme):
    """Each level only undoes what one step of the level above it did, with a margin."""

    def real_lengths(self, levels: Levels) -> Any:
        xp, rates = _module(levels), self.rates(levels)
        blow_up = xp.log(levels.lipschitz) - xp.log(xp.roll(levels.mu + levels.lipschitz, 1) / 2)
        return (blow_up + xp.minimum(xp.roll(rates, 1), 3) + 1.5) / rates

    def patience(self, levels: Levels) -> Any:
        return 3 + (_module(levels).log(levels.lipschitz[0] / levels.mu[0]) / 2 + 3) / self.rates(levels)[0]


class ShortSteps(_Short):
    """Tuned BSLS: steps of 2/(μ + L) and short levels."""

    def rates(self, levels: Levels) -> Any:
        xp = _module(levels)
        return 2 * xp.arctanh(xp.minimum(levels.mu / levels.lipschitz, 0.999))

    def plan(self, levels: Levels, lengths: Any) -> Plan:
        return [(mu, (mu + top) / 2, length) for mu, top, length in super().plan(levels, lengths)]


class CleanOnce(_Short):
    """Tuned AcBSLS. It has no proof beyond quadratics."""

    def rates(self, levels: Levels) -> Any:
        xp = _module(levels)
        return 2 * xp.arctanh(xp.minimum(xp.sqrt(levels.mu / levels.lipschitz), 0.999))

    def advance(
        self, gradient: Function, point: Point, memory: Memory, plan: Plan, last: Any = False
    ) -> tuple[Array, Memory]:
        mu, lipschitz, _ = plan[0]
        moved, (previous, omega) = chebyshev_step(point.x, memory[:2], point.gradient, lipschitz, mu)
        stay = memory.fresh & (len(plan) > 1)
        cleaned = clean_once(gradient, jnp.where(stay, point.x, moved), plan[1:])
        return cleaned, Memory(previous, jnp.where(stay, 0, omega), jnp.array(False))


class Branching(Scheme):
    """AcBSLS with the paper's constants. Its memory is v."""

    cleans_first = False

    def rates(self, levels: Levels) -> Any:
        return (levels.mu / levels.lipschitz) ** 0.5 / 2

    def real_lengths(self, levels: Levels) -> Any:
        return (levels.lipschitz / levels.mu) ** 0.5 * (float(np.log(4)) + 4 * _log_condition(levels) + 1)

    def inner_cost(self, lengths: Any) -> tuple[Any, Any]:
        queries = rounds = 0
        for length in lengths[:0:-1]:
            queries, rounds = 2 * length * (1 + queries), length * (1 + rounds)
        return queries, rounds

    def advance(
        self, gradient: Function, point: Point, memory: Memory, plan: Plan, last: Any = False
    ) -> tuple[Array, Memory]:
        mu, lipschitz, _ = plan[0]
        x, v = branch(gradient, *agd_step(point.x, memory.vector, point.gradient, lipschitz, mu), plan[1:])
        return jnp.where(last, x, agd_query_point(x, v, lipschitz, mu)), Memory(v, memory.number, jnp.array(False))


def given_levels(bands: Any) -> Levels:
    mu, lipschitz = np.array(bands, float).T
    return Levels(mu, lipschitz, np.ones(len(mu), bool))


def as_count(number: Any) -> Array:
    """A cost as int32, capped just above the most rounds that any solve may take."""
    return namespace(number).minimum(number, int(1.01 * MOST_ROUNDS)).astype(np.int32)
