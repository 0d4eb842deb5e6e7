"""`TaylorDescent` and `ProximalPoint`: Algorithm 3 on Appendix C's oracles, with a search for their constants."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core.compiling import light
from ...core.control import select
from ...core.inputs import check_count
from ...core.problem import Method, Problem, Report, Step, method, opening_report
from ...kernels.numerics import norm, positive_or
from ...reading.smooth import Point, evaluate
from ..watch import Watch
from .framework import Oracles, framework_step
from .monteiro_svaiter import Iterates
from .proximal_oracles import proximal_point, taylor_descent

# The α of Definition 4 that each step must meet. The framework's proof needs it below 1.
_ALPHA = 0.5
_PATIENCE = 100
_MOST_DENSE = 4096
# The condition number of a proximal problem, and steps in which AGD solves it if the smoothness is right.
_INNER_CONDITION, _INNER_STEPS = 64, 80


class _State(NamedTuple):
    iterates: Iterates
    point: Point
    constant: Array
    watch: Watch


class _Accelerated(Method):
    """The proof of Theorem 14 asks only that each step meet Definition 4, so the constant may change between steps."""

    solves = ("minimize",)
    default_rounds = 1_000_000
    order: ClassVar[int] = 1

    def oracles(self, problem: Problem, constant: Array) -> Oracles:
        raise NotImplementedError

    def init(self, problem: Problem) -> tuple[_State, Report]:
        point = evaluate(problem.objective, problem.x0)
        slope = positive_or(norm(point.gradient))
        length = positive_or(jnp.maximum(norm(point.x), jnp.abs(point.value) / slope))
        state = _State(Iterates.at(point.x), point, slope / length**self.order, Watch.at(point, _PATIENCE))
        return state, opening_report(point.x, point.value, point.finite)

    def phases(self, problem: Problem) -> tuple[Step, ...]:
        return self._update, self._check

    def _update(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        oracles = self.oracles(problem, state.constant)
        iterates, found, _ = framework_step(oracles, state.iterates, 0.0, problem.region(None))
        point, step = Point(found.point, found.extra, found.gradient), found.point - found.center
        pull = oracles.omega(norm(step)) * step
        is_valid = point.finite & (norm(point.gradient + pull) <= _ALPHA * norm(pull))
        # A restart on a rise in value turns the sublinear rate into a linear one near a minimizer.
        iterates = select(point.value > state.point.value, Iterates.at(point.x), iterates)
        # A constant is too small until it is seen to work, and is then lowered to find out if less would do.
        lowered = state.constant * (0.9 if self.order == 1 else 0.5)
        kept = select(is_valid, (iterates, point, lowered), (state.iterates, state.point, 4 * state.constant))
        watch, report = state.watch.after(problem, state.point, point, *found.cost)
        return _State(kept[0], kept[1], kept[2], watch), report

    @light
    def _check(self, problem: Problem, state: _State, budget: Array) -> tuple[_State, Report]:
        watch, report = state.watch.check(problem, budget)
        return state._replace(watch=watch), report


@method
class TaylorDescent(_Accelerated):
    """Accelerated Taylor descent: Lemma 21 of Bubeck et al., Highly Parallel. It finds its own Lipschitz constant.

    After k steps the error is at most about k^(−(3p+1)/2). One step may pass `max_rounds`.

    Args:
        order: p, the highest derivative that it uses: 1, 2 or 3. From 2 on it forms the Hessian, for up to 4,096
            unknowns.

    Examples:
        >>> round(float(msj.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=msj.TaylorDescent(3)).x), 2)
        1.0
    """

    order: int = 2  # type: ignore[misc]

    def __post_init__(self) -> None:
        check_count("order", 0 if self.order is None else self.order, 3)

    def check(self, problem: Problem) -> None:
        if self.order > 1 and problem.x0.size > _MOST_DENSE:
            raise ValueError(f"order={self.order} takes at most {_MOST_DENSE:,} unknowns, not {problem.x0.size:,}.")

    def oracles(self, problem: Problem, constant: Array) -> Oracles:
        return taylor_descent(problem.objective, self.order, constant, 0.0)


@method
class ProximalPoint(_Accelerated):
    """The accelerated proximal point: Lemma 22 of Bubeck et al., Highly Parallel. It finds its own smoothness L.

    Each step minimizes the objective plus κ‖y − x‖²/2 by AGD, with κ = L/64. After k steps the error is at most about
    κ/k². One step may pass `max_rounds`.

    Examples:
        >>> round(float(msj.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=msj.ProximalPoint()).x), 2)
        1.0
    """

    def oracles(self, problem: Problem, constant: Array) -> Oracles:
        return proximal_point(problem.objective, constant / _INNER_CONDITION, constant, 0.0, _ALPHA / 2, _INNER_STEPS)
