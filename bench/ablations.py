"""Each paper's tuned method with and without the paper's idea, and the rates of Appendix C's methods.

python -m bench.ablations [big_steps ball field taylor]
"""

import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import multiscale_jax as msj
from bench import tables
from bench.problems import absolute_residual, eigenvalues, l1_error, regression, stretched
from bench.smooth_scaling import diagonal
from multiscale_jax.core.box import Region
from multiscale_jax.core.problem import method
from multiscale_jax.kernels.numerics import full_precision
from multiscale_jax.papers.acceleration.framework import framework_step
from multiscale_jax.papers.acceleration.monteiro_svaiter import Iterates
from multiscale_jax.papers.acceleration.proximal_oracles import proximal_point, taylor_descent
from multiscale_jax.papers.ball import ball_tuned
from multiscale_jax.papers.parallel.parallel_tuned import TunedParallel


def big_steps():
    """Told of one band that spans both, the recursion has a single level."""
    conditions, answer = (1e2, 1e4, 1e6), np.random.default_rng(0).normal(size=100)
    tables.header("`AcBSLS`, queries", *(f"κ = {condition:.0e}" for condition in conditions))

    def queries(condition, told):
        bands = (10 / condition, 20 / condition), (1.0, 10.0)
        args = eigenvalues(bands, 100), answer
        found = msj.minimize(diagonal, 0 * answer, args, method=msj.AcBSLS(told(bands)))
        return int(found.queries) if found.success else None

    tables.row("a level for each band", [queries(condition, lambda bands: bands) for condition in conditions])
    tables.row("one level", [queries(condition, lambda bands: [(bands[0][0], 10.0)]) for condition in conditions])


@method
class WithoutOracle(msj.BallAcceleration):
    """One step along the pass's own gradient stands in for the sampled steps in the ball."""

    def iterate(self, problem, inner, context):
        def one_step(ball, key, gradient, *, smoothness, **_):
            moved = ball.center - gradient / (2 * smoothness)
            return ball.project(moved)

        with mock.patch.object(ball_tuned, "katyusha", one_step):
            return super().iterate(problem, inner, context)


def ball():
    sizes = (1000, 10_000, 100_000)
    tables.header("`BallAcceleration`, iterations to ε = 0.001, d = 30", *(f"N = {size:,}" for size in sizes))

    problem = lambda size: (
        (msj.minimize_max, absolute_residual, jnp.zeros(30), regression(size, 30, unit_rows=True)),
        {"radius": 1.0, "atol": 1e-3, "rtol": 0.0, "max_rounds": 1000 * ball_tuned.ROUNDS},
    )
    methods = {"sampled steps in the ball": msj.BallAcceleration(), "one gradient step": WithoutOracle()}
    iterations = lambda solution, _: int(solution.rounds) // ball_tuned.ROUNDS
    for name, counts in tables.against(sizes, problem, methods, iterations).items():
        tables.row(name, counts)


class MeanGradient(TunedParallel):
    def field(self, samples, shift):
        return samples.gradients.mean(axis=0)


@method
class WithoutField(msj.HighlyParallel):
    @property
    def _variant(self):
        return MeanGradient(self.batch_size)


def field():
    """The field carries the smoothed objective's curvature, so it is tried on slopes that differ in scale."""
    settings, ratios = ((10, 32), (10, 256), (10, 4096), (30, 256), (30, 4096), (100, 256)), (1, 30, 1000)
    rows = "the vector field", "the mean gradient", "`RandomizedSmoothing`, tuned"
    tables.header("rounds, slopes spanning 1 / 30 / 1,000", *rows)
    for size, batch in settings:
        built = msj.HighlyParallel(batch_size=batch), WithoutField(batch_size=batch)
        methods = dict(zip(rows, (*built, msj.RandomizedSmoothing(None, batch, "tuned")), strict=True))
        problem = lambda ratio, size=size: (
            (msj.minimize_nonsmooth, l1_error, jnp.zeros(size), stretched(size, ratio)),
            {"radius": 1.0, "atol": 1e-4, "rtol": 0.0, "max_rounds": 1000},
        )
        counts = tables.against(ratios, problem, methods, tables.rounds).values()
        tables.row(f"d = {size}, {batch:,} samples", [], *(" / ".join(str(n or "–") for n in row) for row in counts))


def taylor():
    """The error is at most R²/2A, so the growth of A is the rate. The constants are fixed, as in the paper."""
    weights, target = jnp.geomspace(1e-12, 1, 60), jnp.full(60, 3.0)
    fn = lambda x: weights @ jnp.logaddexp(x - target, target - x)
    tables.header("exponent of k in A, steps 20 to 80", "measured", "the paper's, for large k")
    oracles = {f"Taylor descent, order {p}": (taylor_descent(fn, p, 2.0, 20.0), (3 * p + 1) / 2) for p in (1, 2, 3)}
    for name, (oracle, rate) in (oracles | {"proximal point": (proximal_point(fn, 0.1, 1.0, 1e-13), 2)}).items():
        step = jax.jit(
            full_precision(
                lambda now, oracle=oracle: framework_step(oracle, now, 0.0, Region(None, 0 * target, None))[0]
            )
        )
        iterates, totals = Iterates.at(0 * target), []
        for _ in range(80):
            iterates = step(iterates)
            totals.append(float(iterates.total))
        tables.row(name, [], tables.slope(range(20, 81), totals[19:]), f"{rate:g}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (big_steps, ball, field, taylor)}
    for part in sys.argv[1:] or parts:
        parts[part]()
