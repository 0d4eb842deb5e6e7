"""Queries of every smooth method beside the limit, as the bands move apart or on given matrices.

python -m bench.smooth_scaling [MATRIX.mtx ...]
"""

import math
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.io
from jax.experimental.sparse import BCOO

import multiscale_jax as msj
from bench import references, tables
from bench.problems import eigenvalues, quadratic, relative_error

MOST_ROUNDS = 200_000
METHODS = {
    "`GD`": msj.GD(),
    "`AGD`": msj.AGD(),
    "`BSLS`, paper": msj.BSLS(constants="paper"),
    "`BSLS`": msj.BSLS(),
    "`AcBSLS`, paper": msj.AcBSLS(constants="paper"),
    "`AcBSLS`": msj.AcBSLS(),
    "`BandSearch`": msj.BandSearch(),
    "`Optax(optax.lbfgs())`": msj.Optax(optax.lbfgs()),
    "`NewtonCG(dense_limit=0)`": msj.NewtonCG(dense_limit=0),
    "`NewtonCG`": msj.NewtonCG(),
}


def queries(instances, methods, **options):
    """Each instance is an objective, its arguments and its minimizer."""

    def count(solution, instance):
        assert relative_error(solution.x, instance[2]) <= 1e-6
        return int(solution.queries)

    problem = lambda instance: ((msj.minimize, instance[0], jnp.zeros(len(instance[2])), instance[1]), {})
    return tables.against(instances, problem, methods, count, max_rounds=MOST_ROUNDS, **options)


def diagonal(x, curvatures, answer):
    # Every method here ignores rotations, and a rotated matrix cannot hold six digits at κ = 1e12.
    return curvatures @ (x - answer) ** 2 / 2


def limit(bands):
    return math.log(1e6) / msj.optimal_rate(bands)


def against_condition():
    powers, answer = range(2, 13, 2), np.random.default_rng(0).normal(size=600)
    spectra = [((10 / 10**power, 20 / 10**power), (1.0, 10.0)) for power in powers]
    tables.header("κ", *(f"1e{power}" for power in powers), "slope")
    tables.row(
        "the limit", limits := [limit(bands) for bands in spectra], tables.slope([10**p for p in powers], limits)
    )
    instances = [(diagonal, (eigenvalues(bands, 600), answer), answer) for bands in spectra]
    for name, counts in queries(instances, METHODS, stop_at_failure=True).items():
        tables.row(name, counts, tables.slope([10**p for p in powers], counts))


def on_matrices(paths):
    names = ["`AGD`", "`AcBSLS`", "`NewtonCG(dense_limit=0)`", "`NewtonCG`"]
    tables.header("matrix", "bands found", "the limit", *names)
    for path in paths:
        matrix = scipy.io.mmread(path)
        b = np.random.default_rng(0).normal(size=matrix.shape[0])
        args, answer = (BCOO.from_scipy_sparse(matrix), b), references.linear_solve(matrix.toarray(), b)
        bands = msj.estimate_bands(quadratic, 0 * b, args)
        counts = queries([(quadratic, args, answer)], {name: METHODS[name] for name in names})
        tables.row(Path(path).stem, [len(bands), limit(bands), *(row[0] for row in counts.values())])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    on_matrices(sys.argv[1:]) if sys.argv[1:] else against_condition()
