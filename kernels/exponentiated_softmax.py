"""The exponentiated softmax Γ: equation 5 of Carmon et al., Thinking Inside the Ball."""

import jax
import jax.numpy as jnp
from jax import Array

from .blocks import take_rows
from .numerics import PyTree, Scalar, full_precision
from .softmax import Loss

# Inside the paper's ball exponents stay below 2. The cap only matters far outside, where it keeps
# a ratio, its square and its product with a gradient finite in float32.
_LARGEST_EXPONENT = 30.0


def _capped_exp(exponent: Array) -> Array:
    return jnp.exp(jnp.minimum(exponent, _LARGEST_EXPONENT))


@full_precision
def exponentiated_softmax(
    loss: Loss, x: Array, data: PyTree, *, center: Array, temperature: Scalar, regularization: Scalar
) -> Array:
    """Γ(x) = Σ pᵢ(x̄)·T·exp((fᵢ(x) + λ‖x − x̄‖²/2 − fᵢ(x̄))/T) for a vector x and centre x̄.

    It is computed from the difference of two softmaxes, and the exponent is capped at 30.

    Examples:
        >>> x = jnp.ones(2)
        >>> options = dict(center=x, temperature=0.5, regularization=1.0)
        >>> float(msj.kernels.exponentiated_softmax(jnp.dot, x, jnp.eye(2), **options))
        0.5
    """
    losses, center_losses = (jax.vmap(loss, (None, 0))(point, data) for point in (x, center))
    peak = jnp.max(center_losses)
    rise = jax.nn.logsumexp((losses - peak) / temperature) - jax.nn.logsumexp((center_losses - peak) / temperature)
    return temperature * _capped_exp(rise + regularization * jnp.sum((x - center) ** 2) / (2 * temperature))


@full_precision
def exponentiated_softmax_gradient(
    loss: Loss,
    x: Array,
    data: PyTree,
    indices: Array,
    *,
    center: Array,
    center_losses: Array,
    temperature: Scalar,
    regularization: Scalar,
    weights: Array | None = None,
) -> Array:
    """The mean of ∇γᵢ(x) over `indices`: unbiased for ∇Γ(x) when they are drawn from p(x̄).

    `center_losses` holds all N losses at the centre. Only the indexed rows are read. `weights`
    replaces the mean by a weighted sum, for indices drawn in another way.

    Examples:
        >>> x = jnp.ones(2)
        >>> options = dict(center=x, center_losses=jnp.ones(2), temperature=0.5, regularization=1.0)
        >>> msj.kernels.exponentiated_softmax_gradient(jnp.dot, x, jnp.eye(2), jnp.arange(2), **options).tolist()
        [0.5, 0.5]
    """
    rows = take_rows(jax.tree.map(jnp.asarray, data), indices)
    losses, pullback = jax.vjp(lambda point: jax.vmap(loss, (None, 0))(point, rows), x)
    rise = losses - center_losses[indices] + regularization * jnp.sum((x - center) ** 2) / 2
    ratios = _capped_exp(rise / temperature) * (1 / indices.size if weights is None else weights)
    return pullback(ratios)[0] + jnp.sum(ratios) * regularization * (x - center)
