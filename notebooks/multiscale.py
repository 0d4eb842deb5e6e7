# %% [markdown]
# # Curvature at several scales
#
# The figures of Big-Step-Little-Step, then the bands of a real problem.

# %%
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_wine

import multiscale_jax as msj
from bench import bsls_experiments as paper
from multiscale_jax import plots

jax.config.update("jax_enable_x64", True)
Path("out").mkdir(exist_ok=True)

# %% [markdown]
# ## The paper's figures
# A big step makes progress in the slow band and wrecks the fast one; little steps repair it (1). In
# floating point the repair must come at once (3). With momentum, x and v need repairs of their own (4).

# %%
figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
panels = [
    ("Figure 1", paper.figure_1(), "queries"),
    ("Figure 3", paper.figure_3(), "steps"),
    ("Figure 4", paper.figure_4(), "outer steps"),
]
for ax, (title, curves, unit) in zip(axes, panels, strict=True):
    for name, curve in curves.items():
        ax.semilogy(*curve, label=name)
    ax.set(title=title, xlabel=unit, ylabel="relative error")
    ax.legend()
figure.savefig("out/multiscale_figures.png")
print("Proposition 22: the slow band's potential goes from {:.0f} to {:.6f}".format(*paper.proposition_22()))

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
solutions = {
    name: msj.minimize(*problem, method=method, history=True, max_rounds=100_000) for name, method in methods.items()
}
figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
plots.spectrum(bands, np.linalg.eigvalsh(design.T @ design / len(design)), ax=axes[0])
plots.convergence(solutions, ax=axes[1])
plots.schedule(msj.bsls_schedule([(1e-4, 2e-4), (1e-2, 2e-2), (1, 2)]), 200, ax=axes[2]).set_title(
    "A three-band schedule"
)
figure.savefig("out/multiscale_bands.png")
print(*(f"{name}: {solution}" for name, solution in solutions.items()), sep="\n")
