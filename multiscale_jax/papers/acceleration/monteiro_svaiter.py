"""The steps common to every outer loop here. λ is the proximal term's weight, as in the Ball paper."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core.box import Region


def between(start: Array, end: Array, share: Array) -> Array:
    """The point that lies `share` of the way along. Rounding takes it past neither end, and so past no bound."""
    return jnp.clip(start + share * (end - start), jnp.minimum(start, end), jnp.maximum(start, end))


class Iterates(NamedTuple):
    """The descent iterate x, the mirror iterate v, and A, the sum of the step weights a."""

    x: Array
    v: Array
    total: Array

    @staticmethod
    def at(x: Array) -> "Iterates":
        return Iterates(x, x, jnp.zeros((), x.dtype))

    def step_weight(self, regularization: Array) -> Array:
        """The a with λa² = A + a."""
        return (1 + jnp.sqrt(1 + 4 * regularization * self.total)) / (2 * regularization)

    def query_point(self, regularization: Array) -> Array:
        """(A·x + a·v)/(A + a)."""
        weight = self.step_weight(regularization)
        return between(self.x, self.v, weight / (self.total + weight))

    def advanced(self, x: Array, gradient: Array, weight: Array, region: Region) -> "Iterates":
        """Move to x, and step v against the gradient there, inside the region."""
        return Iterates(x, region.nearest(self.v - weight * gradient), self.total + weight)


def damped_step(iterates: Iterates, guess: Array, x: Array, needed: Array, region: Region) -> tuple[Iterates, Array]:
    """One step with no bisection, and the next guess of λ.

    The oracle, asked at `query_point(guess)`, returned x and the λ ≥ `guess` that it `needed`. The step is
    damped by their ratio, and the guess doubles or halves (Carmon, Hausler, Jambulapati, Jin and Sidford,
    Optimal and Adaptive Monteiro-Svaiter Acceleration).
    """
    damping, full = guess / needed, iterates.step_weight(guess)
    gradient = needed * (iterates.query_point(guess) - x)
    share = damping * (iterates.total + full) / (iterates.total + damping * full)
    moved = iterates.advanced(between(iterates.x, x, share), gradient, damping * full, region)
    return moved, jnp.where(needed > guess, 2 * guess, guess / 2)
