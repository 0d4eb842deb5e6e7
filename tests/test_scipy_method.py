"""`scipy_method` against the contract of `scipy.optimize.minimize`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import multiscale_jax as msj
from multiscale_jax.foreign.domain import Domain
from multiscale_jax.foreign.function import ForeignFunction

rng = np.random.default_rng(0)
A, b = rng.normal(size=(30, 3)), rng.normal(size=30)
COSTS = np.array([0.3, -1.0, 0.5])


def solve(fun, x0, **given):
    with jax.enable_x64(False):
        return optimize.minimize(fun, x0, method=msj.scipy_method, **given)


class Watched:
    """Keeps its arguments, as a user who plots the path would."""

    def __init__(self, fn):
        self.fn, self.points = fn, []

    def __call__(self, x, *args):
        self.points.append(x.copy())
        return self.fn(x, *args)


def assert_found(result, x):
    assert (result.success, result.status) == (True, 0), result.message
    assert np.linalg.norm(result.x - x) <= 1e-6 * np.linalg.norm(x) + 1e-9


def fills(x):
    out = np.zeros(2)
    out[0], out[1] = x[0] + x[1] + x[2] - 1, x[0] - x[1]
    return out


def overwrites(x):
    x -= COSTS
    return np.dot(x, x)


entropy = lambda p: special.xlogy(p, p).sum() + COSTS @ p
SIMPLEX = {"bounds": [(0, None)] * 3, "constraints": {"type": "eq", "fun": lambda p: np.sum(p) - 1}}
POLYGON = [
    {"type": "ineq", "fun": lambda x, row=row: np.dot(row[:2], x) + row[2]}
    for row in ([1, -2, 2], [-1, -2, 6], [-1, 2, 2])
]
# The objective, the start, the other arguments and the minimizer.
PROGRAMS = {
    "polygon": (
        lambda x: (x[0] - 1) ** 2 + (x[1] - 2.5) ** 2,
        [2, 0],
        {"bounds": ((0, None), (0, None)), "constraints": POLYGON},
        [1.4, 1.7],
    ),
    "parabolas": (
        lambda x: math.hypot(1, x[0] - 3) + math.hypot(1, x[1]),
        [0.5, 0],
        {
            "bounds": Bounds([0, -0.5], [2, 2]),
            "constraints": [
                LinearConstraint([[1, 2]], -np.inf, 4),
                NonlinearConstraint(lambda x: [x[0] ** 2 + x[1], x[0] ** 2 - x[1]], -np.inf, 1),
            ],
        },
        [1, 0],
    ),
    "least_squares": (lambda x: np.linalg.norm(A @ x - b) ** 2, [0, 0, 0], {}, np.linalg.lstsq(A, b)[0]),
    "non_negative": (
        lambda x: np.linalg.norm(A @ x - b),
        [1, 1, 1],
        {"bounds": Bounds(0, np.inf)},
        optimize.nnls(A, b)[0],
    ),
    "entropy": (entropy, [1, 1, 1], SIMPLEX, special.softmax(-COSTS)),
    "linear": (lambda p: np.dot(COSTS, p), [1, 0, 0], SIMPLEX, [0, 1, 0]),
    "linear_on_a_ball": (
        lambda x: np.dot(COSTS, x),
        [0, 0, 0],
        {"constraints": {"type": "ineq", "fun": lambda x, size: size - np.dot(x, x), "args": (1,)}},
        -COSTS / np.linalg.norm(COSTS),
    ),
    "logarithm": (
        lambda x: x @ x,
        [3, 1, 1],
        {"bounds": [(0.1, 9)] * 3, "constraints": {"type": "ineq", "fun": lambda x: math.log(x[0]) - 1}},
        [math.e, 0.1, 0.1],
    ),
    "origin": (lambda x: np.sum(np.exp(x) - x), [1, -2, 3], {}, [0, 0, 0]),
    "zero_at_the_origin": (lambda x: np.dot(x, x), [1, -2, 3], {}, [0, 0, 0]),
    "zero_with_cancellation": (lambda x: np.dot(x, x) - 2 * np.sum(x) + 3, [5, 0, 0], {}, [1, 1, 1]),
    "hinge": (lambda x: max(x[0], 0) ** 2 + math.cosh(x[0] + 0.001) + math.cosh(x[1] - 1), [1, 3], {}, [-0.001, 1]),
    "origin_in_a_box": (lambda x: np.dot(x, x), [1, 1, 1], {"bounds": Bounds(-1, 2)}, [0, 0, 0]),
    "origin_at_a_corner": (lambda x: np.dot(x, x), [1, 1, 1], {"bounds": Bounds(0, 2)}, [0, 0, 0]),
    "exact_fit_in_a_box": (lambda x: np.square(A @ x - A @ COSTS).sum(), [0, 0, 0], {"bounds": Bounds(-2, 2)}, COSTS),
    "two_limits": (
        lambda x: -x[0] - x[1] - x[2],
        [0, 0, 0],
        {"constraints": NonlinearConstraint(lambda x: [np.dot(x, x), x[0] - x[1] - 1], 0, [5, 0])},
        np.array([0.5, -0.5, 0]) + 1.5**0.5,
    ),
    "far": (lambda x: np.dot(x - 1e6 * COSTS, x - 1e6 * COSTS), [0, 0, 0], {}, 1e6 * COSTS),
    "small": (lambda x: np.sum(1e6 * x - np.log(x)), [1e-5] * 3, {}, [1e-6] * 3),
    "list": (lambda x: [np.cosh(x - COSTS).sum()], [0, 0, 0], {}, COSTS),
    "array_of_one": (lambda x: (x - 1) ** 2, 0.0, {}, [1]),
    "fills_an_array": (lambda x: x @ x, [0, 0, 1], {"constraints": {"type": "eq", "fun": fills}}, [1 / 3] * 3),
    "overwrites_x": (overwrites, [0, 0, 0], {}, COSTS),
    "fixed": (lambda x: np.cosh(x - COSTS).sum(), [0, 2, 0], {"bounds": [(-1, 1), (2, 2), (None, 0)]}, [0.3, 2, 0]),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_without_derivatives(name):
    fun, x0, others, minimizer = PROGRAMS[name]
    result = solve(watched := Watched(fun), x0, **others)
    assert_found(result, minimizer)
    assert result.nfev == len(np.array(watched.points))
    assert result.fun == pytest.approx(np.ravel(fun(result.x.copy()))[0], rel=1e-12, abs=1e-14)


@pytest.mark.parametrize("way", ["jax", "jac", "both_at_once", "jax_and_both_at_once"])
def test_each_way_to_a_gradient(way):
    fun = Watched(lambda p, costs: special.xlogy(p, p).sum() + costs @ p)
    jac, in_jax = Watched(lambda p, costs: np.log(p) + 1 + costs), lambda p, costs: p @ jnp.log(p) + costs @ p
    given = {
        "jax": (in_jax, None),
        "jac": (fun, jac),
        "both_at_once": (lambda *at: (fun(*at), jac.fn(*at)), True),
        "jax_and_both_at_once": (jax.value_and_grad(in_jax), True),
    }[way]
    result = solve(given[0], np.ones(3), args=(COSTS,), jac=given[1], tol=1e-8, **SIMPLEX)
    assert_found(result, special.softmax(-COSTS))
    np.testing.assert_allclose(result.jac, 1 - special.logsumexp(-COSTS), atol=1e-7)
    assert "jax" in way or result.nfev == len(fun.points)
    assert way != "jac" or result.njev == len(jac.points)


def test_a_minimizer_at_the_origin_with_a_gradient_that_cancels():
    assert_found(solve(lambda x: np.sum(np.exp(x) - x), [1, -2, 3], jac=lambda x: np.exp(x) - 1), [0, 0, 0])


@pytest.mark.parametrize("bounds", [None, Bounds(-9, 9)])
def test_minimizers_that_are_not_unique(bounds):
    assert solve(lambda x: np.cosh(x[0] - 1), [3, 0, 1], bounds=bounds).success
    # Without a bound, a slope that differences cannot see might lead anywhere.
    result = solve(lambda x: np.cosh(x[0] + 2 * x[1] - 1), [3, 0, 1], bounds=bounds)
    assert result.status == (msj.Status.SUCCESS if bounds else msj.Status.FLAT)
    assert result.fun == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("size", [40, 140])
def test_many_unknowns(size):
    target = np.linspace(-1, 1, size)
    assert_found(solve(lambda x: np.cosh(x - target).sum(), np.zeros(size)), target)


@pytest.mark.parametrize("bounds", [None, Bounds(-9, 9)])
@pytest.mark.parametrize(
    "blur",
    [lambda f: f + 1e9, lambda f: f + 1e12, lambda f: (f + 1e10) - 1e10, np.float32, lambda f: np.round(f, 5)],
    ids=["offset", "large_offset", "cancellation", "float32", "five_digits"],
)
def test_differences_claim_no_more_than_they_allow(blur, bounds):
    fun = lambda x: blur(np.cosh(x - COSTS).sum())
    assert not solve(fun, [1, 1, 1], bounds=bounds, tol=1e-8).success
    assert np.linalg.norm(solve(fun, [1, 1, 1], bounds=bounds).x - COSTS) < 0.1


@pytest.mark.parametrize("bounds", [None, Bounds(-9, 9)])
def test_a_kink_at_which_differences_cancel_is_no_minimizer(bounds):
    result = solve(lambda x: float(np.max(x) - np.sum(x) / 2) + 1, [0, 0, 0], bounds=bounds)
    assert result.success == (bounds is not None and abs(result.fun + 3.5) < 1e-5)


@given(st.floats(-8, 3), st.floats(-3, 3), st.sampled_from([0, 1, 1e6]))
def test_a_slope_by_differences_is_within_its_error(place, bend, offset):
    x, rate = np.array([10.0**place]), 10.0**bend
    fn = lambda x: offset + special.xlogy(x, x) + np.hypot(1, rate * x)
    slope, error, *_ = ForeignFunction(fn, None, Domain(0 * x, x + np.inf), x).slopes(x)
    assert abs(slope - np.log(x) - 1 - rate**2 * x / np.hypot(1, rate * x)) <= error
    assert error * x <= 1e-9 * (offset + 1 + (8 + rate) * x)


def test_kinks_are_read_where_differences_fail():
    for options in ({}, {"smooth": False}):
        result = solve(lambda x: abs(x - COSTS).sum() + x @ x / 9, [1, 1, 1], bounds=Bounds(-9, 9), options=options)
        assert_found(result, COSTS)


def test_a_black_box_needs_subgradients():
    fun, seen = lambda x: np.abs(x - COSTS).sum() + 1, []
    with pytest.raises(TypeError, match="jac="):
        solve(fun, [1, 1, 1], options={"smooth": False})
    result = solve(fun, [1, 1, 1], jac=lambda x: np.sign(x - COSTS), options={"smooth": False}, callback=seen.append)
    assert result.success and result.fun == pytest.approx(1, rel=1e-6) and len(seen) == result.nit


@pytest.mark.parametrize("has_jac", [True, False])
def test_a_large_offset_hides_no_digit_of_a_constraint(has_jac):
    prices, jac = np.array([0.013, 0.027, 0.0]), Watched(lambda x: scipy.sparse.csr_array([prices]))
    budget = {"type": "eq", "fun": lambda x: np.dot(prices, x) - 1e11, "jac": jac if has_jac else None}
    assert_found(solve(lambda x: jnp.dot(x, x), [1, 1, 1], constraints=budget), 1e11 * prices / (prices @ prices))
    assert bool(jac.points) == has_jac


@pytest.mark.parametrize("has_jac", [True, False])
def test_no_function_is_called_outside_the_bounds(has_jac):
    functions = [Watched(fn) for fn in (lambda x: np.dot(x, x), lambda x: np.log(x[0] - 2), lambda x: x[1] - x[2] - 1)]
    slopes = [Watched(fn) for fn in (lambda x: 2 * x, lambda x: [1 / (x[0] - 2), 0, 0], lambda x: [0, 1, -1])]
    jacs = slopes if has_jac else [None] * 3
    limits = [{"type": kind, "fun": functions[at], "jac": jacs[at]} for at, kind in ((1, "ineq"), (2, "eq"))]
    assert_found(solve(functions[0], [0, 0, 99], jac=jacs[0], bounds=[(2.5, 7)] * 3, constraints=limits), [3, 3.5, 2.5])
    points = np.array([x for fn in functions + slopes for x in fn.points])
    assert points.min() >= 2.5 and points.max() <= 7


@pytest.mark.parametrize("has_jac", [True, False])
@pytest.mark.parametrize("x0", [[0, 0, 0], [1, 0, 0]], ids=["inside", "on_the_border"])
@pytest.mark.parametrize("shape", ["ball", "corner"])
def test_keep_feasible(shape, x0, has_jac):
    target, seen = np.array([2.0, 3.0, 6.0]), []
    measure, minimizer = (lambda x: x @ x, target / 7) if shape == "ball" else (np.cumsum, [-4 / 3, -1 / 3, 8 / 3])
    kept = NonlinearConstraint(measure, -np.inf, 1, keep_feasible=True)
    kept = kept if shape == "ball" else LinearConstraint(np.tri(3), -np.inf, 1, keep_feasible=True)
    fun = Watched(lambda x: np.hypot(1, np.linalg.norm(x - target)))
    jac = Watched(lambda x: (x - target) / fun.fn(x))
    assert_found(solve(fun, x0, jac=jac if has_jac else None, constraints=kept, callback=seen.append), minimizer)
    assert max(np.max(measure(x)) for x in fun.points + jac.points + seen) <= 1 + 1e-15
    with pytest.raises(ValueError, match="keep_feasible"):
        solve(fun, [2, 0, 0], constraints=kept)


SMOOTH = lambda x: np.cosh(x - 5).sum()


@pytest.mark.parametrize("bounds", [None, Bounds(-9, 9)])
def test_callbacks_see_every_iteration(bounds):
    points, results, states = [], [], []
    callbacks = points.append, lambda intermediate_result: results.append(intermediate_result)
    for callback in (*callbacks, lambda x, state: states.append(state.nit)):
        result = solve(SMOOTH, [0, 0, 0], bounds=bounds, callback=callback)
    assert result.success and states == list(range(1, result.nit + 1))
    np.testing.assert_array_equal(points, [one.x for one in results])
    np.testing.assert_array_equal(points[-1], result.x)
    np.testing.assert_allclose([one.fun for one in results], [SMOOTH(x) for x in points])


@pytest.mark.parametrize("bounds", [None, Bounds(-9, 9)])
def test_a_callback_or_maxiter_stops_it(bounds):
    seen = []

    def stop(x):
        seen.append(x)
        if len(seen) == 2:
            raise StopIteration

    stopped = solve(SMOOTH, [0, 0, 0], bounds=bounds, callback=stop)
    theirs = optimize.minimize(SMOOTH, [0, 0, 0], callback=lambda _: next(iter(())))
    assert (stopped.success, stopped.status, stopped.message, stopped.nit) == (False, theirs.status, theirs.message, 2)
    limited = solve(SMOOTH, [0, 0, 0], bounds=bounds, options={"maxiter": 2})
    assert (limited.success, limited.status, limited.nit) == (False, msj.Status.MAX_ROUNDS, 2)
    np.testing.assert_array_equal([stopped.x, limited.x], [seen[-1]] * 2)


@pytest.mark.parametrize("where", ["fun", "jac", "constraint", "callback"])
@pytest.mark.parametrize("kind", [ValueError, KeyboardInterrupt])
def test_an_exception_reaches_the_user_as_itself(where, kind):
    error, calls = kind("mine"), []

    def fails_later(fn):
        def failing(x):
            calls.append(x)
            if abs(x).max() > 1:
                raise error
            return fn(x)

        return failing

    parts = {"fun": SMOOTH, "jac": lambda x: np.sinh(x - 5), "constraint": lambda x: 99 - x @ x, "callback": len}
    parts[where] = fails_later(parts[where])
    with pytest.raises(kind) as caught:
        solve(x0=[0, 0, 0], constraints={"type": "ineq", "fun": parts.pop("constraint")}, **parts)
    assert caught.value is error and sum(abs(x).max() > 1 for x in calls) == 1


def test_a_limit_that_is_not_convex_is_not_broken_in_silence():
    ring = NonlinearConstraint(lambda x: np.dot(x, x), 4, 9)
    result = solve(lambda x: np.cosh(x - COSTS).sum(), [2, 1, 0], constraints=ring)
    assert (result.success, result.status) == (False, msj.Status.NOT_CONVEX)
    assert result.maxcv == pytest.approx(4 - COSTS @ COSTS)
    with pytest.raises(ValueError, match="affine"):
        solve(SMOOTH, [2, 0, 0], constraints=NonlinearConstraint(ring.fun, 4, 4))


def test_options(capsys):
    with pytest.warns(optimize.OptimizeWarning, match="finite_diff_rel_step"):
        result = solve(SMOOTH, [0, 0, 0], options={"finite_diff_rel_step": np.ones(3), "disp": True, "maxiter": 1e3})
    assert result.success and result.message in capsys.readouterr().out


def test_another_function_of_the_same_size_compiles_nothing(compilations):
    solve(SMOOTH, [0, 0, 0])
    compilations.clear()
    assert_found(solve(lambda x: np.cosh(x - COSTS).sum(), [0, 0, 0]), COSTS)
    assert not compilations


def test_an_objective_of_two_numbers_is_refused():
    with pytest.raises(ValueError, match="scalar"):
        solve(lambda x: x**2, [1, 1])
