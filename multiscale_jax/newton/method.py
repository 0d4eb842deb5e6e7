"""The default method of `minimize`: Newton steps, with or without a matrix."""

import functools

import numpy as np

from ..core.counting import tally
from ..core.inputs import check_count
from ..core.problem import Method, Problem, Report, Step, method, report
from ..kernels.numerics import namespace
from ..reading.smooth import evaluate
from .dense import Last, check_step, dense_step
from .matrix_free import Conjugate, matrix_free_step
from .progress import WITHOUT_MATRIX, Progress, State
from .sampled import WarmUp, warm_up
from .wide import Wide, wide_step

ALWAYS_DENSE = 128


@method
class NewtonCG(Method):
    """Newton steps with a line search on slopes: the default of `minimize`. It needs no bands.

    Up to 128 unknowns each step factors the Hessian, taken as one batch of products. Above that it
    runs conjugate gradients, and turns to the factorization only when they have cost as much. After
    1,000 steps they first try a diagonal preconditioner. Where the Hessian misleads, as it does far out on a Huber
    loss, curvature is measured across the step instead. Outside `jit`, the first Hessians of a sum over many rows are
    those of a sample.

    Args:
        dense_limit: The most unknowns for which a d × d matrix may be formed. Above it memory is O(d).
            0 never forms the matrix.

    Examples:
        >>> solution = msj.minimize(lambda x: jnp.sum(x - jnp.log(x)), jnp.full(2, 9.0), method=msj.NewtonCG())
        >>> solution.x.round(2).tolist()
        [1.0, 1.0]
    """

    dense_limit: int = 4096

    solves = ("minimize",)
    default_rounds = 200_000

    def __post_init__(self) -> None:
        check_count("dense_limit", self.dense_limit, 30_000, least=0)

    def for_host(self, problem: Problem) -> Problem:
        return problem

    def state_size(self, problem: Problem) -> int:
        size = problem.x0.size
        return size**2 if size <= self.dense_limit else size

    def init(self, problem: Problem) -> tuple[State, Report]:
        point, size = evaluate(problem.objective, problem.x0), problem.x0.size
        may_factor, starts_dense = size <= self.dense_limit, size <= min(self.dense_limit, ALWAYS_DENSE)
        warm = warm_up(problem, point) if starts_dense and namespace(point.x) is np else WarmUp(point, None, 0, 0)
        point, diagonal = warm.point, 0 * point.x + np.inf if warm.diagonal is None else warm.diagonal
        dense = (diagonal, Wide.off(point.x), Last.none(point.x)) if may_factor else (None,) * 3
        krylov = None if starts_dense else Conjugate.start(point.x, may_factor)
        state = State(point, Progress.at(point), dense[0], dense[1], krylov, dense[2])
        phase = WITHOUT_MATRIX if may_factor and not starts_dense else 0
        queries, rounds = tally(1 + warm.queries), 1 + warm.rounds
        return state, report(
            point.x, point.value, non_finite=~point.finite, phase=phase, queries=queries, rounds=rounds
        )

    def phases(self, problem: Problem) -> tuple[Step, ...]:
        if problem.x0.size > self.dense_limit:
            return (functools.partial(matrix_free_step, may_factor=False),)
        if problem.x0.size <= ALWAYS_DENSE:
            return dense_step, wide_step, check_step
        return dense_step, wide_step, check_step, functools.partial(matrix_free_step, may_factor=True)
