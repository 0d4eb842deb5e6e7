import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from multiscale_jax import kernels
from multiscale_jax.core.control import largest_indices
from multiscale_jax.core.counting import add, as_number, tally
from multiscale_jax.kernels.blocks import count_lanes
from multiscale_jax.kernels.numerics import norm
from multiscale_jax.kernels.projections import project_simplex

seeds = st.integers(0, 2**31)


def close(actual, expected, dtype, factor=100):
    assert actual.dtype == dtype
    np.testing.assert_allclose(actual, expected, rtol=0, atol=factor * np.finfo(dtype).eps * np.abs(expected).max())


def squared_residual(x, row):
    return (row[0] @ x - row[1]) ** 2


def test_gd_and_agd_steps_match_the_papers_box(dtype):
    x, v, g = np.random.default_rng(0).normal(size=(3, 5))
    alpha, beta = 3 / 4, 2 / 3
    y = alpha * x + (1 - alpha) * v
    cast = lambda *arrays: [jnp.asarray(array, dtype) for array in arrays]
    close(kernels.gd_step(*cast(x, g), 18.0), x - g / 18, dtype)
    close(kernels.agd_query_point(*cast(x, v), 18.0, 2.0), y, dtype)
    new_x, new_v = kernels.agd_step(*cast(y, v, g), 18.0, 2.0)
    close(new_x, y - g / 18, dtype)
    close(new_v, beta * v + (1 - beta) * (y - g / 2), dtype)


@pytest.mark.parametrize("block", [7, 64, 1000])
@pytest.mark.parametrize("temperature", [1e-6, 3.0])
def test_softmax_matches_scipy_for_any_block_size(dtype, block, temperature):
    rng = np.random.default_rng(0)
    design, y, x = rng.normal(size=(100, 4)), rng.normal(size=100), rng.normal(size=4)
    residuals = design @ x - y
    data = (jnp.asarray(design, dtype), jnp.asarray(y, dtype))
    value, gradient = kernels.softmax_value_and_grad(
        squared_residual, jnp.asarray(x, dtype), data, temperature, block_size=block
    )
    close(value, temperature * scipy.special.logsumexp(residuals**2 / temperature), dtype)
    close(gradient, (scipy.special.softmax(residuals**2 / temperature) * 2 * residuals) @ design, dtype)


def test_softmax_in_lanes_matches_scipy(dtype):
    rng = np.random.default_rng(0)
    design, x = rng.normal(size=(6000, 50)).astype(dtype), (rng.normal(size=50) / 7).astype(dtype)
    assert count_lanes(design) == 6 and count_lanes(design[:5987]) == 1
    value, gradient, losses = kernels.softmax_value_and_grad(jnp.dot, x, design, 0.5, return_losses=True)
    scores = design.astype(float) @ x
    np.testing.assert_allclose(losses, scores, atol=1e-5)
    close(value, 0.5 * scipy.special.logsumexp(2 * scores), dtype)
    close(gradient, scipy.special.softmax(2 * scores) @ design, dtype)


def test_softmax_takes_pytrees_under_vmap():
    rows = jnp.arange(6.0).reshape(3, 2)
    loss = lambda x, row: x["w"] @ row + x["b"]
    batch = {"w": jnp.array([[0.0, 0.0], [9.0, 9.0]]), "b": jnp.zeros(2)}
    _, gradient = jax.vmap(lambda x: kernels.softmax_value_and_grad(loss, x, rows, 0.1))(batch)
    np.testing.assert_allclose(gradient["w"], [[2, 3], [4, 5]])
    np.testing.assert_allclose(gradient["b"], 1)


class TestExponentiatedSoftmax:
    rng = np.random.default_rng(1)
    design, y, center = rng.normal(size=(30, 3)), rng.normal(size=30), rng.normal(size=3)
    data, losses = (design, y), (design @ center - y) ** 2
    options = {"center": center, "temperature": 5.0, "regularization": 0.7}

    def regularized_softmax(self, x):
        return 5 * scipy.special.logsumexp((self.design @ x - self.y) ** 2 / 5) + 0.35 * np.sum((x - self.center) ** 2)

    def test_the_stochastic_gradient_is_unbiased(self, dtype):
        x = self.center + 0.1
        gamma = lambda x: 5 * np.exp((self.regularized_softmax(x) - self.regularized_softmax(self.center)) / 5)
        exact = np.array([(gamma(x + h) - gamma(x - h)) / 2e-5 for h in 1e-5 * np.eye(3)])
        x, data, center, losses = jax.tree.map(
            lambda a: jnp.asarray(a, dtype), (x, self.data, self.center, self.losses)
        )
        options = self.options | {"center": center}
        one = lambda i: kernels.exponentiated_softmax_gradient(
            squared_residual, x, data, i[None], center_losses=losses, **options
        )
        estimates = jax.vmap(one)(jnp.arange(30))
        assert estimates.dtype == dtype
        np.testing.assert_allclose(scipy.special.softmax(self.losses / 5) @ np.asarray(estimates), exact, rtol=1e-4)
        close(kernels.exponentiated_softmax(squared_residual, x, data, **options), gamma(np.asarray(x, float)), dtype)

    def test_it_shares_its_minimizer_on_the_ball_with_the_regularized_softmax(self):
        gamma = jax.jit(lambda x: kernels.exponentiated_softmax(squared_residual, x, self.data, **self.options))
        ball = {"type": "ineq", "fun": lambda x: 0.04 - np.sum((x - self.center) ** 2)}
        solve = lambda fn: scipy.optimize.minimize(fn, self.center, constraints=ball, tol=1e-13).x
        np.testing.assert_allclose(solve(lambda x: float(gamma(x))), solve(self.regularized_softmax), atol=1e-5)

    def test_it_does_not_overflow_in_float32(self):
        rows, center = jnp.array([[1e4], [-1e4]], jnp.float32), jnp.ones(1, jnp.float32)
        options = {"center": center, "temperature": 1e-3, "regularization": 1.0}
        assert kernels.exponentiated_softmax(jnp.dot, center, rows, **options) == pytest.approx(1e-3)
        far = kernels.exponentiated_softmax_gradient(
            jnp.dot, 2 * center, rows, jnp.arange(2), center_losses=rows[:, 0], **options
        )
        assert np.isfinite(far).all()


class TestGaussianField:
    a, center, sigma = np.array([0.6, 0.8, 0.0]), np.array([0.02, 0.0, 0.3]), 0.5

    def error(self, y, samples, seed=0, dtype=np.float64):
        fn = lambda x, a: jnp.abs(a @ x)
        options = {"num_samples": samples, "sigma": self.sigma, "eta": 0.2, "args": (jnp.asarray(self.a, dtype),)}
        found = kernels.gaussian_field(fn, jnp.asarray(self.center, dtype), key=jax.random.key(seed), **options)(
            jnp.asarray(y, dtype)
        )
        assert found.dtype == dtype
        return np.linalg.norm(np.asarray(found) - self.a * scipy.special.erf(self.a @ y / (self.sigma * 2**0.5)))

    def test_it_matches_the_closed_form_where_a_constant_field_would_not(self, dtype):
        y = self.center + 0.15 * self.sigma * self.a  # the smoothed gradient moves by 0.12 from the centre
        assert self.error(y, 400_000, dtype=dtype) < 0.008

    def test_its_error_falls_as_the_root_of_the_sample_count(self):
        y = self.center + 0.05 * self.sigma * self.a
        few, many = (np.sqrt(np.mean([self.error(y, n, seed) ** 2 for seed in range(30)])) for n in (100, 10_000))
        assert 6 < few / many < 16

    def test_it_is_algorithm_1_and_makes_no_new_query(self):
        seen = []

        def fn(x):
            jax.debug.callback(lambda point: seen.append(np.asarray(point)), jax.lax.stop_gradient(x))
            return jnp.sum(jnp.abs(x))

        field = kernels.gaussian_field(
            fn, jnp.asarray(self.center), key=jax.random.key(0), num_samples=200, sigma=0.5, eta=5.0
        )
        y = self.center + 0.3
        found = field(jnp.asarray(y))
        jax.effects_barrier()
        points = np.array(seen)
        assert points.shape == (200, 3)
        density = lambda at: np.exp(-np.sum((at - points) ** 2, axis=1) / (2 * 0.25))
        t = np.abs((points - self.center) @ (y - self.center))
        chi = np.where(t >= 0.25, 0, np.where(t <= 0.125, 1, 2 - 2 * t / 0.25))
        near = np.linalg.norm(points - self.center, axis=1) <= (3**0.5 + 1 / 5) * 0.5
        assert 0 < near.mean() < 1 and 0 < (chi == 0).mean() < 1
        np.testing.assert_allclose(found, (density(y) / density(self.center) * chi * near) @ np.sign(points) / 200)


two_balls = jax.jit(kernels.project_two_balls)


@given(seeds)
def test_projection_onto_two_balls_matches_dykstras_iteration(seed):
    rng = np.random.default_rng(seed)
    x, a, b = rng.normal(size=(3, 3)) * [[3], [1], [1]]
    radius_a, radius_b = rng.uniform(0.6, 1.5, 2) * np.linalg.norm(a - b)
    point, corrections = x, np.zeros((2, 3))
    for _ in range(2000):
        for i, (center, radius) in enumerate([(a, radius_a), (b, radius_b)]):
            moved = point + corrections[i]
            point = center + (moved - center) * min(1, radius / np.linalg.norm(moved - center))
            corrections[i] = moved - point
    np.testing.assert_allclose(two_balls(x, a, radius_a, b, radius_b), point, atol=1e-8)
    single = [np.float32(item) for item in (x, a, radius_a, b, radius_b)]
    close(two_balls(*single), point, np.float32, factor=300)


simplex = jax.jit(project_simplex)


@given(seeds, st.sampled_from([0.01, 1, 100]))
def test_projection_onto_the_simplex_matches_the_sorting_formula(seed, scale):
    scores = scale * np.random.default_rng(seed).normal(size=12)
    cutoff = np.max((np.cumsum(np.sort(scores)[::-1]) - 1) / np.arange(1, 13))
    np.testing.assert_allclose(simplex(scores), np.maximum(scores - cutoff, 0), atol=1e-12)


@pytest.mark.parametrize("size", [1e-30, 1e-19, 1.0, 1e19, 1e30])
def test_norm_neither_overflows_nor_underflows(size):
    assert float(norm(jnp.array([3 * size, 4 * size], jnp.float32))) == pytest.approx(5 * size, rel=1e-6, abs=0)


def test_the_norm_of_a_constant_survives_the_compilers_algebra():
    assert jax.jit(lambda y: (norm(jnp.zeros(9)), norm(y * jnp.ones(9))))(2.0**-700) == (0, 3 * 2.0**-700)


@given(*[st.integers(0, 2**31 - 1)] * 4)
def test_counts_are_exact_without_64_bit_types(a, b, c, d):
    with jax.enable_x64(False):
        assert int(as_number(add(tally(a, b), tally(c, d)))) == a * b + c * d


def test_a_part_of_the_largest_indices_is_found_without_a_whole_sort():
    def with_the_first_half(scores):
        largest = largest_indices(scores, 10)
        return largest, largest[:5]

    scores = np.random.default_rng(0).permutation(1000).astype(np.float32)
    compiled = jax.jit(with_the_first_half).lower(scores).compile()
    np.testing.assert_array_equal(compiled(scores)[1], np.argsort(-scores)[:5])
    assert " sort(" not in compiled.as_text()
