# %% [markdown]
# # Curvature at several scales
#
# The bands of a real problem, and what Big-Step-Little-Step gains from them.

# %%
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_wine

import multiscale_jax as msj
from multiscale_jax import plots

jax.config.update("jax_enable_x64", True)
Path("out").mkdir(exist_ok=True)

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
