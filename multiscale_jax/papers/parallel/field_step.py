"""The approximate proximal step on a sampled field: Algorithm 2 of Bubeck et al., Highly Parallel."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ...core.control import loop
from ...kernels.numerics import Scalar, norm

_MOST_STEPS = 1_000_000


@dataclasses.dataclass(frozen=True)
class Omega:
    """ω(s) = 4L·sᵖ/r̃^(p+1), equation 5: it keeps the step inside the radius r̃ where the field holds."""

    lipschitz: Scalar
    inner_radius: Scalar
    power: Scalar

    def __call__(self, length: Array) -> Array:
        return 4 * self.lipschitz / self.inner_radius * (length / self.inner_radius) ** self.power


def field_step(
    field: Callable[[Array], Array],
    center: Array,
    omega: Omega,
    accuracy: Scalar,
    project: Callable[[Array], Array] = lambda y: y,
) -> Array:
    """Gradient descent until ‖v(y) + ω(‖y − c‖)(y − c)‖ ≤ 5Lε/6. It makes no query."""
    step_size = omega.inner_radius / (48 * omega.power * center.size**0.5 * omega.lipschitz)

    def descend(now: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        y = now[1]
        following = project(y - step_size * (field(y) + omega(norm(y - center)) * (y - center)))
        return y, following, norm(following - y) / step_size, now[3] + 1

    keep_going = lambda now: (now[2] > 5 / 6 * omega.lipschitz * accuracy) & (now[3] < _MOST_STEPS)
    return loop(keep_going, descend, (center, center, jnp.full((), jnp.inf, center.dtype), jnp.int32(0)))[0]
