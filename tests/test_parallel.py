"""Highly Parallel Non-Smooth Optimization: the proximal step, the framework, the method, the hard instances."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import multiscale_jax as msj
from bench.ablations import WithoutField
from bench.problems import l1_error, multiscale, relative_error, stretched, three_kinds, unit_benchmark
from multiscale_jax.core.box import Region
from multiscale_jax.kernels.numerics import full_precision
from multiscale_jax.papers.acceleration.framework import framework_step
from multiscale_jax.papers.acceleration.monteiro_svaiter import Iterates
from multiscale_jax.papers.acceleration.proximal_oracles import proximal_point, taylor_descent
from multiscale_jax.papers.parallel.field_step import Omega, field_step
from multiscale_jax.papers.parallel.hard import wall


def test_algorithm_2_meets_theorem_24_on_the_true_smoothed_gradient():
    a, center, sigma, accuracy = jnp.array([0.6, 0.8]), jnp.array([0.3, 0.1]), 0.5, 0.05
    omega = Omega(1.0, sigma / (8 * np.log(60 / accuracy) ** 0.5), 2.0)
    field = msj.kernels.gaussian_field(
        lambda x: jnp.abs(a @ x), center, key=jax.random.key(0), num_samples=200_000, sigma=sigma, eta=0.19
    )
    y = full_precision(field_step)(field, center, omega, accuracy)
    length, gradient = np.linalg.norm(y - center), a * scipy.special.erf(a @ y / (sigma * 2**0.5))
    assert 0 < length <= omega.inner_radius
    assert np.linalg.norm(gradient + omega(length) * (y - center)) <= accuracy


class TestTheFramework:
    """On Σ wᵢ·softplus-like terms with widely spread weights, where nothing converges linearly for long."""

    weights, target = jnp.geomspace(1e-8, 1, 30), jnp.full(30, 30**-0.5 * 20)
    distance = 20.0
    # log cosh has a second derivative of at most 1, a third of at most 0.77 and a fourth of at most 2.
    ORACLES = {
        "Taylor 1": (lambda fn: taylor_descent(fn, 1, 1.0, 3.0), 1 / 8),
        "Taylor 2": (lambda fn: taylor_descent(fn, 2, 0.77, 3.0), 0.77 / 3 / 3.77),
        "Taylor 3": (lambda fn: taylor_descent(fn, 3, 2.0, 20.0), 2 / 4 / 22 + 1 / 8),
        "proximal point": (lambda fn: proximal_point(fn, 0.1, 1.0, 1e-13), 0.0),
    }

    def fn(self, x):
        return self.weights @ (jnp.logaddexp(x - self.target, self.target - x) - jnp.log(2.0))

    @pytest.mark.parametrize("candidates", [1, 7])
    @pytest.mark.parametrize("name", ORACLES)
    def test_theorem_14_and_the_stated_rate_hold_along_a_run(self, name, candidates):
        build, alpha = self.ORACLES[name]
        oracles, x0 = build(self.fn), jnp.zeros(30)
        step = jax.jit(
            full_precision(
                lambda now: framework_step(oracles, now, 1e-12, Region(None, x0, None), candidates=candidates)
            )
        )
        sigma, iterates, spent = (1 + alpha) / 2, Iterates.at(x0), 0.0
        for k in range(1, 41):
            iterates, found, rounds = step(iterates)
            assert not found.minimizes and rounds <= (12 if candidates == 1 else 4)
            moved = np.linalg.norm(found.point - found.center)
            assert 0.5 <= found.step_size * oracles.omega(moved) <= 1
            spent += (1 - sigma) * iterates.total / (2 * found.step_size) * moved**2
            potential = iterates.total * self.fn(iterates.x) + np.sum((iterates.v - self.target) ** 2) / 2 + spent
            assert potential <= self.distance**2 / 2
            assert (
                self.fn(iterates.x)
                <= 32 * oracles.omega(jnp.asarray(40 * self.distance / k**1.5)) * self.distance**2 / k**2
            )
            # The error is at most R²/2A, so this is the stated rate without the theorem's large constants.
            length = jnp.asarray(self.distance / k**1.5)
            assert iterates.total >= k**2 / max(8 * oracles.omega(length), oracles.omega(8 * length))


@pytest.mark.parametrize("method", [*map(msj.TaylorDescent, (1, 2, 3)), msj.ProximalPoint()], ids=repr)
def test_appendix_cs_methods_find_their_own_constants(method, dtype):
    fn, args, answer = multiscale(((0.01, 0.02), (1.0, 4.0)), 10, curved=True, dtype=dtype)
    for size in (1e-8, 1.0, 1e8):
        solution = msj.minimize(lambda x, size=size: size * fn(x, *args), jnp.zeros(10, dtype), method=method)
        assert solution.success
        assert relative_error(solution.x, answer) <= (1e-6 if dtype == np.float64 else 1e-3)


@pytest.mark.parametrize(
    "method",
    [msj.HighlyParallel(), msj.RandomizedSmoothing(), msj.RandomizedSmoothing(constants="tuned")],
    ids=["parallel", "smoothing", "tuned smoothing"],
)
def test_ten_seeds_out_of_ten_reach_the_accuracy(method, dtype, optimized):
    for kind in range(3):
        args, minimum = unit_benchmark(20, kind, dtype)
        for seed in range(10):
            solution = msj.minimize_nonsmooth(
                three_kinds, jnp.zeros(20, dtype), args, method=method, radius=1.0, atol=0.05, key=jax.random.key(seed)
            )
            assert solution.success and solution.value - solution.gap <= minimum >= solution.value - 0.0505


def test_depth_at_a_hundred_unknowns(optimized):
    args, _ = unit_benchmark(100, 0)
    methods = msj.ParallelBundle(), msj.HighlyParallel(), msj.RandomizedSmoothing(), msj.Subgradient()
    runs = [
        msj.minimize_nonsmooth(three_kinds, jnp.zeros(100), args, method=m, radius=1.0, atol=1e-3, max_rounds=3000)
        for m in methods
    ]
    bundle, parallel, smoothing, subgradient = (int(run.rounds) for run in runs)
    assert all(run.success for run in runs[:3])
    assert 10 * parallel <= subgradient and parallel < smoothing
    assert 100 * bundle <= subgradient and 5 * bundle <= smoothing


def test_the_field_pays_where_the_slopes_differ_in_scale():
    options = {"radius": 1.0, "atol": 1e-4, "rtol": 0.0, "max_rounds": 1000}
    field, mean = (
        msj.minimize_nonsmooth(l1_error, jnp.zeros(10), stretched(10, 30), method=kind(batch_size=256), **options)
        for kind in (msj.HighlyParallel, WithoutField)
    )
    assert field.success and field.value <= 1e-4 and 3 * field.rounds < mean.rounds


def test_the_papers_constants_name_their_sample_count_and_run_with_a_given_batch(dtype):
    args, _ = unit_benchmark(6, 0, dtype)
    solve = lambda method: msj.minimize_nonsmooth(
        three_kinds, jnp.zeros(6, dtype), args, method=method, radius=1.0, atol=0.2
    )
    with pytest.raises(ValueError, match=r"need \d\.\de\+\d+ samples"):
        solve(msj.HighlyParallel(1.0, constants="paper"))
    solution = solve(msj.HighlyParallel(1.0, 256, "paper"))
    assert solution.success and solution.value <= 0.2 and solution.value <= solution.gap


class TestTheHardInstances:
    shielded = msj.problems.shielded_nemirovski(9, 14, constant=0.03)
    instances = [(*msj.problems.nemirovski(9, 14, gamma=0.01), 1.0), (*shielded, 4.0)]
    queries = [(jax.jit(jax.value_and_grad(fn)), args, bound) for fn, args, bound in instances]

    @given(st.integers(0, 2**31), st.floats(0.01, 1), st.floats(0.01, 1))
    def test_they_are_convex_and_lipschitz(self, seed, first, second):
        x, y = np.random.default_rng(seed).normal(size=(2, 14)) * [[first], [second]] / 14**0.5
        for query, args, bound in self.queries:
            value, slope = query(x, *args)
            assert query(y, *args)[0] >= value + slope @ (y - x) - 1e-12
            assert np.linalg.norm(slope) <= bound + 1e-12

    @pytest.mark.parametrize("length", [0.05, 0.6, 1.0, 3.0])
    def test_the_wall_matches_a_numerical_solve_of_its_definition(self, length):
        directions, _, cone, delta = map(np.asarray, self.shielded[1])
        x, alpha = np.random.default_rng(0).normal(size=14), 1 / np.log2(1 / delta)
        x *= length / np.linalg.norm(x)
        norm = np.linalg.norm
        tangent = lambda y: 2 * norm(y) ** (1 + alpha) + 2 * (1 + alpha) * norm(y) ** (alpha - 1) * y @ (x - y)
        allowed = lambda y: np.r_[
            norm(y) - delta, 1 - norm(y), cone * norm(y) - directions @ y, cone * norm(y) + directions @ y
        ]
        start = x - directions.T @ directions @ x
        best = scipy.optimize.minimize(
            lambda y: -tangent(y), 0.7 * start / norm(start), constraints={"type": "ineq", "fun": allowed}, tol=1e-13
        )
        assert wall(jnp.asarray(x), directions, cone, delta) == pytest.approx(-best.fun, abs=1e-8)

    @pytest.mark.parametrize(("constant", "hides"), [(None, True), (0.05, False)])
    def test_by_default_random_queries_learn_nothing_of_the_directions(self, constant, hides):
        fn, args = msj.problems.shielded_nemirovski(16, 100_000, constant=constant)
        points = np.random.default_rng(0).normal(size=(8, 100_000))
        points /= np.linalg.norm(points, axis=1)[:, None]
        slopes = np.asarray(jax.vmap(jax.grad(lambda x: fn(x, *args)))(points))
        sideways = slopes - np.sum(slopes * points, axis=1)[:, None] * points
        assert (np.abs(sideways).max() < 1e-12) == hides

    def test_the_wall_is_low_at_the_minimizer(self):
        fn, args = self.shielded
        assert fn(-args[0].sum(axis=0) / 3, *args) <= -1 / 3
