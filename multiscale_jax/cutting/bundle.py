"""The proximal bundle iteration behind `WorkingSet` and `ParallelBundle`.

The caller supplies new planes and a candidate point each round. This module holds the state and moves the centre,
and `planning` proposes the next trial. Neither decides a status: the numbers only steer, and a poor one costs rounds.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..core.control import first_of, select
from ..core.problem import Problem
from ..evidence.gap import Proof
from ..evidence.planes import Bound, Planes, Witness
from ..kernels.numerics import epsilon, finite_or, huge, namespace, norm, positive_or, tiny

# A change of value this many times the objective's present scale belongs to another scale.
FAR = 1e3
RETREAT = 0.4


class Bundle(NamedTuple):
    x: Array
    value: Array
    noise: Array  # the rounding of that value
    zero: Array  # and the value that cannot be told from zero
    lowest: Array  # x may move to a value that is higher than this by rounding, to flatten the bound
    kept: Planes
    weights: Array
    multipliers: Array  # of the bounds, in the last master problem
    trial: Array
    predicted: Array  # the decrease that the model promises at the trial
    damping: Array  # the share of it that the proximal term holds back
    reach: Array
    length: Array  # a first guess of how far x must move
    first_value: Array
    proof: Proof
    mark: Array  # the doubt when it last fell
    idle: Array
    clear: Array  # rounds since a non-finite value
    tried_origin: Array
    collapsed: Array  # whether the last move took a large share of the value

    @staticmethod
    def start(x: Array, value: Array, reach: Array, length: Array, kept: int, fresh: int) -> "Bundle":
        """`reach` and `length` are first guesses of how far the value and x must move."""
        xp, planes = namespace(x), Planes.empty(kept + fresh, x)
        zero, count = xp.zeros((), x.dtype), xp.zeros((), np.int32)
        witness = Witness(planes.points, planes.rows, planes.values)
        proof = Proof(Bound.none(x), witness, zero + np.inf, zero, xp.zeros_like(x), xp.zeros_like(x))
        model = Planes.empty(kept, x), xp.full(kept, 1 / kept, x.dtype), xp.zeros_like(x), x, zero + np.inf, zero
        return Bundle(
            x,
            value,
            zero,
            zero,
            value,
            *model,
            reach,
            length,
            value,
            proof,
            zero + np.inf,
            count,
            count + 2**20,
            count > 0,
            count > 0,
        )

    def radius(self, problem: Problem) -> Array:
        """The ball about x0 that a gap refers to."""
        return 2 * norm(self.x - problem.x0) + self.length if problem.radius is None else problem.radius

    def tolerance(self, problem: Problem) -> Array:
        """The change of value that is too small to matter or to see."""
        return problem.tolerance(abs(self.value), self.zero) + 2 * self.noise + 2 * epsilon(self.x) * abs(self.value)

    def doubt(self, problem: Problem, proof: Proof) -> Array:
        """The gap, and what a plane that is not level might still give outside the ball."""
        beyond = namespace(self.x).where(proof.is_level(problem), 0, FAR * proof.tilt * (abs(self.value) + self.reach))
        return proof.gap(problem, self.value, self.noise, self.radius(problem)) + beyond


def offer(
    problem: Problem,
    bundle: Bundle,
    x: Array,
    value: Array,
    least_ratio: Array | float,
    blocked: Array,
    retreat: float = RETREAT,
) -> Bundle:
    """Move to `x` if it is no worse, and set the reach by how well the model foresaw its value.

    A gain below `least_ratio` times the promised one shortens the next step by `retreat`. `blocked` says that a
    non-finite value was met on the way.
    """
    xp, tolerance = namespace(x), bundle.tolerance(problem)
    gain = finite_or(bundle.value - value, -np.inf)
    ratio = gain / positive_or(bundle.predicted)
    factor = first_of(
        (gain == -np.inf, 1 / 16),
        (bundle.predicted == np.inf, 1.0),
        # With nothing left to gain nearby, only a longer step can flatten the bound.
        (
            (bundle.predicted <= tolerance) & (gain > -FAR * tolerance),
            xp.where(bundle.damping > epsilon(x) ** 0.5, 8.0, 1.0),
        ),
        ((ratio > 0.5) & (bundle.damping > 0.1), 8.0),
        (ratio > 0.4, 2.0),
        (ratio < -100, 1 / 8),
        (ratio < least_ratio, retreat),
        otherwise=1.0,
    ).astype(value.dtype)
    rounding = 2 * bundle.noise + 4 * epsilon(x) * abs(bundle.value)
    x, value = select((gain > -np.inf) & (value <= bundle.lowest + rounding), (x, value), (bundle.x, bundle.value))
    return bundle._replace(
        x=x,
        value=value,
        collapsed=gain > abs(value) / 2,
        lowest=xp.minimum(bundle.lowest, value),
        reach=xp.clip(bundle.reach * factor, tiny(x) / epsilon(x), huge(x) / FAR),
        idle=xp.where(gain > tolerance / 10 + 2 * rounding, -1, bundle.idle),
        clear=xp.where(blocked | (gain == -np.inf), 0, bundle.clear + 1),
    )
