"""The proximal metric: the second moment of the planes' slopes, plus any curvature that is known.

It follows a linear change of variables, so scaling or mixing the columns of the data does not change
the steps. Past `DENSE_LIMIT` unknowns only its diagonal is kept.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..core.control import loop, select
from ..core.linear import whitener
from ..kernels.numerics import epsilon, norm, positive_or
from .planes import Planes

DENSE_LIMIT = 1000
_LEARNING_RATE = 0.15


class Metric(NamedTuple):
    """Coordinates in which the metric is the identity and a typical slope has entries of size one."""

    factor: Array
    slope_unit: Array
    value_unit: Array
    moment: Any = None  # what `factor` whitens, if the metric is adapted from round to round

    @property
    def is_dense(self) -> bool:
        return self.factor.ndim == 2

    def slopes(self, slopes: Array) -> Array:
        slopes = slopes / self.slope_unit
        return slopes @ self.factor.T if self.is_dense else slopes * self.factor

    def steps(self, steps: Array) -> Array:
        """Back from these coordinates."""
        return (steps @ self.factor if self.is_dense else steps * self.factor) * (self.value_unit / self.slope_unit)


def _factor(moment: Array, curvature: Array | int, restraint: Array) -> Array:
    """The whitening matrix; NaN only if the curvature is negative beyond rounding.

    A long reach magnifies the rounding in the curvature, so a second attempt restrains it.
    """
    ridge = (4 * len(moment) + 10) * epsilon(moment)

    def attempt(now: tuple[Array, Array]) -> tuple[Array, Array]:
        weight, added = select(now[1] == 0, (1, ridge), (restraint, 30 * ridge + epsilon(moment) ** 0.5))
        return whitener(moment + weight * curvature, added), now[1] + 1

    failed = lambda now: ~jnp.all(jnp.isfinite(now[0])) & (now[1] < 2)
    return loop(failed, attempt, (moment * jnp.nan, jnp.int32(0)))[0]


def build_metric(
    planes: Planes, current: Array, reach: Array, usual_reach: Array, hessian: Array | None, isotropic: bool
) -> Metric:
    """The metric GᵀG/(K·reach) + hessian. `reach` is about the change of value that one step may aim for.

    Old planes may be far steeper than those marked `current`, and are scaled down to them.
    """
    norms = norm(planes.slopes)
    steepest = positive_or(jnp.max(jnp.where(current, norms, 0)), positive_or(jnp.max(norms)))
    if hessian is not None:
        steepest = jnp.maximum(steepest, 1e-12 * jnp.sqrt(reach) * jnp.sqrt(jnp.max(jnp.abs(hessian))))
    count = jnp.maximum(jnp.sum(planes.valid), 1).astype(reach.dtype)
    slopes = planes.slopes * (planes.valid / (jnp.maximum(norms, steepest) * jnp.sqrt(count)))[:, None]
    curvature = 0 if hessian is None else (hessian / steepest) * (reach / steepest)
    size = slopes.shape[1]
    if size <= DENSE_LIMIT:
        return Metric(_factor(slopes.T @ slopes, curvature, jnp.minimum(usual_reach / reach, 1)), steepest, reach)
    # With fewer planes than unknowns the dense metric would give each plane a squared length of K.
    diagonal = jnp.sum(slopes**2, axis=0) * jnp.maximum(1, size / count)
    diagonal = jnp.full(size, jnp.mean(diagonal)) if isotropic else diagonal
    return Metric(lax.rsqrt(positive_or(diagonal + curvature, positive_or(jnp.max(diagonal)))), steepest, reach)


def _mean_where(values: Array, chosen: Array) -> Array:
    return jnp.sum(jnp.where(chosen, values, 0)) / jnp.maximum(jnp.sum(chosen), 1)


def adapt_metric(old: Metric, planes: Planes, current: Array, reach: Array, first: Array) -> Metric:
    """Move a dense metric part of the way to the slopes' covariance, as Shor's space dilation does.

    When the metric also shapes the samples, taking the whole way would flip it back and forth in
    directions where the objective is smooth. The `first` call starts from the sizes of the columns.
    """
    size = planes.slopes.shape[1]
    columns = jnp.log(norm(planes.slopes, axis=0))
    seen = jnp.isfinite(columns)
    columns = jnp.where(seen, columns - _mean_where(columns, seen), 0)
    # A few slopes show the columns' sizes only roughly, so a factor of 10 is put down to chance.
    columns = jnp.exp(jnp.sign(columns) * jnp.maximum(jnp.abs(columns) - 2.3, 0))
    factor, moment = select(first, (jnp.diag(1 / columns), jnp.diag(columns**2)), (old.factor, old.moment))
    count = jnp.maximum(jnp.sum(planes.valid), 1).astype(reach.dtype)
    slopes = planes.slopes - (planes.valid / count) @ planes.slopes
    lengths = norm(slopes @ factor.T)
    directions = slopes * (planes.valid / positive_or(lengths, jnp.inf))[:, None]
    moment = (1 - _LEARNING_RATE) * moment + _LEARNING_RATE * size / count * directions.T @ directions
    moment = moment / jnp.max(moment)
    factor = whitener(moment, max((4 * size + 10) * epsilon(reach), 1e-11))
    lengths = norm(planes.slopes @ factor.T)
    typical = jnp.exp(_mean_where(jnp.log(lengths), current & planes.valid & (lengths > 0)))
    return Metric(factor, typical / size**0.5, reach, moment)
