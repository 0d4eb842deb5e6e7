"""Big-Step-Little-Step against naive rewrites of its boxes, its theorems and its figures."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import multiscale_jax as msj
from bench import bsls_experiments as experiments
from bench.problems import FAR_BANDS, THREE_BANDS, TWO_BANDS, eigenvalues, multiscale, relative_error
from multiscale_jax.papers.multiscale import recursions

MILD = ((0.01, 0.02), (0.1, 0.15), (1.0, 2.0))


def naive_bsls(gradient, x, bands, steps):
    if not bands:
        return x
    for _ in range(steps[0]):
        x = naive_bsls(gradient, x, bands[1:], steps[1:])
        x = x - gradient(x) / bands[0][1]
    return naive_bsls(gradient, x, bands[1:], steps[1:])


def naive_acbsls(gradient, x, v, bands, steps):
    mu, top = bands[0]
    root = math.sqrt(top / mu)
    alpha, beta = root / (root + 1), 1 - 1 / root
    for _ in range(steps[0]):
        y = alpha * x + (1 - alpha) * v
        g = gradient(y)
        x, v = y - g / top, beta * v + (1 - beta) * (y - g / mu)
        if bands[1:]:
            x, v = (
                naive_acbsls(gradient, x, x, bands[1:], steps[1:])[0],
                naive_acbsls(gradient, v, v, bands[1:], steps[1:])[1],
            )
    return x, v


def counted_gradient(args):
    rotation, low, high, answer = (np.asarray(a, float) for a in args)

    def gradient(x):
        gradient.calls += 1
        z = rotation @ (x - answer)
        return rotation.T @ (low * z + (high - low) * z / np.sqrt(1 + z**2))

    gradient.calls = 0
    return gradient


def paper_lengths(kind, bands):
    log_kappa = math.log(bands[-1][1] / bands[0][0])
    if kind is msj.BSLS:
        return [math.ceil(top / mu * (2 * log_kappa + 1)) for mu, top in bands]
    return [math.ceil(math.sqrt(top / mu) * (math.log(4) + 4 * log_kappa + 1)) for mu, top in bands]


def naive(kind, gradient, size, bands, steps):
    x = np.zeros(size)
    return naive_bsls(gradient, x, bands, steps) if kind is msj.BSLS else naive_acbsls(gradient, x, x, bands, steps)[0]


both = pytest.mark.parametrize("kind", [msj.BSLS, msj.AcBSLS])


@both
@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_schedule_matches_the_naive_rewrite(kind, count, dtype):
    bands, steps = MILD[-count:], (3, 4, 5)[-count:]
    fn, args, _ = multiscale(bands, 12, curved=True, dtype=dtype)
    gradient = counted_gradient(args)
    solution = msj.minimize(fn, jnp.zeros(12, dtype), args, method=kind(bands, steps))
    np.testing.assert_allclose(solution.x, naive(kind, gradient, 12, bands, steps), atol=2e3 * np.finfo(dtype).eps)
    assert solution.status == msj.Status.SCHEDULE_ENDED and not solution.success
    # The extra queries are for the values at the two ends.
    assert solution.queries - gradient.calls == (2 if kind is msj.BSLS and count > 1 else 1)


@both
@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_papers_constants_match_the_naive_rewrite_step_by_step(kind, count):
    bands = MILD[-count:]
    fn, args, _ = multiscale(bands, 12, curved=True)
    inner, gradient = paper_lengths(kind, bands)[1:], counted_gradient(args)
    history = msj.minimize(fn, jnp.zeros(12), args, method=kind(bands, constants="paper"), history=True).history
    for outer in (1, 2, 3):
        if kind is msj.BSLS:
            point, entry = naive_bsls(gradient, np.zeros(12), bands, [outer, *inner]), outer + (count > 1)
        else:
            x, v = naive_acbsls(gradient, np.zeros(12), np.zeros(12), bands, [outer, *inner])
            point, entry = x + (v - x) / (math.sqrt(bands[0][1] / bands[0][0]) + 1), outer
        assert history.value[entry] == pytest.approx(float(fn(point, *args)), rel=1e-9)


@both
def test_theorems_6_and_8_hold_on_a_rotated_objective_that_is_not_quadratic(kind, dtype):
    bands, reduction = ((1e-3, 4e-3), (0.5, 2.0)), 1e-9
    fn, args, _ = multiscale(bands, 40, curved=True, dtype=dtype)
    outer = math.ceil(4 * math.log(1 / reduction) if kind is msj.BSLS else 2 * math.log(2 / reduction))
    x0 = jnp.zeros(40, dtype)
    solution = msj.minimize(fn, x0, args, method=kind(bands, (outer, paper_lengths(kind, bands)[1])))
    assert solution.value <= reduction * fn(x0, *args)


@both
def test_the_program_does_not_grow_with_the_steps(kind):
    fn, args, _ = multiscale(MILD, 12)
    text = lambda steps: str(
        jax.make_jaxpr(lambda x: msj.minimize(fn, x, args, method=kind(MILD, steps)))(jnp.zeros(12))
    )
    short, long = text((2, 2, 2)), text((500, 500, 500))
    assert short.count("=") == long.count("=") and short.count("scan[") == 2


def test_tuned_constants_save_queries():
    fn, args, answer = multiscale(TWO_BANDS, 200, curved=True)
    methods = msj.AcBSLS(TWO_BANDS), msj.AcBSLS(TWO_BANDS, constants="paper"), msj.AGD(TWO_BANDS)
    tuned, paper, agd = (msj.minimize(fn, jnp.zeros(200), args, method=method) for method in methods)
    assert all(
        run.success and relative_error(run.x, answer) <= 1e-6 and run.gap >= run.value for run in (tuned, paper, agd)
    )
    assert 4 * tuned.queries <= paper.queries and 10 * tuned.queries <= agd.queries


def test_the_shortcut_falls_back_where_heavy_momentum_cycles():
    # Lessard, Recht and Packard's example: from this start Polyak's momentum never converges.
    fn = lambda x: 12.5 * x**2 - 12 * jnp.maximum(x - 1, 0) ** 2 + 12 * jnp.maximum(x - 2, 0) ** 2
    starts = np.linspace(1.1, 6, 50)
    alone = jax.vmap(lambda start: recursions.clean_once(jax.grad(fn), start, [(1.0, 25.0, 500)]))(starts)
    assert np.abs(alone).max() > 0.1
    for start in starts:
        solution = msj.minimize(fn, start, method=msj.AcBSLS([(1, 25)]), atol=1e-8, history=True)
        assert solution.success and abs(solution.x) <= 1e-8
        # The check takes Newton steps of its own, so the method must have arrived before it.
        assert solution.history.value[solution.history.length - 2] <= fn(1e-8)


@both
@pytest.mark.parametrize(
    ("truth", "edge"),
    [
        (((1e-3, 2e-3), (1.0, 40.0)), "upper edge 4"),
        (((1e-3, 5e-2), (1.0, 4.0)), "upper edge 0.002"),
        (((1e-6, 2e-6), (1.0, 4.0)), "lower edge 0.001"),
        (((1e-3, 2e-3), (0.1, 4.0)), "lower edge 1"),
        (((9e-4, 2e-3), (1.0, 4.1)), None),
    ],
)
def test_wrong_bands_end_in_recovery_or_name_the_edge(kind, truth, edge, dtype):
    fn, args, answer = multiscale(truth, 40, curved=True, dtype=dtype)
    solution = msj.minimize(fn, jnp.zeros(40, dtype), args, method=kind(((1e-3, 2e-3), (1.0, 4.0))))
    assert np.isfinite(solution.value)
    if edge is None:
        assert solution.success and relative_error(solution.x, answer) <= (1e-6 if dtype == np.float64 else 1e-3)
    else:
        assert solution.status == msj.Status.WRONG_BANDS and f"{edge}." in solution.message, solution


def test_bands_are_estimated_again_when_the_curvature_moves():
    fn = lambda x: jnp.sum(jnp.exp(x) - x * jnp.array([1e-3, 2e-3, 20.0, 30.0]))
    solution = msj.minimize(fn, jnp.zeros(4), method=msj.AcBSLS())
    assert solution.success and relative_error(solution.x, np.log([1e-3, 2e-3, 20, 30])) <= 1e-6


def diagonal(x, curvatures):
    return curvatures @ x**2 / 2


@pytest.mark.parametrize("bands", [((1e-9, 3e-9), (0.2, 1.0)), FAR_BANDS, THREE_BANDS, ((1.0, 1e3),)])
@pytest.mark.parametrize("seed", range(3))
def test_estimated_edges_err_outward_by_less_than_two(bands, seed, dtype):
    found = msj.estimate_bands(
        diagonal, jnp.ones(300, dtype), (eigenvalues(bands, 300).astype(dtype),), key=jax.random.key(seed)
    )
    assert len(found) == len(bands)
    for (low, high), (mu, top) in zip(found, bands, strict=True):
        assert mu / 2 <= low <= mu and top <= high <= 2 * top


def test_a_rotated_spectrum_at_condition_1e9_is_recovered():
    fn, args, _ = multiscale(((1e-9, 3e-9), (0.2, 1.0)), 300)
    ratios = np.array(msj.estimate_bands(fn, jnp.zeros(300), args)) / [[1e-9, 3e-9], [0.2, 1.0]]
    assert np.all((ratios[:, 0] > 0.5) & (ratios[:, 0] <= 1) & (ratios[:, 1] >= 1) & (ratios[:, 1] < 2))


def test_bands_are_merged_where_a_split_would_cost_queries():
    assert len(msj.estimate_bands(diagonal, jnp.ones(300), (eigenvalues(((1, 30), (150, 4000)), 300),))) == 1


def test_band_search_finds_three_bands_and_blames_a_wrong_range(optimized):
    fn, args, answer = multiscale(((1e-4, 2e-4), (1e-2, 2e-2), (1.0, 2.0)), 12)
    method = msj.BandSearch(3, mu=1e-4, lipschitz=2.0, condition_product=2.0)
    solution = msj.minimize(fn, jnp.zeros(12), args, method=method)
    assert (
        solution.success and relative_error(solution.x, answer) <= 1e-6 and solution.queries > 10 * int(solution.rounds)
    )
    assert "upper edge 2." in msj.minimize(fn, jnp.zeros(12), (10 * args[0], args[1]), method=method).message


class TestOptimalRate:
    def test_known_values(self):
        assert msj.optimal_rate([(1, 100)]) == pytest.approx(math.log(11 / 9), rel=1e-10)
        assert msj.optimal_rate(TWO_BANDS) == pytest.approx(0.0955342, abs=1e-7)
        assert msj.optimal_rate(THREE_BANDS) == pytest.approx(0.0107429, abs=1e-7)

    @given(st.integers(1, 15), st.floats(0.05, 0.95), st.floats(1e-6, 3))
    def test_it_matches_the_closed_form_for_the_preimage_of_an_interval(self, count, level, shift):
        # Where |T_m(x)| ≤ level is m bands, whose Green's function is arccosh|T_m/level|/m.
        angles = (np.pi * np.arange(count)[:, None] + np.arccos([-level, level])) / count
        exact = np.arccosh(np.cosh(count * np.arccosh(1 + shift)) / level) / count
        assert msj.optimal_rate(np.cos(angles) + 1 + shift) == pytest.approx(exact, rel=1e-8)

    def test_no_method_beats_it_on_the_hard_instance(self):
        bands = ((0.01, 0.02), (1.0, 4.0))
        fn, args = msj.problems.tridiagonal_instance(bands, 400)
        matrix, rate = np.asarray(jax.hessian(fn)(jnp.zeros(400), *args)), msj.optimal_rate(bands)
        values = np.linalg.eigvalsh(matrix)
        assert np.all((values >= 0.01) & (values <= 4) & ((values <= 0.02) | (values >= 1)))
        methods = [
            msj.NewtonCG(dense_limit=0),
            msj.GD(bands),
            msj.AGD(bands),
            msj.BSLS(bands),
            msj.AcBSLS(bands),
            msj.BandSearch(mu=0.01, lipschitz=4),
        ]
        for method in methods:
            for rounds in (20, 45):
                solution = msj.minimize(fn, jnp.zeros(400), args, method=method, max_rounds=rounds)
                assert not solution.x[rounds:].any()
                assert np.linalg.norm(jax.grad(fn)(solution.x, *args)) >= 0.5 * math.exp(-rate * rounds)
        # The best point with k coordinates falls at just that rate, so the bound is tight.
        best = lambda k: np.linalg.lstsq(matrix[:, :k], np.eye(400)[0])[1][0] ** 0.5
        assert math.log(best(20) / best(70)) / 50 == pytest.approx(rate, rel=0.05)


class TestOptax:
    def test_the_schedule_is_the_papers_order(self):
        sizes = []
        naive_bsls(lambda x: sizes.append(x) or -1.0, 0.0, MILD, (3, 2, 4))
        schedule = jax.jit(jax.vmap(msj.bsls_schedule(MILD, (3, 2, 4))))
        np.testing.assert_allclose(schedule(jnp.arange(len(sizes) - 1)), np.diff(sizes))
        assert schedule(jnp.array([10**9 * 15 + 14]))[0] == 50

    def test_the_transformation_chains_and_solves(self, dtype):
        bands = ((1e-3, 2e-3), (1.0, 4.0))
        fn, args, answer = multiscale(bands, 20, curved=True, dtype=dtype)
        optimizer = optax.chain(optax.clip_by_global_norm(1e6), msj.bsls(bands))
        solution = msj.minimize(fn, jnp.zeros(20, dtype), args, method=msj.Optax(optimizer))
        assert solution.success and relative_error(solution.x, answer) <= 1e-3 and solution.queries < 1000


class TestStochastic:
    bands = ((1e-3, 2e-3), (1.0, 2.0))

    @staticmethod
    def sample(key):
        return jax.random.normal(key, (11,), jnp.float32)

    @staticmethod
    def loss(x, draw, roots, noise):
        draw = draw.astype(x.dtype)
        return ((draw[1:] * roots) @ (x - 1) - noise * draw[0]) ** 2 / 2

    def solve(self, dtype, noise=0.0, truth=bands, **options):
        args = (jnp.asarray(np.sqrt(eigenvalues(truth, 10)), dtype), dtype(noise))
        method = msj.StochBSLS(self.bands, **options)
        return msj.minimize_stochastic(
            self.loss,
            jnp.zeros(10, dtype),
            self.sample,
            args=args,
            method=method,
            key=jax.random.PRNGKey(1),
            history=True,
        )

    def test_it_converges_linearly_without_noise(self, dtype):
        solution = self.solve(dtype)
        assert solution.success and relative_error(solution.x, np.ones(10)) <= (1e-6 if dtype == np.float64 else 1e-3)
        values = np.asarray(solution.history.value[1:11])
        assert np.all(values[3:] < values[:-3] / 10)

    def test_with_noise_it_reports_the_floor_and_no_more(self, dtype):
        solution = self.solve(dtype, noise=0.01)
        assert (
            solution.status == msj.Status.NOISE_FLOOR and "noise floor" in solution.message and solution.gap == np.inf
        )
        assert relative_error(solution.x, np.ones(10)) < 0.2

    @pytest.mark.parametrize("truth", [((1e-7, 2e-7), (1.0, 2.0)), ((1e-3, 2e-3), (1.0, 20.0))])
    def test_wrong_bands_are_named(self, truth):
        assert self.solve(np.float64, truth=truth).status == msj.Status.WRONG_BANDS

    def test_with_constant_samples_a_schedule_is_algorithm_1(self):
        fn, args, _ = multiscale(MILD, 12, curved=True)
        method = msj.StochBSLS(MILD, batch_size=3, steps=(3, 4, 5))
        solution = msj.minimize_stochastic(lambda x, _: fn(x, *args), jnp.zeros(12), jax.random.normal, method=method)
        np.testing.assert_allclose(
            solution.x, naive_bsls(counted_gradient(args), np.zeros(12), MILD, (3, 4, 5)), atol=1e-12
        )
        assert solution.queries == 3 * int(solution.rounds)

    def test_under_vmap_it_finds_its_own_bands(self):
        spreads = jnp.sqrt(jnp.array([1e-4, 2e-4, 1.0, 2.0]))
        sample = lambda key: spreads * jax.random.normal(key, (4,))
        fn = lambda x, row, answer: (row @ (x - answer)) ** 2 / 2
        solve = lambda answer: msj.minimize_stochastic(fn, jnp.zeros(4), sample, args=(answer,), method=msj.StochBSLS())
        answers = np.random.default_rng(0).normal(size=(3, 4))
        solutions = jax.vmap(solve)(answers)
        assert solutions.success.all()
        assert max(map(relative_error, solutions.x, answers)) <= 1e-6
        # One step size for both bands would take 2e4 steps for each factor of e.
        assert solutions.rounds.max() < 20_000

    def test_the_papers_lengths_are_algorithm_3s_and_converge(self):
        solution = self.solve(np.float64, constants="paper")
        assert solution.success and relative_error(solution.x, np.ones(10)) <= 1e-6
        # Between two big steps lie T₂ = 8⌈κ₂ log κ⌉ little ones.
        assert set(np.diff(solution.history.rounds[:10])) == {1 + 8 * math.ceil(2 * math.log(2000))}

    def search(self, curvatures, noise=0.0, **known):
        sample, args = lambda key: jax.random.normal(key, (3,), jnp.float32), (np.sqrt(curvatures), noise)
        method = msj.BandSearch(condition_product=1.0, **known)
        return msj.minimize_stochastic(self.loss, jnp.zeros(2), sample, args=args, method=method, rtol=0.01)

    def test_the_search_passes_over_candidates_that_miss_a_band(self):
        outer = {"mu": 2.0**-17, "lipschitz": 1.0}
        solution = self.search([5e-4, 0.6], **outer)  # only the widest slow bands reach so high
        assert solution.success and relative_error(solution.x, np.ones(2)) <= 0.01
        assert solution.rounds < 2**17  # one level would take that for each factor of e at the lower edge
        assert self.search([5e-4, 60.0], **outer).status == msj.Status.WRONG_BANDS

    def test_the_search_estimates_the_outer_edges_and_knows_a_noise_floor(self):
        solution = self.search([0.1, 1.0])
        assert solution.success and relative_error(solution.x, np.ones(2)) <= 0.01
        assert self.search([0.1, 1.0], noise=1.0).status == msj.Status.NOISE_FLOOR


class TestTheExperiments:
    def test_figure_1_the_multiscale_methods_win(self):
        final = {name: errors[-1] for name, (_, errors) in experiments.figure_1().items()}
        assert max(final["BSLS"], final["AcBSLS"]) < 1e-3 * final["AGD"]
        assert final["AGD"] < 1e-3 * min(final["GD"], final["GD, exact line search"])

    def test_figure_3_only_the_interleaved_order_converges(self):
        final = {name: errors[-1] for name, (_, errors) in experiments.figure_3().items()}
        assert final["interleaved"] < 1e-14 and min(final["big first"], final["little first"]) > 1e50

    def test_figure_4_branching_is_needed(self):
        branching, *naive_runs = (errors[-1] for _, errors in experiments.figure_4().values())
        assert branching < 1e-25 and min(naive_runs) > 1e-7

    def test_proposition_22(self):
        assert experiments.proposition_22() == pytest.approx((1.0, 1.183859), abs=1e-6)

    def test_a_known_decomposition_costs_the_sum_of_the_bands(self):
        matrix, answer = experiments.instance(TWO_BANDS)
        x, queries = experiments.known_decomposition(matrix, answer, TWO_BANDS, 1e-6)
        assert relative_error(x, answer) < 1e-6 and queries < 145

    def test_the_condition_number_can_approach_the_reciprocal_of_the_rounding(self, dtype):
        for distances in experiments.finite_precision(dtype).values():
            assert 1e-5 < 10.0 ** experiments.largest_power(distances, 1e-2) * np.finfo(dtype).eps < 1
            # At every κ short of that, the error is that of rounding the problem, beside 40 halvings of the start's.
            floors = {power: 10.0**power * float(np.finfo(dtype).eps) for power in distances}
            assert all(distances[power] <= floor + 2.0**-40 for power, floor in floors.items() if floor < 0.1)

    def test_algorithm_5_bounds_the_expected_error_of_algorithm_3(self):
        for bound, expected in experiments.algorithm_5().values():
            assert expected <= bound
        assert bound < 1e-3
