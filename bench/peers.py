"""Other solvers, each used as its expert would use it."""

import cvxpy as cp
import equinox as eqx
import highspy
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import scipy.optimize
import scipy.special


def cvxpy_chebyshev(design, y, solver):
    x, level = cp.Variable(design.shape[1]), cp.Variable()
    cp.Problem(cp.Minimize(level), [design @ x - y <= level, y - design @ x <= level]).solve(solver=solver)
    return np.abs(design @ x.value - y).max()


def cvxpy_ball(points):
    """As a quadratic program, which is far cheaper than N cones."""
    x, level = cp.Variable(points.shape[1]), cp.Variable()
    cp.Problem(cp.Minimize(level + cp.sum_squares(x)), [(points**2).sum(axis=1) - 2 * points @ x <= level]).solve(
        cp.CLARABEL
    )
    return np.linalg.norm(points - x.value, axis=1).max()


def cvxpy_margin(points, labels):
    w, b = cp.Variable(points.shape[1]), cp.Variable()
    cp.Problem(cp.Minimize(cp.sum_squares(w)), [cp.multiply(labels, points @ w + b) >= 1]).solve(cp.CLARABEL)
    return -np.min(labels * (points @ w.value + b.value)) / np.linalg.norm(w.value)


def row_generation(design, y):
    """HiGHS's dual simplex, kept warm while the most violated rows are added, from a least-squares start."""
    size = design.shape[1]
    x, level = np.linalg.solve(design.T @ design, design.T @ y), 0.0
    model = highspy.Highs()
    model.silent()
    model.addVars(size + 1, np.r_[np.full(size, -np.inf), 0], np.full(size + 1, np.inf))
    model.changeColCost(size, 1.0)
    while True:
        residuals = design @ x - y
        if np.abs(residuals).max() <= level * (1 + 1e-7):
            return np.abs(residuals).max()
        rows = np.argpartition(-np.abs(residuals), 4 * size)[: 4 * size]
        rows = rows[np.abs(residuals[rows]) > level * (1 + 1e-7)]
        signs, count = np.sign(residuals[rows]), len(rows)
        block = np.c_[signs[:, None] * design[rows], -np.ones(count)]
        starts, columns = np.arange(count) * (size + 1), np.tile(np.arange(size + 1), count)
        model.addRows(count, np.full(count, -np.inf), signs * y[rows], block.size, starts, columns, block.ravel())
        model.run()
        *x, level = model.getSolution().col_value


def whole_program(design, y):
    ones = np.ones((len(y), 1))
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    cost, rows = np.r_[0 * design[0], 1], np.block([[design, -ones], [-design, -ones]])
    x = scipy.optimize.linprog(cost, rows, np.r_[y, -y], bounds=(None, None), options=options).x[:-1]
    return np.abs(design @ x - y).max()


def smooth_peers(fn, args, answer):
    """Solvers that are told the answer and stop the moment that they are within 1e-6 of it, with no check."""
    x0, bound, most = jnp.zeros(len(answer)), 1e-6 * np.linalg.norm(answer), 20_000
    far = lambda x, count: (jnp.linalg.norm(x - answer) > bound) & (count < most)

    @jax.jit
    def lbfgs(args):
        optimizer, objective = optax.lbfgs(), lambda x: fn(x, *args)

        def step(carry):
            x, state, count = carry
            value, gradient = optax.value_and_grad_from_state(objective)(x, state=state)
            updates, state = optimizer.update(gradient, state, x, value=value, grad=gradient, value_fn=objective)
            return x + updates, state, count + 1

        return jax.lax.while_loop(lambda carry: far(carry[0], carry[2]), step, (x0, optimizer.init(x0), 0))[0]

    @jax.jit
    def optimistix(args):
        solver, objective = optx.LBFGS(rtol=0.0, atol=0.0), lambda x, args: (fn(x, *args), None)
        state = solver.init(objective, x0, args, {}, jax.ShapeDtypeStruct((), x0.dtype), None, frozenset())
        state, fixed = eqx.partition(state, eqx.is_array)

        def step(carry):
            x, state, _ = solver.step(objective, carry[0], args, {}, eqx.combine(carry[1], fixed), frozenset())
            return x, eqx.filter(state, eqx.is_array), carry[2] + 1

        return jax.lax.while_loop(lambda carry: far(carry[0], carry[2]), step, (x0, state, 0))[0]

    both = jax.jit(jax.value_and_grad(fn))
    product = jax.jit(lambda x, v, args: jax.jvp(lambda x: jax.grad(fn)(x, *args), (x,), (v,))[1])

    def stop(intermediate_result):
        if np.linalg.norm(intermediate_result.x - answer) <= bound:
            raise StopIteration

    def from_scipy(method, options, scale=1.0, **extra):
        objective = lambda x: tuple(scale * np.asarray(part) for part in both(x, *args))
        settings = {"jac": True, "method": method, "callback": stop, "options": options}
        return scipy.optimize.minimize(objective, np.asarray(x0), **settings, **extra).x

    # Newton-CG stops at an absolute floor on curvature, just short of the answer. Scaling lifts it clear.
    hessp = lambda x, v: 100 * np.asarray(product(x, v, args))
    return {
        "optax.lbfgs": lambda: lbfgs(args),
        "optimistix L-BFGS": lambda: optimistix(args),
        "SciPy L-BFGS-B": lambda: from_scipy("L-BFGS-B", {"ftol": 0, "gtol": 0, "maxiter": most, "maxfun": 2 * most}),
        "SciPy Newton-CG": lambda: from_scipy("Newton-CG", {"xtol": 1e-14}, scale=100, hessp=hessp),
    }


def logistic(x, design):
    return jnp.mean(jnp.logaddexp(0.0, design @ x)) + 0.005 * x @ x


@jax.jit
def optimistix_logistics(designs, tolerance):
    solver, x0 = optx.BFGS(rtol=tolerance, atol=tolerance), jnp.zeros(designs.shape[-1])
    return jax.vmap(lambda design: optx.minimise(logistic, solver, x0, design, max_steps=1000, throw=False).value)(
        designs
    )


def scipy_logistics(designs):
    def objective(x, design):
        scores = design @ x
        return np.mean(np.logaddexp(0, scores)) + 0.005 * x @ x, scipy.special.expit(scores) @ design / len(
            design
        ) + 0.01 * x

    options = {"ftol": 0, "gtol": 1e-9}
    return np.array(
        [scipy.optimize.minimize(objective, 0 * d[0], d, "L-BFGS-B", True, options=options).x for d in designs]
    )


def cooled_lbfgs(losses, x, enough):
    """SciPy's L-BFGS on the softmax, cooled between runs, until the worst loss is `enough`. Returns its passes."""
    softmax = jax.jit(
        jax.value_and_grad(lambda x, temperature: temperature * jax.nn.logsumexp(losses(x) / temperature))
    )
    worst, passes, temperature = jax.jit(lambda x: losses(x).max()), 0, 1.0
    while worst(x) > enough:
        assert temperature > 1e-9
        temperature *= 0.3
        fn = lambda x, temperature=temperature: jax.device_get(softmax(x, temperature))
        run = scipy.optimize.minimize(fn, x, jac=True, method="L-BFGS-B", options={"maxiter": 500})
        x, passes = run.x, passes + run.nfev
    return passes


def r_algorithm(oracle, size, enough):
    """Shor's method for x ≥ 0, taken as |u|, until the value is `enough`. Returns its queries, all in sequence."""

    def ask(u):
        (value,), (slope,) = oracle(abs(u)[None])
        return value, np.copysign(1, u) * slope

    u, basis, step = np.zeros(size), np.eye(size), 1.0
    (value, slope), queries = ask(u), 1
    while value > enough:
        assert queries < 10**5
        before, turned, steps = slope, slope @ basis, 0
        heading = -basis @ turned / np.linalg.norm(turned)
        while value > enough and slope @ heading < 0:
            u, steps = u + step * heading, steps + 1
            (value, slope), step = ask(u), step * (1.1 if steps % 3 == 0 else 1)
        axis, queries = (slope - before) @ basis, queries + steps
        basis -= np.outer(basis @ axis, axis) * (2 / 3 / (axis @ axis or 1))
    return queries
