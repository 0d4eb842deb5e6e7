"""The method of `minimize_nonsmooth` for an objective that is a black box."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..core.constraints import Multipliers
from ..core.control import select, set_at
from ..core.counting import tally
from ..core.inputs import check_count
from ..core.problem import Dual, Method, Problem, Report, method, opening_report
from ..evidence.planes import Planes
from ..kernels.numerics import namespace, norm, positive_or, unit
from .bundle import RETREAT, Bundle, offer
from .conclusion import conclude
from .metric import DENSE_LIMIT, Metric
from .oracle import check_round
from .planning import replan

_PATIENCE = 40  # and up to as many rounds again, where those are needed to renew the planes a few times
_MASTER_ACCURACY = 0.03
_KEPT_WHEN_WIDE = 256
_LEAST_RATIO = 0.25
# A step that promises less than this many tolerances is one of the last.
_PROVING = 4


class _State(NamedTuple):
    bundle: Bundle
    metric: Metric
    spread: Array  # of the samples, in the metric's coordinates
    steps: Array


def _kept_planes(size: int) -> int:
    return 3 * size + 8 if size <= DENSE_LIMIT else _KEPT_WHEN_WIDE


@method
class ParallelBundle(Method):
    """A proximal bundle method that takes many cutting planes a round: for kinks that cannot be read.

    Each round queries the model's minimizer, points on the way to it, and Gaussian samples about those
    at several scales. The subgradients' covariance shapes both the samples and the next step. Bounds are
    constraints of the model, and no query leaves them.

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
    takes_box = True

    def __post_init__(self) -> None:
        check_count("batch_size", self.batch_size, 2**20)

    def for_host(self, problem: Problem) -> Problem:
        return problem

    def state_size(self, problem: Problem) -> int:
        return (_kept_planes(problem.x0.size) + self.batch_size) * problem.x0.size

    def check(self, problem: Problem) -> None:
        check_round(self.batch_size, problem.x0.size)

    def init(self, problem: Problem) -> tuple[_State, Report]:
        return self.start_at(problem, problem.start, *problem.objective.first(problem.start))

    def start_at(self, problem: Problem, x: Array, value: Array, steepness: Array) -> tuple[_State, Report]:
        xp = namespace(x)
        size = positive_or(norm(x)) if problem.radius is None else problem.radius
        # The value may be mostly a constant, so the first step is held to a few digits more than the size of x.
        reach = positive_or(abs(value), positive_or(steepness * size))
        reach = xp.minimum(reach, positive_or(1e3 * steepness * size, reach))
        length = xp.where(steepness > 0, xp.minimum(reach / steepness, size), size)
        dense = x.size <= DENSE_LIMIT
        bundle = Bundle.start(x, value, reach, length, _kept_planes(x.size), self.batch_size)
        one = xp.ones_like(value)
        metric = Metric(xp.eye(x.size, dtype=x.dtype) if dense else xp.ones_like(x), one, length)
        return _State(bundle, metric, one, xp.zeros((), np.int32)), opening_report(
            x, value, xp.isfinite(value), infeasible=problem.is_empty
        )

    @property
    def _on_the_line(self) -> np.ndarray:
        """The queries that get no noise. Only they may become the centre, so x cannot drift along a flat."""
        return np.arange(self.batch_size) % min(16, max(2, self.batch_size // 8)) == 0

    def _points(self, problem: Problem, state: _State) -> Array:
        bundle, count, dtype = state.bundle, self.batch_size, problem.x0.dtype
        # The trial comes first. Two low-discrepancy sequences spread the others in place and in scale.
        index = np.arange(count)
        place, width = index * 0.7548776662 % 1, index * 0.5698402910 % 1
        along = np.where(index == 0, 1, 1.2 * place ** np.where(self._on_the_line, 3, 1)).astype(dtype)
        # Samples all along the step show the model where it is wrong. A proof needs them about the centre.
        along = along * (self._on_the_line | (bundle.predicted > _PROVING * bundle.tolerance(problem)))
        scale = np.where(self._on_the_line, 0, 0.5 * 0.04**width).astype(dtype)
        noise = unit(problem.normal((count, bundle.x.size), state.steps))
        points = (
            bundle.x
            + along[:, None] * (bundle.trial - bundle.x)
            + state.metric.steps(state.spread * scale[:, None] * noise)
        )
        points = set_at(points, 0, bundle.trial)  # exactly
        return problem.region(problem.radius).nearest(points)

    def _with_scale(self, bundle: Bundle, fresh: Planes) -> Bundle:
        """At a kink of value zero the slope may be rounding alone, so the first samples set the scale."""
        rise = namespace(fresh.values).where(fresh.valid & ~self._on_the_line, fresh.values, np.inf).min()
        needed = (bundle.predicted == np.inf) & (bundle.value == 0) & (rise < np.inf) & (rise > bundle.reach)
        return select(needed, bundle._replace(reach=rise), bundle)

    def step(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        xp, fresh = namespace(problem.x0), problem.objective(self._points(problem, state))
        values = xp.where(fresh.valid & self._on_the_line, fresh.values, np.inf)
        best, blocked = values.argmin(), (~fresh.valid & self._on_the_line).any()
        # A poor step after few queries shows a model that lacks planes, more than a step that was too long.
        retreat = RETREAT ** (self.batch_size / (self.batch_size + min(problem.x0.size, DENSE_LIMIT) / 4))
        bundle = self._with_scale(state.bundle, fresh)
        bundle = offer(problem, bundle, fresh.points[best], values[best], _LEAST_RATIO, blocked, retreat)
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
        patience = _PATIENCE + min(4 * len(bundle.weights) // self.batch_size, _PATIENCE)
        bundle, report = conclude(problem, bundle, plan.planes, fresh, patience, tally(self.batch_size), rounds=1)
        return _State(bundle, plan.metric, spread, state.steps + 1), report

    def dual(self, problem: Problem, state: _State) -> Dual:
        proof = state.bundle.proof
        multipliers = None if problem.box is None else Multipliers(proof.multipliers, ())
        return Dual(None, proof.witness if problem.x0.size <= DENSE_LIMIT else None, multipliers)
