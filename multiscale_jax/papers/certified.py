"""The base of the methods that work inside a ball and get their gap from an `Envelope`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.compiling import query, small_to_host
from ..core.constraints import Multipliers
from ..core.control import cast_like, is_traced, select, steps_per_test, strided_loop
from ..core.counting import add, tally
from ..core.problem import Dual, Method, Problem, Report, Step, opening_report, report
from ..evidence.claims import ZERO_MARGIN, has_escaped
from ..kernels.numerics import epsilon, namespace, norm, positive_or
from .envelope import Cuts, Envelope

_MOST_SLOTS = 512
# Fewer planes than unknowns cannot surround a point. They only average, which a few do as well, and far sooner.
_SLOTS_WHEN_WIDE = 128
# Numbers that the planes, or their weights on the losses, may hold.
_SLOT_BUDGET = 2**24
# A block of iterations is the run so far over the first number, and no longer than the second.
_GAPS_PER_DOUBLING, _LONGEST_BLOCK = 16, 512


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


def _slots(size: int) -> int:
    return min(3 * size + 16, _MOST_SLOTS) if size < _MOST_SLOTS else _SLOTS_WHEN_WIDE


def _stride(problem: Problem) -> int:
    """An oracle on the host is waited for in any case, and must be asked only what is counted."""
    return 1 if problem.objective.is_opaque else steps_per_test()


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

    On an accelerator the first iterations, which each have a gap of their own, are a phase with no loop to wait on.
    Later blocks are rounded to a multiple of `steps_per_test()` iterations.

    Without a radius the ball doubles, and the method begins again, whenever the best point is in its
    outer half. Outside `jit` the iterations are compiled, and the gap is found on the host.
    """

    default_rounds = 100_000
    takes_box = True

    def begin(self, problem: Problem, context: Context, key: Array) -> Any:
        raise NotImplementedError

    def iterate(self, problem: Problem, inner: Any, context: Context) -> tuple[Any, Probe]:
        raise NotImplementedError

    def for_host(self, problem: Problem) -> Problem:
        return problem

    def state_size(self, problem: Problem) -> int:
        """That of the planes' slopes. Whatever has an entry for each loss stays with the compiled iterations."""
        return _slots(problem.x0.size) * problem.x0.size

    def init(self, problem: Problem) -> tuple[_State, Report]:
        state = _first_state((self, problem), problem.start)
        x, value = state.context[:2]
        return state, opening_report(
            x, value, namespace(x).isfinite(value), problem.objective.queries(1), infeasible=problem.is_empty
        )

    def phases(self, problem: Problem) -> tuple[Step, ...]:
        return (self.step,) if _stride(problem) == 1 else (functools.partial(self.step, is_single=True), self.step)

    def step(self, problem: Problem, state: _State, budget: Array, is_single: bool = False) -> tuple[_State, Report]:
        xp = namespace(problem.x0)
        state, queries, rounds = _block((self, problem, state), budget, is_single=is_single)
        context, cuts = state.context, state.envelope.cuts
        offset, eps = context.x - problem.x0, epsilon(context.value)
        excess = cuts.heights + cuts.slopes @ offset - context.value
        # The planes come from all over the ball, and the objective's own rounding there is not bounded.
        allowed = eps**0.5 * (cuts.magnitudes + context.lipschitz * context.radius)
        convex = ~xp.any(state.envelope.valid & (excess > allowed))

        cramped = (problem.radius is None) & (2 * norm(offset) > context.radius)
        radius = xp.where(cramped, 4 * norm(offset), context.radius)
        envelope = state.envelope.tighten(context.value, problem.region(radius), context.gap)
        bound = envelope.bound(problem.region(radius))
        gap = xp.where(convex, bound.gap(context.value, problem.x0, radius), np.inf)
        zero = ZERO_MARGIN * eps * bound.slope_magnitude @ xp.abs(context.x)
        tolerance = problem.tolerance(xp.abs(context.value), zero)
        context = context._replace(
            radius=radius, gap=xp.minimum(gap, 2 * context.lipschitz * radius), tolerance=tolerance
        )
        context, inner = cast_like(context, state.context), state.inner
        if problem.radius is None and (xp is jnp or cramped):
            inner = _begun_again((self, problem, inner), context, state.iterations, cramped)
        return state._replace(inner=inner, context=context, envelope=envelope), report(
            context.x,
            context.value,
            gap=gap,
            radius=radius,
            error=xp.where(cramped, np.inf, gap),
            scale=xp.abs(context.value),
            zero=zero,
            not_convex=~convex,
            unbounded=cramped & has_escaped(problem, context.x, context.value),
            non_finite=state.non_finite,
            ended=state.ended,
            stuck=gap <= 2 * bound.rounding(radius),
            at_rounding=True,
            queries=queries,
            rounds=rounds,
            phase=_stride(problem) > 1 and state.iterations >= 2 * _GAPS_PER_DOUBLING,
        )

    def dual(self, problem: Problem, state: _State) -> Dual:
        weights, region = state.envelope.dual, problem.region(state.context.radius)
        multipliers = problem.box and Multipliers(state.envelope.multipliers(region), ())
        return Dual(weights / positive_or(weights.sum()) if weights.size else None, None, multipliers)


@functools.partial(query, fetch=small_to_host)
def _first_state(given: tuple[CertifiedMethod, Problem], x: Array) -> _State:
    (method, problem), (value, steepness) = given, given[1].objective.first(x)
    radius = problem.radius
    if radius is None:
        radius = jnp.maximum(jnp.maximum(norm(x), 1), jnp.where(steepness > 0, 2 * jnp.abs(value) / steepness, 0))
        radius += 4 * norm(x - problem.x0)
    lipschitz = positive_or(steepness, positive_or(jnp.abs(value)) * epsilon(x) / radius)
    context = Context(x, value, radius, lipschitz * radius, problem.tolerance(jnp.abs(value)), lipschitz)
    inner = method.begin(problem, context, problem.key)
    shapes = jax.eval_shape(lambda: method.iterate(problem, inner, context)[1].cuts)
    like = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    slots = min(_slots(x.size), _SLOT_BUDGET // max(x.size, like.duals.shape[1]))
    envelope = Envelope.empty(max(slots, 2 * len(like.heights), 4), like)
    return _State(inner, context, envelope, jnp.int32(0), jnp.array(False), jnp.array(False))


def _iteration(method: CertifiedMethod, problem: Problem, state: _State) -> tuple[_State, Probe]:
    old = state.context
    inner, probe = method.iterate(problem, state.inner, old)
    finite = jnp.isfinite(probe.value) & jnp.all(jnp.isfinite(probe.cuts.heights))
    x, value = select(jnp.isfinite(probe.value) & (probe.value < old.value), probe[:2], old[:2])
    blank = jax.tree.map(jnp.zeros_like, probe.cuts)
    cuts = select(finite, probe.cuts, blank._replace(heights=blank.heights - jnp.finfo(x.dtype).max / 1e6))
    context = old._replace(x=x, value=value, lipschitz=jnp.maximum(old.lipschitz, jnp.max(norm(cuts.slopes))))
    envelope = state.envelope.add(cuts, jnp.where(finite, probe.mass, 0))
    return _State(inner, context, envelope, state.iterations + 1, ~finite, jnp.asarray(probe.ended)), probe


# The highest level can double the wait for these many small kernels, and they run no faster.
@functools.partial(query, level=2, fetch=small_to_host)
def _block(
    given: tuple[CertifiedMethod, Problem, _State], budget: Array, *, is_single: bool
) -> tuple[_State, Array, Array]:
    """The iterations up to the next gap, and their queries and rounds."""
    method, problem, first = given
    stride = _stride(problem)
    length = jnp.clip(first.iterations // _GAPS_PER_DOUBLING, stride, _LONGEST_BLOCK)
    until = first.iterations + length // stride * stride

    def keep_going(now: tuple[_State, Array, Array]) -> Array:
        is_open = ~now[0].non_finite & ~now[0].ended
        return (now[0].iterations < until) & is_open & (now[2] + method.least_rounds <= budget)

    def advance(now: tuple[_State, Array, Array]) -> tuple[_State, Array, Array]:
        state, probe = _iteration(method, problem, now[0])
        return state, add(now[1], probe.queries), now[2] + probe.rounds

    start = first._replace(envelope=first.envelope.with_duals()), tally(0), jnp.int32(0)
    return cast_like(advance(start), start) if is_single else strided_loop(keep_going, advance, start, stride)


@functools.partial(query, fetch=small_to_host)
def _begun_again(
    given: tuple[CertifiedMethod, Problem, Any], context: Context, iterations: Array, is_due: Array
) -> Any:
    method, problem, inner = given
    again = method.begin(problem, context, jax.random.fold_in(problem.key, iterations))
    return jax.tree.map(lambda new, old: jax.lax.select(is_due, new, old), cast_like(again, inner), inner)
