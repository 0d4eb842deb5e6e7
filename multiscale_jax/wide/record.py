"""The best point and the best bound that the primal-dual steps have met."""

from typing import Any, NamedTuple

import numpy as np

from ..core.problem import Problem, default_rtol
from ..cutting.affine import AffineLosses
from ..evidence.planes import Bound
from ..kernels.numerics import epsilon, norm, positive_or
from .steps import Sizes


def _tilt(problem: Problem, slope: Any, slope_magnitude: Any, value: Any, sizes: Sizes) -> Any:
    """The slope against that of a typical piece, in units of the most that counts as level; at least one."""
    if problem.radius is not None:
        return 1.0
    typical = np.hypot(slope_magnitude, np.sqrt(sizes.curvature.typical) * np.sqrt(abs(value)))
    return max(
        norm(slope / positive_or(typical, epsilon(slope) * positive_or(typical.max()))) * 10 / default_rtol(slope), 1.0
    )


class Record(NamedTuple):
    x: Any
    value: Any
    noise: Any
    bound: Bound
    weights: Any
    tilt: Any
    length: Any  # a first guess of how far x must move

    @staticmethod
    def at(x: Any, value: Any, weights: Any, length: Any) -> "Record":
        return Record(x, value, 0 * length, Bound.none(x), weights, np.inf, length)

    def evidence(self, problem: Problem) -> tuple[Any, Any, Any, Any]:
        """The gap and its ball, the gap again if it proves success, and its rounding."""
        radius = 2 * norm(self.x - problem.x0) + self.length if problem.radius is None else problem.radius
        gap, rounding = self.bound.gap(self.value, problem.x0, radius) + self.noise, self.bound.rounding(radius)
        to_floor = self.value - problem.objective.allowed.floor + self.noise
        error = min(gap if self.tilt <= 1 else np.inf, to_floor)
        is_global = to_floor <= gap and problem.radius is None
        return min(gap, to_floor), np.inf if is_global else radius, error, self.noise + rounding

    def after(self, problem: Problem, x: Any, weights: Any, sizes: Sizes) -> tuple["Record", int]:
        """The record with a feasible pair taken in, and the passes that it took."""
        objective, eps, kept = problem.objective, epsilon(x), self
        pieces, pull = objective.losses.pieces(x), objective.losses.pull(x, weights)
        value, errors = objective.value(x, pieces), objective.losses.errors(x)
        if not np.isfinite(value):
            return self, 2
        if value <= self.value:
            kept = self._replace(
                x=x, value=value, noise=objective.allowed.rounding(pieces, errors) + 4 * eps * abs(value)
            )
        held = objective.held(pull)
        # NumPy's sum adds in pairs, so it rounds far less than a product does.
        height, terms = (weights * pieces).sum() - (held * x).sum(), abs(weights) @ abs(pieces) + abs(held) @ abs(x)
        # By Cauchy and Schwarz, from the columns' norms.
        most = norm(weights * np.sqrt(sizes.rows.shape)) * sizes.columns.typical
        is_affine = isinstance(objective.losses, AffineLosses)
        slope_magnitude = objective.losses.pull_sizes(x, weights) if is_affine else most
        bound = Bound(x, height, pull - held, abs(weights) @ errors / eps + 4 * terms, slope_magnitude)
        tilt = _tilt(problem, bound.slope, most, value, sizes)
        new = kept._replace(bound=bound, weights=weights, tilt=tilt)
        doubt = lambda record: record.evidence(problem)[0] * record.tilt
        return new if doubt(new) <= doubt(kept) else kept, 2
