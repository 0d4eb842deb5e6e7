"""`BallAcceleration` for practice: one pass and one oracle call an iteration, with nothing to set."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.control import first_of, select
from ...core.counting import add
from ...core.problem import Problem
from ...cutting.losses import Softmax
from ...kernels.blocks import take_rows
from ...kernels.numerics import norm, positive_or, unit
from ..acceleration.monteiro_svaiter import Iterates, damped_step
from ..certified import Context, Probe, should_cool
from .ball_oracles import BallProblem, draw_rows, epoch_sgd, katyusha
from .softmax_agd import COOLING, first_temperature, softmax_probe

_FIRST_EPOCH, _STEPS = 16, 48
_POWER_STEPS = 4
ROUNDS = _STEPS + _POWER_STEPS + 2
# A temperature that took this many iterations is lowered by half as much as one that took none.
_LONG_STAGE = 10
_LEAST_HASTE = 0.1


class _State(NamedTuple):
    iterates: Iterates
    regularization: Array
    temperature: Array
    prior: Array  # of the softmax
    age: Array  # the iterations since those two changed
    reach: Array  # the ball's radius, in units of the paper's T/L
    last_center: Array
    last_gradient: Array
    key: Array


def _local_smoothness(ball: BallProblem, indices: Array, gradient: Array) -> Array:
    """The largest curvature of Γ on one minibatch, by power iteration on differences of gradients."""
    length = ball.ball_radius / 4

    def iterate(_: Array, direction: Array) -> Array:
        ends = ball.center + length * jnp.stack([unit(direction), -unit(direction)])
        ahead, behind = jax.vmap(ball.gradient, (0, None))(ends, indices)
        return (ahead - behind) / (2 * length)

    return norm(lax.fori_loop(0, _POWER_STEPS, iterate, gradient)) + ball.regularization


def _cooled(inner: _State, found: Softmax, context: Context) -> tuple[Array, Array, Array]:
    """The next temperature, prior and age.

    Each cooling makes the ball smaller and Γ sharper. So where stages grow long, the weights become the prior
    instead, which also removes the softmax's bias, as in the exponential method of multipliers.
    """
    haste, even = 1 / (1 + inner.age / _LONG_STAGE), 1 / len(found.weights)
    prior = found.weights + jnp.maximum(haste, _LEAST_HASTE) * (even - found.weights)
    cooler = (1 - haste * (1 - COOLING)) * inner.temperature, prior, 0 * inner.age
    is_due = should_cool((found.value - found.height) / 2, context)
    return select(is_due, cooler, (inner.temperature, inner.prior, inner.age + 1))


class TunedBall(NamedTuple):
    oracle: str

    def begin(self, problem: Problem, context: Context, key: Array) -> _State:
        x, regularization = context.x, 0.1 * context.lipschitz / context.radius
        return _State(
            Iterates.at(x),
            regularization,
            first_temperature(problem, context),
            jnp.full(problem.objective.count, 1 / problem.objective.count, x.dtype),
            jnp.zeros_like(context.value),
            jnp.full_like(context.value, 2),
            x,
            0 * x,
            key,
        )

    def iterate(self, problem: Problem, inner: _State, context: Context) -> tuple[_State, Probe]:
        losses, lam = problem.objective, inner.regularization
        key, first, second = jax.random.split(inner.key, 3)
        center = inner.iterates.query_point(lam)
        found = losses.softmax(center, inner.temperature, inner.prior)
        r = jnp.minimum(inner.reach * inner.temperature / context.lipschitz, context.radius)
        ball = BallProblem(
            losses.loss,
            losses.data,
            center,
            found.losses,
            found.weights,
            inner.temperature,
            lam,
            r,
            problem.region(context.radius),
        )
        # The inner steps together cost about a quarter of a pass.
        batch = min(max(losses.count // 256, 32), 2**14)
        pilot = draw_rows(jnp.cumsum(found.weights), first, (batch,))
        smoothness = _local_smoothness(ball, pilot, found.gradient)
        if self.oracle == "sgd":
            # Plain samples would need to number 1/ε². Against the centre's gradient their noise shrinks with the step.
            anchored = ball._replace(center_gradient=found.gradient)
            steps = {"budget": _STEPS, "first_epoch": _FIRST_EPOCH}
            x, _ = epoch_sgd(anchored, second, step_size=0.7 / smoothness, domain=2 * r, batch=batch // 2, **steps)
        else:
            x = katyusha(
                ball, second, found.gradient, smoothness=smoothness / 2, epochs=1, length=_STEPS, batch=batch // 2
            )
        x, drawn = ball.region.clip(x), _STEPS * (batch // 2 * 2)

        # The ball grows for as long as the weights at its edge still resemble those at its centre.
        rise = jax.vmap(losses.loss, (None, 0))(x, take_rows(losses.data, pilot)) - found.losses[pilot]
        stability = 1 / (batch * jnp.sum(jax.nn.softmax(rise / inner.temperature) ** 2))
        at_edge = norm(x - center) > 0.7 * r
        # Rows too light to be drawn can take over. The next pass shows that as a gradient that points back.
        moved = center - inner.last_center
        overshot = found.gradient @ moved > jnp.abs(inner.last_gradient @ moved)
        growth = first_of((overshot | (stability < 0.1), 0.6), (at_edge & (stability > 0.5), 1.8), otherwise=1.0)
        pull = -ball.gradient(x, pilot) @ unit(x - center) / positive_or(norm(x - center))
        needed = lam + jnp.where(at_edge, jnp.maximum(pull, 0), 0)
        iterates, guess = damped_step(inner.iterates, lam, x, needed, ball.region)
        # The pass's gradient is mostly of the sharp directions, which say little of where the momentum leads.
        iterates = select((center - x) @ (x - inner.iterates.x) > 0, Iterates.at(x), iterates)
        guess = jnp.maximum(guess, 16 * context.gap / context.radius / context.radius)
        reach = jnp.maximum(growth * inner.reach, 0.5)
        state = _State(iterates, guess, *_cooled(inner, found, context), reach, center, found.gradient, key)
        probe = softmax_probe(problem, found, context.lipschitz / context.radius * inner.iterates.step_weight(lam))
        queries = add(probe.queries, losses.queries(1, drawn + (2 * _POWER_STEPS + 1) * batch))
        return state, probe._replace(queries=queries, rounds=ROUNDS)
