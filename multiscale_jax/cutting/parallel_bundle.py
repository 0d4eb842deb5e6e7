"""The method of `minimize_nonsmooth` for an objective that is a black box."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..core.control import select, set_at
from ..core.counting import tally
from ..core.inputs import check_count
from ..core.problem import Dual, Method, Problem, Report, method, opening_report
from ..evidence.planes import Planes
from ..kernels.numerics import namespace, norm, positive_or, unit
from ..kernels.projections import into_ball
from .bundle import Bundle, offer, replan
from .conclusion import conclude
from .metric import DENSE_LIMIT, Metric
from .oracle import check_round

_PATIENCE = 40
_MASTER_ACCURACY = 1e-2
_KEPT_WHEN_WIDE = 256


class _State(NamedTuple):
    bundle: Bundle
    metric: Metric
    spread: Array  # of the samples, in the metric's coordinates
    steps: Array


@method
class ParallelBundle(Method):
    """A proximal bundle method that takes many cutting planes a round: for kinks that cannot be read.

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

    def for_host(self, problem: Problem) -> Problem:
        return problem

    def check(self, problem: Problem) -> None:
        check_round(self.batch_size, problem.x0.size)

    def init(self, problem: Problem) -> tuple[_State, Report]:
        return self.start_at(problem, problem.x0, *problem.objective.first(problem.x0))

    def start_at(self, problem: Problem, x: Array, value: Array, steepness: Array) -> tuple[_State, Report]:
        xp = namespace(x)
        size = positive_or(norm(x)) if problem.radius is None else problem.radius
        # The value may be mostly a constant, so the first step is held to a few digits more than the size of x.
        reach = positive_or(abs(value), positive_or(steepness * size))
        reach = xp.minimum(reach, positive_or(1e3 * steepness * size, reach))
        length = xp.where(steepness > 0, xp.minimum(reach / steepness, size), size)
        dense = x.size <= DENSE_LIMIT
        bundle = Bundle.start(x, value, reach, length, 3 * x.size + 8 if dense else _KEPT_WHEN_WIDE, self.batch_size)
        one = xp.ones_like(value)
        metric = Metric(xp.eye(x.size, dtype=x.dtype) if dense else xp.ones_like(x), one, length)
        return _State(bundle, metric, one, xp.zeros((), np.int32)), opening_report(x, value, xp.isfinite(value))

    @property
    def _on_the_line(self) -> np.ndarray:
        """The queries that get no noise. Only they may become the centre, so x cannot drift along a flat."""
        return np.arange(self.batch_size) % min(16, max(2, self.batch_size // 8)) == 0

    def _points(self, problem: Problem, state: _State) -> Array:
        bundle, count, dtype = state.bundle, self.batch_size, problem.x0.dtype
        # The trial comes first. Two low-discrepancy sequences spread the others in place and in scale.
        index = np.arange(count)
        along = np.where(index == 0, 1, 1.2 * (index * 0.7548776662 % 1) ** 3).astype(dtype)
        scale = np.where(self._on_the_line, 0, 0.01 ** (index * 0.5698402910 % 1)).astype(dtype)
        noise = unit(problem.normal((count, bundle.x.size), state.steps))
        points = (
            bundle.x
            + along[:, None] * (bundle.trial - bundle.x)
            + state.metric.steps(state.spread * scale[:, None] * noise)
        )
        points = set_at(points, 0, bundle.trial)  # exactly
        return points if problem.radius is None else into_ball(points, problem.x0, problem.radius)

    def _with_scale(self, bundle: Bundle, fresh: Planes) -> Bundle:
        """At a kink of value zero the slope may be rounding alone, so the first samples set the scale."""
        rise = namespace(fresh.values).where(fresh.valid & ~self._on_the_line, fresh.values, np.inf).min()
        needed = (bundle.predicted == np.inf) & (bundle.value == 0) & (rise < np.inf) & (rise > bundle.reach)
        return select(needed, bundle._replace(reach=rise), bundle)

    def step(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        xp, fresh = namespace(problem.x0), problem.objective(self._points(problem, state))
        values = xp.where(fresh.valid & self._on_the_line, fresh.values, np.inf)
        best, blocked = values.argmin(), (~fresh.valid & self._on_the_line).any()
        bundle = offer(problem, self._with_scale(state.bundle, fresh), fresh.points[best], values[best], 0.1, blocked)
        wide = bundle.x.size > DENSE_LIMIT
        plan = replan(
            problem, bundle, fresh, None, _MASTER_ACCURACY, aggregate=wide, learned=None if wide else state.metric
        )
        bundle = plan.bundle
        spread = xp.maximum(4 * norm(plan.step), xp.maximum(1 - bundle.damping, 0) * bundle.predicted / bundle.reach)
        # With nothing left to gain, samples go out to where the objective rises by about the tolerance. A step of
        # length s in the metric rises by s times the reach at a kink, and by s² times it on a curve.
        share = xp.minimum(bundle.tolerance(problem) / bundle.reach, 1)
        spread = xp.maximum(spread, plan.needs_surrounding * xp.where(state.steps % 2 == 0, share, xp.sqrt(share)))
        bundle, report = conclude(problem, bundle, plan.planes, fresh, _PATIENCE, tally(self.batch_size), rounds=1)
        return _State(bundle, plan.metric, spread, state.steps + 1), report

    def dual(self, problem: Problem, state: _State) -> Dual:
        return Dual(witness=state.bundle.proof.witness if problem.x0.size <= DENSE_LIMIT else None)
