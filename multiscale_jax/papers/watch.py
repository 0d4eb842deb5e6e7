"""Deciding when a method that knows no curvature should have its distance to the minimizer checked."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core.control import select
from ..core.counting import tally
from ..core.problem import Problem, Report, report
from ..evidence.claims import has_escaped
from ..evidence.distance import aim, check_at_best
from ..kernels.numerics import epsilon, namespace, norm, positive_or, unit
from ..reading.smooth import Point

_UPDATE, _CHECK = range(2)


class Watch(NamedTuple):
    """For a method with two phases: its own update, and `check`."""

    best: Point
    mu: Array  # the least curvature seen, which decides when a check is worth its cost
    steps: Array
    improved_at: Array
    patience: Array  # the fewest steps without improvement that count as a stall

    @staticmethod
    def at(point: Point, patience: int) -> "Watch":
        return Watch(point, jnp.full_like(point.value, jnp.inf), jnp.int32(0), jnp.int32(0), jnp.int32(patience))

    @property
    def has_stalled(self) -> Array:
        return self.steps - self.improved_at > namespace(self.steps).maximum(self.patience, self.steps // 4)

    def after(
        self, problem: Problem, old: Point, point: Point, queries: Any, rounds: Any, **shown: Any
    ) -> tuple["Watch", Report]:
        """Take note of a step from `old` to `point`."""
        moved, rounding = point.x - old.x, 100 * epsilon(point.x) * jnp.abs(self.best.value)
        lower = point.value < self.best.value - rounding
        flatter = (norm(point.gradient) < norm(self.best.gradient)) & (point.value <= self.best.value + rounding)
        secant = (point.gradient - old.gradient) @ unit(moved) / positive_or(norm(moved))
        mu = jnp.minimum(self.mu, positive_or(secant, jnp.inf))
        looks_done = norm(point.gradient) / mu <= 0.5 * aim(problem, point.x)
        improved = point.finite & (lower | flatter)
        best = select(improved | (looks_done & point.finite & jnp.isfinite(mu)), point, self.best)
        steps = self.steps + 1
        watch = Watch(best, mu, steps, jnp.where(improved, steps, self.improved_at), self.patience)
        return watch, report(
            best.x,
            best.value,
            queries=tally(queries),
            rounds=rounds,
            phase=jnp.where(looks_done | watch.has_stalled, _CHECK, _UPDATE),
            unbounded=has_escaped(problem, best.x, best.value),
            **shown,
        )

    def check(self, problem: Problem, budget: Array) -> tuple["Watch", Report]:
        best, verdict = check_at_best(problem, self.best, self.has_stalled, budget)
        stuck = self.has_stalled | (norm(best.gradient) == 0)
        watch = self._replace(mu=namespace(self.mu).minimum(self.mu / 4, verdict.mu))
        return watch, verdict.report(best, stuck=stuck, phase=_UPDATE)
