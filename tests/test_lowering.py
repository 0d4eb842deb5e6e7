"""An atom is known by what it computes, however it is spelled."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from checks import assert_solved, least, lowered
from hypothesis import example, given, strategies
from jax.experimental.sparse import BCOO

import multiscale_jax as msj
from multiscale_jax.kernels.numerics import full_precision
from multiscale_jax.linalg import maps
from multiscale_jax.lowering.expression import Unreadable
from multiscale_jax.lowering.form import evaluate

rng = np.random.default_rng(0)
A, b, TARGET, W = rng.normal(size=(12, 6)), rng.normal(size=12), 2 * rng.normal(size=6), rng.random(12)
P, GROUPS, x = A.T @ A, np.arange(12) % 3, cp.Variable(6)
r, R = lambda v: A @ v - b, A @ x - b
l1, norm, relu = lambda u: jnp.abs(u).sum(), jnp.linalg.norm, jax.nn.relu
decayed = lambda v: jax.lax.scan(lambda state, push: (0.9 * state + push,) * 2, 1.0, v)[1]
DECAYED = np.tril(0.9 ** np.subtract.outer(np.arange(6), np.arange(6))) @ x + 0.9 ** np.arange(1, 7)
PAIRS = cp.sum(cp.norm(cp.vstack([R[:6], R[6:]]), axis=0))

SPELLINGS = {
    "p_norm": (lambda v: norm(r(v), 3), cp.pnorm(R, 3)),
    "p_norm_under_two": (lambda v: 9 * norm(v, 1.5), 9 * cp.pnorm(x, 1.5)),
    "even_root": (lambda v: jnp.sum(r(v) ** 4) ** 0.25, cp.pnorm(R, 4)),
    "power": (lambda v: jnp.sum(jnp.abs(r(v)) ** 1.5), cp.sum(cp.abs(R) ** 1.5)),
    "cubed_hinge": (lambda v: jnp.sum(relu(r(v)) ** 3), cp.sum(cp.pos(R) ** 3)),
    "hypot": (lambda v: jnp.hypot(r(v)[:6], r(v)[6:]).sum(), PAIRS),
    "complex": (lambda v: jnp.abs(jax.lax.complex(r(v)[:6], r(v)[6:])).sum(), PAIRS),
    "fourier": (
        lambda v: jnp.abs(jnp.fft.fft(v)).max(),
        cp.max(cp.abs(np.fft.fft(np.eye(6)) @ x)),
    ),
    "root_mean_square": (lambda v: jnp.sqrt(jnp.mean(r(v) ** 2)), cp.norm(R) / 12**0.5),
    "root_of_a_dot": (lambda v: ((W * r(v)) @ r(v)) ** 0.5, cp.norm(cp.multiply(W**0.5, R))),
    "root_of_a_form": (lambda v: 9 * jnp.sqrt((v - 1) @ P @ (v - 1)), 9 * cp.norm(A @ (x - 1))),
    "std": (lambda v: 3 * jnp.std(r(v)), 3 * cp.std(R)),
    "norm_of_hinges": (lambda v: norm(relu(r(v))), cp.norm(cp.pos(R))),
    "huber_by_where": (
        lambda v: jnp.where(jnp.abs(r(v)) <= 1, r(v) ** 2, 2 * jnp.abs(r(v)) - 1).sum(),
        cp.sum(cp.huber(R)),
    ),
    "huber_by_optax": (lambda v: optax.huber_loss(A @ v, b, delta=0.5).sum(), cp.sum(cp.huber(R, 0.5)) / 2),
    "huber_of_a_norm": (lambda v: optax.huber_loss(norm(r(v))), cp.huber(cp.norm(R)) / 2),
    "bid_and_ask": (
        lambda v: jnp.select([v > 0, v < 0], [3 * v, -v]).sum(),
        cp.sum(cp.maximum(3 * x, -x)),
    ),
    "sign": (lambda v: jnp.sum(r(v) * jnp.sign(r(v))), cp.norm1(R)),
    "larger_by_where": (
        lambda v: jnp.where(r(v)[:6] > r(v)[6:], r(v)[:6], r(v)[6:]).sum(),
        cp.sum(cp.maximum(R[:6], R[6:])),
    ),
    "cancelling_kinks": (lambda v: jnp.sum(3 * relu(r(v)) - jnp.abs(r(v))), cp.sum(cp.maximum(2 * R, R))),
    "diag": (lambda v: l1(jnp.diag(jnp.diag(v) @ P)), cp.norm1(cp.multiply(np.diag(P), x))),
    "cumsum": (lambda v: l1(jnp.cumsum(v)), cp.norm1(cp.cumsum(x))),
    "scan": (lambda v: l1(decayed(v)), cp.norm1(DECAYED)),
    "segments": (lambda v: l1(jax.ops.segment_sum(r(v), GROUPS, 3)), cp.norm1(np.eye(3)[GROUPS].T @ R)),
    "sparse": (lambda v: l1(BCOO.fromdense(A, nse=72) @ v - b), cp.norm1(R)),
    "gathered": (
        lambda v: l1(v[np.array([0, 0, 5])]) + l1(v.at[1].set(v[2])),
        cp.norm1(x[[0, 0, 5, 0, 2, 2, 3, 4, 5]]),
    ),
    "matrix": (
        lambda v: norm(A[:, :3] @ v.reshape(3, 2), axis=1).max(),
        cp.max(cp.norm(A[:, :3] @ cp.reshape(x, (3, 2), order="C"), axis=1)),
    ),
    "shared_by_many": (lambda v: relu(jnp.tile(r(v), 9) + l1(v) - 3).sum(), 9 * cp.sum(cp.pos(R + cp.norm1(x) - 3))),
    "largest_of_smooth": (
        lambda v: jax.nn.logsumexp(r(v).reshape(3, 4), axis=1).max(),
        cp.max(cp.log_sum_exp(cp.reshape(R, (3, 4), order="C"), axis=1)),
    ),
    "hinge_of_concave": (lambda v: relu(3 - jnp.min(r(v))), cp.pos(3 - cp.min(R))),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_form_computes_the_function(name):
    fn, form = SPELLINGS[name][0], lowered(SPELLINGS[name][0])
    for point in np.random.default_rng(1).normal(size=(4, 6)) * [[0.1], [1], [1], [30]]:
        value = evaluate(form, np.r_[point, np.zeros(form.slope.size - 6)]).value
        assert value == pytest.approx(float(full_precision(fn)(jnp.asarray(point))), rel=1e-12)


def nearby(name, v, target):
    return SPELLINGS[name][0](v) + jnp.sum((v - target) ** 2)


def assert_global(solution, name):
    assert_solved(solution, least(SPELLINGS[name][1] + cp.sum_squares(x - TARGET)))
    assert solution.radius == np.inf and solution.queries < 512  # less than two rounds of the bundle method


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_gets_a_global_gap(name):
    fn = lambda v: nearby(name, v, TARGET)
    assert_global(msj.minimize_nonsmooth(fn, np.zeros(6), method=msj.SmoothedNewton()), name)


@pytest.mark.parametrize("name", ["root_of_a_form", "huber_by_where", "scan", "shared_by_many", "p_norm"])
def test_with_traced_data(name):
    solve = lambda one: msj.minimize_nonsmooth(lambda v: nearby(name, one * v, TARGET), np.zeros(6))
    assert_global(jax.jit(solve)(1.0), name)


@pytest.mark.parametrize(
    "fn",
    [
        lambda v: jnp.where(v > 0, v + 1, -v).sum(),
        lambda v: -l1(v),
        lambda v: jnp.abs(norm(v) - 1),
        lambda v: (l1(v) - 1) ** 2,
        lambda v: jnp.sqrt(v @ v - 1) + l1(v),
        lambda v: jnp.sort(v)[-3:-1].sum(),
    ],
    ids=["jump", "concave", "falling_then_rising", "signed_square", "hyperboloid", "sort"],
)
def test_what_the_rules_of_convexity_do_not_cover_is_never_taken_for_convex(fn):
    try:
        form = lowered(fn)
    except Unreadable:
        return
    assert any(type(block.atom).__name__ == "Remainder" for block in form.blocks)


def test_a_kink_whose_traced_weight_is_negative_gives_no_success():
    solve = lambda weight: msj.minimize_nonsmooth(lambda v: v @ v / 100 + weight * l1(v), np.ones(2))
    assert jax.vmap(solve)(np.array([1.0, -1.0])).status.tolist() == [msj.Status.SUCCESS, msj.Status.NOT_CONVEX]


@given(strategies.integers(0, 10_000))
@example(156)  # a knot at zero, beside a larger one
def test_any_convex_polyline_is_read_from_its_pieces(seed):
    draw = np.random.default_rng(seed)
    slopes, levels = draw.integers(-3, 4, (3, 6)) / 2, draw.integers(-2, 3, (3, 6)) / 3
    fn = lambda v: jnp.maximum(
        jnp.maximum(slopes[0] * v + levels[0], slopes[1] * v + levels[1]), slopes[2] * v + levels[2]
    ).sum()
    point = draw.normal(size=6) * 3
    assert evaluate(lowered(fn), point).value == pytest.approx((slopes * point + levels).max(axis=0).sum(), abs=1e-12)


@given(strategies.integers(0, 10_000))
def test_maps_compose_as_their_matrices_do(seed):
    draw = np.random.default_rng(seed)

    def random_map(rows, columns):
        matrix, scale = (
            scipy.sparse.random(rows, columns, draw.choice([0.02, 0.5]), rng=draw).toarray(),
            draw.normal(size=rows),
        )
        picked = maps.Sparse.selecting(draw.integers(columns, size=rows), columns, scale)
        return [maps.Dense(matrix, scale), maps.as_sparse(maps.Dense(matrix)), picked][draw.integers(3)]

    outer, inner, weights = random_map(80, 70), random_map(70, 90), draw.normal(size=80)
    product, expected = maps.compose(outer, inner), outer.array() @ inner.array()
    np.testing.assert_allclose(product.array(), expected, atol=1e-12)
    np.testing.assert_allclose(product.transposed_dot(weights), weights @ expected, atol=1e-11)
    np.testing.assert_allclose(product.gram(weights), (expected.T * weights) @ expected, atol=1e-9)
