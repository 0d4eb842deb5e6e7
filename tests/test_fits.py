import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.datasets import load_iris

import multiscale_jax as msj
from bench import references
from bench.problems import regression, separable

DESIGN, Y = regression(600, 6)
POINTS, LABELS = separable(600, 6)


def assert_global(solution, minimum, rtol=1e-6):
    assert solution.success and solution.radius == np.inf, solution
    assert float(solution.value) == pytest.approx(minimum, rel=rtol)
    assert float(solution.value) - float(solution.gap) <= minimum + 1e-3 * rtol * abs(minimum)


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        jnp.asarray,
        np.ndarray.tolist,
        pd.DataFrame,
        scipy.sparse.csr_matrix,
        lambda a: pd.DataFrame(a).astype("Int64"),
    ],
)
def test_every_form_of_an_integer_table_gives_the_same_answer(form):
    design, y, points = (
        np.round(10 * DESIGN).astype(int),
        np.round(10 * Y).astype(int),
        np.round(100 * POINTS).astype(int),
    )
    assert_global(msj.chebyshev_fit(form(design), form(y[:, None])), references.chebyshev(design, y))
    assert_global(msj.enclosing_ball(form(points)), references.ball_radius(points))
    assert_global(msj.max_margin(form(points), LABELS), -references.margin(points, LABELS))


def test_the_fits_in_float32():
    design, y, points = (np.float32(array) for array in (DESIGN, Y, POINTS))
    fits = msj.chebyshev_fit(design, y), msj.enclosing_ball(points), msj.max_margin(points, LABELS)
    answers = (references.chebyshev(DESIGN, Y), references.ball_radius(POINTS), -references.margin(POINTS, LABELS))
    for fit, answer in zip(fits, answers, strict=True):
        assert fit.value.dtype == np.float32
        assert_global(fit, answer, rtol=1e-3)


@pytest.mark.parametrize(
    "design",
    [
        DESIGN * np.geomspace(1e-8, 1e8, 6),
        np.c_[DESIGN[:, :5] + 1e6, np.ones(600)],
        DESIGN[:, [0, 1, 2, 3, 4, 4]],
        0 * DESIGN,
        np.vander(np.linspace(1, 2, 600), 6),
    ],
    ids=["columns", "offset", "repeated", "zero", "polynomial"],
)
def test_chebyshev_fit_on_awkward_columns(design):
    solution = msj.chebyshev_fit(design, Y)
    assert_global(solution, references.chebyshev(design, Y) if design.any() else np.abs(Y).max())
    assert solution.value == pytest.approx(np.abs(design @ np.asarray(solution.x) - Y).max())


def test_chebyshev_fit_finds_the_chebyshev_polynomial():
    t = np.cos(np.pi * np.arange(600) / 594)
    assert_global(msj.chebyshev_fit(np.vander(t, 6), t**6), 2.0**-5)


def test_one_row_and_fewer_rows_than_unknowns():
    assert msj.chebyshev_fit(DESIGN[:1], Y[:1]).success and msj.chebyshev_fit(DESIGN[:1], Y[:1]).value < 1e-14
    ball = msj.enclosing_ball(POINTS[:1])
    assert ball.success and ball.value == 0


@pytest.mark.parametrize(("scale", "shift"), [(1e-25, 0), (1e25, 0), (1, 1e6)])
def test_scaled_and_distant_points(scale, shift):
    assert_global(msj.enclosing_ball(scale * POINTS + shift), scale * references.ball_radius(POINTS))
    assert_global(msj.max_margin(scale * POINTS + shift, LABELS), -scale * references.margin(POINTS, LABELS))


@pytest.mark.parametrize("pair", [(0, 1), ("cat", "dog"), (False, True), (2.5, 7.0)])
def test_max_margin_takes_any_two_labels(pair):
    solution = msj.max_margin(POINTS, pd.Series([pair[int(label > 0)] for label in LABELS]))
    w, b = map(np.asarray, solution.x)
    assert solution.success and np.linalg.norm(w) == pytest.approx(1)
    assert np.min(LABELS * (POINTS @ w + b)) == pytest.approx(-solution.value)


@pytest.mark.parametrize("points", [DESIGN[::-1], 0 * DESIGN, np.r_[POINTS[:-1], POINTS[LABELS[-1] != LABELS][:1]]])
def test_max_margin_says_when_the_classes_overlap(points, dtype):
    solution = msj.max_margin(points.astype(dtype), np.r_[LABELS[:-1], LABELS[-1]])
    assert solution.status == msj.Status.NOT_SEPARABLE and "not separable" in solution.message, solution


@pytest.mark.parametrize("rare", [False, True], ids=["sample", "rare column"])
def test_a_tall_fit_is_right_whether_or_not_a_sample_of_rows_sees_every_column(rare):
    design, y = regression(140_000, 4)
    if rare:
        design[:, 3], design[7, 3], y[7] = 0, 1e-3, 50
    fit = msj.chebyshev_fit(design, y)
    worst = np.argsort(np.abs(design @ np.asarray(fit.x) - y))[-500:]
    # The best fit to some of the rows is a lower bound, and the value reached is an upper one.
    assert_global(fit, references.chebyshev(design[worst], y[worst]))


def test_missing_values_in_a_frame_are_named():
    frame = pd.DataFrame(DESIGN).astype("Float64")
    frame.iloc[5, 2] = pd.NA
    labels = pd.Series(["a", "b"] * 299 + [None, "a"])
    for solution in (
        msj.chebyshev_fit(frame, Y),
        msj.enclosing_ball(frame),
        msj.max_margin(frame, LABELS),
        msj.max_margin(POINTS, labels),
    ):
        assert solution.status == msj.Status.NON_FINITE and "missing" in solution.message


def squared(x, row):
    return (row[0] @ x - row[1]) ** 2


@pytest.mark.parametrize("count", [4, 100])
def test_worst_group_fit_matches_cvxpy(count):
    rng = np.random.default_rng(0)
    groups = np.r_[np.arange(count), rng.integers(0, count, 600 - count) // 2].astype(str)
    design = DESIGN * np.geomspace(0.01, 100, 6)
    solution = msj.worst_group_fit(squared, np.zeros(6), (design, Y), groups)
    assert solution.success and solution.weights.shape == (count,)
    assert solution.value == pytest.approx(references.worst_group(design, Y, groups), rel=1e-6)


def test_the_fits_run_under_jit_and_vmap():
    iris, species = load_iris(return_X_y=True)
    tables, labels = jnp.stack([iris[:100], 2 * iris[:100]]), jnp.asarray(species[:100])

    @jax.jit
    def fit_all(tables, labels):
        def fit(table):
            group = msj.worst_group_fit(squared, jnp.zeros(3), (table[:, :3], table[:, 3]), labels, num_groups=3)
            return (
                msj.chebyshev_fit(table[:, :3], table[:, 3]),
                msj.enclosing_ball(table),
                msj.max_margin(table, labels),
                group,
            )

        return jax.vmap(fit)(tables)

    table, answers = iris[:100], fit_all(tables, labels)
    expected = (
        references.chebyshev(table[:, :3], table[:, 3]),
        references.ball_radius(table),
        -references.margin(table, species[:100]),
    )
    for solution, value in zip(answers, expected, strict=False):
        assert solution.success.all()
        np.testing.assert_allclose(solution.value, [value, 2 * value], rtol=1e-6)
    np.testing.assert_allclose(
        answers[3].value[0], references.worst_group(table[:, :3], table[:, 3], species[:100]), rtol=1e-6
    )
