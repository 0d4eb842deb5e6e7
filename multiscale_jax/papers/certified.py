"""The base of the methods that work inside a ball and get their gap from an `Envelope`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.control import cast_like, is_traced, loop, select
from ..core.counting import add, tally
from ..core.problem import Dual, Method, Problem, Report, opening_report, report
from ..evidence.claims import ZERO_MARGIN, has_escaped
from ..kernels.numerics import epsilon, norm, positive_or
from .envelope import Cuts, Envelope

_MOST_SLOTS = 512
# Numbers that the planes, or their weights on the losses, may hold.
_SLOT_BUDGET = 2**24
_LONGEST_BLOCK = 512


class Context(NamedTuple):
    """What a method may know besides its own state."""

    x: Array  # the best point so far
    value: Array
    radius: Array
    gap: Array
    tolerance: Array
    lipschitz: Array  # the steepest slope seen


class Probe(NamedTuple):
    """What one iteration found. `x` is inside the ball; `mass` weighs the cuts in the running average."""

    x: Array
    value: Array
    cuts: Cuts
    mass: Array
    queries: Array
    rounds: Array | int = 1
    ended: Array | bool = False


class _State(NamedTuple):
    inner: Any
    context: Context
    envelope: Envelope
    iterations: Array
    non_finite: Array
    ended: Array


def should_cool(bias: Array, context: Context) -> Array:
    """Whether smoothing now causes enough of the gap that there should be less of it."""
    return bias > 0.35 * jnp.maximum(context.gap, context.tolerance)


def paper_constants(problem: Problem, lipschitz: float | None) -> tuple[float, float, float]:
    """L, R and ε as Python floats, which sizing a run of a paper's own constants needs."""
    if problem.radius is None or problem.atol is None or is_traced((problem.radius, problem.atol)) or problem.atol == 0:
        raise ValueError('constants="paper" needs a radius and a positive atol, as numbers that are not traced.')
    if lipschitz is None:
        steepness = problem.objective.steepest(jnp.asarray(problem.x0))
        if is_traced(steepness) or not steepness > 0:
            raise ValueError('constants="paper" needs lipschitz here, since it cannot be read off at x0.')
        lipschitz = float(steepness)
    return lipschitz, float(problem.radius), float(problem.atol)


class CertifiedMethod(Method):
    """A subclass gives `begin` and `iterate`. The gap is refreshed every sixteenth of the run so far.

    Without a radius the ball doubles, and the method begins again, whenever the best point is in its
    outer half.
    """

    default_rounds = 100_000

    def begin(self, problem: Problem, context: Context, key: Array) -> Any:
        raise NotImplementedError

    def iterate(self, problem: Problem, inner: Any, context: Context) -> tuple[Any, Probe]:
        raise NotImplementedError

    def init(self, problem: Problem) -> tuple[_State, Report]:
        x = problem.x0
        value, steepness = problem.objective.first(x)
        radius = problem.radius
        if radius is None:
            radius = jnp.maximum(jnp.maximum(norm(x), 1), jnp.where(steepness > 0, 2 * jnp.abs(value) / steepness, 0))
        lipschitz = positive_or(steepness, positive_or(jnp.abs(value)) * epsilon(x) / radius)
        context = Context(x, value, radius, lipschitz * radius, problem.tolerance(jnp.abs(value)), lipschitz)
        inner = self.begin(problem, context, problem.key)
        shapes = jax.eval_shape(lambda: self.iterate(problem, inner, context)[1].cuts)
        like = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        slots = min(3 * x.size + 16, _MOST_SLOTS, _SLOT_BUDGET // max(x.size, like.duals.shape[1]))
        envelope = Envelope.empty(max(slots, 2 * len(like.heights), 4), like)
        state = _State(inner, context, envelope, jnp.int32(0), jnp.array(False), jnp.array(False))
        return state, opening_report(x, value, jnp.isfinite(value), problem.objective.queries(1))

    def _iteration(self, problem: Problem, state: _State) -> tuple[_State, Probe]:
        old = state.context
        inner, probe = self.iterate(problem, state.inner, old)
        finite = jnp.isfinite(probe.value) & jnp.all(jnp.isfinite(probe.cuts.heights))
        x, value = select(jnp.isfinite(probe.value) & (probe.value < old.value), probe[:2], old[:2])
        blank = jax.tree.map(jnp.zeros_like, probe.cuts)
        cuts = select(finite, probe.cuts, blank._replace(heights=blank.heights - jnp.finfo(x.dtype).max / 1e6))
        context = old._replace(x=x, value=value, lipschitz=jnp.maximum(old.lipschitz, jnp.max(norm(cuts.slopes))))
        envelope = state.envelope.add(cuts, jnp.where(finite, probe.mass, 0))
        return _State(inner, context, envelope, state.iterations + 1, ~finite, jnp.asarray(probe.ended)), probe

    def step(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        until = state.iterations + jnp.clip(state.iterations // 16, 1, _LONGEST_BLOCK)

        def keep_going(now: tuple[_State, Array, Array]) -> Array:
            return (
                (now[0].iterations < until)
                & ~now[0].non_finite
                & ~now[0].ended
                & (now[2] + self.least_rounds <= budget)
            )

        def advance(now: tuple[_State, Array, Array]) -> tuple[_State, Array, Array]:
            state, probe = self._iteration(problem, now[0])
            return state, add(now[1], probe.queries), now[2] + probe.rounds

        state, queries, rounds = loop(keep_going, advance, (state, tally(0), jnp.int32(0)))
        context, cuts = state.context, state.envelope.cuts
        offset, eps = context.x - problem.x0, epsilon(context.value)
        excess = cuts.heights + cuts.slopes @ offset - context.value
        # The planes come from all over the ball, and the objective's own rounding there is not bounded.
        allowed = eps**0.5 * (cuts.magnitudes + context.lipschitz * context.radius)
        convex = ~jnp.any(state.envelope.valid & (excess > allowed))

        cramped = (problem.radius is None) & (2 * norm(offset) > context.radius)
        radius = jnp.where(cramped, 4 * norm(offset), context.radius)
        envelope = state.envelope.tighten(context.value, radius, context.gap)
        bound = envelope.bound(problem.x0)
        gap = jnp.where(convex, bound.gap(context.value, problem.x0, radius), jnp.inf)
        zero = ZERO_MARGIN * eps * bound.slope_magnitude @ jnp.abs(context.x)
        tolerance = problem.tolerance(jnp.abs(context.value), zero)
        context = context._replace(
            radius=radius, gap=jnp.minimum(gap, 2 * context.lipschitz * radius), tolerance=tolerance
        )
        inner = state.inner
        if problem.radius is None:
            again = self.begin(problem, context, jax.random.fold_in(problem.key, state.iterations))
            inner = jax.tree.map(lambda new, old: jax.lax.select(cramped, new, old), cast_like(again, inner), inner)
        return state._replace(inner=inner, context=context, envelope=envelope), report(
            context.x,
            context.value,
            gap=gap,
            radius=radius,
            error=jnp.where(cramped, jnp.inf, gap),
            scale=jnp.abs(context.value),
            zero=zero,
            not_convex=~convex,
            unbounded=cramped & has_escaped(problem, context.x, context.value),
            non_finite=state.non_finite,
            ended=state.ended,
            stuck=gap <= 2 * bound.rounding(radius),
            at_rounding=True,
            queries=queries,
            rounds=rounds,
        )

    def dual(self, problem: Problem, state: _State) -> Dual:
        weights = state.envelope.dual
        return Dual(weights / positive_or(jnp.sum(weights)) if weights.size else None)
