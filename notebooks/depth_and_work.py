# %% [markdown]
# # Depth against work
#
# When a round's queries run at once, what you wait for is the number of rounds.

# %%
import os
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import multiscale_jax as msj

jax.config.update("jax_enable_x64", True)

# %% [markdown]
# ## A Lagrangian dual
# Choose the cheapest sets that cover every item. With a multiplier on each item, a set is worth taking if its items'
# multipliers exceed its cost. That gives a lower bound on the cheapest cover, and we want the best such bound. The
# oracle is plain NumPy, and answers for a whole round of multipliers.

# %%
items, rng = 40 if os.environ.get("SMALL") else 200, np.random.default_rng(0)
costs, holds = rng.uniform(1, 100, 1000), 1.0 * (rng.random((items, 1000)) < 0.02)


def minus_the_bound(multipliers):
    reduced = costs - multipliers @ holds
    return -multipliers.sum(axis=1) - np.minimum(reduced, 0).sum(axis=1), (reduced < 0) @ holds.T - 1


problem = msj.BatchedOracle(minus_the_bound), np.zeros(items)
best = msj.minimize_nonsmooth(*problem, bounds=(0, None))
relaxed = scipy.optimize.linprog(costs, -holds, -np.ones(items), bounds=(0, 1))
np.testing.assert_allclose(-best.value, relaxed.fun, rtol=1e-6)
print(best)

# %% [markdown]
# ## The paper's method beside the usual one
# `HighlyParallel` is the method of *Complexity of Highly Parallel Non-Smooth Convex Optimization*. Such duals are
# usually given to the subgradient method, which makes one query a round. All stop on a proven gap of 1%.

# %%
methods = {"Subgradient": msj.Subgradient(), "HighlyParallel": msj.HighlyParallel(), "default": None}
options = {"bounds": (0, None), "radius": 100.0, "rtol": 1e-2, "max_rounds": 20_000}
table = msj.compare(msj.minimize_nonsmooth, *problem, methods=methods, repeats=0, **options)
print(table)

# %%
figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
for ax, by in zip(axes, ("rounds", "queries", "seconds"), strict=True):
    table.plot(by, minimum=-relaxed.fun, ax=ax)
Path("out").mkdir(exist_ok=True)
figure.savefig("out/depth_and_work.png")
