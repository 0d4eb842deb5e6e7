"""Thinking Inside the Ball: the oracles, the outer loop, the baselines and the hard instance."""

import math

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import multiscale_jax as msj
from bench import references
from bench.problems import absolute_residual, regression
from multiscale_jax.core.box import Region
from multiscale_jax.kernels.numerics import full_precision
from multiscale_jax.papers.acceleration.ball_loop import BallParameters, BallState, ball_step
from multiscale_jax.papers.ball.ball_oracles import BallProblem, draw_rows, epoch_sgd, katyusha

METHODS = [
    msj.BallAcceleration("sgd"),
    msj.BallAcceleration("katyusha"),
    msj.SoftmaxAGD(),
    msj.LinearizedAGD(),
    msj.Subgradient(),
]
every_method = pytest.mark.parametrize(
    "method", METHODS, ids=["sgd", "katyusha", "softmax", "linearized", "subgradient"]
)


@pytest.mark.parametrize("oracle", ["sgd", "katyusha"])
@pytest.mark.parametrize("regularization", [1.0, 20.0], ids=["on the edge", "inside"])
def test_each_oracle_matches_an_exact_solve_of_the_ball_problem(oracle, regularization, dtype):
    design, y = regression(50, 4, unit_rows=True)
    temperature = r = 0.05
    x = cp.Variable(4)
    references.solve(
        temperature * cp.log_sum_exp((design @ x - y) / temperature) + regularization / 2 * cp.sum_squares(x),
        [cp.norm(x) <= r],
    )
    assert (np.linalg.norm(x.value) > 0.999 * r) == (regularization == 1)

    @jax.jit
    @full_precision
    def run(design, y, weights):
        center = jnp.zeros(4, dtype)
        ball = BallProblem(
            lambda x, row: row[0] @ x - row[1],
            (design, y),
            center,
            -y,
            weights,
            temperature,
            regularization,
            r,
            Region(None, center, 9.0),
        )
        if oracle == "sgd":
            return epoch_sgd(
                ball, jax.random.key(0), budget=250_000, step_size=1 / (3 * regularization), domain=5 / regularization
            )[0]
        smoothness = dtype(5 * (regularization + 1 / temperature))
        return katyusha(
            ball, jax.random.key(0), ball.full_gradient(center), smoothness=smoothness, epochs=40, length=100
        )

    found = run(*(jnp.asarray(a, dtype) for a in (design, y, scipy.special.softmax(-y / temperature))))
    assert np.linalg.norm(np.asarray(found) - x.value) <= (r / 17 if oracle == "sgd" else r / 1000)


def test_rows_are_drawn_by_their_weights():
    weights = np.array([0.5, 0.0, 0.3, 0.2, 0.0])
    drawn = draw_rows(jnp.cumsum(weights), jax.random.key(0), (100_000,))
    np.testing.assert_allclose(np.bincount(drawn, minlength=5) / 1e5, weights, atol=0.005)


def rough_oracle(xp, target, r):
    """The ball-constrained proximal step of ‖x − target‖ in closed form, but off by most of δ."""

    def oracle(center, lam, delta):
        distance = xp.linalg.norm(target - center)
        step = (target - center) * xp.minimum(xp.minimum(1 / lam, r) / xp.maximum(distance, 1e-300), 1)
        step = step + 0.9 * xp.minimum(delta, r / 17) * xp.array([0.6, 0.0, -0.8])
        return center + step * xp.minimum(r / xp.linalg.norm(step), 1)

    return oracle


def naive_algorithm_1(oracle, x0, lipschitz, radius, r, eps):
    def bisection(x, v, total, largest, smallest):
        def moved(lam):
            tau = 2 * total * lam
            alpha = tau / (1 + tau + math.sqrt(1 + 2 * tau))
            y = alpha * x + (1 - alpha) * v
            return np.linalg.norm(oracle(y, lam, r / 17) - y)

        lam = largest
        while lam >= smallest and moved(lam) <= 13 * r / 16:
            lam /= 2
        if lam <= smallest:
            return 2 * lam
        high, low = 2 * lam, lam
        middle = math.sqrt(high * low)
        if moved(low) <= 15 * r / 16:
            return low
        while not 13 * r / 16 <= moved(middle) <= 15 * r / 16 and math.log2(high / low) >= r / (
            8 * (radius + lipschitz / low)
        ):
            low, high = (low, middle) if moved(middle) < 13 * r / 16 else (middle, high)
            middle = math.sqrt(high * low)
        return middle

    x, v, total, iterates = x0, x0, 0.0, []
    while True:
        lam = bisection(x, v, total, 2 * lipschitz / r, eps / (6 * r * radius))
        a = (1 + math.sqrt(1 + 4 * lam * total)) / (2 * lam)
        y = (total * x + a * v) / (total + a)
        x, total = oracle(y, lam, eps / (12 * lam * radius)), total + a
        v = v - a * lam * (y - x)
        v = x0 + (v - x0) * min(1, radius / np.linalg.norm(v - x0))
        first = total if not iterates else first  # noqa: F821
        slow = total < math.exp((r / radius) ** (2 / 3) * (len(iterates) - 1)) * first
        iterates.append(x)
        if total >= radius**2 / eps or lam <= eps / (3 * r * radius) or np.linalg.norm(x - v) > 2 * radius or slow:
            return np.array(iterates)


@pytest.mark.parametrize(("r", "eps"), [(0.1, 0.01), (0.01, 0.01), (0.003, 0.001)])
@pytest.mark.parametrize("length", [0.8, 0.999], ids=["inside", "where v is projected"])
def test_with_a_rough_oracle_the_outer_loop_is_algorithm_1_and_meets_theorem_1(r, eps, length):
    target = length * np.array([0.48, -0.6, 0.64])
    expected = naive_algorithm_1(rough_oracle(np, target, r), np.zeros(3), 1.0, 1.0, r, eps)
    oracle = lambda center, lam, delta, calls: (rough_oracle(jnp, target, r)(center, lam, delta), calls + 1)
    step = jax.jit(
        full_precision(lambda state: ball_step(oracle, state, BallParameters(jnp.zeros(3), 1.0, 1.0, r, eps), 0))
    )
    state, stop, iterates = BallState.at(jnp.zeros(3)), False, []
    while not stop:
        state, stop, _ = step(state)
        iterates.append(state.iterates.x)
    np.testing.assert_allclose(iterates, expected, atol=1e-10)
    assert np.linalg.norm(expected - target, axis=1).min() <= eps


@pytest.mark.parametrize("oracle", ["sgd", "katyusha"])
def test_the_papers_constants_run_end_to_end_when_they_can(oracle):
    design, y = regression(8, 2, unit_rows=True)
    solution = msj.minimize_max(
        absolute_residual,
        np.zeros(2),
        (design, y),
        method=msj.BallAcceleration(oracle, constants="paper"),
        radius=1.0,
        atol=0.25,
    )
    assert solution.status in (msj.Status.SUCCESS, msj.Status.SCHEDULE_ENDED)
    minimum = references.chebyshev(design, y)
    assert solution.value - solution.gap <= minimum >= solution.value - 0.25
    assert solution.value < np.abs(y).max() - 0.05
    # At this ε the start itself may do, so it must also cover most of the way from there.
    assert solution.value - minimum < (np.abs(y).max() - minimum) / 2


@pytest.mark.parametrize("oracle", ["sgd", "katyusha"])
def test_a_run_of_the_papers_constants_that_is_too_long_is_refused_with_its_count(oracle):
    method = msj.BallAcceleration(oracle, 1.0, "paper")
    with pytest.raises(ValueError, match=r"about \d\.\de\+\d+ queries"):
        msj.minimize_max(absolute_residual, np.zeros(10), regression(3000, 10), method=method, radius=1.0, atol=1e-3)


def blended(x, row, mix):
    a, y = row
    return mix[0] * jnp.abs(a @ x - y) + mix[1] * jnp.sum((x - a) ** 2) / 4 + mix[2] * jnp.logaddexp(0.0, a @ x)


@every_method
def test_smooth_losses_identical_losses_a_binding_radius_and_a_start_at_the_optimum(method, dtype):
    design, y = regression(3000, 10, unit_rows=True)
    design[:, 0] = np.abs(design[:, 0])
    x = cp.Variable(10)
    within = lambda objective, radius=1.0: references.solve(objective, [cp.norm(x) <= radius])
    best_fit = np.asarray(msj.chebyshev_fit(design, y).x)
    cases = [
        (1, design, y, 0, 1.0, references.ball_radius(design) ** 2 / 4),
        (2, design, y, 0, 1.0, np.logaddexp(0, within(cp.max(design @ x)))),
        (0, design, y, 0, 0.2, within(cp.norm_inf(design @ x - y), 0.2)),
        (0, design[[0] * 3000], y[[0] * 3000], 0, 1.0, 0.0),
        (0, design, y, best_fit, 1.0, references.chebyshev(design, y)),
    ]
    for kind, rows, targets, start, radius, minimum in cases:
        x0, mix, *data = (jnp.asarray(a, dtype) for a in (start + np.zeros(10), np.eye(3)[kind], rows, targets))
        solution = msj.minimize_max(
            blended, x0, tuple(data), args=(mix,), method=method, radius=radius, atol=0.02 * radius
        )
        solution, x0 = jax.device_get((solution, x0))
        assert solution.success, (kind, solution)
        assert solution.value - solution.gap <= minimum + 1e-7 and solution.value <= minimum + 0.021 * radius
        assert np.linalg.norm(solution.x - x0) <= radius * (1 + 1e-5)


def test_sampled_steps_finish_in_fewer_passes_than_the_softmax_baseline_when_rows_are_many():
    data, options = regression(30_000, 10, unit_rows=True), {"radius": 1.0, "atol": 1e-3, "rtol": 0.0}
    sgd, baseline = (
        msj.minimize_max(absolute_residual, np.zeros(10), data, method=method, **options)
        for method in (msj.BallAcceleration("sgd"), msj.SoftmaxAGD())
    )
    assert sgd.success and baseline.success and sgd.queries < baseline.queries
    assert abs(sgd.value - baseline.value) <= 1e-3


@every_method
def test_one_loss_and_no_radius(method):
    loss = lambda x, a: jnp.sqrt(1 + jnp.sum((x - a) ** 2)) - 5
    solution = msj.minimize_max(loss, jnp.zeros(2), jnp.array([[3.0, 4.0]]), method=method, atol=0.02)
    assert solution.success and solution.value <= -3.98 and solution.radius >= 2 * np.linalg.norm(solution.x)


class TestTheHardInstance:
    def test_it_is_a_zero_chain(self):
        length, rng = 6, np.random.default_rng(0)
        loss, data = msj.problems.zero_chain(length, 10, smoothness=5.0)
        gradients = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))
        for progress in range(length):
            # Beyond its progress, a point's coordinates are within the dead zone.
            x = np.r_[rng.uniform(0.3, 0.4, progress), rng.uniform(-1, 1, length - progress) / (4 * length**1.5)]
            revealed = np.asarray(gradients(x, data))
            assert not revealed[:, progress + 1 :].any()
            assert np.flatnonzero(revealed[:, progress]).tolist() == [progress]
            assert jax.vmap(loss, (None, 0))(x, data).max() >= min(1 / (8 * length**1.5), 5 / (32 * length**3))

    def test_permuted_and_rotated_it_keeps_its_values(self):
        plain, hidden = (msj.problems.zero_chain(5, 40, dimension=9, key=key) for key in (None, jax.random.key(0)))
        values = lambda instance: np.asarray(jax.vmap(instance[0], (None, 0))(jnp.zeros(9), instance[1]))
        np.testing.assert_allclose(np.sort(values(hidden)), np.sort(values(plain)))
        assert values(hidden).argmax() != 0
        solution = msj.minimize_max(hidden[0], jnp.zeros(9), hidden[1], radius=1.0, atol=1e-6)
        assert solution.success and solution.value <= 1e-6
