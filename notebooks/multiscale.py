# %% [markdown]
# # Curvature at several scales
#
# A quadratic penalty puts the curvature in two bands, which is the case that Big-Step-Little-Step was written for.

# %%
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_wine

import multiscale_jax as msj
from multiscale_jax import plots

jax.config.update("jax_enable_x64", True)
Path("out").mkdir(exist_ok=True)

# %% [markdown]
# ## A production plan with penalties
# Each product is made in ten plants, and each plant pays for straying from its usual level. A steep penalty holds each
# product's total to its demand. Moves that keep the totals are gently curved, and all others steeply.

# %%
products, rng = 200 if os.environ.get("SMALL") else 10_000, np.random.default_rng(0)
usual, stiffness = rng.uniform(1, 3, (2, products, 10))
demand, penalty = usual.sum(axis=1) * rng.uniform(0.7, 1.3, products), 1e5 * rng.uniform(1, 4, products)


def cost(plan):
    strain = jnp.sum(stiffness * (plan - usual) ** 2 / 2 + jnp.sqrt(1 + (plan - usual) ** 2))
    return strain + penalty @ (plan.sum(axis=1) - demand) ** 2 / 2


methods = {
    "AcBSLS, given the bands": msj.AcBSLS([(1, 4), (1e6, 4e6 + 4)]),
    "AcBSLS": msj.AcBSLS(),
    "default": None,
    "optax.lbfgs": msj.Optax(optax.lbfgs()),
}
table = msj.compare(msj.minimize, cost, jnp.zeros((products, 10)), methods=methods, repeats=0)
table.plot().figure.savefig("out/multiscale_penalty.png")
print(table)

# %% [markdown]
# ## Finding the bands
# Columns in their own units give a least-squares problem a spectrum with gaps.

# %%
table = load_wine().data
design, alcohol = np.c_[table[:, 1:], np.ones(len(table))], table[:, 0]
squares = lambda w, design, y: jnp.mean((design @ w - y) ** 2) / 2
problem = squares, jnp.zeros(13), (design, alcohol)
bands = msj.estimate_bands(*problem)
print(np.array(bands), f"The limit for six digits is {np.log(1e6) / msj.optimal_rate(bands):,.0f} queries.", sep="\n")

# %%
methods = {"AGD": msj.AGD(bands), "AcBSLS": msj.AcBSLS(bands), "NewtonCG": msj.NewtonCG()}
table = msj.compare(msj.minimize, *problem, methods=methods, max_rounds=100_000)
figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
plots.spectrum(bands, np.linalg.eigvalsh(design.T @ design / len(design)), ax=axes[0])
table.plot(ax=axes[1])
plots.schedule(msj.bsls_schedule([(1e-4, 2e-4), (1e-2, 2e-2), (1, 2)]), 200, ax=axes[2]).set_title(
    "A three-band schedule"
)
figure.savefig("out/multiscale_bands.png")
print(table)
