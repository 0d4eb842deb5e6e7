"""The Hessian that is formed from a program's scores, against JAX's own."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from multiscale_jax.core.variables import flatten_start
from multiscale_jax.reading.scores import find_scores
from multiscale_jax.reading.smooth import whole_hessian
from multiscale_jax.reading.tracing import trace

RNG = np.random.default_rng(0)
A, B, W = jnp.asarray(RNG.normal(size=(30, 4))), jnp.asarray(RNG.normal(size=30)), jnp.asarray(RNG.random(30))
SEPARABLE = {
    "logistic": lambda x: jnp.logaddexp(0, -A @ x[:4]).sum() + x @ x,
    "intercept": lambda x: W @ jax.nn.softplus(B * (-A @ x[1:] + 2 * x[0])) + jnp.cosh(x).sum(),
    "inner product": lambda x: (lambda r: r @ jnp.sinh(r))(A @ (x[1:] - x[:-1]) - B),
    "huber": lambda x: optax.huber_loss(A @ x[:4], B).mean() / 3,
    "two products": lambda x: jnp.exp(A @ x[:4]).sum() + jnp.exp(A @ x[1:])[::2].sum(),
}
COUPLED = {
    "log-sum-exp": lambda x: jax.nn.logsumexp(A @ x[:4]),
    "norm": lambda x: jnp.linalg.norm(A @ x[:4] - B),
    "differences": lambda x: jnp.cosh(jnp.diff(A @ x[:4])).sum(),
    "reversed": lambda x: (lambda u: jnp.exp(u + u[::-1]).sum())(A @ x[:4]),
    "scaled": lambda x: ((A @ x[:4]) ** 2).sum() / (9 + x[4]),
    "a slope for each row": lambda x: jnp.exp(A @ x[:4] + B * x[4]).sum(),
    "a curved intercept": lambda x: jnp.exp(A @ x[:4] + x[4] ** 2).sum(),
    "curved coefficients": lambda x: jnp.exp(A @ x[:4] ** 2).sum(),
    "centred": lambda x: (lambda u: ((u - u.mean()) ** 2).sum())(A @ x[:4]),
}


@pytest.mark.parametrize("name", SEPARABLE | COUPLED)
def test_only_separable_scores_take_the_short_way_and_every_hessian_is_right(name):
    fn, x = (SEPARABLE | COUPLED)[name], jnp.linspace(-0.5, 0.7, 5)
    traced = trace(fn, *flatten_start(x, ()), (), (), "fn")
    assert (find_scores(traced) is not None) == (name in SEPARABLE)
    np.testing.assert_allclose(whole_hessian(traced, np.asarray(x)), jax.hessian(fn)(x), rtol=1e-12, atol=1e-12)


def test_on_one_device_the_rows_are_taken_in_blocks():
    design, x = jnp.asarray(RNG.normal(size=(40_001, 4))), jnp.full(4, 0.1)
    fn = lambda x: jnp.exp(design @ x).mean()
    with mock.patch("jax.device_count", return_value=1):
        found = whole_hessian(trace(fn, *flatten_start(x, ()), (), (), "fn"), np.asarray(x))
    np.testing.assert_allclose(found, jax.hessian(fn)(x), atol=1e-13)
