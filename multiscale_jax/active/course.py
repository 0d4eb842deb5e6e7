"""What one round leads the next to do. None of this decides a status."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.control import first_of
from ..evidence.quadratic import Certificate
from ..kernels.numerics import epsilon
from .rounds import Round

# So many rounds in a row that do not lower the value are a stall: with a gap, and without one.
_PATIENCE, _MOST_IDLE = 4, 32
# The rounds in which multipliers have to show a contradiction.
_REFINEMENTS = 4
_FIRST_DOUBT = 16


class Course(NamedTuple):
    damping: Array  # the curvature that flat axes get
    doubt: Array  # as in `Rules`
    weight: Array  # of the objective: zero while multipliers that show a contradiction are refined
    age: Array  # of the face, in rounds; zero if it is to be built afresh
    moved: Array  # in the last round
    record: Array  # the least value at a feasible point
    idle: Array

    @staticmethod
    def at(damping: Array) -> "Course":
        numbers = (_FIRST_DOUBT, 1, 0, 0, np.inf, 0)
        return Course(damping, *(np.asarray(number, damping.dtype) for number in numbers))  # type: ignore[arg-type]

    def packed(self) -> Array:
        """A loop that carries one vector needs one kernel to change it."""
        return jnp.stack(self)

    def is_stalled(self, proof: Certificate) -> Array:
        return self.idle >= jnp.where(proof.gap < np.inf, _PATIENCE, _MOST_IDLE)

    def is_ruined(self, moved: Array, proof: Certificate) -> Array:
        """Proximal steps never grow, so one that grows by half the digits shows a face that rounding has ruined."""
        grows = (self.age > 0) & (self.moved > 0) & (epsilon(moved) ** 0.5 * moved > self.moved)
        return (grows & (proof.gap == np.inf)) | ~jnp.isfinite(moved)

    def after(self, done: Round, moved: Array, proof: Certificate, has_flat: Array, is_eased: Array) -> "Course":
        """The damping falls when a round gains less than an eighth of the digits, and rises after a failure."""
        contraction, counts = epsilon(moved) ** (-1 / 8), ~done.only_dropped
        gains = proof.is_feasible & (proof.value < self.record - proof.noise)
        is_open = (proof.gap == np.inf) & counts & ~done.contradicts
        is_slow = is_open & ~proof.is_level & has_flat & (self.age >= 1) & (gains | (done.pivots == 0))
        is_slow &= contraction * moved >= self.moved
        is_worn = is_open & (self.age >= 2) & (done.pivots == 0) & (2 * moved >= self.moved)
        is_refuted = (self.weight == 0) & (self.age >= _REFINEMENTS)
        fails = is_refuted | self.is_ruined(moved, proof)
        restarts = is_slow | is_worn | is_eased | fails
        return Course(
            damping=self.damping * first_of((fails, contraction), (is_slow, contraction**-2), otherwise=1),
            doubt=jnp.where(is_refuted, self.doubt / 4, self.doubt),
            weight=(restarts | ~done.contradicts).astype(moved.dtype),
            age=first_of((restarts, 0), (done.contradicts & (self.weight > 0), 1), otherwise=self.age + counts),
            moved=jnp.where(counts, moved, self.moved),
            record=jnp.where(gains, proof.value, self.record),
            idle=jnp.where(gains, 0, self.idle + counts),
        )
