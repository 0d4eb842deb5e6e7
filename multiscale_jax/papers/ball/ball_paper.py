"""`BallAcceleration` with the constants of Carmon et al., Thinking Inside the Ball (Theorem 2)."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.counting import add, tally
from ...core.problem import Problem
from ...kernels.numerics import Scalar
from ...kernels.softmax import softmax_weights
from ..acceleration.ball_loop import BallParameters, BallState, ball_step
from ..certified import Context, Probe, paper_constants
from .ball_oracles import BallProblem, epoch_sgd, katyusha
from .softmax_agd import log_count, softmax_probe

MOST_STEPS = 10**8
# Lemma 1's bound on how far Γ's constants exceed the losses': C = (1 + c + c²)·e^(c + c²/2), for c = 1.
_DISTORTION = 3 * math.exp(1.5)


class _Ledger(NamedTuple):
    key: Array
    queries: Array
    rounds: Array


class PaperBall(NamedTuple):
    oracle: str
    lipschitz: float | None

    def _parameters(self, problem: Problem, lipschitz: Any, radius: Any, atol: Any) -> tuple[BallParameters, Any]:
        """Half of ε goes to the softmax, and half to Algorithm 1."""
        temperature = atol / (2 * log_count(problem))
        return BallParameters(
            problem.x0, lipschitz, radius, temperature / lipschitz, atol / 2, problem.box
        ), temperature

    def _effort(
        self, xp: Any, rows: int, given: BallParameters, temperature: Any, lam: Any, delta: Any
    ) -> tuple[Any, Any]:
        """The SGD steps of Corollary 1, or the Katyusha epochs of Corollary 2; and the smoothness of Γ."""
        # Lemma 1's C·(L_g + λ + L²/ε′), with L_g at its bound of L²/ε′.
        smoothness = _DISTORTION * (lam + 2 * given.lipschitz * (given.lipschitz / temperature))
        if self.oracle == "sgd":
            return xp.maximum(450, 2 * (given.lipschitz / (lam * delta)) ** 2), smoothness
        halvings = xp.log2(2 + given.lipschitz / (lam * delta) * (given.ball_radius / delta))
        return xp.ceil(halvings * (1 + xp.sqrt(smoothness / (lam * rows)))), smoothness

    def check(self, problem: Problem) -> None:
        known = paper_constants(problem, self.lipschitz)
        rows, (given, temperature) = problem.objective.count, self._parameters(problem, *known)
        _, lipschitz, radius, r, accuracy, _ = given
        # λ settles near ε/(rR) times the error left, and each bisection halves its way down to there.
        settled = accuracy / (r * radius)
        ladder = settled * 2.0 ** np.arange(max(1, math.ceil(math.log2(2 * lipschitz / r / settled))))
        efforts = [self._effort(np, rows, given, temperature, lam, r / 17)[0] for lam in ladder]
        efforts.append(self._effort(np, rows, given, temperature, settled, accuracy / (12 * settled * radius))[0])
        outer = max(1.0, (radius / r) ** (2 / 3))
        steps = outer * sum(efforts) * (1 if self.oracle == "sgd" else 2 * rows)
        if steps > MOST_STEPS:
            queries = outer * len(efforts) * rows + steps * (1 if self.oracle == "sgd" else 2.5)
            raise ValueError(
                f'constants="paper" would need about {queries:.1e} queries, in {steps:.1e} steps one after another; '
                f'the limit is {MOST_STEPS:.0e} steps. Raise atol, or use constants="tuned".'
            )

    def begin(self, problem: Problem, context: Context, key: Array) -> tuple[BallState, Array]:
        return BallState.at(context.x), key

    def iterate(self, problem: Problem, inner: tuple[BallState, Array], context: Context) -> tuple[Any, Probe]:
        losses = problem.objective
        given, temperature = self._parameters(
            problem, self.lipschitz or context.lipschitz, context.radius, problem.atol
        )

        def oracle(center: Array, lam: Array, delta: Scalar, ledger: _Ledger) -> tuple[Array, _Ledger]:
            key, draw = jax.random.split(ledger.key)
            values = losses.values(center)
            weights = softmax_weights(values, temperature)
            ball = BallProblem(
                losses.loss,
                losses.data,
                center,
                values,
                weights,
                temperature,
                lam,
                given.ball_radius,
                problem.region(context.radius),
            )
            effort, smoothness = self._effort(jnp, losses.count, given, temperature, lam, delta)
            effort = jnp.minimum(effort, MOST_STEPS)
            if self.oracle == "sgd":
                x, steps = epoch_sgd(
                    ball, draw, budget=effort, step_size=1 / (3 * lam), domain=_DISTORTION * given.lipschitz / lam
                )
                queries, rounds = add(losses.queries(1), losses.queries(steps, 1)), 1 + steps
            else:
                epochs, gradient = effort.astype(jnp.int32), losses.weighted_gradient(center, weights)
                x = katyusha(ball, draw, gradient, smoothness=smoothness, epochs=epochs, length=2 * losses.count)
                queries, rounds = losses.queries(5 * epochs), epochs * (1 + 2 * losses.count)
            return ball.region.clip(x), _Ledger(
                key, add(ledger.queries, queries), jnp.minimum(ledger.rounds + rounds, 10 * MOST_STEPS)
            )

        state, stop, ledger = ball_step(oracle, inner[0], given, _Ledger(inner[1], tally(0), jnp.int32(0)))
        probe = softmax_probe(
            problem, losses.softmax(state.iterates.x, temperature), state.iterates.total - inner[0].iterates.total
        )
        probe = probe._replace(queries=add(probe.queries, ledger.queries), rounds=ledger.rounds + 1, ended=stop)
        return (state, ledger.key), probe
