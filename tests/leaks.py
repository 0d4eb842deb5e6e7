"""Float64 in a float32 solve.

The solvers run under JAX's standard promotion, as the user's objective needs, and the driver casts each step's state
back. So neither JAX's strict mode nor a result's dtype would show a leak.
"""

import jax
import numpy as np
from jax.extend import core

from multiscale_jax.solvers import driver


def is_float64(array):
    """A Python float, or JAX's weak scalar, takes the precision of whatever it meets."""
    is_weak_scalar = getattr(array, "weak_type", False) and not array.shape
    return getattr(array, "dtype", None) == np.float64 and not is_weak_scalar


def in_program(jaxpr):
    """The operations that make a float64."""
    for equation in jaxpr.eqns:
        if any(is_float64(result.aval) for result in equation.outvars):
            yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from in_program(inner)


def watch_the_driver(monkeypatch):
    """From now on a step of a float32 solve fails if it leaves a float64 in its state, on the host or compiled."""

    def checked(run, x0):
        if x0.dtype == np.float32 and any(map(is_float64, jax.tree.leaves((run.state, run.report)))):
            leaves = jax.tree.leaves_with_path((run.state, run.report))
            leaks = [jax.tree_util.keystr(path) for path, leaf in leaves if is_float64(leaf)]
            leaks = [path for path in leaks if ".inner" not in path]  # an Optax optimizer's state is its own
            assert not leaks, f"float64 in a float32 solve: {leaks}"
        return run

    start, step, cast_like = driver._Steps.start, driver._Steps.step, driver.cast_like
    monkeypatch.setattr(driver._Steps, "start", lambda steps, problem: checked(start(steps, problem), problem.x0))
    monkeypatch.setattr(driver._Steps, "step", lambda *given: checked(step(*given), given[2].x0))
    monkeypatch.setattr(driver, "cast_like", lambda new, old: cast_like(checked(new, old.report.x), old))
