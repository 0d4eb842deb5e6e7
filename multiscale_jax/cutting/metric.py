"""The proximal metric: the second moment of the planes' slopes, plus any curvature that is known.

It follows a linear change of variables, so scaling, shifting or mixing the columns of the data does not change
the steps. Past `DENSE_LIMIT` unknowns only its diagonal is kept.
"""

from typing import NamedTuple

from jax import Array

from ..core.control import select
from ..core.linear import identity_like, inverse_cholesky, whitener
from ..kernels.numerics import epsilon, finite_or, namespace, norm, positive_or

DENSE_LIMIT = 1000
# A few slopes show the sizes of the columns only roughly, so this factor between them is put down to chance.
_CHANCE = 10


class Metric(NamedTuple):
    """Coordinates in which the metric is the identity and a typical slope has entries of size one."""

    factor: Array
    slope_unit: Array
    value_unit: Array

    @property
    def is_dense(self) -> bool:
        return self.factor.ndim == 2

    def slopes(self, slopes: Array) -> Array:
        slopes = slopes / self.slope_unit
        return slopes @ self.factor.T if self.is_dense else slopes * self.factor

    def steps(self, steps: Array) -> Array:
        """Back from these coordinates."""
        return (steps @ self.factor if self.is_dense else steps * self.factor) * (self.value_unit / self.slope_unit)


def build_metric(slopes: Array, nearness: Array, reach: Array, hessian: Array | None, isotropic: bool) -> Metric:
    """The metric GᵀG/(K·reach) + hessian, where G holds the slopes times their `nearness`.

    `reach` is about the change of value that one step may aim for.
    """
    xp, size = namespace(slopes), slopes.shape[1]
    count = positive_or(nearness @ nearness)
    slopes = slopes * (nearness / xp.sqrt(count))[:, None]
    steepest = abs(slopes).max()
    if hessian is not None:
        steepest = xp.maximum(steepest, xp.sqrt(reach) * xp.sqrt(abs(hessian).max()))
    steepest = positive_or(steepest)
    slopes, curvature = slopes / steepest, None if hessian is None else (hessian / steepest) * (reach / steepest)
    if size <= DENSE_LIMIT:
        return Metric(whitener(slopes, curvature), steepest, reach)
    # With fewer planes than unknowns the dense metric would give each plane a squared length of K.
    diagonal = (slopes**2).sum(axis=0) * xp.maximum(1, size / count)
    diagonal = xp.full(size, diagonal.mean()) if isotropic else diagonal
    total = diagonal if curvature is None else diagonal + curvature
    return Metric(1 / xp.sqrt(positive_or(total, positive_or(diagonal.max()))), steepest, reach)


def _geometric_mean(values: Array, weights: Array) -> Array:
    xp, weights = namespace(values), weights * (values > 0)
    return xp.exp(weights @ finite_or(xp.log(values)) / positive_or(weights.sum()))


def adapt_metric(
    old: Metric, slopes: Array, nearness: Array, samples: int, multipliers: Array, reach: Array, first: Array
) -> Metric:
    """Move a dense metric part of the way to the covariance of the slopes at samples that it has shaped.

    That covariance is the curvature of the objective as the samples smooth it. More samples for each unknown show
    more of it, but going over half the way would flip the metric back and forth where the objective is smooth.
    A bound is a kink as sharp as its multiplier. The `first` call starts from the sizes of the columns.
    """
    xp, size = namespace(slopes), slopes.shape[1]
    shares = nearness**2 / positive_or(nearness @ nearness)
    slopes = slopes * nearness[:, None]
    steepest = positive_or(abs(slopes).max())
    slopes = slopes / steepest
    columns = norm(slopes, axis=0)
    sizes = positive_or(columns / _geometric_mean(columns, xp.ones_like(columns)))
    factor = select(first, xp.diag(xp.clip(sizes, 1 / _CHANCE, _CHANCE) / sizes), old.factor)
    turned = slopes @ factor.T
    turned = turned - xp.outer(nearness, nearness @ turned / positive_or(nearness @ nearness))
    lengths = norm(turned)
    directions = turned * (xp.sqrt(size * shares) / positive_or(lengths))[:, None]
    # A direction with no slope is stretched only until the slopes' rounding, magnified, has a third of the digits.
    faint = epsilon(reach) ** (2 / 3) * positive_or(columns, columns.max())
    axes = factor * (xp.hypot(faint, size**0.5 * multipliers / steepest) / _geometric_mean(lengths, shares))
    seen, rate = directions.T @ directions + axes @ axes.T, samples / (samples + size) / 2
    update = inverse_cholesky((1 - rate) * identity_like(seen) + rate * seen)
    factor = select(xp.isfinite(update).all(), update @ factor, factor)
    factor = factor / abs(factor).max()
    return Metric(factor, steepest * _geometric_mean(norm(slopes @ factor.T), shares) / size**0.5, reach)
