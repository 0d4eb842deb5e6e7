"""Objectives with kinks, and constrained ones, against the tools that people use for them."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from sklearn.linear_model import Lasso, QuantileRegressor
from sklearn.model_selection import GridSearchCV

import multiscale_jax as msj
from bench.contest import agree, faster
from bench.problems import regression
from bench.timing import once, warm
from multiscale_jax import estimators


def sparse_regression(rows, size):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, size))
    return design, design @ (rng.normal(size=size) * (np.arange(size) < np.clip(size // 10, 2, 50))) + rng.normal(
        size=rows
    )


def lasso(x, design, y):
    return jnp.mean((design @ x - y) ** 2) / 2 + 0.1 * jnp.abs(x).sum()


def group_lasso(x, design, y):
    return jnp.mean((design @ x - y) ** 2) / 2 + 0.2 * jnp.linalg.norm(x.reshape(-1, 5), axis=1).sum()


def hinge(x, signed):
    return jnp.maximum(1 - signed @ x, 0).mean() + 0.001 * x @ x


def total_variation(x, y):
    return jnp.sum((x - y) ** 2) / 2 + 2 * jnp.abs(jnp.diff(x)).sum()


def deviations(x, design, y):
    return jnp.abs(design @ x - y).mean()


def by_cvxpy(size, objective, constraints=lambda x: []):
    """Building the problem is part of the time, as tracing is of ours."""
    x = cp.Variable(size)
    cp.Problem(cp.Minimize(objective(x)), constraints(x)).solve(cp.CLARABEL, tol_gap_rel=1e-7, tol_gap_abs=1e-9)
    return x.value


def _contests(shrink):
    squares = lambda x, design, y: cp.sum_squares(design @ x - y) / (2 * len(y))
    groups = lambda x: cp.sum(cp.norm(cp.reshape(x, (-1, 5), order="C"), axis=1))
    design, y = sparse_regression(5000 // shrink, 20)
    signed = design * np.sign(y)[:, None] * np.geomspace(0.01, 1000, 20)
    steps = np.repeat(np.random.default_rng(0).normal(size=10) * 3, 30 // shrink) + np.random.default_rng(1).normal(
        size=300 // shrink
    )
    wide, tall = sparse_regression(1000 // shrink, 200 // shrink), regression(2000 // shrink, 50 // shrink)
    yield lasso, wide, lambda x: squares(x, *wide) + 0.1 * cp.norm1(x)
    yield group_lasso, wide, lambda x: squares(x, *wide) + 0.2 * groups(x)
    yield hinge, (signed,), lambda x: cp.mean(cp.pos(1 - signed @ x)) + 0.001 * cp.sum_squares(x)
    yield total_variation, (steps,), lambda x: cp.sum_squares(x - steps) / 2 + 2 * cp.tv(x)
    yield deviations, tall, lambda x: cp.mean(cp.abs(tall[0] @ x - tall[1]))


def kinks(quick):
    repeats, times = 1 if quick else 5, []
    for fn, data, expression in _contests(10 if quick else 1):
        size, placed = data[0].shape[-1], jax.device_put(data)
        work = f"{fn.__name__.replace('_', ' ')}, {' × '.join(f'{n:,}' for n in data[0].shape)}"
        solution, ours, cold = warm(
            lambda fn=fn, size=size, placed=placed: msj.minimize_nonsmooth(fn, np.zeros(size), placed), repeats
        )
        x, theirs, _ = warm(lambda size=size, expression=expression: by_cvxpy(size, expression), repeats)
        times.append((ours, theirs))
        yield faster(work, "CVXPY, Clarabel", ours, theirs, cold, agree(solution, fn(x, *placed)))
        if fn is lasso:
            x, theirs, _ = warm(lambda data=data: Lasso(0.1, fit_intercept=False, tol=1e-7).fit(*data).coef_, repeats)
            yield faster(work, "scikit-learn", ours, theirs, cold, agree(solution, fn(x, *placed)))
    yield faster("those five, geometric mean", "CVXPY, Clarabel", *np.exp(np.log(times).mean(axis=0)))


def quadratic(x, hessian, linear):
    return x @ hessian @ x / 2 + linear @ x


def small_programs(quick):
    rng, repeats = np.random.default_rng(0), 1 if quick else 20
    root, rows, linear, limits = (
        rng.normal(size=(10, 10)),
        rng.normal(size=(20, 10)),
        rng.normal(size=10),
        rng.random(20),
    )
    hessian, within = root.T @ root, lambda x: [rows @ x <= limits, x >= -1, x <= 1]
    programs = {
        "LP": (lambda x: linear @ x, lambda x: linear @ x),
        "QP": (lambda x: quadratic(x, hessian, linear), lambda x: cp.quad_form(x, hessian) / 2 + linear @ x),
    }
    for name, (fn, expression) in programs.items():
        solve = lambda limits, fn=fn: msj.minimize(
            fn, np.zeros(10), bounds=(-1, 1), constraints=msj.LinearConstraint(rows, ub=limits)
        )
        x, theirs, _ = warm(lambda expression=expression: by_cvxpy(10, expression, within), repeats)
        for how, call in {"": solve, ", under `jit`": jax.jit(solve)}.items():
            if not (quick and how):
                solution, ours, cold = warm(lambda call=call: call(limits), repeats)
                assert solution.success and abs(solution.value - fn(x)) <= 1e-6 * abs(solution.value)
                yield faster(f"{name}, 10 unknowns, 20 rows and a box{how}", "CVXPY, Clarabel", ours, theirs, cold)


def quantile(quick):
    from statsmodels.regression.quantile_regression import QuantReg

    design, y = regression(2000 if quick else 400_000, 12)
    pinball = lambda x: np.mean(np.maximum(0.8 * (y - design @ x), -0.2 * (y - design @ x)))
    solution, ours, cold = warm(lambda: msj.quantile_fit(design, y, 0.8), 2)
    x, theirs, _ = warm(lambda: QuantReg(y, design).fit(0.8).params, 2)
    yield faster(f"`quantile_fit`, {len(y):,} × 12", "statsmodels", ours, theirs, cold, agree(solution, pinball(x)))


def search(quick):
    """One call each, with our compiling included."""
    design, y = regression(*((200, 4) if quick else (20_000, 20)))
    grid = {"alpha": [0.001, 0.01, 0.1]}
    (found, ours), (expected, theirs) = (
        once(lambda model=model: GridSearchCV(model, grid, cv=5).fit(design, y))
        for model in (estimators.QuantileRegressor(), QuantileRegressor(solver="highs-ipm"))
    )
    np.testing.assert_allclose(found.cv_results_["mean_test_score"], expected.cv_results_["mean_test_score"], atol=1e-4)
    yield faster(
        "five-fold search of three quantile fits, {:,} × {}".format(*design.shape), "scikit-learn", ours, theirs
    )


def squares(x, design, y):
    return jnp.sum((design @ x - y) ** 2)


def nonnegative(quick):
    design, y = regression(*((200, 20) if quick else (5000, 500)))
    placed, x0 = jax.device_put((design, y)), np.zeros(design.shape[1])
    solution, ours, cold = warm(lambda: msj.minimize(squares, x0, placed, bounds=(0, None)), 3)
    x, theirs, _ = warm(lambda: scipy.optimize.nnls(design, y)[0], 3)
    assert solution.success and np.linalg.norm(solution.x - x) <= 1e-6 * np.linalg.norm(x)
    yield faster(f"non-negative least squares, {len(y):,} × {x.size}", "`scipy.optimize.nnls`", ours, theirs, cold)


def portfolio(quick):
    (count, size), rng = (400, 10) if quick else (100_000, 100), np.random.default_rng(0)
    returns = 0.001 + 0.01 * (
        rng.standard_t(5, (count, 5)) @ rng.normal(0.3, 0.3, (5, size)) + rng.normal(size=(count, size))
    )
    placed, budget = jax.device_put(returns), msj.LinearConstraint(np.ones(size), 1, 1)
    solve = lambda: msj.minimize_max(
        lambda w, row: -row @ w, np.zeros(size), placed, tail=0.05, bounds=(0, None), constraints=[budget]
    )
    solution, ours, cold = warm(solve, 1)
    level = cp.Variable()
    cvar = lambda w: level + cp.mean(cp.pos(-returns @ w - level)) / 0.05
    w, theirs = once(lambda: by_cvxpy(size, cvar, lambda w: [w >= 0, cp.sum(w) == 1]))
    w = np.maximum(w, 0) / np.maximum(w, 0).sum()
    value = np.sort(-returns @ w)[-count // 20 :].mean()
    yield faster(
        f"least CVaR, {count:,} scenarios × {size} assets",
        "CVXPY, Clarabel",
        ours,
        theirs,
        cold,
        agree(solution, value),
    )
