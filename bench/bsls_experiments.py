"""The experiments of Kelner et al., Big-Step-Little-Step, with the comparison methods that only they need.

    python -m bench.bsls_experiments

prints the finite-precision table and the bound of Algorithm 5, and draws Figures 1, 3 and 4 into
out/multiscale_figures.png.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import multiscale_jax as msj
from bench.problems import TWO_BANDS, eigenvalues, multiscale
from multiscale_jax.evidence.krylov import conjugate_gradients
from multiscale_jax.kernels import agd_query_point, agd_step
from multiscale_jax.kernels.numerics import full_precision
from multiscale_jax.papers.multiscale import recursions


def error_form(x, matrix, answer):
    """The quadratic written so that its value is the error f − f*."""
    return (x - answer) @ matrix @ (x - answer) / 2


def instance(bands, size=100):
    _, (matrix, _), answer = multiscale(bands, size)
    return np.asarray(matrix), answer


def library_curve(method, matrix, answer):
    """Relative error against queries."""
    history = msj.minimize(error_form, 0 * answer, (matrix, answer), method=method, history=True).history
    return history.queries[: history.length], np.asarray(history.value / history.value[0])[: history.length]


def exact_line_search(matrix, answer, steps):
    x, errors = 0 * answer, []
    for _ in range(steps):
        errors.append(error_form(x, matrix, answer))
        g = matrix @ (x - answer)
        x = x - (g @ g) / (g @ matrix @ g) * g
    return np.arange(1, steps + 1), np.array(errors) / errors[0]


def figure_1():
    """Five methods on the paper's two bands, about 3,000 queries each."""
    problem = instance(TWO_BANDS)
    return {
        "GD": library_curve(msj.GD(TWO_BANDS, steps=3000), *problem),
        "GD, exact line search": exact_line_search(*problem, 3000),
        "AGD": library_curve(msj.AGD(TWO_BANDS, steps=3000), *problem),
        "BSLS": library_curve(msj.BSLS(TWO_BANDS, steps=(26, 110)), *problem),
        "AcBSLS": library_curve(msj.AcBSLS(TWO_BANDS, steps=(36, 40)), *problem),
    }


def figure_3():
    """The same 20 big and 240 little steps in three orders."""
    matrix, answer = instance(((0.001, 0.002), (0.5, 1.0)))
    big, little, curves = [500.0], [1.0], {}
    orders = {
        "interleaved": (big + little * 12) * 20,
        "little first": little * 240 + big * 20,
        "big first": big * 20 + little * 240,
    }
    for name, sizes in orders.items():
        x, errors = 0 * answer, [error_form(0 * answer, matrix, answer)]
        for size in sizes:
            x = x - size * (matrix @ x - matrix @ answer)
            errors.append(error_form(x, matrix, answer))
        curves[name] = np.arange(len(errors)), np.array(errors) / errors[0]
    return curves


def agd(gradient, x, v, mu, lipschitz):
    y = agd_query_point(x, v, lipschitz, mu)
    return agd_step(y, v, gradient(y), lipschitz, mu)


def naive_acbsls(gradient, x, v, bands, steps):
    """Algorithm 4, which passes (x, v) down without branching. Yields each outer iterate."""
    for _ in range(steps[0]):
        x, v = agd(gradient, x, v, *bands[0])
        if bands[1:]:
            *_, (x, v) = naive_acbsls(gradient, x, v, bands[1:], steps[1:])
        yield x, v


def figure_4():
    """Error against outer steps, with and without branching."""
    bands, outer = ((1e-4, 1e-3), (0.5, 1.0)), 100
    matrix, answer = instance(bands)
    errors = library_curve(msj.AcBSLS(bands, steps=(outer, 8)), matrix, answer)[1]
    curves = {"branching, T₂ = 8": (np.arange(outer + 1), errors)}
    for inner in (8, 16, 32, 64):
        iterates = naive_acbsls(lambda x: matrix @ (x - answer), 0 * answer, 0 * answer, bands, (outer, inner))
        errors = np.array([error_form(x, matrix, answer) for x in (0 * answer, *(x for x, _ in iterates))])
        curves[f"naive, T₂ = {inner}"] = np.arange(outer + 1), errors / errors[0]
    return curves


def proposition_22():
    """The slow band's potential before and after one AGD step that is meant for a faster band."""
    curvatures = np.array([1.0, 10.0])
    potential = lambda x, v: curvatures @ x**2 / 2 + v @ v / 2
    x, v = np.zeros(2), np.ones(2)
    return potential(x, v), potential(*agd(lambda y: curvatures * y, x, v, 100.0, 200.0))


def known_decomposition(matrix, answer, bands, accuracy):
    """Appendix F.2: AGD in each band's own subspace. Returns the point and the queries."""
    values, vectors = np.linalg.eigh(matrix)
    total, queries = 0 * answer, 0
    for mu, top in bands:
        basis = vectors[:, (values > 0.99 * mu) & (values < 1.01 * top)]
        steps = int(np.ceil((top / mu) ** 0.5 * np.log(2 * top / mu / accuracy**2)))
        x = v = np.zeros(basis.shape[1])
        for _ in range(steps):
            x, v = agd(lambda y, basis=basis: basis.T @ (matrix @ (basis @ y - answer)), x, v, mu, top)
        total, queries = total + basis @ x, queries + steps
    return total, queries


def residual_bound(u, bands, steps, delta, i=0):
    """Algorithm 5, which bounds the factor by which Algorithm 3 has shrunk the squared error in each band."""
    if i == len(bands):
        return u
    (mu, top), levels = np.transpose(bands), np.arange(len(bands))
    gamma, inner = 1 - mu[i] / (2 * top[i]), np.prod([2 * length + 1 for length in steps[i + 1 :]])
    ratios = np.maximum(top[:, None] / top, top / top[:, None])
    beta = np.max(u[:, None] / (ratios * u))
    rho = 1 + 3 * delta * len(bands) * beta
    # Equation E.4. Its diagonal keeps the noise term, as the proof of Lemma 50 does.
    contraction = np.maximum((1 - mu / top[i]) ** 2, (1 - top / top[i]) ** 2)
    by_step = np.diag(contraction) + delta * np.outer(top, top) / top[i] ** 2
    by_rate = np.diag(np.where(levels < i, rho**inner, gamma * (levels == i)))
    by_rate[i + 1 :, i] = top[i + 1 :] / top[i] * rho ** (inner + 1)
    at_rest = by_rate.copy()
    at_rest[i, i] = 1
    settled = np.ceil(np.log(top[i - 1] * u[i - 1] / (rho**inner * top[i] * u[i])) / np.log(gamma)) if i else np.inf
    for t in range(steps[i]):
        u = residual_bound(u, bands, steps, delta, i + 1)
        u = np.maximum(by_step @ u, (at_rest if t > settled else by_rate) @ u)
    return residual_bound(u, bands, steps, delta, i + 1)


def algorithm_5():
    """For each batch size: the bound, and the exact factor for Gaussian rows, whose kurtosis is 3."""
    bands, steps = ((1e-3, 2e-3), (0.5, 1.0)), (40, 122)
    curvatures, found = eigenvalues(bands, 10), {}
    for batch in (10**4, 10**6, 10**8):
        factors = np.ones(10)
        for rate in 1 / np.array(([1.0] * steps[1] + [2e-3]) * steps[0] + [1.0] * steps[1]):
            noise = rate**2 / batch * curvatures * (curvatures * factors + curvatures @ factors)
            factors = (1 - rate * curvatures) ** 2 * factors + noise
        with np.errstate(all="ignore"):
            bound = np.max(residual_bound(np.ones(2), bands, steps, 3 * 5 / batch))
        found[batch] = (np.inf if np.isnan(bound) else bound), factors.max()
    return found


@jax.jit
@full_precision
def _three_methods(matrix, b, mu):
    gradient, x = lambda x: matrix @ x - b, jnp.zeros_like(b)
    inner = jnp.ceil(2 * (2 * jnp.log(1 / mu) + 1)).astype(int)
    plan = [(mu, 2 * mu, 40), (0.5, 1.0, inner)]
    return {
        "BSLS": recursions.bsls(recursions.descent(gradient), x, plan),
        "AcBSLS": recursions.acbsls(gradient, x, x, plan)[0],
        "CG": conjugate_gradients(lambda v: matrix @ v, b, lambda _: 0.0, 40 * inner).solution,
    }


def finite_precision(dtype):
    """Relative distance at the end of a long run, for each method and each power of ten of κ."""
    distances = {}
    for power in range(2, 19):
        mu = 10.0**-power
        _, args, answer = multiscale(((mu, 2 * mu), (0.5, 1.0)), 100, dtype=dtype)
        for name, x in _three_methods(*args, dtype(mu)).items():
            distances.setdefault(name, {})[power] = np.linalg.norm(np.asarray(x, float) - answer) / np.linalg.norm(
                answer
            )
    return distances


def largest_power(distances, accuracy):
    return max(power for power, distance in distances.items() if distance <= accuracy)


def draw_figures():
    figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
    panels = (
        ("Figure 1", figure_1(), "queries"),
        ("Figure 3", figure_3(), "steps"),
        ("Figure 4", figure_4(), "outer steps"),
    )
    for ax, (title, curves, unit) in zip(axes, panels, strict=True):
        for name, curve in curves.items():
            ax.semilogy(*curve, label=name)
        ax.set(title=title, xlabel=unit, ylabel="relative error")
        ax.legend()
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/multiscale_figures.png")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| precision | method | largest κ, to 1e-2 | to 1e-4 |\n|---|---|---|---|")
    for dtype in (np.float32, np.float64):
        for name, distances in finite_precision(dtype).items():
            rough, fine = (largest_power(distances, accuracy) for accuracy in (1e-2, 1e-4))
            print(f"| {dtype.__name__} | {name} | 1e{rough} | 1e{fine} |")
    print("\n| batch | Algorithm 5's bound | expected squared error |\n|---|---|---|")
    for batch, (bound, expected) in algorithm_5().items():
        print(f"| {batch:.0e} | {bound:.1e} | {expected:.1e} |")
    draw_figures()
