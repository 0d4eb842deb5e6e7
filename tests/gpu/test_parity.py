"""Every public method and fit gives the CPU's answer on the accelerator, in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import multiscale_jax as msj
from bench import large
from bench.problems import absolute_residual, multiscale, relative_error
from multiscale_jax.core.problem import Method

BANDS = ((0.01, 0.02), (1.0, 4.0))
SMOOTH = [
    msj.NewtonCG(),
    msj.GD(),
    msj.AGD(),
    msj.BSLS(BANDS),
    msj.AcBSLS(),
    msj.BandSearch(),
    msj.Optax(optax.lbfgs()),
    msj.TaylorDescent(),
    msj.ProximalPoint(),
]
WORST_CASE = [msj.WorkingSet(), msj.BallAcceleration(), msj.SoftmaxAGD(), msj.LinearizedAGD(), msj.Subgradient()]
NONSMOOTH = [msj.SmoothedNewton(), msj.ParallelBundle(), msj.HighlyParallel(), msj.RandomizedSmoothing()]
STOCHASTIC = msj.StochBSLS([(5e-5, 2e-4), (0.5, 2)])
# The other defaults run one of the methods above, as it is tested there.
DEFAULTS = [name for name in large.DEFAULTS if "_fit" in name or "margin" in name or "ball" in name or "," in name]
by_name = lambda method: type(method).__name__


def test_no_public_method_is_left_out():
    public = {kind for kind in vars(msj).values() if isinstance(kind, type) and issubclass(kind, Method)}
    assert public == set(map(type, [*SMOOTH, *WORST_CASE, *NONSMOOTH, STOCHASTIC]))


@pytest.mark.parametrize("name", DEFAULTS)
def test_a_default(name, dtype, on_both):
    solve, _, shape = large.DEFAULTS[name]
    large.assert_agree(*on_both(solve, *large.table(shape, dtype), threshold=large.SCALED_THRESHOLD))


@pytest.mark.parametrize("method", SMOOTH, ids=by_name)
def test_a_smooth_method(method, dtype, on_both):
    fn, args, answer = multiscale(BANDS, 10, curved=True, dtype=dtype)
    found, expected = on_both(lambda *args: msj.minimize(fn, np.zeros(10, dtype), args, method=method), *args)
    large.assert_agree(found, expected)
    assert relative_error(found.x, answer) <= (1e-6 if dtype == np.float64 else 1e-3)


@pytest.mark.parametrize("method", WORST_CASE, ids=by_name)
def test_a_worst_case_method(method, dtype, on_both):
    solve = large.worst_row(method=method, radius=2.0, atol=0.05)
    found, expected = on_both(solve, *large.table((1000, 4), dtype))
    large.assert_agree(found, expected)
    assert found.weights.sum() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("method", NONSMOOTH, ids=by_name)
def test_a_nonsmooth_method(method, dtype, on_both):
    large.assert_agree(
        *on_both(large.least_deviations(method=method, **large.IN_A_BALL), *large.table((600, 4), dtype))
    )


def test_the_stochastic_method(dtype, on_both):
    def solve(scales):
        sample = lambda key: scales * jax.random.normal(key, (2,), dtype)
        return msj.minimize_stochastic(lambda x, a: (a @ (x - 1)) ** 2 / 2, 0 * scales, sample, method=STOCHASTIC)

    for solution in on_both(solve, np.array([0.01, 1], dtype)):
        assert solution.success and relative_error(solution.x, np.ones(2)) <= (1e-6 if dtype == np.float64 else 1e-3)


def test_the_worst_group(dtype, on_both):
    def solve(design, y, groups):
        return msj.worst_group_fit(lambda *at: absolute_residual(*at) ** 2, large.origin(design), (design, y), groups)

    large.assert_agree(*on_both(solve, *large.table((1000, 4), dtype), np.arange(1000) % 3))


def test_the_softmax_kernel(dtype, on_both):
    design, y = large.table((5000, 8), dtype)
    weights = np.exp(abs(y.astype(float)))
    softmax = lambda *data: msj.kernels.softmax_value_and_grad(absolute_residual, jnp.zeros(8, dtype), data, 1.0)
    for value, gradient in on_both(softmax, design, y):
        assert value == pytest.approx(np.log(weights.sum()), rel=100 * float(np.finfo(dtype).eps))
        expected = -(weights * np.sign(y)) @ design / weights.sum()
        np.testing.assert_allclose(gradient, expected, atol=100 * np.finfo(dtype).eps)
