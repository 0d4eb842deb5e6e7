"""`BallAcceleration`."""

from typing import Any

from jax import Array

from ...core.inputs import check_choice
from ...core.problem import MOST_ROUNDS, Problem, fixed_number, method, settle
from ..certified import CertifiedMethod, Context, Probe
from .ball_paper import PaperBall
from .ball_tuned import ROUNDS, TunedBall


@method
class BallAcceleration(CertifiedMethod):
    """Carmon, Jambulapati, Jin and Sidford, Thinking Inside the Ball, Algorithm 1.

    One pass gives the softmax weights at a centre. They hardly change inside a small ball, so a stochastic
    method can minimize there by sampling a few losses. An accelerated outer loop moves the ball.

    Args:
        oracle: `"katyusha"`, whose proof needs smooth losses, or `"sgd"` (Algorithm 2).
        lipschitz: L_f, for `constants="paper"`; by default the steepest loss at `x0`.
        constants: `"paper"` needs `radius` and `atol`, and refuses a run of over 1e8 steps. `"tuned"`
            drops the bisection, uses minibatches, grows the ball, lowers the softmax's bias as it goes,
            and stops on the certified gap.

    Examples:
        >>> options = dict(method=msj.BallAcceleration(), radius=5.0, atol=0.01)
        >>> bool(msj.minimize_max(lambda x, y: jnp.abs(x - y), 0.0, jnp.array([1.0, 3.0]), **options).success)
        True
    """

    oracle: str = "katyusha"
    lipschitz: float | None = None
    constants: str = "tuned"

    solves = ("minimize_max",)

    def __post_init__(self) -> None:
        check_choice("oracle", self.oracle, "sgd", "katyusha")
        check_choice("constants", self.constants, "tuned", "paper")
        settle(self, lipschitz=fixed_number("lipschitz", self.lipschitz))
        paper = self.constants == "paper"
        settle(self, default_rounds=MOST_ROUNDS if paper else 5000 * ROUNDS, least_rounds=ROUNDS)

    @property
    def _variant(self) -> Any:
        return PaperBall(self.oracle, self.lipschitz) if self.constants == "paper" else TunedBall(self.oracle)

    def check(self, problem: Problem) -> None:
        if self.constants == "paper":
            self._variant.check(problem)

    def begin(self, problem: Problem, context: Context, key: Array) -> Any:
        return self._variant.begin(problem, context, key)

    def iterate(self, problem: Problem, inner: Any, context: Context) -> tuple[Any, Probe]:
        return self._variant.iterate(problem, inner, context)
