"""`SmoothedNewton`, `quantile_fit` and the tail of the losses, against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from checks import assert_solved, least

import multiscale_jax as msj

rng = np.random.default_rng(0)
A = rng.normal(size=(100, 10))
b = A[:, :4] @ rng.normal(size=4) + rng.normal(size=100)
y, x, START = np.sign(b), cp.Variable(10), np.zeros(10)
l1 = lambda v: jnp.abs(v).sum()
squares = lambda v: jnp.sum((A @ v - b) ** 2)
SQUARES, MARGINS = cp.sum_squares(A @ x - b), cp.multiply(y, A @ x)

LOSSES = {
    "squares": (squares, SQUARES),
    "absolute": (lambda v: l1(A @ v - b), cp.norm1(A @ x - b)),
    "hinge": (lambda v: optax.hinge_loss(A @ v, y).sum(), cp.sum(cp.pos(1 - MARGINS))),
    "squared_hinge": (lambda v: jnp.sum(jax.nn.relu(1 - y * (A @ v)) ** 2), cp.sum_squares(cp.pos(1 - MARGINS))),
    "largest": (lambda v: 20 * jnp.linalg.norm(A @ v - b, jnp.inf), 20 * cp.norm_inf(A @ x - b)),
    "root": (lambda v: 9 * jnp.linalg.norm(A @ v - b), 9 * cp.norm(A @ x - b)),
    "huber": (lambda v: optax.huber_loss(A @ v, b).sum(), cp.sum(cp.huber(A @ x - b)) / 2),
    "tube": (lambda v: jnp.clip(jnp.abs(A @ v - b) - 0.5, 0).sum(), cp.sum(cp.pos(cp.abs(A @ x - b) - 0.5))),
}
PENALTIES = {
    "l1": (l1, cp.norm1(x)),
    "groups": (
        lambda v: jnp.linalg.norm(v.reshape(5, 2), axis=1).sum(),
        sum(cp.norm(x[i : i + 2]) for i in range(0, 10, 2)),
    ),
    "variation": (jax.jit(lambda v: l1(jnp.diff(v))), cp.tv(x)),
    "squared_l1": (lambda v: l1(v) ** 2, cp.square(cp.norm1(x))),
}


@pytest.mark.parametrize("seed", range(12))
def test_random_compositions(seed):
    draw = np.random.default_rng(seed)
    terms = [list(LOSSES.values())[seed % len(LOSSES)], *(PENALTIES[name] for name in draw.choice(list(PENALTIES), 2))]
    prices = [1.0, *(10 ** draw.uniform(-1, 1.3, 2)).tolist()]
    fn = lambda v: sum(price * term(v) for price, (term, _) in zip(prices, terms, strict=True))
    solution = msj.minimize_nonsmooth(fn, draw.normal(size=10))
    assert_solved(solution, least(sum(price * term for price, (_, term) in zip(prices, terms, strict=True))))
    assert solution.value == pytest.approx(float(fn(solution.x)), rel=1e-13)
    assert solution.rounds < 60


@pytest.mark.parametrize("penalty", ["l1", "groups"])
def test_exact_zeros(penalty):
    ours, theirs = PENALTIES[penalty]
    solution = msj.minimize_nonsmooth(lambda v: squares(v) + 60 * ours(v), START + 1)
    least(SQUARES + 60 * theirs)
    assert 0 < np.sum(np.abs(x.value) < 1e-7) < 10
    np.testing.assert_array_equal(solution.x == 0, np.abs(x.value) < 1e-7)


@pytest.mark.parametrize(
    "penalty",
    [
        lambda v: 80 * l1(v) - 40 * l1(v),
        lambda v: 40 * jnp.where(jnp.maximum(v, 0) > 0, v, -v).sum(),
        lambda v: 40 * jnp.sum(v - 2 * jnp.minimum(v, 0)),
    ],
    ids=["cancelling", "in_a_condition", "subtracted_minimum"],
)
def test_kinks_that_mislead_give_no_false_bound(penalty):
    assert_solved(msj.minimize_nonsmooth(lambda v: squares(v) + penalty(v), START), least(SQUARES + 40 * cp.norm1(x)))


def test_total_variation_on_a_long_signal():
    signal, fit = np.repeat(b[:8], 25) + np.random.default_rng(3).normal(size=200), cp.Variable(200)
    solution = msj.minimize_nonsmooth(lambda v: jnp.sum((v - signal) ** 2) + 3 * l1(jnp.diff(v)), signal)
    assert_solved(solution, least(cp.sum_squares(fit - signal) + 3 * cp.tv(fit)))


def test_a_lasso_path_under_vmap_with_its_derivative(dtype):
    target, prices = np.array([3, -0.5, 1.5], dtype), np.array([0.25, 1, 2], dtype)

    def solve(price):
        fn = lambda v: jnp.sum((v - target) ** 2) / 2 + price * l1(v)
        solution = msj.minimize_nonsmooth(fn, np.ones(3, dtype), history=True)
        return solution.value, solution

    slopes, solutions = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(prices)
    shrunk = np.sign(target) * np.maximum(np.abs(target) - prices[:, None], 0)
    assert solutions.success.all()
    np.testing.assert_array_equal(solutions.x == 0, shrunk == 0)
    np.testing.assert_allclose(slopes, np.abs(shrunk).sum(1), rtol=1e-3 if dtype == np.float64 else 3e-2)
    np.testing.assert_array_equal(solutions.history.value[np.arange(3), solutions.history.length - 1], solutions.value)


def pinball(quantile, weights):
    return cp.maximum(quantile * (b - A @ x), (quantile - 1) * (b - A @ x)) @ weights / weights.sum()


def test_quantile_fit_with_weights_and_a_penalty(dtype):
    weights = np.arange(100.0) % 3
    solution = msj.quantile_fit(A.astype(dtype), b.astype(dtype), 0.3, sample_weight=weights, l1=0.05)
    assert_solved(solution, least(pinball(0.3, weights) + 0.05 * cp.norm1(x)))
    assert np.any(solution.x == 0)


def test_quantiles_under_vmap():
    quantiles = np.array([0.1, 0.5, 0.9])
    solutions = jax.vmap(lambda quantile: msj.quantile_fit(A, b, quantile))(quantiles)
    assert solutions.success.all()
    np.testing.assert_allclose(solutions.value, [least(pinball(q, np.ones(100))) for q in quantiles], rtol=1e-6)


def test_a_tall_quantile_fit_finds_the_order_statistic_of_each_group():
    draw = np.random.default_rng(1)
    groups, sample = np.repeat(np.arange(3), 40_001), draw.standard_t(2, 120_003)
    residuals = sample - np.quantile(sample.reshape(3, -1), 0.8, axis=1, method="inverted_cdf")[groups]
    assert_solved(
        msj.quantile_fit(np.eye(3)[groups], sample, 0.8), np.maximum(0.8 * residuals, -0.2 * residuals).mean()
    )


squared_error = lambda v, row: (row[0] @ v - row[1]) ** 2


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_the_mean_of_the_tail(transform):
    solution = transform(lambda tail: msj.minimize_max(squared_error, START, (A, b), tail=tail))(0.2)
    assert_solved(solution, least(cp.sum_largest((A @ x - b) ** 2, 20) / 20))
    assert solution.weights.sum() == pytest.approx(1)
    assert solution.weights.max() <= (1 + 1e-6) / 20
    assert solution.weights @ (A @ solution.x - b) ** 2 == pytest.approx(float(solution.value), rel=1e-5)


@pytest.mark.parametrize("count", [1, 100])
def test_the_worst_rows_of_many_give_the_answer_for_all(count):
    returns = np.random.default_rng(2).standard_t(4, size=(6000, 10))
    limits = {"bounds": (0, None), "constraints": msj.LinearConstraint(np.ones(10), 1, 1)}
    solution = msj.minimize_max(lambda v, row: -row @ v, START, returns, tail=count / 6000, **limits)
    assert_solved(solution, least(cp.sum_largest(-returns @ x, count) / count, x >= 0, cp.sum(x) == 1))
    assert solution.weights @ -returns @ solution.x == pytest.approx(float(solution.value), rel=1e-5)
    assert solution.queries < 3000 * int(solution.rounds)


def test_the_tail_within_a_radius():
    solution = msj.minimize_max(squared_error, START, (A, b), tail=0.2, radius=0.3)
    assert_solved(solution, least(cp.sum_largest((A @ x - b) ** 2, 20) / 20, cp.norm(x) <= 0.3))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("quantile", lambda: msj.quantile_fit(A, b, 1.5)),
        ("sample_weight", lambda: msj.quantile_fit(A, b, 0.5, sample_weight=-np.ones(100))),
        ("sample_weight", lambda: msj.quantile_fit(A, b, 0.5, sample_weight=np.ones(3))),
        ("l1", lambda: msj.quantile_fit(A, b, 0.5, l1=-1.0)),
        ("tail", lambda: msj.minimize_max(squared_error, START, (A, b), tail=0)),
        ("tail", lambda: msj.minimize_max(squared_error, START, (A, b), tail=2)),
    ],
)
def test_a_bad_argument_is_named(name, call):
    with pytest.raises(ValueError, match=name):
        call()


def test_a_root_of_added_squares_is_a_norm():
    image, x = np.random.default_rng(0).normal(size=(8, 8)), cp.Variable((8, 8))
    down, across = lambda x: jnp.diff(x, axis=0)[:, :-1], lambda x: jnp.diff(x, axis=1)[:-1]
    fn = lambda x: jnp.sum((x - image) ** 2) + jnp.sqrt(down(x) ** 2 + across(x) ** 2).sum()
    solution = msj.minimize_nonsmooth(fn, 0 * image)
    assert_solved(solution, least(cp.sum_squares(x - image) + cp.tv(x)))
    assert solution.queries < 256  # less than one round of the bundle method
