# %% [markdown]
# # Depth against work
#
# When a round's queries run at once, what you wait for is the number of rounds. Every method here
# minimizes the same ℓ₁ objective, and stops on a certified gap.

# %%
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import multiscale_jax as msj
from bench.problems import three_kinds, unit_benchmark
from multiscale_jax import plots

jax.config.update("jax_enable_x64", True)
size, accuracy = (20, 3e-3) if os.environ.get("SMALL") else (100, 1e-3)
args, _ = unit_benchmark(size, kind=0)

# %%
methods = msj.Subgradient(), msj.RandomizedSmoothing(), msj.HighlyParallel(), msj.ParallelBundle()
options = {"radius": 1.0, "atol": accuracy, "history": True}
solutions = {
    type(method).__name__: msj.minimize_nonsmooth(three_kinds, jnp.zeros(size), args, method=method, **options)
    for method in methods
}
print(*(f"{name}: {solution}" for name, solution in solutions.items()), sep="\n")

# %% [markdown]
# By rounds the order is the reverse of the list. By queries the subgradient method is a real rival,
# since it makes one a round where the others make 256.

# %%
figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for ax, by in zip(axes, ("rounds", "queries"), strict=True):
    plots.convergence(solutions, by=by, ax=ax).set_ylim(accuracy / 10, 3)
Path("out").mkdir(exist_ok=True)
figure.savefig("out/depth_and_work.png")
