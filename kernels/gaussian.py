"""The sampled gradient field: Algorithm 1 of Bubeck et al., Highly Parallel Non-Smooth Optimization."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .numerics import PyTree, Scalar, full_precision


@dataclasses.dataclass(frozen=True)
class GaussianField:
    """Gradients at the points `center + sigma·noise`. Calling it evaluates v(y) with no new query."""

    center: Array
    sigma: Scalar
    eta: Scalar
    noise: Array
    gradients: Array

    @full_precision
    def __call__(self, y: Array) -> Array:
        count, size = self.noise.shape
        shift = (y - self.center) / self.sigma
        overlap = self.noise @ shift  # (xᵢ − c)·(y − c)/r²
        # The clip changes nothing where χ > 0, and keeps inf·0 out where χ = 0.
        density_ratio = jnp.exp(jnp.minimum(overlap, 1) - shift @ shift / 2)
        chi = jnp.clip(2 - 2 * jnp.abs(overlap), 0, 1)
        near = jnp.linalg.norm(self.noise, axis=1) <= size**0.5 + 1 / self.eta
        return jnp.where(near, density_ratio * chi, 0) @ self.gradients / count


@full_precision
def gaussian_field(
    fn: Callable[..., Array],
    center: PyTree,
    *,
    key: Array,
    num_samples: int,
    sigma: Scalar,
    eta: Scalar,
    args: tuple = (),
) -> Callable[[PyTree], PyTree]:
    """A field v(y) that approximates the gradient of `fn` smoothed by N(0, sigma²·I).

    The `num_samples` queries are one vmapped batch. v is accurate within `eta·sigma/4` of `center`.

    Examples:
        >>> options = dict(key=jax.random.key(0), num_samples=4096, sigma=0.1, eta=0.2)
        >>> v = msj.kernels.gaussian_field(lambda x: jnp.abs(x).sum(), jnp.ones(2), **options)
        >>> v(jnp.ones(2)).round(2).tolist()
        [1.0, 1.0]
    """
    flat, unravel = ravel_pytree(center)
    noise = jax.random.normal(key, (num_samples, flat.size), flat.dtype)
    sigma = jnp.asarray(sigma, flat.dtype)
    gradients = jax.vmap(jax.grad(lambda point: fn(unravel(point), *args)))(flat + sigma * noise)
    field = GaussianField(flat, sigma, eta, noise, gradients)
    return lambda y: unravel(field(ravel_pytree(y)[0]))
