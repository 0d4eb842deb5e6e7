"""Where BSLS is the right choice, in warm seconds, against `NewtonCG` and `optax.lbfgs`.

    python -m bench.bsls_seconds

Every run ends on the library's own check at 1e-6, but for the fixed schedule, which has none and is checked here.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import multiscale_jax as msj
from bench import tables
from bench.problems import eigenvalues
from bench.timing import warm

BANDS = ((1e-6, 2e-6), (1.0, 2.0))
METHODS = {
    "`AcBSLS`, given the bands": msj.AcBSLS(BANDS),
    "`BSLS`, a fixed schedule": msj.BSLS(BANDS, steps=(21, 22)),
    "`NewtonCG`": msj.NewtonCG(),
    "`optax.lbfgs`": msj.Optax(optax.lbfgs()),
}


def bent(x, low, high, answer):
    """Along each axis the curvature falls from `high` at the answer to `low`."""
    squares = (x - answer) ** 2
    return jnp.sum(low * squares / 2 + (high - low) * squares / (jnp.sqrt(1 + squares) + 1))


def seconds(method, batch, size):
    """One problem in `batch` is a plain call, and more are a `vmap`."""
    answers = np.random.default_rng(0).normal(size=(batch, size))
    low, high = jnp.repeat(jnp.array([mu for mu, _ in BANDS]), size // 2), jnp.asarray(eigenvalues(BANDS, size))
    solve = lambda answer: msj.minimize(bent, jnp.zeros(size), (low, high, answer), method=method, max_rounds=5000).x
    run, given = (solve, jnp.asarray(answers[0])) if batch == 1 else (jax.jit(jax.vmap(solve)), jnp.asarray(answers))
    x, least, _ = warm(lambda: run(given), 2)
    errors = np.linalg.norm(x - answers, axis=1) / np.linalg.norm(answers, axis=1)
    return f"{least:.3g}" if errors.max() <= 1e-6 else "–"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    shapes = {"d = 200": (1, 200), "256 of those, under `vmap`": (256, 200), "d = 200,000": (1, 200_000)}
    tables.header("seconds", *shapes)
    for name, method in METHODS.items():
        tables.row(name, [], *(seconds(method, *shape) for shape in shapes.values()))
