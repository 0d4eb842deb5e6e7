# %% [markdown]
# # The worst case
#
# A filter, a fair regression and a classifier, each set beside the usual tool.

# %%
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.signal
from sklearn.datasets import load_diabetes, load_iris
from sklearn.svm import SVC

import multiscale_jax as msj

jax.config.update("jax_enable_x64", True)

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
