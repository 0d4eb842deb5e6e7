# %% [markdown]
# # The worst case
#
# A classifier, a filter, a fair regression and a margin, each set beside the usual tool.

# %%
import os
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
import scipy.signal
from sklearn.datasets import load_diabetes, load_digits, load_iris
from sklearn.svm import SVC

import multiscale_jax as msj

jax.config.update("jax_enable_x64", True)

# %% [markdown]
# ## A classifier's worst example
# Softmax regression on the digits, made as good as it can be on the image that it finds hardest. `BallAcceleration`
# is the method of *Thinking Inside the Ball*. Both it and the default stop on a proven gap of 1%.

# %%
pixels, labels = load_digits(n_class=3 if os.environ.get("SMALL") else 10, return_X_y=True)
images, start = (pixels / 16, labels), jnp.zeros((64, labels.max() + 1))
loss = lambda weights, row: -jax.nn.log_softmax(row[0] @ weights)[row[1]] + 1e-3 * jnp.sum(weights**2) / 2
methods = {"BallAcceleration": msj.BallAcceleration(), "default": None}
table = msj.compare(msj.minimize_max, loss, start, images, methods=methods, rtol=1e-2, repeats=0)
print(table)

# %% [markdown]
# The usual way is L-BFGS on the softmax of the losses, at lower and lower temperatures. It cannot tell when to stop, so
# here the default's answer tells it.

# %%
losses = lambda x: jax.vmap(loss, (None, 0))(x.reshape(start.shape), images)
softmax = jax.jit(jax.value_and_grad(lambda x, temperature: temperature * jax.nn.logsumexp(losses(x) / temperature)))
x, passes, began = np.zeros(start.size), 0, time.perf_counter()
for temperature in 0.3 ** np.arange(1, 10):
    run = scipy.optimize.minimize(softmax, x, (temperature,), "L-BFGS-B", jac=True, options={"maxiter": 500})
    x, passes = run.x, passes + run.nfev
    if losses(x).max() <= table.solutions["default"].value:
        break
print(f"SciPy: {losses(x).max():.6f} after {passes:,} passes and {time.perf_counter() - began:.1f} s")

# %% [markdown]
# ## An equiripple filter
# A symmetric FIR filter's response is a sum of cosines, so its design is a Chebyshev fit.

# %%
frequencies = np.r_[np.linspace(0, 0.2, 2000), np.linspace(0.25, 0.5, 2500)]
fit = msj.chebyshev_fit(np.cos(2 * np.pi * np.outer(frequencies, np.arange(21))), frequencies <= 0.2)
taps = np.r_[fit.x[:0:-1] / 2, fit.x[0], fit.x[1:] / 2]
remez = scipy.signal.remez(41, [0, 0.2, 0.25, 0.5], [1, 0], grid_density=128)
np.testing.assert_allclose(taps, remez, atol=1e-5)
print(fit)

# %% [markdown]
# ## The worst group against the average
# Least squares serves the large groups. The worst-group fit lowers the error of those that it neglects.

# %%
features, target = load_diabetes(return_X_y=True, scaled=False)
design = np.c_[features, np.ones(len(target))]
names = np.array(["under 30", "30 to 49", "50 to 64", "65 and over"])
groups = np.digitize(features[:, 0], [30, 50, 65])
worst = msj.worst_group_fit(lambda w, row: (row[0] @ w - row[1]) ** 2, jnp.zeros(11), (design, target), groups)
fits = {"average loss": np.linalg.lstsq(design, target)[0], "worst group": np.asarray(worst.x)}
errors = {name: np.bincount(groups, (design @ w - target) ** 2) / np.bincount(groups) for name, w in fits.items()}
assert worst.success and errors["worst group"].max() < errors["average loss"].max()

# %% [markdown]
# ## A hard-margin SVM
# The dual weights pick out the support vectors.

# %%
points, species = load_iris(return_X_y=True)
points, species = points[:100, :2], species[:100]
svm = msj.max_margin(points, species)
margin = 1 / np.linalg.norm(SVC(kernel="linear", C=1e9, tol=1e-9).fit(points, species).coef_)
np.testing.assert_allclose(-svm.value, margin, rtol=1e-3)
print(svm)

# %%
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
for name, style, coefficients in (("chebyshev_fit", "-", taps), ("scipy.signal.remez", "--", remez)):
    grid, response = scipy.signal.freqz(coefficients, worN=2048, fs=1)
    left.plot(grid, 20 * np.log10(np.abs(response)), style, label=name)
left.set(xlabel="frequency", ylabel="gain, dB", ylim=(-70, 5))
left.legend()
for shift, (name, values) in zip((-0.2, 0.2), errors.items(), strict=True):
    middle.bar(np.arange(4) + shift, values, 0.4, label=name)
middle.set(xticks=range(4), xticklabels=names, xlabel="age", ylabel="mean squared error")
middle.legend(loc="lower right")
(w, b), line = svm.x, np.array([4.3, 6.3])
right.scatter(*points.T, c=species, cmap="coolwarm")
right.scatter(
    *points[np.asarray(svm.weights) > 1e-3].T, s=160, facecolors="none", edgecolors="black", label="support vectors"
)
right.plot(line, -(w[0] * line + b) / w[1], color="black")
right.set(xlabel="sepal length", ylabel="sepal width")
right.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/worst_case.png")
