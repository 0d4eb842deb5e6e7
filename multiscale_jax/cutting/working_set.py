"""The default method of `minimize_max`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.control import first_of, loop, on_host, select, sum_at, when
from ..core.counting import add
from ..core.inputs import check_count
from ..core.linear import cholesky, identity_like
from ..core.placement import namespace_for
from ..core.problem import Dual, Method, Problem, Report, method, opening_report
from ..evidence.claims import ZERO_MARGIN
from ..evidence.planes import Planes
from ..kernels.numerics import epsilon, generic_direction, namespace, norm, positive_or, unit
from ..kernels.projections import into_ball
from .bundle import FAR, Bundle, offer
from .conclusion import conclude
from .losses import Losses, Scan
from .metric import DENSE_LIMIT
from .planning import Plan, replan

_PATIENCE = 12
_MOST_RETREATS = 10
_MASTER_ACCURACY = 1e-4
# Numbers that the planes of a very wide problem may hold.
_PLANE_BUDGET = 2**25
# A bad trial reveals the rows that were missing, so it shortens the step only after this many in a row.
_FREE_FAILURES = 3


class _State(NamedTuple):
    bundle: Bundle
    points: Array  # where to take the next tangents: the last pass, or points that surround the centre
    rows: Array
    surrounds: Array
    doubted: Array  # whether negative curvature has been looked into
    steps: Array


def _lagrangian_curvature(losses: Losses, bundle: Bundle, count: int) -> tuple[Array, Array, Array]:
    """The Hessian of the weighted losses, whether it curves downward, and the products taken.

    If d is large its mean eigenvalue stands in for it.
    """
    xp, x, rows = namespace(bundle.x), bundle.x, bundle.kept.rows[:count]
    weights = bundle.weights[:count] / positive_or(bundle.weights[:count].sum())
    if x.size > DENSE_LIMIT:
        probe = xp.asarray(generic_direction(x))
        return xp.maximum(probe @ losses.bends(x, rows, weights, probe[None])[0], 0), xp.asarray(False), xp.asarray(1)
    hessian = losses.bends(x, rows, weights, xp.eye(x.size, dtype=x.dtype))
    curved = (hessian != 0).any()

    def is_indefinite(_: Array) -> Array:
        scale = 1 / xp.sqrt(positive_or(abs(xp.diag(hessian))))
        return ~xp.isfinite(
            cholesky(scale[:, None] * hessian * scale + epsilon(x) ** 0.5 * identity_like(hessian))
        ).all()

    downward = when(curved, is_indefinite, xp.asarray(False))
    return xp.where(downward, 0, hessian), downward, 1 + curved * x.size


def _take_tangents(losses: Losses, state: _State, renews: Array) -> tuple[Planes, Planes, Array]:
    """The kept planes and the fresh ones, in one round; and how many losses that asked.

    A kept plane is retaken at the centre if its slope differs from the one there by curvature alone. The Hessian
    already models that. Left in, such planes act as false kinks, which cost Newton's steps their last digits.
    Planes from the far side of a true kink stay.
    """
    xp, kept, x = namespace(state.points), state.bundle.kept, state.bundle.x
    points, count = xp.concatenate([x + 0 * kept.points, state.points]), len(kept.rows)
    rows, offsets = xp.concatenate([kept.rows, state.rows]), xp.concatenate([kept.points - x, 0 * state.points])
    # A pass names few rows again and again, which only points that surround the centre have a use for.
    wanted = xp.concatenate([renews & kept.valid, state.surrounds | (np.arange(len(state.rows)) < losses.count)])
    values, slopes, bends, taken = losses.slopes(points, rows, offsets, wanted)
    found = Planes.of(points, values, slopes, rows)
    here, bends = found.take(slice(count)), bends[:count]
    unexplained = abs(kept.slopes - here.slopes - bends) - abs(bends) / 5
    is_smooth = (unexplained / positive_or(abs(kept.slopes).max(axis=0))).mean(axis=1) <= ZERO_MARGIN * epsilon(x)
    retaken = renews & is_smooth & kept.valid & here.valid
    merge = lambda new, old: xp.where(retaken.reshape(-1, *[1] * (new.ndim - 1)), new, old)
    return Planes(*map(merge, here, kept)), found.take(slice(count, None)), taken


class _Pass(NamedTuple):
    point: Array
    scan: Scan
    share: Array  # of the way from the centre to the trial
    passes: Array
    met_non_finite: Array


def _pass_towards(losses: Losses, bundle: Bundle, added: int, most: Array) -> _Pass:
    """A pass at the trial, or nearer while the losses overflow or explode. Tangents from there would mislead."""
    xp, ceiling = namespace(bundle.x), bundle.value + FAR * (abs(bundle.value) + bundle.reach)

    def attempt(old: _Pass) -> _Pass:
        share = old.share / 4
        point = xp.where(share == 1, bundle.trial, bundle.x + share * (bundle.trial - bundle.x))
        scan = losses.scan(point, count=added)
        return _Pass(point, scan, share, old.passes + 1, old.met_non_finite | xp.isnan(scan.value))

    again = lambda now: (now.passes == 0) | (~(now.scan.value <= ceiling) & (now.passes < most))
    blank, count = Scan(ceiling, ceiling, xp.zeros(added, np.int32)), xp.zeros((), np.int32)
    return loop(again, attempt, _Pass(bundle.trial, blank, xp.full_like(ceiling, 4), count, count > 0))


def _extended(problem: Problem, bundle: Bundle, found: _Pass, added: int, most: Array) -> _Pass:
    """Double the step for as long as the value falls. Down an exponential, Newton's step gains only a factor of e."""
    xp = namespace(bundle.x)

    def attempt(now: tuple[_Pass, Array]) -> tuple[_Pass, Array]:
        old, point = now[0]._replace(passes=now[0].passes + 1), 2 * now[0].point - bundle.x
        point = (
            into_ball(point, problem.x0, problem.radius)
            if problem.constrained and problem.radius is not None
            else point
        )
        scan = problem.objective.scan(point, count=added)
        is_lower = scan.value < old.scan.value
        return select(is_lower, old._replace(point=point, scan=scan), old), is_lower & (scan.value > 0)

    kept = found.scan.value / bundle.value
    is_steep = bundle.collapsed & (found.share == 1) & (bundle.value > 0) & (kept > 1 / 8) & (kept < 2 / 3)
    return loop(lambda now: now[1] & (now[0].passes < most), attempt, (found, xp.asarray(is_steep)))[0]


def _surrounding(problem: Problem, state: _State, plan: Plan, tests_convexity: Array) -> tuple[Array, Array]:
    """Points about the centre, and the weightiest rows to take there.

    Tangents at one point cannot show that curved losses rise in every direction, nor that they do not.
    """
    xp, bundle, count = namespace(state.points), plan.bundle, len(state.rows)
    headings = unit(problem.normal((-(-count // 2), bundle.x.size), state.steps))
    headings = xp.stack([headings, -headings], axis=1).reshape(-1, bundle.x.size)[:count]
    # On curved losses a step of length s in the metric rises by about s² times the reach.
    length = 2 * xp.sqrt(problem.tolerance(abs(bundle.value), bundle.zero) / bundle.reach)
    offsets = select(tests_convexity, bundle.length * headings, plan.metric.steps(xp.minimum(length, 1) * headings))
    points = bundle.x + offsets if problem.radius is None else into_ball(bundle.x + offsets, problem.x0, problem.radius)
    quantiles = (np.arange(count) // 2 * 2 + 1).astype(points.dtype) / (count + 1) * bundle.weights.sum()
    return points, bundle.kept.rows[
        xp.minimum(xp.searchsorted(xp.cumsum(bundle.weights), quantiles), len(bundle.weights) - 1)
    ]


@method
class WorkingSet(Method):
    """Newton steps on the few losses that matter nearby: the default of `minimize_max` for few unknowns.

    One pass finds the largest losses. Their tangents, with the curvature of their weighted sum, form a
    small quadratic program, whose solution is the next point and whose dual proves the gap. Past 1,000
    unknowns that program is solved by a gradient method, and no d × d matrix is formed.

    Args:
        size: Rows to add after each pass; by default 3d, and at least 256.

    Examples:
        >>> loss = lambda x, point: jnp.abs(x - point)
        >>> float(msj.minimize_max(loss, 0.0, jnp.array([1.0, 2.0, 5.0]), method=msj.WorkingSet()).x.round(2))
        3.0
    """

    size: int | None = None

    solves = ("minimize_max",)
    default_rounds = 2000
    least_rounds = 2

    def __post_init__(self) -> None:
        check_count("size", self.size, 2**20, least=2)

    def for_host(self, problem: Problem) -> Problem:
        return problem

    def state_size(self, problem: Problem) -> int:
        return sum(self._sizes(problem)) * problem.x0.size

    def _sizes(self, problem: Problem) -> tuple[int, int]:
        """How many planes are kept, and how many each pass adds."""
        d, rows = problem.x0.size, problem.objective.count
        if d <= DENSE_LIMIT:
            kept, added = min(max(256, 3 * d), 2 ** (2 * rows + 2 * d + 5).bit_length()), self.size or max(256, 3 * d)
        else:
            kept = min(3 * d // 2, 2 * rows + 8, max(_PLANE_BUDGET // d, 16))
            added = self.size or min(d // 2, kept)
        if rows > 2 * added or d > DENSE_LIMIT:
            return kept, rows if rows <= 2 * added else added // 2 * 2
        # Rows are repeated up to a round number, so that tangents can surround a point and near sizes share a program.
        return kept, min(2 * added, 2 ** (max(rows, 4 * d + 4) - 1).bit_length())

    def init(self, problem: Problem) -> tuple[_State, Report]:
        xp, losses, x = namespace(problem.x0), problem.objective, problem.x0
        kept, added = self._sizes(problem)
        value, mean, worst = losses.scan(x, count=added)
        no, count, blank = xp.asarray(False), xp.zeros((), np.int32), Bundle.start(x, value, value, value, kept, added)
        state = _State(blank, xp.tile(x, (added, 1)), worst, no, no, count)
        _, fresh, taken = _take_tangents(losses, state, no)
        top = xp.where(fresh.valid, fresh.values, -np.inf).argmax()
        steepness, size = norm(fresh.slopes[top]), positive_or(norm(x)) if problem.radius is None else problem.radius
        reach = first_of(
            (value - mean > ZERO_MARGIN * epsilon(x) * abs(value), value - mean),
            (value != 0, abs(value)),
            otherwise=positive_or(steepness * size),
        )
        length = xp.where(steepness > 0, xp.minimum(reach / steepness, size), size)
        bundle = blank._replace(reach=reach, length=length, kept=blank.kept._replace(rows=blank.kept.rows + worst[top]))
        queries = add(losses.queries(1), losses.queries(taken, 1))
        return state._replace(bundle=bundle), opening_report(x, value, xp.isfinite(value), queries)

    def step(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        xp, losses, bundle = namespace(problem.x0), problem.objective, state.bundle
        (kept, added), dense = self._sizes(problem), bundle.x.size <= DENSE_LIMIT
        renewed, fresh, taken = _take_tangents(losses, state, (state.points[0] == bundle.x).all())
        heaviest, bundle = min(kept, 2 * bundle.x.size + 6), bundle._replace(kept=renewed)
        hessian, downward, products = _lagrangian_curvature(losses, bundle, heaviest)
        plan = replan(problem, bundle, fresh, hessian, _MASTER_ACCURACY)
        most = xp.minimum(budget - 1, _MOST_RETREATS)
        found = _extended(problem, plan.bundle, _pass_towards(losses, plan.bundle, added, most), added, most)
        bundle = plan.bundle._replace(
            predicted=found.share * plan.bundle.predicted, reach=found.share**0.5 * plan.bundle.reach
        )
        least_ratio = xp.where(bundle.idle < _FREE_FAILURES, -np.inf, 0)
        bundle = offer(problem, bundle, found.point, found.scan.value, least_ratio, found.met_non_finite)

        tests_convexity = downward & ~state.doubted
        queries = add(losses.queries(found.passes), losses.queries(taken, 1), losses.queries(products, heaviest))
        patience = _PATIENCE if dense else 4 * _PATIENCE
        bundle, report = conclude(
            problem, bundle, plan.planes, None, patience, queries, 1 + found.passes, tests_convexity
        )
        # With no valid tangent at all the centre is on a kink that has no slope, and any point beside it will do.
        surrounds = tests_convexity | ~bundle.kept.valid.any() | (plan.needs_surrounding & ~state.surrounds & dense)
        around = lambda _: _surrounding(
            problem, state, plan._replace(bundle=bundle), tests_convexity | ~bundle.kept.valid.any()
        )
        points, rows = when(surrounds, around, (xp.tile(found.point, (added, 1)), found.scan.worst))
        return _State(bundle, points, rows, surrounds, state.doubted | downward, state.steps + 1), report

    def dual(self, problem: Problem, state: _State) -> Dual:
        witness, count = state.bundle.proof.witness, problem.objective.count
        xp = namespace_for(count) if on_host(witness) else jnp
        return Dual(sum_at(count, xp.asarray(witness.rows), witness.weights), witness)
