"""Generated problems with known answers, shared by the benchmarks, tests and notebooks."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import multiscale_jax as msj

TWO_BANDS = ((1e-4, 2e-4), (1.0, 10.0))
FAR_BANDS = ((1e-8, 2e-8), (1.0, 10.0))
THREE_BANDS = ((1e-8, 4e-8), (1e-4, 4e-4), (1.0, 4.0))


def quadratic(x, matrix, b):
    return x @ (matrix @ x) / 2 - b @ x


def bent(x, rotation, low, high, answer):
    """Not quadratic: along each rotated axis the curvature falls from `high` at the answer to `low`."""
    z = rotation @ (x - answer)
    return jnp.sum(low * z**2 / 2 + (high - low) * z**2 / (jnp.sqrt(1 + z**2) + 1))


def eigenvalues(bands, size):
    return np.concatenate([np.linspace(mu, top, size // len(bands)) for mu, top in bands])


def multiscale(bands, size, *, curved=False, seed=0, dtype=np.float64):
    """A rotated objective whose curvature fills the bands: `(fn, args, minimizer)`."""
    rng = np.random.default_rng(seed)
    values = eigenvalues(bands, size)
    rotation = np.linalg.qr(rng.normal(size=(len(values),) * 2))[0]
    answer = rng.normal(size=len(values))
    if curved:
        low = np.repeat([mu for mu, _ in bands], size // len(bands))
        return bent, tuple(jnp.asarray(a, dtype) for a in (rotation, low, values, answer)), answer
    matrix = rotation.T @ (values[:, None] * rotation)
    matrix = (matrix + matrix.T) / 2
    return quadratic, (jnp.asarray(matrix, dtype), jnp.asarray(matrix @ answer, dtype)), answer


def relative_error(x, answer):
    return float(np.linalg.norm(np.asarray(x, float) - answer) / np.linalg.norm(answer))


def regression(rows, size, *, seed=0, unit_rows=False):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(rows, size))
    if unit_rows:
        design /= np.linalg.norm(design, axis=1, keepdims=True)
    truth = rng.normal(size=size)
    truth *= 0.5 / np.linalg.norm(truth) if unit_rows else 1
    return design, design @ truth + (0.1 if unit_rows else 1) * rng.normal(size=rows)


def separable(rows, size, *, seed=0, margin=0.1):
    rng = np.random.default_rng(seed)
    points, normal = rng.normal(size=(rows, size)), rng.normal(size=size)
    normal /= np.linalg.norm(normal)
    labels = np.sign(points @ normal)
    return points + margin * labels[:, None] * normal, labels


def absolute_residual(x, row):
    return jnp.abs(row[0] @ x - row[1])


def l1_error(x, design, y):
    return jnp.mean(jnp.abs(design @ x - y))


def worst_error(x, design, y):
    return jnp.max(jnp.abs(design @ x - y))


def three_kinds(x, mix, directions, offsets, target):
    distances = jnp.abs(x - target)
    return mix @ jnp.stack([jnp.mean(distances) * x.size**0.5, jnp.max(distances), jnp.max(directions @ x - offsets)])


def unit_benchmark(size, kind, dtype=np.float64):
    """1-Lipschitz objectives with their minimum over the unit ball: ℓ₁, ℓ∞ and Nemirovski's."""
    target, count = np.random.default_rng(0).normal(size=size), size // 2
    directions = msj.problems.nemirovski(count, size)[1][0]
    offsets = 0.1 * count**-1.5 * np.arange(count)
    parts = np.eye(3)[kind], directions, offsets, 0.8 * target / np.linalg.norm(target)
    minimum = -offsets.mean() - (1 / count - offsets.var()) ** 0.5 if kind == 2 else 0.0
    return tuple(jnp.asarray(part, dtype) for part in parts), float(minimum)


def stretched(size, ratio):
    """`l1_error`'s arguments for a rotated, 1-Lipschitz ℓ₁ norm whose slopes span `ratio`. The minimum is 0."""
    rng, slopes = np.random.default_rng(0), np.geomspace(1, 1 / ratio, size)
    target = rng.normal(size=size)
    design = size * (slopes / np.linalg.norm(slopes))[:, None] * np.linalg.qr(rng.normal(size=(size, size)))[0]
    return design, design @ (0.8 * target / np.linalg.norm(target))


def sparse_classes(rows, columns, entries=30):
    """Points with so many entries in each row, and the side of a random plane that each is on."""
    rng = np.random.default_rng(0)
    places = rng.integers(columns, size=rows * entries, dtype=np.int32), np.arange(rows + 1, dtype=np.int32) * entries
    points = scipy.sparse.csr_array((rng.random(rows * entries), *places), (rows, columns))
    points.sum_duplicates()
    return points, np.sign(points @ rng.normal(size=columns))


def softmax_loss(weights, row, penalty):
    return -jax.nn.log_softmax(row[0] @ weights)[row[1]] + penalty * jnp.sum(weights**2) / 2


def clusters(rows, features, classes, *, seed=0):
    """Points of about unit length around one centre for each class, and their labels."""
    rng, labels = np.random.default_rng(seed), np.arange(rows) % classes
    centres, mixing = rng.normal(size=(classes, features)), rng.normal(size=(16, features)) / 4
    return (centres[labels] + rng.normal(size=(rows, 16)) @ mixing) / (2 * features) ** 0.5, labels


def set_cover(items, sets, *, seed=0, density=0.02):
    """The sets' costs, and the 0-1 matrix of the items that each holds."""
    rng = np.random.default_rng(seed)
    return rng.uniform(1, 100, sets), 1.0 * (rng.random((items, sets)) < density)


def cover_dual(multipliers, costs, holds):
    """Minus the Lagrangian bound on the cheapest cover, and its slopes, for a batch of multipliers in NumPy."""
    reduced = costs - multipliers @ holds
    return -multipliers.sum(axis=1) - np.minimum(reduced, 0).sum(axis=1), (reduced < 0) @ holds.T - 1


def allocation_cost(x, usual, stiffness, demand, penalty):
    """Each entry of x strays from its usual level at a cost, and each row's total pays a penalty for missing demand."""
    strain = jnp.sum(stiffness * (x - usual) ** 2 / 2 + jnp.sqrt(1 + (x - usual) ** 2))
    return strain + penalty @ (x.sum(axis=1) - demand) ** 2 / 2


def allocation(products, plants=10, weight=1e5):
    """The arguments of `allocation_cost`, and its two bands: of moves that keep the totals, and of the others."""
    rng = np.random.default_rng(0)
    usual, stiffness = rng.uniform(1, 3, (2, products, plants))
    args = usual, stiffness, usual.sum(axis=1) * rng.uniform(0.7, 1.3, products), weight * rng.uniform(1, 4, products)
    return tuple(map(jnp.asarray, args)), ((1.0, 4.0), (plants * weight, 4 * plants * weight + 4))
