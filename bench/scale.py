"""Time and memory at large N and large d, each size in a process of its own.

python -m bench.scale
"""

import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import multiscale_jax as msj
from bench.kinks import lasso, sparse_regression
from bench.problems import clusters, regression, softmax_loss, sparse_classes
from bench.timing import warm


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def rows(count):
    block = 10_000

    @jax.jit
    def generate(key):
        # Block by block, so that making the data does not set the peak.
        fill = lambda i, out: jax.lax.dynamic_update_slice_in_dim(
            out, jax.random.normal(jax.random.fold_in(key, i), (block, 64)), i * block, 0
        )
        design = jax.lax.fori_loop(0, count // block, fill, jnp.zeros((count, 64)))
        return design, design @ jnp.ones(64) / 8 + jax.random.normal(key, (count,))

    design, y = generate(jax.random.key(0))
    return f"Chebyshev fit, {count:,} × 64, float32", design.nbytes, lambda: msj.chebyshev_fit(design, y)


def unknowns(count):
    jax.config.update("jax_enable_x64", True)
    curvatures = jnp.concatenate([jnp.linspace(1e-6, 2e-6, count // 2), jnp.linspace(1, 4, count // 2)])
    fn = lambda x, curvatures: curvatures @ (x - 1) ** 2
    return (
        f"`minimize`, two bands, d = {count:,}",
        curvatures.nbytes,
        lambda: msj.minimize(fn, 0 * curvatures, (curvatures,)),
    )


def quantile(count):
    jax.config.update("jax_enable_x64", True)
    design, y = regression(count, 20)
    return f"`quantile_fit`, {count:,} × 20", design.nbytes, lambda: msj.quantile_fit(design, y, 0.8)


def margin(count):
    jax.config.update("jax_enable_x64", True)
    points, labels = sparse_classes(count, 2 * count)
    name, size = f"`max_margin` to 1e-4, sparse, {count:,} × {2 * count:,}", points.data.nbytes + points.indices.nbytes
    return name, size, lambda: msj.max_margin(points, labels, rtol=1e-4)


def groups(count):
    jax.config.update("jax_enable_x64", True)
    design = scipy.sparse.vstack([scipy.sparse.eye_array(count // 10, format="csr")] * 10)
    y, name = np.random.default_rng(0).normal(size=count), f"Chebyshev fit, one-hot, {count:,} × {count // 10:,}"
    return name, design.data.nbytes + design.indices.nbytes, lambda: msj.chebyshev_fit(design, y)


def wide_maximum(count):
    jax.config.update("jax_enable_x64", True)
    points, distance = jax.random.normal(jax.random.key(0), (400, count)), lambda x, point: jnp.linalg.norm(x - point)
    name = f"`minimize_max` of 400 distances, d = {count:,}"
    return name, points.nbytes, lambda: msj.minimize_max(distance, jnp.zeros(count), points)


def classifier(rows, features):
    jax.config.update("jax_enable_x64", True)
    data, start = jax.device_put(clusters(rows, features, 10)), jnp.zeros((features, 10))
    name = f"a classifier's worst example to 1e-3, N = {rows:,}, d = {start.size:,}"
    return name, data[0].nbytes, lambda: msj.minimize_max(softmax_loss, start, data, args=(1e-3,), rtol=1e-3)


def tall_classifier(count):
    return classifier(count, 64)


def wide_classifier(count):
    return classifier(2000, count // 10)


def wide_lasso(count):
    jax.config.update("jax_enable_x64", True)
    data = jax.device_put(sparse_regression(count // 10, count))
    name = f"lasso, {count // 10:,} × {count:,}"
    return name, data[0].nbytes, lambda: msj.minimize_nonsmooth(lasso, jnp.zeros(count), data)


def bounds(count):
    jax.config.update("jax_enable_x64", True)
    target, fn = jax.random.normal(jax.random.key(0), (count,)), lambda x, target: jnp.cosh(x - target).sum()
    return (
        f"`minimize` with bounds, d = {count:,}",
        target.nbytes,
        lambda: msj.minimize(fn, 0 * target, (target,), bounds=(0, 1)),
    )


SIZES = {
    rows: (10**6,),
    quantile: (300_000, 3_000_000),
    margin: (30_000, 300_000),
    groups: (100_000, 1_000_000),
    wide_maximum: (20_000, 200_000),
    tall_classifier: (2000, 20_000, 200_000),
    wide_classifier: (6400, 64_000),
    unknowns: (10**6,),
    bounds: (10**6,),
    wide_lasso: (20_000,),
}

if __name__ == "__main__":
    if sys.argv[1:]:
        name, size, solve = globals()[sys.argv[1]](int(sys.argv[2]))
        solution, seconds, _ = warm(solve, repeats=1)
        assert solution.success, solution
        print(f"| {name} | {seconds:.2f} | {int(solution.rounds)} | {size / 1e9:.3g} | {peak_gigabytes():.2f} |")
    else:
        print("| problem | seconds | rounds | data, GB | peak of the process, GB |\n|---|---|---|---|---|", flush=True)
        for kind, counts in SIZES.items():
            for count in counts:
                subprocess.run([sys.executable, "-m", "bench.scale", kind.__name__, str(count)], check=True)
