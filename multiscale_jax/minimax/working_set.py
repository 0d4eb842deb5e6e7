"""The default method of `minimize_max`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.control import first_of, loop, select, when
from ..core.counting import add
from ..core.inputs import check_count
from ..core.problem import Method, Problem, Report, method, opening_report
from ..cutting.bundle import Bundle, Witness, challenge, conclude, offer, replan, start_bundle
from ..cutting.metric import DENSE_LIMIT
from ..cutting.planes import Planes
from ..kernels import project_ball
from ..kernels.blocks import map_rows, take_rows
from ..kernels.numerics import PyTree, epsilon, generic_direction, norm, positive_or
from .losses import Losses, largest

_PATIENCE = 12
_MOST_RETREATS = 10
_MASTER_ACCURACY = 1e-4
# Numbers that the planes of a very wide problem may hold.
_PLANE_BUDGET = 2**25


class _State(NamedTuple):
    bundle: Bundle
    point: Array  # where the last pass was made
    worst: Array


def _worst_rows(losses: Array, count: int) -> Array:
    """Nearly the `count` largest, with no sort: the largest of each run of rows, and of each stride.

    Runs spread the choice over a fine grid, where the largest rows all sit on one peak. Strides spread
    it when the rows that matter are stored together.
    """
    total, half = losses.size, count // 2
    if count >= total:
        return jnp.arange(total, dtype=jnp.int32)
    length = -(-total // half)
    padded = jnp.pad(losses, (0, half * length - total), constant_values=-jnp.inf)
    in_runs = jnp.argmax(padded.reshape(half, length), axis=1) + length * jnp.arange(half)
    in_strides = half * jnp.argmax(padded.reshape(length, half), axis=0) + jnp.arange(half)
    return jnp.minimum(jnp.concatenate([in_runs, in_strides]), total - 1).astype(jnp.int32)


def _lagrangian_curvature(losses: Losses, bundle: Bundle, count: int) -> tuple[Array, Array]:
    """The Hessian of the weighted losses (its mean eigenvalue, if d is large), and the products taken."""
    x, rows = bundle.x, take_rows(losses.data, bundle.kept.rows[:count])
    weights = bundle.weights[:count] / positive_or(jnp.sum(bundle.weights[:count]))
    linear = jax.linearize(jax.grad(lambda x: losses.mixture(x, rows, weights)), x)[1]
    product = lambda v: jnp.nan_to_num(linear(v), nan=0, posinf=0, neginf=0)
    probe = jnp.asarray(generic_direction(x))
    image = product(probe)
    if x.size > DENSE_LIMIT:
        return jnp.maximum(probe @ image, 0), jnp.int32(1)
    curved = jnp.any(image != 0)
    block = max(1, losses.loss.batch_limit // count)
    whole = lambda _: map_rows(product, jnp.eye(x.size, dtype=x.dtype), block)
    return when(curved, whole, jnp.zeros((x.size, x.size), x.dtype)), 1 + curved * x.size


def _renew(losses: Losses, planes: Planes, x: Array) -> Planes:
    """Retake at x each plane whose slope differs from the one there by curvature alone.

    The Hessian already models that. Left in, such planes act as false kinks, which cost Newton's steps
    their last digits. Planes from the far side of a true kink stay.
    """

    def retake(item: tuple[PyTree, Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        return jax.jvp(lambda x: jax.value_and_grad(losses.loss)(x, item[0]), (x,), (item[1] - x,))

    items = take_rows(losses.data, planes.rows), planes.points
    (values, slopes), (_, bend) = map_rows(retake, items, losses.loss.batch_limit)
    here = Planes.of(jnp.broadcast_to(x, slopes.shape), values, slopes, planes.rows)
    columns = positive_or(jnp.max(jnp.abs(planes.slopes), axis=0))
    unexplained = jnp.abs(planes.slopes - slopes - bend) - 0.2 * jnp.abs(bend)
    smooth = jnp.sum(unexplained / columns, axis=1) <= 30 * epsilon(x) * x.size
    return jax.vmap(select)(smooth & planes.valid & here.valid, here, planes)


class _Pass(NamedTuple):
    point: Array
    losses: Array
    share: Array  # of the way from the centre to the trial
    passes: Array
    met_non_finite: Array


def _pass_towards(losses: Losses, bundle: Bundle, trial: Array, most: Array) -> _Pass:
    """A pass at `trial`, or nearer while the losses overflow or explode. Tangents from there would mislead."""
    ceiling = bundle.value + 1e3 * (jnp.abs(bundle.value) + bundle.reach)

    def attempt(old: _Pass) -> _Pass:
        share = old.share / 4
        point = jnp.where(share == 1, trial, bundle.x + share * (trial - bundle.x))
        values = losses.values(point)
        return _Pass(point, values, share, old.passes + 1, old.met_non_finite | jnp.isnan(largest(values)))

    again = lambda now: (now.passes == 0) | (~(largest(now.losses) <= ceiling) & (now.passes < most))
    blank = jnp.zeros(losses.count, trial.dtype)
    return loop(again, attempt, _Pass(trial, blank, jnp.full_like(ceiling, 4), jnp.int32(0), jnp.array(False)))


@method
class WorkingSet(Method):
    """Newton steps on the few losses that matter nearby: the default of `minimize_max`.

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

    def _sizes(self, problem: Problem) -> tuple[int, int]:
        """How many planes are kept, and how many each pass adds."""
        d, rows = problem.x0.size, problem.objective.count
        if d <= DENSE_LIMIT:
            kept, added = min(max(256, 3 * d), 2 * rows + 2 * d + 6), self.size or max(256, 3 * d)
        else:
            kept = min(3 * d // 2, 2 * rows + 8, max(_PLANE_BUDGET // d, 16))
            added = self.size or min(d // 2, kept)
        return kept, rows if rows <= 2 * added else added // 2 * 2

    def init(self, problem: Problem) -> tuple[_State, Report]:
        losses, x = problem.objective, problem.x0
        kept, added = self._sizes(problem)
        values = losses.values(x)
        value, top = largest(values), jnp.argmax(values)[None]
        steepness = norm(losses.tangents(x, top).slopes[0])
        spread = value - jnp.mean(values)
        size = positive_or(norm(x)) if problem.radius is None else problem.radius
        reach = first_of(
            (spread > 100 * epsilon(x) * jnp.abs(value), spread),
            (value != 0, jnp.abs(value)),
            otherwise=positive_or(steepness * size),
        )
        length = jnp.where(steepness > 0, jnp.minimum(reach / steepness, size), size)
        bundle = start_bundle(x, value, reach, length, kept, added)
        bundle = bundle._replace(kept=bundle.kept._replace(rows=jnp.full(kept, top[0], jnp.int32)))
        queries = add(losses.queries(1), losses.queries(1, 1))
        return _State(bundle, x, _worst_rows(values, added)), opening_report(x, value, jnp.isfinite(value), queries)

    def step(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        losses, bundle = problem.objective, state.bundle
        (kept, added), dense = self._sizes(problem), bundle.x.size <= DENSE_LIMIT
        fresh, moved = losses.tangents(state.point, state.worst), jnp.all(state.point == bundle.x)
        if dense:
            bundle = bundle._replace(kept=select(moved, _renew(losses, bundle.kept, bundle.x), bundle.kept))
        heaviest = min(kept, 2 * bundle.x.size + 6)
        hessian, products = _lagrangian_curvature(losses, bundle, heaviest)
        bundle, _, _ = replan(problem, bundle, fresh, hessian, _MASTER_ACCURACY)
        # A norm has no gradient at its kink. Step off it.
        nudged = bundle.x + 1e-3 * bundle.first_length * generic_direction(bundle.x)
        nudged = nudged if problem.radius is None else project_ball(nudged, problem.x0, problem.radius)
        trial = jnp.where(jnp.any(bundle.kept.valid), bundle.trial, nudged)
        most = jnp.minimum(budget - 1, _MOST_RETREATS)
        point, values, share, passes, met_non_finite = _pass_towards(losses, bundle, trial, most)
        blocked = jnp.where(met_non_finite, -1, bundle.blocked)
        bundle = bundle._replace(predicted=share * bundle.predicted, reach=share**0.5 * bundle.reach, blocked=blocked)
        # A bad trial reveals the rows that were missing, so it shortens the step only if that keeps happening.
        bundle = offer(problem, bundle, point, largest(values), least_ratio=jnp.where(bundle.idle < 3, -30, 0))
        bundle = challenge(bundle, point[None], largest(values)[None])
        tangents = losses.queries(1, added + dense * kept)
        queries = add(losses.queries(passes), tangents, losses.queries(products, heaviest))
        patience = _PATIENCE if dense else 4 * _PATIENCE
        bundle, report = conclude(problem, bundle, patience, queries, rounds=1 + passes)
        return _State(bundle, point, _worst_rows(values, added)), report

    def dual(self, problem: Problem, state: _State) -> tuple[Array, Witness]:
        witness = state.bundle.proof.witness
        return jnp.zeros(problem.objective.count, problem.x0.dtype).at[witness.rows].add(witness.weights), witness
