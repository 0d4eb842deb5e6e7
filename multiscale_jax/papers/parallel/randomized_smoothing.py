"""Duchi, Bartlett and Wainwright, Randomized Smoothing for Stochastic Optimization."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...core.counting import tally
from ...core.inputs import check_count
from ...core.problem import Problem, fixed_number, method, settle
from ...cutting.oracle import check_round
from ...kernels import project_ball
from ..certified import CertifiedMethod, Context, Probe
from .sampling import sample_once


class _State(NamedTuple):
    x: Array
    z: Array
    origin: Array
    gradients: Array  # Σ gₜ/θₜ
    theta: Array
    t: Array
    key: Array


@method
class RandomizedSmoothing(CertifiedMethod):
    """Accelerated dual averaging on a Gaussian smoothing that narrows as θₜ·R/d^(1/4).

    With a large batch it needs about d^(1/4)·LR/ε rounds.

    Args:
        lipschitz: L; by default the steepest slope seen so far.
        batch_size: Queries in a round.

    Examples:
        >>> options = dict(method=msj.RandomizedSmoothing(), radius=2.0, atol=0.01)
        >>> bool(msj.minimize_nonsmooth(lambda x: jnp.abs(x - 0.7), 0.0, **options).success)
        True
    """

    lipschitz: float | None = None
    batch_size: int = 256

    solves = ("minimize_nonsmooth",)
    default_rounds = 20_000

    def __post_init__(self) -> None:
        check_count("batch_size", self.batch_size, 2**24, least=2)
        settle(self, lipschitz=fixed_number("lipschitz", self.lipschitz))

    def check(self, problem: Problem) -> None:
        check_round(self.batch_size, problem.x0.size)

    def begin(self, problem: Problem, context: Context, key: Array) -> _State:
        x, one = context.x, jnp.ones_like(context.value)
        return _State(x, x, x, 0 * x, one, one, key)

    def iterate(self, problem: Problem, inner: _State, context: Context) -> tuple[_State, Probe]:
        x, z, origin, gradients, theta, t, key = inner
        key, draw = jax.random.split(key)
        lipschitz, radius = self.lipschitz or context.lipschitz, context.radius
        width = radius / x.size**0.25
        samples = sample_once(problem, x + theta * (z - x), theta * width, radius, self.batch_size, draw)
        gradients = gradients + jnp.mean(samples.gradients, axis=0) / theta
        following = 2 / (1 + jnp.sqrt(1 + 4 / theta**2))
        # The smoothed gradient's Lipschitz constant, plus a term that damps the sampling noise.
        stiffness = (lipschitz / width + lipschitz * jnp.sqrt((t + 1) / (self.batch_size - 1)) / radius) / following
        z = project_ball(origin - gradients / stiffness, problem.x0, radius)
        state = _State(x + theta * (z - x), z, origin, gradients, following, t + 1, key)
        return state, Probe(samples.x, samples.value, samples.cuts, 1 / theta, tally(self.batch_size))
