"""`GD`, `AGD`, `BSLS` and `AcBSLS`: each is a scheme, run to a tolerance or for a fixed schedule."""

from typing import Any, ClassVar

from ...core.inputs import check_choice
from ...core.problem import Method, Problem, Report, Step, method, settle
from .bands import Bands, check_schedule
from .fixed_schedule import FixedSchedule
from .schemes import Branching, CleanOnce, Scheme, ShortSteps
from .supervisor import Supervisor

_MOST_ESTIMATED_BANDS = 4


@method
class _OneBand(Method):
    bands: Bands | None = None
    steps: tuple[int, ...] | int | None = None

    solves = ("minimize",)
    default_rounds = 2_000_000
    _proved: ClassVar[Scheme]

    def __post_init__(self) -> None:
        bands = check_schedule(self.bands, None)["bands"]
        settle(self, **check_schedule(bands and ((bands[0][0], bands[-1][1]),), self.steps))

    def _supervisor(self) -> Supervisor:
        return Supervisor(self._proved, None, self.bands, 1)

    def _fixed(self) -> FixedSchedule | None:
        steps = self.steps
        return FixedSchedule(self._proved, self.bands, steps) if self.bands and isinstance(steps, tuple) else None

    def init(self, problem: Problem) -> tuple[Any, Report]:
        return (self._fixed() or self._supervisor()).init(problem)

    def phases(self, problem: Problem) -> tuple[Step, ...]:
        fixed = self._fixed()
        return (fixed.step,) if fixed else self._supervisor().phases()


@method
class _ManyBands(_OneBand):
    constants: str = "tuned"

    _shortcut: ClassVar[Scheme]

    def __post_init__(self) -> None:
        check_choice("constants", self.constants, "tuned", "paper")
        settle(self, **check_schedule(self.bands, self.steps))

    def _supervisor(self) -> Supervisor:
        shortcut = self._shortcut if self.constants == "tuned" else None
        return Supervisor(self._proved, shortcut, self.bands, _MOST_ESTIMATED_BANDS)


@method
class GD(_OneBand):
    """Gradient descent, x ← x − ∇f(x)/L.

    Args:
        bands: Pairs (μ, L), of which only the outermost edges are used. Estimated if `None`.
        steps: Take exactly this many steps.

    Examples:
        >>> float(msj.minimize(jnp.square, 8.0, method=msj.GD([(1, 4)], steps=3)).x)
        1.0
    """

    _proved = Scheme()


@method
class AGD(_OneBand):
    """Nesterov's accelerated gradient descent for a strongly convex objective. Arguments are as for `GD`.

    Examples:
        >>> bool(msj.minimize(lambda x: jnp.cosh(x - 1), 0.0, method=msj.AGD()).success)
        True
    """

    _proved = Branching()


@method
class BSLS(_ManyBands):
    """Big-Step-Little-Step (Kelner et al., Algorithm 1): after each step of 1/Lᵢ, the faster levels run.

    Args:
        bands: Intervals (μᵢ, Lᵢ) that hold the curvature. If `None` they are estimated, and estimated
            again when progress falls behind them.
        steps: Run exactly the paper's recursion with these lengths (T₁, ..., Tₘ), and return its last
            iterate.
        constants: `"paper"`, or `"tuned"` for shorter levels that fall back to the paper's on failure.

    Examples:
        >>> fn = lambda x: jnp.sum(jnp.array([1e-4, 1.0]) * (x - 1) ** 2) / 2
        >>> msj.minimize(fn, jnp.zeros(2), method=msj.BSLS([(1e-4, 2e-4), (1, 2)])).x.round(2).tolist()
        [1.0, 1.0]
    """

    _proved = Scheme()
    _shortcut = ShortSteps()


@method
class AcBSLS(_ManyBands):
    """Accelerated Big-Step-Little-Step (Kelner et al., Algorithm 2). Arguments are as for `BSLS`.

    With `constants="tuned"` it uses Chebyshev's momentum and does not branch. That has no proof
    beyond quadratics, so it falls back to the paper's recursion if progress is late.

    Examples:
        >>> fn = lambda x: jnp.sum(jnp.array([1e-4, 1.0]) * (x - 1) ** 2) / 2
        >>> msj.minimize(fn, jnp.zeros(2), method=msj.AcBSLS()).x.round(2).tolist()
        [1.0, 1.0]
    """

    _proved = Branching()
    _shortcut = CleanOnce()
