"""Depth and work of every `minimize_nonsmooth` method, against 1/ε, d and the batch size.

python -m bench.parallel_scaling [accuracy dimension batch search]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import multiscale_jax as msj
from bench import tables
from bench.problems import three_kinds, unit_benchmark

KINDS = ("ℓ₁", "ℓ∞", "Nemirovski")
# With the paper's exponents of 1/ε and of d.
METHODS = {
    "`Subgradient`": (lambda _: msj.Subgradient(), "2", "0"),
    "`RandomizedSmoothing`": (lambda batch: msj.RandomizedSmoothing(batch_size=batch), "1", "0.25"),
    "`HighlyParallel`": (lambda batch: msj.HighlyParallel(batch_size=batch), "0.67", "0.33"),
    "`ParallelBundle`": (msj.ParallelBundle, "–", "–"),
}


def solve(method, kind, size, accuracy):
    args, minimum = unit_benchmark(size, kind)
    solution = msj.minimize_nonsmooth(
        three_kinds, jnp.zeros(size), args, method=method, radius=1.0, atol=accuracy, rtol=0.0
    )
    assert solution.value - solution.gap <= minimum
    return solution


def depth(name, kind, size=100, accuracy=1e-3, batch=256):
    solution = solve(METHODS[name][0](batch), kind, size, accuracy)
    return int(solution.rounds) if solution.success else None


def accuracy():
    levels = [3e-2, 1e-2, 3e-3, 1e-3]
    for kind, title in enumerate(KINDS):
        tables.header(f"rounds, {title}, d = 100", *(f"ε = {eps:g}" for eps in levels), "slope", "paper")
        for name in METHODS:
            counts = [depth(name, kind, accuracy=eps) for eps in levels]
            tables.row(name, counts, tables.slope(1 / np.array(levels), counts), METHODS[name][1])


def dimension():
    sizes = [10, 100, 300]
    tables.header("rounds, ℓ₁, ε = 0.003", *(f"d = {size}" for size in sizes), "slope", "paper")
    for name in METHODS:
        counts = [depth(name, 0, size, 3e-3) for size in sizes]
        tables.row(name, counts, tables.slope(sizes, counts), METHODS[name][2])


def batch():
    sizes = [4, 32, 256]
    tables.header(
        "ℓ₁, d = 100, ε = 0.001",
        *(f"rounds at {n}" for n in sizes),
        *(f"queries at {n}" for n in sizes),
        "slope of rounds",
    )
    for name in list(METHODS)[1:]:
        counts = [depth(name, 0, batch=n) for n in sizes]
        work = [count and 1 + (count - 1) * n for count, n in zip(counts, sizes, strict=True)]
        tables.row(name, counts + work, tables.slope(sizes, counts))


def search():
    tables.header('`constants="paper"`, ℓ₁, d = 10, ε = 0.1', "rounds", "queries")
    for candidates in (1, 7):
        solution = solve(msj.HighlyParallel(1.0, 256, "paper", candidates), 0, 10, 0.1)
        tables.row(
            f"`candidates={candidates}`",
            [int(solution.rounds), int(solution.queries)] if solution.success else [None] * 2,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (accuracy, dimension, batch, search)}
    for part in sys.argv[1:] or parts:
        parts[part]()
