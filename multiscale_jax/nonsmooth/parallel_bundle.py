"""The default method of `minimize_nonsmooth`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.control import select
from ..core.counting import tally
from ..core.inputs import check_count
from ..core.problem import Method, Problem, Report, method, opening_report
from ..cutting.bundle import Bundle, Witness, challenge, conclude, offer, replan, start_bundle
from ..cutting.metric import DENSE_LIMIT, Metric
from ..cutting.planes import Planes
from ..kernels import project_ball
from ..kernels.numerics import norm, positive_or, unit
from .oracle import check_round

_PATIENCE = 40
_MASTER_ACCURACY = 1e-2
_KEPT_WHEN_WIDE = 256


class _State(NamedTuple):
    bundle: Bundle
    metric: Metric
    spread: Array  # of the samples, in the metric's coordinates
    key: Array


@method
class ParallelBundle(Method):
    """A proximal bundle method that takes many cutting planes a round: the default of `minimize_nonsmooth`.

    Each round queries the model's minimizer, points on the way to it, and Gaussian samples about those
    at several scales. The subgradients' covariance shapes both the samples and the next step.

    Args:
        batch_size: Queries in a round.

    Examples:
        >>> fn = lambda x: jnp.sum(jnp.abs(x - 2)) + 1
        >>> msj.minimize_nonsmooth(fn, jnp.zeros(2), method=msj.ParallelBundle(batch_size=16)).x.round(2).tolist()
        [2.0, 2.0]
    """

    batch_size: int = 256

    solves = ("minimize_nonsmooth",)
    default_rounds = 2000

    def __post_init__(self) -> None:
        check_count("batch_size", self.batch_size, 2**20)

    def check(self, problem: Problem) -> None:
        check_round(self.batch_size, problem.x0.size)

    def init(self, problem: Problem) -> tuple[_State, Report]:
        x = problem.x0
        value, steepness = problem.objective.first(x)
        size = positive_or(norm(x)) if problem.radius is None else problem.radius
        reach = jnp.where(value != 0, jnp.abs(value), positive_or(steepness * size))
        reach = jnp.where(steepness > 0, jnp.minimum(reach, 1e3 * steepness * size), reach)
        length = jnp.where(steepness > 0, jnp.minimum(reach / steepness, size), size)
        dense = x.size <= DENSE_LIMIT
        bundle = start_bundle(x, value, reach, length, 3 * x.size + 8 if dense else _KEPT_WHEN_WIDE, self.batch_size)
        one = jnp.ones_like(value)
        metric = Metric(
            jnp.eye(x.size, dtype=x.dtype) if dense else jnp.ones_like(x),
            one,
            length,
            jnp.eye(x.size, dtype=x.dtype) if dense else None,
        )
        return _State(bundle, metric, one, problem.key), opening_report(x, value, jnp.isfinite(value))

    @property
    def _on_the_line(self) -> np.ndarray:
        """The queries that get no noise. Only they may become the centre, so x cannot drift along a flat."""
        return np.arange(self.batch_size) % min(16, max(2, self.batch_size // 8)) == 0

    def _points(self, problem: Problem, state: _State, key: Array) -> Array:
        bundle, count, dtype = state.bundle, self.batch_size, problem.x0.dtype
        # The trial comes first. Two low-discrepancy sequences spread the others in place and in scale.
        index = np.arange(count)
        along = np.where(index == 0, 1, 1.2 * (index * 0.7548776662 % 1) ** 3).astype(dtype)
        scale = np.where(self._on_the_line, 0, 0.01 ** (index * 0.5698402910 % 1)).astype(dtype)
        noise = unit(jax.random.normal(key, (count, bundle.x.size), dtype))
        points = (
            bundle.x
            + along[:, None] * (bundle.trial - bundle.x)
            + state.metric.steps(state.spread * scale[:, None] * noise)
        )
        return points if problem.radius is None else project_ball(points, problem.x0, problem.radius)

    def _with_scale(self, bundle: Bundle, fresh: Planes) -> Bundle:
        """At a kink of value zero the slope may be rounding alone, so the first samples set the scale."""
        rise = jnp.min(jnp.where(fresh.valid & ~self._on_the_line, fresh.values, jnp.inf))
        needed = jnp.isinf(bundle.predicted) & (bundle.first_value == 0) & jnp.isfinite(rise) & (rise > bundle.reach)
        return select(needed, bundle._replace(reach=rise, first_reach=rise), bundle)

    def step(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        key, draw = jax.random.split(state.key)
        fresh = problem.objective(self._points(problem, state, draw))
        values = jnp.where(fresh.valid & self._on_the_line, fresh.values, jnp.inf)
        best = jnp.argmin(values)
        bundle = offer(
            problem, self._with_scale(state.bundle, fresh), fresh.points[best], values[best], least_ratio=0.1
        )
        bundle = bundle._replace(blocked=jnp.where(jnp.all(fresh.valid | ~self._on_the_line), bundle.blocked, 0))
        wide = bundle.x.size > DENSE_LIMIT
        bundle, metric, step = replan(
            problem, bundle, fresh, None, _MASTER_ACCURACY, aggregate=wide, learned=None if wide else state.metric
        )
        bundle = challenge(bundle, fresh.points, jnp.where(fresh.valid, fresh.values, jnp.nan))
        spread = jnp.maximum(4 * norm(step), jnp.maximum(1 - bundle.damping, 0) * bundle.predicted / bundle.reach)
        bundle, report = conclude(problem, bundle, _PATIENCE, tally(self.batch_size), rounds=1)
        return _State(bundle, metric, spread, key), report

    def dual(self, problem: Problem, state: _State) -> tuple[None, Witness | None]:
        return None, state.bundle.proof.witness if problem.x0.size <= DENSE_LIMIT else None
