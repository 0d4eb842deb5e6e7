"""Problems of the kinds that people bring to CVXPY, each written for us and for it.

A problem takes a random generator and a `size` that scales it, and returns a `Pair`.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.scipy.special import entr, logsumexp, rel_entr
from scipy.optimize import NonlinearConstraint

import multiscale_jax as msj
from bench.contest import faster
from bench.timing import warm

Linear, Convex, norm, eigvalsh = msj.LinearConstraint, msj.ConvexConstraint, jnp.linalg.norm, jnp.linalg.eigvalsh
PROBLEMS = {}


class Pair(NamedTuple):
    ours: Callable  # of the solver's options
    theirs: Callable  # builds CVXPY's objective and constraints

    def least(self, **options):
        objective, *constraints = self.theirs()
        return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, **options)


def problem(make):
    PROBLEMS[make.__name__] = make
    return make


def smooth(fn, x0, *args, **limits):
    return lambda **options: msj.minimize(fn, x0, args, **limits, **options)


def kinked(fn, x0, *args, **limits):
    return lambda **options: msj.minimize_nonsmooth(fn, x0, args, **limits, **options)


def model(write, *shapes, **kind):
    return lambda: write(*(cp.Variable(shape, **kind) for shape in shapes))


def scaled(size, *counts):
    return [max(3, round(count * size)) for count in counts]


def shares(count):
    return {"bounds": (0, None), "constraints": [Linear(np.ones(count), 1, 1)]}


def symmetric(matrix):
    return (matrix + matrix.T) / 2


def semidefinite(of=lambda X: X):
    return Convex(lambda X: -eigvalsh(of(X))[0])


def noisy_fit(rng, rows, columns):
    design = rng.normal(size=(rows, columns))
    return design, design @ (rng.normal(size=columns) * (np.arange(columns) % 4 == 0)) + rng.normal(size=rows)


def daily_returns(rng, days, assets):
    return 0.001 + 0.01 * rng.normal(size=(days, 2)) @ rng.random((2, assets)) + 0.01 * rng.laplace(size=(days, assets))


def states(transition, gain, first, inputs):
    return jax.lax.scan(lambda state, push: (transition @ state + gain @ push,) * 2, first, inputs)[1]


def cart(step):
    """A position and a speed in the plane, pushed by a force."""
    return np.kron([[1, step], [0, 0.99]], np.eye(2)), np.kron([[step**2 / 2], [step]], np.eye(2))


def graph(rng, nodes):
    """The ends of each edge of a ring with chords to nearby nodes."""
    tails = np.tile(np.arange(nodes), 3)
    return tails, (tails + np.r_[np.ones(nodes, int), rng.integers(2, min(nodes, 30), 2 * nodes)]) % nodes


def incidence(tails, heads, nodes):
    edges, signs = np.tile(np.arange(len(tails)), 2), np.repeat([1.0, -1.0], len(tails))
    return scipy.sparse.csr_array((signs, (np.r_[heads, tails], edges)), (nodes, len(tails)))


# Small and dense.


@problem
def linear_program(rng, size):
    rows, columns = scaled(size, 24, 10)
    A, point = rng.normal(size=(rows, columns)), rng.normal(size=columns)
    b, cost = A @ point + rng.random(rows), -rng.random(rows) @ A
    ours = smooth(lambda x: cost @ x, np.zeros(columns), constraints=[Linear(A, ub=b)])
    return Pair(ours, model(lambda x: [cost @ x, A @ x <= b], columns))


@problem
def cone_program(rng, size):
    (count,) = scaled(size, 10)
    A, b, cost = rng.normal(size=(3, count, count)), rng.normal(size=(3, count)), rng.normal(size=count)
    tilt, room = 0.1 * rng.normal(size=(3, count)), 1 + np.linalg.norm(b, axis=1)
    inside = Convex(lambda x: norm(A @ x + b, axis=1) - tilt @ x - room)
    cones = lambda x: [cp.norm(A[k] @ x + b[k]) <= tilt[k] @ x + room[k] for k in range(3)]
    return Pair(
        smooth(lambda x: cost @ x, np.zeros(count), constraints=[inside]), model(lambda x: [cost @ x, *cones(x)], count)
    )


@problem
def ridge(rng, size):
    A, b = noisy_fit(rng, *scaled(size, 60, 20))
    ours = smooth(lambda x: jnp.sum((A @ x - b) ** 2) + x @ x, np.zeros(A.shape[1]))
    return Pair(ours, model(lambda x: [cp.sum_squares(A @ x - b) + cp.sum_squares(x)], A.shape[1]))


@problem
def nonnegative_fit(rng, size):
    A, b = noisy_fit(rng, *scaled(size, 40, 20))
    ours = smooth(lambda x: jnp.sum((A @ x - b) ** 2), np.zeros(A.shape[1]), bounds=(0, None))
    return Pair(ours, model(lambda x: [cp.sum_squares(A @ x - b), x >= 0], A.shape[1]))


@problem
def huber_fit(rng, size):
    A, b = noisy_fit(rng, *scaled(size, 400, 250))
    b = 20 * b * np.where(rng.random(len(b)) < 0.1, -1, 1)
    ours = smooth(lambda x: 2 * optax.huber_loss(A @ x, b).sum(), np.zeros(A.shape[1]))
    return Pair(ours, model(lambda x: [cp.sum(cp.huber(A @ x - b))], A.shape[1]))


@problem
def sparse_classifier(rng, size):
    A, b = noisy_fit(rng, *scaled(size, 200, 40))
    A = A * np.sign(b)[:, None]
    ours = kinked(lambda x: jnp.logaddexp(0, -A @ x).mean() + 0.02 * jnp.abs(x).sum(), np.zeros(A.shape[1]))
    return Pair(ours, model(lambda x: [cp.mean(cp.logistic(-A @ x)) + 0.02 * cp.norm1(x)], A.shape[1]))


@problem
def support_vectors(rng, size):
    A, b = noisy_fit(rng, *scaled(size, 1000, 20))
    y = np.sign(b)
    loss = lambda p: jax.nn.relu(1 - y * (A @ p[0] - p[1])).mean() + 0.01 * jnp.abs(p[0]).sum()
    write = lambda w, c: [cp.mean(cp.pos(1 - cp.multiply(y, A @ w - c))) + 0.01 * cp.norm1(w)]
    return Pair(kinked(loss, (np.zeros(A.shape[1]), 0.0)), model(write, A.shape[1], ()))


@problem
def basis_pursuit(rng, size):
    A, _ = noisy_fit(rng, *scaled(size, 60, 200))
    b = A @ (rng.normal(size=A.shape[1]) * (np.arange(A.shape[1]) % 20 == 0))
    ours = kinked(lambda x: jnp.abs(x).sum(), np.zeros(A.shape[1]), constraints=[Linear(A, b, b)])
    return Pair(ours, model(lambda x: [cp.norm1(x), A @ x == b], A.shape[1]))


@problem
def channel_capacity(rng, size):
    (count,) = scaled(size, 6)
    channel = rng.dirichlet(np.ones(count), count).T
    own = -(channel * np.log(channel)).sum(axis=0)
    ours = smooth(lambda p: own @ p - entr(channel @ p).sum(), np.full(count, 1 / count), **shares(count))
    return Pair(ours, model(lambda p: [own @ p - cp.sum(cp.entr(channel @ p)), p >= 0, cp.sum(p) == 1], count))


@problem
def power_control(rng, size):
    """In the logarithms of the powers: each receiver's noise and interference stay under its signal."""
    (count,) = scaled(size, 5)
    gains = np.log(rng.uniform(0.1, 1, (count, count)) / (2 * count))
    others = np.eye(count) - 1
    terms = lambda p: gains + np.abs(others) * p - p[:, None]
    ours = smooth(logsumexp, np.zeros(count), constraints=[Convex(lambda p: logsumexp(terms(p), axis=1))])
    heard = lambda p, k: cp.log_sum_exp(gains[k] + cp.multiply(-others[k], p) - p[k]) <= 0
    return Pair(ours, model(lambda p: [cp.log_sum_exp(p), *(heard(p, k) for k in range(count))], count))


@problem
def antenna(rng, size):
    elements, angles = scaled(size, 16, 120)
    places = 2 * np.pi * 2.5 * rng.random((2, elements))
    steer = lambda angle: np.exp(1j * (np.outer(np.cos(angle), places[0]) + np.outer(np.sin(angle), places[1])))
    side, ahead = steer(np.linspace(0.6, 2 * np.pi - 0.6, angles)), steer(np.zeros(1))[0]
    rows, unit = np.array([np.r_[ahead.real, -ahead.imag], np.r_[ahead.imag, ahead.real]]), np.array([1.0, 0])
    loss = lambda w: jnp.abs(side @ (w[0] + 1j * w[1])).max() + 0.01 * norm(w)
    write = lambda a, b: [
        cp.max(cp.abs(side @ (a + 1j * b))) + 0.01 * cp.norm(cp.hstack([a, b])),
        rows @ cp.hstack([a, b]) == unit,
    ]
    ours = kinked(loss, np.zeros((2, elements)), constraints=[Linear(rows, unit, unit)])
    return Pair(ours, model(write, elements, elements))


@problem
def facility(rng, size):
    towns = rng.normal(size=(*scaled(size, 200), 2))
    ours = kinked(lambda x: norm(towns - x, axis=1).sum(), np.zeros(2))
    return Pair(ours, model(lambda x: [cp.sum(cp.norm(towns - x, axis=1))], (1, 2)))


# Sorts and running maxima.


@problem
def worst_days(rng, size):
    R = daily_returns(rng, *scaled(size, 600, 30))
    days, count = max(2, len(R) // 20), R.shape[1]
    ours = kinked(lambda w: -jnp.sort(R @ w)[:days].mean(), np.full(count, 1 / count), **shares(count))
    return Pair(ours, model(lambda w: [cp.sum_largest(-R @ w, days) / days, w >= 0, cp.sum(w) == 1], count))


@problem
def slope(rng, size):
    A, b = noisy_fit(rng, *scaled(size, 100, 30))
    weights = np.linspace(5, 30, A.shape[1])
    ours = kinked(lambda x: jnp.sum((A @ x - b) ** 2) + weights @ jnp.sort(jnp.abs(x)), np.zeros(len(weights)))
    return Pair(ours, model(lambda x: [cp.sum_squares(A @ x - b) + cp.dotsort(cp.abs(x), weights)], len(weights)))


@problem
def ordered_average(rng, size):
    R = daily_returns(rng, *scaled(size, 60, 12))
    weights, count = np.linspace(0, 1, len(R)) ** 2, R.shape[1]
    ours = kinked(lambda w: weights @ jnp.sort(-R @ w), np.full(count, 1 / count), **shares(count))
    return Pair(ours, model(lambda w: [cp.dotsort(-R @ w, weights), w >= 0, cp.sum(w) == 1], count))


@problem
def drawdown(rng, size):
    R = daily_returns(rng, *scaled(size, 500, 20))
    count, deepest = R.shape[1], lambda wealth: (jax.lax.cummax(wealth) - wealth).max()
    ours = kinked(lambda w: deepest(jnp.cumsum(R @ w)), np.full(count, 1 / count), **shares(count))
    write = lambda w: [cp.max(cp.cummax(cp.cumsum(R @ w)) - cp.cumsum(R @ w)), w >= 0, cp.sum(w) == 1]
    return Pair(ours, model(write, count))


# Matrices.


@problem
def largest_eigenvalue(rng, size):
    order, count = scaled(size, 20, 8)
    terms = np.array([symmetric(term) for term in rng.normal(size=(count + 1, order, order))])
    terms[1:] -= np.eye(order) * np.trace(terms[1:], axis1=1, axis2=2)[:, None, None] / order
    ours = kinked(lambda x: eigvalsh(terms[0] + jnp.tensordot(x, terms[1:], 1))[-1], np.zeros(count))
    return Pair(
        ours, model(lambda x: [cp.lambda_max(terms[0] + sum(x[k] * terms[k + 1] for k in range(count)))], count)
    )


@problem
def fastest_mixing(rng, size):
    (nodes,) = scaled(size, 12)
    B = incidence(*graph(rng, nodes), nodes).toarray()
    rest, limits = np.eye(nodes) - 1 / nodes, {"bounds": (0, None), "constraints": [Linear(abs(B), ub=1)]}
    ours = kinked(lambda w: norm(rest - B @ jnp.diag(w) @ B.T, 2) + 0.01 * w @ w, np.zeros(B.shape[1]), **limits)
    write = lambda w: [cp.sigma_max(rest - B @ cp.diag(w) @ B.T) + 0.01 * cp.sum_squares(w), w >= 0, abs(B) @ w <= 1]
    return Pair(ours, model(write, B.shape[1]))


@problem
def largest_cut(rng, size):
    (nodes,) = scaled(size, 20)
    weights = symmetric(rng.random((nodes, nodes)))
    limits = [NonlinearConstraint(lambda x: jnp.diag(x.reshape(nodes, nodes)), 1, 1), semidefinite()]
    ours = smooth(lambda X: jnp.sum(weights * X), np.eye(nodes), constraints=limits)
    return Pair(ours, model(lambda X: [cp.vdot(weights, X), X >> 0, cp.diag(X) == 1], (nodes, nodes), symmetric=True))


@problem
def worst_covariance(rng, size):
    (count,) = scaled(size, 6)
    root, w = rng.normal(size=(count, count)), rng.normal(size=count)
    known, doubt = root @ root.T / count, 0.2 * (1 - np.eye(count))
    limits = {"bounds": (known - doubt, known + doubt), "constraints": [semidefinite()]}
    write = lambda S: [-w @ S @ w, S >> 0, cp.abs(S - known) <= doubt]
    return Pair(smooth(lambda S: -w @ S @ w, known, **limits), model(write, (count, count), symmetric=True))


@problem
def low_rank_plus_sparse(rng, size):
    rows, columns = scaled(size, 15, 12)
    M = rng.normal(size=(rows, 2)) @ rng.normal(size=(2, columns)) + 5.0 * (rng.random((rows, columns)) < 0.05)
    ours = kinked(lambda L: norm(L, "nuc") + 0.3 * jnp.abs(M - L).sum(), 0 * M)
    return Pair(ours, model(lambda L: [cp.normNuc(L) + 0.3 * cp.sum(cp.abs(M - L))], M.shape))


@problem
def experiment_design(rng, size):
    count, order = scaled(size, 60, 6)
    V = rng.normal(size=(count, order))
    ours = smooth(lambda p: -jnp.linalg.slogdet(V.T @ (p[:, None] * V))[1], np.full(count, 1 / count), **shares(count))
    return Pair(ours, model(lambda p: [-cp.log_det(V.T @ cp.diag(p) @ V), p >= 0, cp.sum(p) == 1], count))


@problem
def smallest_ellipsoid(rng, size):
    points = rng.normal(size=(*scaled(size, 50), 3)) * [1, 2, 4] if size > 0.2 else 3 * rng.normal(size=(9, 3))
    volume = lambda p: -2 * jnp.log(jnp.diag(jnp.linalg.cholesky(p[0]))).sum()
    inside = Convex(lambda p: norm(points @ symmetric(p[0]) + p[1], axis=1) - 1)

    def write():
        A, b = cp.Variable((3, 3), symmetric=True), cp.Variable((1, 3))
        return [-cp.log_det(A), cp.norm(points @ A + b, axis=1) <= 1]

    return Pair(smooth(volume, (np.eye(3), np.zeros(3)), constraints=[inside]), write)


# Large and sparse.


@problem
def assignment(rng, size):
    (count,) = scaled(size, 60)
    cost, ones = rng.random((count, count)), np.ones(2 * count)
    sums = NonlinearConstraint(lambda x: jnp.concatenate([x.reshape(count, -1).sum(k) for k in (0, 1)]), ones, ones)
    ours = smooth(lambda P: jnp.sum(cost * P), 0 * cost, bounds=(0, None), constraints=[sums])
    return Pair(ours, model(lambda P: [cp.vdot(cost, P), P >= 0, cp.sum(P, 0) == 1, cp.sum(P, 1) == 1], cost.shape))


@problem
def entropic_transport(rng, size):
    (count,) = scaled(size, 40)
    cost, even = rng.random((count, count)), np.full((count, count), count**-2.0)
    eye, ones = scipy.sparse.eye_array(count), np.ones((1, count))
    rows = scipy.sparse.vstack([scipy.sparse.kron(eye, ones), scipy.sparse.kron(ones, eye)])
    limits = {"bounds": (0, None), "constraints": [Linear(rows, 1 / count, 1 / count)]}
    ours = smooth(lambda P: jnp.sum(cost * P + 0.1 * rel_entr(P, even)), even, **limits)
    sums = lambda P: [cp.sum(P, axis) == 1 / count for axis in (0, 1)]
    return Pair(ours, model(lambda P: [cp.vdot(cost, P) + 0.1 * cp.sum(cp.rel_entr(P, even)), *sums(P)], cost.shape))


@problem
def factor_model(rng, size):
    assets, factors = scaled(size, 2500, 25)
    F, own, mean = rng.normal(size=(assets, factors)), rng.uniform(0.1, 1, assets), rng.random(assets)
    root = np.eye(factors) + 0.1 * rng.normal(size=(factors, factors))
    S = root.T @ root
    risk = lambda w: (F.T @ w) @ S @ (F.T @ w) + w @ (own * w) - mean @ w
    write = lambda w, f: [cp.quad_form(f, S) + own @ w**2 - mean @ w, f == F.T @ w, w >= 0, cp.sum(w) == 1]
    return Pair(smooth(risk, np.full(assets, 1 / assets), **shares(assets)), model(write, assets, factors))


@problem
def monotone_fit(rng, size):
    y = np.log1p(np.arange(*scaled(size, 5000))) + rng.normal(size=scaled(size, 5000))
    ours = smooth(lambda x: jnp.sum((x - y) ** 2), y, constraints=[Convex(lambda x: -jnp.diff(x))])
    return Pair(ours, model(lambda x: [cp.sum_squares(x - y), cp.diff(x) >= 0], len(y)))


@problem
def smoothing_spline(rng, size):
    y = np.cumsum(rng.normal(size=scaled(size, 10_000)))
    ours = smooth(lambda x: jnp.sum((x - y) ** 2) + 1e5 * jnp.sum(jnp.diff(x, 2) ** 2), 0 * y)
    return Pair(ours, model(lambda x: [cp.sum_squares(x - y) + 1e5 * cp.sum_squares(cp.diff(x, 2))], len(y)))


@problem
def image_denoising(rng, size):
    (side,) = scaled(size**0.5, 80)
    image = np.kron(rng.random((4, 4)), np.ones((side // 4 + 1,) * 2))[:side, :side] + 0.1 * rng.normal(
        size=(side, side)
    )
    edges = lambda U: jnp.hypot(jnp.diff(U, axis=0)[:, :-1], jnp.diff(U, axis=1)[:-1]).sum()
    ours = kinked(lambda U: jnp.sum((U - image) ** 2) + 0.3 * edges(U), image)
    return Pair(ours, model(lambda U: [cp.sum_squares(U - image) + 0.3 * cp.tv(U)], image.shape))


@problem
def fused_on_a_graph(rng, size):
    y = np.repeat(rng.normal(size=10), *scaled(size, 300))
    (tails, heads), y = graph(rng, len(y)), y + rng.normal(size=len(y))
    ours = kinked(lambda x: jnp.sum((x - y) ** 2) + 0.5 * jnp.abs(x[heads] - x[tails]).sum(), 0 * y)
    return Pair(ours, model(lambda x: [cp.sum_squares(x - y) + 0.5 * cp.norm1(x[heads] - x[tails])], len(y)))


@problem
def routing(rng, size):
    (nodes,) = scaled(size, 2000)
    tails, heads = graph(rng, nodes)
    B, cost = incidence(tails, heads, nodes), rng.random(len(tails))
    demand = B @ rng.random(len(tails))
    net = lambda f: jax.ops.segment_sum(f, heads, nodes) - jax.ops.segment_sum(f, tails, nodes)
    ours = smooth(lambda f: cost @ f, 0 * cost, bounds=(0, 1), constraints=[NonlinearConstraint(net, demand, demand)])
    return Pair(ours, model(lambda f: [cost @ f, B @ f == demand, f >= 0, f <= 1], len(cost)))


@problem
def spike_deconvolution(rng, size):
    (count,) = scaled(size, 5000)
    pulse = np.exp(-np.arange(min(12, count)) / 3)
    blur = scipy.sparse.diags_array(pulse, offsets=-np.arange(len(pulse)), shape=(count, count)).tocsr()
    y = blur @ (3.0 * (rng.random(count) < 0.03)) + 0.1 * rng.normal(size=count)
    ours = kinked(lambda x, A: jnp.sum((A @ x - y) ** 2) + 0.3 * jnp.abs(x).sum(), 0 * y, BCOO.from_scipy_sparse(blur))
    return Pair(ours, model(lambda x: [cp.sum_squares(blur @ x - y) + 0.3 * cp.norm1(x)], count))


@problem
def storage(rng, size):
    (hours,) = scaled(size, 2000)
    price = 1 + np.sin(np.arange(hours) * np.pi / 12) + 0.3 * rng.normal(size=hours)
    limits = {"bounds": (-1, 1), "constraints": [NonlinearConstraint(jnp.cumsum, 0, 5)]}
    ours = kinked(lambda u: price @ u + 0.1 * jnp.abs(u).sum(), 0 * price, **limits)
    write = lambda u: [price @ u + 0.1 * cp.norm1(u), cp.abs(u) <= 1, cp.cumsum(u) >= 0, cp.cumsum(u) <= 5]
    return Pair(ours, model(write, hours))


@problem
def tracking_control(rng, size):
    (steps,), (A, B), first = scaled(size, 500), cart(0.1), np.array([1.0, -1, 0, 0])
    target = 3 * np.c_[np.sin(np.arange(steps) / 15), np.cos(np.arange(steps) / 25)]
    cost = lambda U: jnp.sum((states(A, B, first, U)[:, :2] - target) ** 2) + 0.1 * jnp.abs(U).sum()
    speed = Convex(lambda U: norm(states(A, B, first, U)[:, 2:], axis=1) - 1.5)
    write = lambda U, X: [
        cp.sum_squares(X[1:, :2] - target) + 0.1 * cp.sum(cp.abs(U)),
        *(X[0] == first, X[1:] == X[:-1] @ A.T + U @ B.T, cp.abs(U) <= 1, cp.norm(X[1:, 2:], axis=1) <= 1.5),
    ]
    return Pair(kinked(cost, 0 * target, bounds=(-1, 1), constraints=[speed]), model(write, (steps, 2), (steps + 1, 4)))


@problem
def explicit_states(rng, size):
    (steps,), (A, B), first = scaled(size, 100), cart(0.2), np.array([2.0, -1, 0, 0])
    before = lambda X: jnp.concatenate([first[None], X[:-1]])
    defects = lambda z: (X := z[2 * steps :].reshape(-1, 4)) - before(X) @ A.T - z[: 2 * steps].reshape(-1, 2) @ B.T
    limits = {
        "bounds": ((-1, None), (1, None)),
        "constraints": [NonlinearConstraint(lambda z: defects(z).ravel(), 0, 0)],
    }
    ours = smooth(
        lambda p: jnp.sum(p[0] ** 2) + jnp.sum(p[1] ** 2), (np.zeros((steps, 2)), np.zeros((steps, 4))), **limits
    )
    follows = lambda U, X: cp.vstack([first[None], X[:-1]]) @ A.T + U @ B.T == X
    write = lambda U, X: [cp.sum_squares(U) + cp.sum_squares(X), follows(U, X), cp.abs(U) <= 1]
    return Pair(ours, model(write, (steps, 2), (steps, 4)))


@problem
def robust_smoother(rng, size):
    (steps,), (A, B) = scaled(size, 1000), cart(0.05)
    seen = np.asarray(states(A, B, np.zeros(4), rng.normal(size=(steps, 2))))[:, :2] + rng.standard_t(1.5, (steps, 2))
    misses = lambda p: norm(states(A, B, *p)[:, :2] - seen, axis=1)
    ours = smooth(
        lambda p: jnp.sum(p[1] ** 2) + 4 * optax.huber_loss(misses(p), delta=2).sum(), (np.zeros(4), 0 * seen)
    )
    write = lambda W, X: [
        cp.sum_squares(W) + 2 * cp.sum(cp.huber(cp.norm(X[1:, :2] - seen, axis=1), 2)),
        X[1:] == X[:-1] @ A.T + W @ B.T,
    ]
    return Pair(ours, model(write, (steps, 2), (steps + 1, 4)))


def gallery(quick):
    """The time of each side includes writing the problem down."""
    times = []
    for name, make in list(PROBLEMS.items())[:: 12 if quick else 1]:
        pair = make(np.random.default_rng(0), 0.1 if quick else 1)
        (solution, ours, cold), (least, theirs, _) = (warm(side, 1 if quick else 3) for side in (pair.ours, pair.least))
        assert solution.success and abs(solution.value - least) <= 1e-5 * abs(least), (name, solution, least)
        times.append((ours, theirs))
        yield faster(name.replace("_", " "), "CVXPY, Clarabel", ours, theirs, cold)
    yield faster(f"those {len(times)}, geometric mean", "CVXPY, Clarabel", *np.exp(np.log(times).mean(axis=0)))
