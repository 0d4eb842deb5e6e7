# %% [markdown]
# # Three solvers, no options
#
# One problem of each kind on scikit-learn's tables, then Figure 1 of Big-Step-Little-Step.

# %%
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_breast_cancer, load_diabetes

import multiscale_jax as msj

jax.config.update("jax_enable_x64", True)


def show(title, solve):
    began = time.perf_counter()
    solution = solve()
    print(f"{title}, {time.perf_counter() - began:.1f} s with compiling\n{solution}\n")


# %% [markdown]
# ## Smooth
# Logistic regression on raw columns, whose sizes run from 0.001 to 4,000. Success here bounds the
# distance to the minimizer.

# %%
features, labels = load_breast_cancer(return_X_y=True)
logistic = lambda w, signed: jnp.mean(jnp.logaddexp(0, -signed @ w)) + 1e-6 * w @ w
show("Logistic regression", lambda: msj.minimize(logistic, jnp.zeros(30), (features * (2 * labels[:, None] - 1),)))

# %% [markdown]
# ## The worst of N losses, and a sum with kinks

# %%
features, target = load_diabetes(return_X_y=True, scaled=False)
data = np.c_[features, np.ones(len(target))], target
residual = lambda w, row: jnp.abs(row[0] @ w - row[1])
show("Least worst error", lambda: msj.minimize_max(residual, jnp.zeros(11), data))

# %%
mean_error = lambda w, design, y: jnp.mean(jnp.abs(design @ w - y))
show("Least absolute deviations", lambda: msj.minimize_nonsmooth(mean_error, jnp.zeros(11), data))

# %% [markdown]
# ## Figure 1
# A quadratic with eigenvalues in [0.0001, 0.0002] and [1, 10].

# %%
bands = (1e-4, 2e-4), (1.0, 10.0)
curvatures = np.concatenate([np.linspace(*band, 50) for band in bands])
methods = {
    "GD": msj.GD(bands, steps=3000),
    "AGD": msj.AGD(bands, steps=3000),
    "BSLS": msj.BSLS(bands, steps=(26, 110)),
    "AcBSLS": msj.AcBSLS(bands, steps=(36, 40)),
}
table = msj.compare(msj.minimize, lambda x: curvatures @ x**2 / 2, jnp.ones(100), methods=methods, repeats=0)
print(table)
figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
table.plot(minimum=0, ax=ax)
ax.set(xscale="linear", xlabel="gradient queries", title="Curvature in [0.0001, 0.0002] and [1, 10]")
ax.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/figure_1.png")
print("Saved out/figure_1.png")
