"""Constraints for an objective that is a black box: an exact penalty, whose tangents the bundle method can use.

Each plane lies below the objective on the feasible set whatever the price, so the gap never depends on it.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..core.compiling import query
from ..core.control import record
from ..cutting.oracle import Round
from ..evidence.planes import Planes
from ..kernels.blocks import map_rows
from ..kernels.numerics import epsilon, finite_or, namespace, norm, positive_or, unit
from ..reading.subgradients import largest
from .limits import Limits


def _violation(limits: Limits, x: Array) -> Array:
    parts = [jnp.zeros(1, x.dtype), *(function.fn(x).ravel() for function in limits.functions)]
    for rows, signs in ((limits.rows, (1,)), (limits.equalities, (1, -1))):
        if rows is not None:
            distances = (rows.matrix @ x - finite_or(rows.limits)) / positive_or(norm(jnp.asarray(rows.matrix)))
            parts += [jnp.where(rows.limits == jnp.inf, 0, sign * distances) for sign in signs]
    return largest(jnp.concatenate(parts))


@query
def violations(limits: Limits, points: Array) -> tuple[Array, Array]:
    limit = min([len(points), *(function.fn.batch_limit for function in limits.functions)])
    return map_rows(jax.value_and_grad(lambda x: _violation(limits, x)), points, limit)


@record
class Penalized:
    """The objective plus `price` times the largest violation. It is asked only inside the bounds."""

    plain: Round
    limits: Limits
    price: Any

    @property
    def is_opaque(self) -> bool:
        return self.plain.is_opaque or bool(self.limits.functions)

    def __call__(self, points: Array) -> Planes:
        inside = self.limits.clip(points)
        (values, slopes), (excess, pushes) = self.plain.query(inside), violations(self.limits, inside)
        slopes = slopes + self.price * pushes
        # On a bound, any outward slope may be added. It is what cuts off the point that was asked for.
        outward = namespace(points).maximum(self.price, 2 * norm(slopes))[:, None] * unit(points - inside)
        return Planes.of(inside, values + self.price * excess, slopes + outward)

    def rounding(self, points: Array, rows: Array) -> Array:
        points = self.limits.clip(points)
        return self.plain.rounding(points, rows) + (not self.limits.are_bounds) * self.price * epsilon(points) * norm(
            points
        )
