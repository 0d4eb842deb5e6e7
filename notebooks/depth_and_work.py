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

jax.config.update("jax_enable_x64", True)
size, accuracy = (20, 3e-3) if os.environ.get("SMALL") else (100, 1e-3)
target = jax.random.normal(jax.random.key(0), (size,))
target *= 0.8 / jnp.linalg.norm(target)
distance = lambda x: jnp.abs(x - target).sum() / size**0.5  # 1-Lipschitz, with its minimizer inside the unit ball

# %%
methods = msj.Subgradient(), msj.RandomizedSmoothing(), msj.HighlyParallel(), msj.ParallelBundle()
named = {type(method).__name__: method for method in methods}
table = msj.compare(msj.minimize_nonsmooth, distance, jnp.zeros(size), methods=named, radius=1.0, atol=accuracy)
print(table)

# %% [markdown]
# By rounds the order is the reverse of the list. By queries the subgradient method is a real rival,
# since it makes one a round where the others make 256.

# %%
figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
for ax, by in zip(axes, ("rounds", "queries", "seconds"), strict=True):
    table.plot(by, ax=ax).set_ylim(accuracy / 10, 3)
Path("out").mkdir(exist_ok=True)
figure.savefig("out/depth_and_work.png")
