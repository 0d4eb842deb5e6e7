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
    "`RandomizedSmoothing`, tuned": (lambda batch: msj.RandomizedSmoothing(None, batch, "tuned"), "1", "0.25"),
    "`HighlyParallel`": (lambda batch: msj.HighlyParallel(batch_size=batch), "0.67", "0.33"),
    "`ParallelBundle`": (msj.ParallelBundle, "–", "–"),
}


def with_batch(batch):
    return {name: build(batch) for name, (build, *_) in METHODS.items()}


def measure(settings, methods, count=lambda solution: int(solution.rounds)):
    """Each setting is the kind of objective, d and ε."""

    def problem(setting):
        kind, size, accuracy = setting
        return (msj.minimize_nonsmooth, three_kinds, jnp.zeros(size), unit_benchmark(size, kind)[0]), {"atol": accuracy}

    def checked(solution, setting):
        assert solution.value - solution.gap <= unit_benchmark(setting[1], setting[0])[1]
        return count(solution)

    return tables.against(settings, problem, methods, checked, radius=1.0, rtol=0.0)


def accuracy():
    levels = [3e-2, 1e-2, 3e-3, 1e-3]
    for kind, title in enumerate(KINDS):
        tables.header(f"rounds, {title}, d = 100", *(f"ε = {eps:g}" for eps in levels), "slope", "paper")
        for name, counts in measure([(kind, 100, eps) for eps in levels], with_batch(256)).items():
            tables.row(name, counts, tables.slope(1 / np.array(levels), counts), METHODS[name][1])


def dimension():
    sizes = [10, 100, 300]
    tables.header("rounds, ℓ₁, ε = 0.003", *(f"d = {size}" for size in sizes), "slope", "paper")
    for name, counts in measure([(0, size, 3e-3) for size in sizes], with_batch(256)).items():
        tables.row(name, counts, tables.slope(sizes, counts), METHODS[name][2])


def batch():
    sizes = [4, 32, 256]
    tables.header("rounds, ℓ₁, d = 100, ε = 0.001", *(f"{size} a round" for size in sizes), "slope")
    for name, (build, *_) in list(METHODS.items())[1:]:
        counts = [row[0] for row in measure([(0, 100, 1e-3)], {size: build(size) for size in sizes}).values()]
        tables.row(name, counts, tables.slope(sizes, counts))


def search():
    tables.header('`constants="paper"`, ℓ₁, d = 10, ε = 0.1', "rounds", "queries")
    methods = {f"`candidates={count}`": msj.HighlyParallel(1.0, 256, "paper", count) for count in (1, 7)}
    both = lambda solution: [int(solution.rounds), int(solution.queries)]
    for name, (counts,) in measure([(0, 10, 0.1)], methods, both).items():
        tables.row(name, counts or [None] * 2)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (accuracy, dimension, batch, search)}
    for part in sys.argv[1:] or parts:
        parts[part]()
