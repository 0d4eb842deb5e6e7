"""`HighlyParallel` with the formulas of Bubeck et al., Highly Parallel (Appendix D.4)."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.box import Region
from ...core.counting import tally
from ...core.problem import Problem
from ...cutting.oracle import check_round
from ...kernels.gaussian import GaussianField
from ..acceleration.framework import Oracles, framework_step
from ..acceleration.monteiro_svaiter import Iterates
from ..certified import Context, Probe, paper_constants
from .field_step import Omega, field_step
from .sampling import sample_around

_FAILURE_PROBABILITY = 0.01


def _oracle_accuracy(xp: Any, lipschitz: Any, radius: Any, atol: Any) -> tuple[Any, Any]:
    """ε′, and the η of Algorithm 1 that makes the field accurate to Lε′/6."""
    accuracy = xp.minimum(atol / (4 * lipschitz * radius), 0.25)
    return accuracy, 1 / (2 * xp.sqrt(xp.log(60 / accuracy)))


class PaperParallel(NamedTuple):
    lipschitz: float | None
    batch_size: int | None
    candidates: int

    def check(self, problem: Problem) -> None:
        size = problem.x0.size
        accuracy, eta = map(float, _oracle_accuracy(np, *paper_constants(problem, self.lipschitz)))
        if self.batch_size is None:
            # The uniform approximation lemma, with its sampling error set to Lε′/12.
            needed = (96 / accuracy) ** 2 * (size / eta**2 * math.log(9 * size) - math.log(_FAILURE_PROBABILITY))
            raise ValueError(
                f'constants="paper" would need {needed:.1e} samples in each round. Give a batch_size to run '
                "it with fewer, which voids the proof but not the certified gap."
            )
        check_round(self.batch_size * self.candidates, size)

    def begin(self, problem: Problem, context: Context, key: Array) -> tuple[Iterates, Array]:
        return Iterates.at(context.x), key

    def iterate(self, problem: Problem, inner: tuple[Iterates, Array], context: Context) -> tuple[Any, Probe]:
        assert self.batch_size is not None and problem.atol is not None  # by `check`
        batch, size, radius, atol = self.batch_size, problem.x0.size, context.radius, problem.atol
        lipschitz = self.lipschitz or context.lipschitz
        accuracy, eta = _oracle_accuracy(jnp, lipschitz, radius, atol)
        sigma = atol / (size**0.5 * lipschitz)
        power = jnp.maximum(1, (jnp.log(size * (lipschitz * radius / atol) ** 2) / 3 - 4) / 3)
        omega = Omega(lipschitz, eta * sigma / 4, power)
        key, draw = jax.random.split(inner[1])

        def answer(center: Array, noise: Array, gradients: Array) -> tuple[Array, Array]:
            # Working relative to the centre keeps steps far below the rounding of x.
            field = GaussianField(0 * center, sigma, eta, noise, gradients)
            region = Region(problem.box and problem.box.seen_from(center, 1.0), problem.x0 - center, radius)
            shift = field_step(field, 0 * center, omega, accuracy, region.nearest)
            return problem.region(radius).clip(center + shift), field(shift)

        def step(centers: Array, index: Array) -> tuple[Array, Array, Any, Array]:
            samples = sample_around(problem, centers, sigma, radius, batch, jax.random.fold_in(draw, index))
            points, slopes = jax.vmap(answer)(centers, samples.noise, samples.gradients)
            cost = jnp.array([batch * len(centers), 1], jnp.int32)
            return points, slopes, (samples.x, samples.value, samples.cuts), cost

        iterates, found, rounds = framework_step(
            Oracles(omega, step), inner[0], lipschitz * accuracy / 6, problem.region(radius), self.candidates
        )
        ended = found.minimizes | (iterates.total >= 2 * radius * (radius / atol))
        mass = (iterates.total - inner[0].total) * lipschitz / radius
        x, value, cuts = found.extra
        return (iterates, key), Probe(x, value, cuts, mass, tally(rounds, batch * self.candidates), rounds, ended)
