"""`HighlyParallel`."""

from typing import Any

from jax import Array

from ...core.inputs import check_choice, check_count
from ...core.problem import Problem, fixed_number, method, settle
from ...cutting.oracle import check_round
from ..certified import CertifiedMethod, Context, Probe
from .parallel_paper import PaperParallel
from .parallel_tuned import TunedParallel

_DEFAULT_BATCH = 256


@method
class HighlyParallel(CertifiedMethod):
    """Bubeck, Jiang, Lee, Li and Sidford, Complexity of Highly Parallel Non-Smooth Convex Optimization.

    One round of Gaussian samples models the smoothed gradient in a whole ball. A proximal step on that
    model needs no more queries, and an accelerated outer loop moves the ball.

    Args:
        lipschitz: L, for `constants="paper"`; by default the steepest slope seen so far.
        batch_size: Queries in a round; 256 by default. With `constants="paper"` it must be given, and
            the error says how many the proof needs.
        constants: `"paper"` needs `radius` and `atol`. `"tuned"` drops the line search, reuses samples,
            narrows the smoothing as it goes, and stops on the certified gap.
        candidates: For `constants="paper"`, the line search's trials that share a round, each with its
            own batch. 1 is the paper's bisection.

    Examples:
        >>> options = dict(method=msj.HighlyParallel(), radius=2.0, atol=0.01)
        >>> bool(msj.minimize_nonsmooth(lambda x: jnp.abs(x - 0.7), 0.0, **options).success)
        True
    """

    lipschitz: float | None = None
    batch_size: int | None = None
    constants: str = "tuned"
    candidates: int = 1

    solves = ("minimize_nonsmooth",)
    default_rounds = 20_000

    def __post_init__(self) -> None:
        check_choice("constants", self.constants, "tuned", "paper")
        check_count("batch_size", self.batch_size, 2**24, least=2)
        check_count("candidates", self.candidates, 256)
        settle(self, lipschitz=fixed_number("lipschitz", self.lipschitz))

    @property
    def _variant(self) -> Any:
        if self.constants == "paper":
            return PaperParallel(self.lipschitz, self.batch_size, self.candidates)
        return TunedParallel(self.batch_size or _DEFAULT_BATCH)

    def check(self, problem: Problem) -> None:
        if self.constants == "paper":
            self._variant.check(problem)
        check_round(self._variant.batch_size, problem.x0.size)

    def begin(self, problem: Problem, context: Context, key: Array) -> Any:
        return self._variant.begin(problem, context, key)

    def iterate(self, problem: Problem, inner: Any, context: Context) -> tuple[Any, Probe]:
        return self._variant.iterate(problem, inner, context)
