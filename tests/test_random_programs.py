"""Whatever is read from a random program has that program's values; and one that follows the rules is read."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from checks import lowered
from hypothesis import given, settings, strategies
from jax import lax

from multiscale_jax.core.variables import flat_layout
from multiscale_jax.kernels.numerics import full_precision
from multiscale_jax.lowering.expression import Unreadable
from multiscale_jax.lowering.form import evaluate
from multiscale_jax.reading.primitives import IN_NUMPY
from multiscale_jax.reading.tracing import trace
from multiscale_jax.reading.values import values_at

SIZE = 4
relu, norm, seeds = jax.nn.relu, jnp.linalg.norm, strategies.integers(0, 10**6)
# Each takes a vector, a positive number and a square matrix.
AFFINE = [
    lambda u, c, M: M @ u,
    lambda u, c, M: (u - M[0]) / c,
    lambda u, c, M: jnp.cumsum(u[::-1]),
    lambda u, c, M: jnp.where(M[1] > 0, u, c),
    lambda u, c, M: jnp.pad(jnp.diff(u), (1, 0)) - u.mean(),
]
# These are convex, and not negative.
SIZES = [
    lambda u, c, M: jnp.abs(u),
    lambda u, c, M: jnp.where(u >= c, u - c, 0),
    lambda u, c, M: jnp.maximum(u, c),
    lambda u, c, M: u - jnp.minimum(u, c),
    lambda u, c, M: jnp.abs(u - jnp.clip(u, -c, c)),
    lambda u, c, M: (u + c) * (u > -c),
    lambda u, c, M: u * u,
    lambda u, c, M: optax.huber_loss(u, delta=c),
    lambda u, c, M: jnp.abs(u) ** 1.5,
]
# These are convex, and rise with an argument that is not negative.
OUTER = [
    lambda u, c, M: jnp.abs(M[0]) @ u,
    lambda u, c, M: u.max(initial=-1e30),
    lambda u, c, M: norm(u),
    lambda u, c, M: norm(u, 3),
    lambda u, c, M: jnp.sort(u)[-2:].sum(),
    lambda u, c, M: relu(u.sum() - c) ** 2,
]
# These follow no rule.
WILD = [
    lambda u, c, M: -u,
    lambda u, c, M: jnp.sign(u) * u,
    lambda u, c, M: jnp.minimum(u, c),
    lambda u, c, M: jnp.maximum(u, -1e15),
    lambda u, c, M: u * (u != c),
    lambda u, c, M: jnp.where((u > 0) == (M[0] > 0), 0, jnp.abs(u)),
    lambda u, c, M: u * u.astype(bool),
    lambda u, c, M: lax.stop_gradient(u),
]


def program(seed, *stages):
    """A function that applies one step from each stage."""
    rng = np.random.default_rng(seed)
    draw = lambda stage: (
        stage[rng.integers(len(stage))],
        rng.integers(1, 9) / 4,
        rng.normal(size=(SIZE, SIZE)).round(1),
    )
    steps = list(map(draw, stages))

    @full_precision
    def fn(u):
        for step, number, matrix in steps:
            u = step(u, float(number), matrix)
        return u

    return fn


def points(seed):
    """Of every size, and some on the knots."""
    rng = np.random.default_rng(seed)
    return np.r_[rng.normal(size=(3, SIZE)) * [[1e-3], [1], [100]], rng.integers(-2, 3, (2, SIZE)) / 4]


def assert_equal_values(form, fn, seed):
    for point in points(seed):
        with np.errstate(all="ignore"):
            value = evaluate(form, form.rolled_out(np.r_[point, np.zeros(form.slope.size - SIZE)])).value
        assert value == pytest.approx(float(fn(jnp.asarray(point))), rel=1e-11, abs=1e-12)


@settings(max_examples=150)
@given(seeds)
def test_a_program_that_follows_the_rules_is_read_and_equals_its_form(seed):
    fn = program(seed, AFFINE, AFFINE, SIZES, SIZES, OUTER)
    assert_equal_values(lowered(fn, SIZE), fn, seed)


@settings(max_examples=150)
@given(seeds)
def test_any_program_that_is_read_equals_its_form(seed):
    fn = program(seed, AFFINE, WILD + SIZES, WILD + SIZES, WILD, OUTER[:2])
    try:
        form = lowered(fn, SIZE)
    except Unreadable:
        return
    assert_equal_values(form, fn, seed)


COUNTS = np.array([-7, 7, 0, 5])
IN_EITHER = [
    lambda u: jnp.einsum(
        "bij,bkj->bki", jnp.stack([u, -u]).reshape(2, 2, 2), jnp.concatenate([u, u * u]).reshape(2, 2, 2)
    ),
    lambda u: jnp.tensordot(u.reshape(2, 2).T, u.reshape(2, 1, 2), ([0], [2])),
    lambda u: lax.cummax(u, reverse=True) + lax.cummin(u) + lax.cumsum(u, reverse=True),
    lambda u: (
        lax.div(COUNTS, np.array([2, -2, 3, 5])) * u
        + u.astype(int)
        + (jnp.asarray(COUNTS) & 3 | 8)
        + u[:, None].sum(axis=1)
    ),
    lambda u: lax.select_n(np.array([0, 2, 1, 2]), u, -u, jnp.sign(u)) + ~jnp.isfinite(u / COUNTS),
    lambda u: jnp.cbrt(u) + jnp.sqrt(jnp.abs(u)) ** 2.5 + u**3 + jnp.square(u) + jnp.minimum(u, jnp.arange(4)),
    lambda u: (
        lax.pad(u[::-1], 0.5, [(-1, 2, 1)]) + jnp.split(u, 2)[1].min() + u[:0].max(initial=-1) + u[1] * (u < 0).sum()
    ),
    lambda u: 1.0 * (u >= 0) + (u <= 0) + 2 * (u > 0) + (u == 0) + 4 * (u != u[0]) - jnp.maximum(u, 0),
]


def test_numpys_versions_of_the_primitives_are_jaxs():
    seen, at = set(), points(0)
    for fn in map(full_precision, IN_EITHER):
        traced = trace(fn, at[0], flat_layout(at[0]), (), (), "fn", is_scalar=False)
        seen |= traced.program.kinds
        assert traced.program.kinds <= IN_NUMPY.keys()
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(values_at(traced, at), [fn(jnp.asarray(u)).ravel() for u in at], rtol=1e-13)
    assert IN_NUMPY.keys() - seen <= {"stack"}  # which older releases of JAX do not have
