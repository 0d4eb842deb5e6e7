"""The library as scikit-learn, SciPy and notebooks see it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model, metrics
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import multiscale_jax as msj
from multiscale_jax.estimators import ChebyshevRegressor, MaxMarginClassifier, QuantileRegressor

rng = np.random.default_rng(0)
X = pd.DataFrame(rng.normal(size=(200, 4)), columns=list("abcd"))
y = 2 * X["a"] - X["b"] + 3 + rng.normal(size=200)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks(
    [ChebyshevRegressor(), QuantileRegressor(), MaxMarginClassifier()],
    expected_failed_checks=lambda _: {"check_classifiers_train": "Its two blobs overlap, so there is no margin."},
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_the_quantile_regressor_has_scikit_learns_objective_in_float64():
    weights, settings = rng.random(200), {"quantile": 0.7, "alpha": 0.05}
    with jax.enable_x64(False):
        ours = QuantileRegressor(**settings).fit(X, y, weights)
    theirs = linear_model.QuantileRegressor(**settings).fit(X, y, weights)
    loss = lambda model: metrics.mean_pinball_loss(y, model.predict(X), sample_weight=weights, alpha=0.7)
    assert ours.coef_.dtype == np.float64
    np.testing.assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    np.testing.assert_allclose(*(loss(model) + 0.05 * np.abs(model.coef_).sum() for model in (ours, theirs)), rtol=1e-6)


def test_a_search_over_a_pipeline_pickles_and_keeps_names():
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), QuantileRegressor())
    search = GridSearchCV(pipeline, {"quantileregressor__alpha": [0.01, 1.0]}, cv=3).fit(X, y)
    best = pickle.loads(pickle.dumps(search)).best_estimator_
    assert best[-1].alpha == 0.01
    assert best[-1].feature_names_in_.tolist() == list("abcd")
    assert best.score(X, y) > 0.7


@pytest.mark.parametrize(
    "setting",
    [{"solver": "newton"}, {"solver": None}, {"solver_options": 3}, {"fit_intercept": "no"}, {"fit_intercept": 0}],
)
def test_what_scikit_learn_refuses_is_refused(setting):
    kinds = [linear_model.QuantileRegressor, QuantileRegressor] + [ChebyshevRegressor] * ("fit_intercept" in setting)
    for kind in kinds:
        with pytest.raises(ValueError, match=f"The '{next(iter(setting))}' parameter of {kind.__name__}") as caught:
            kind(**setting).fit(X, y)
        assert isinstance(caught.value, TypeError)


def test_a_failed_solve_warns():
    with pytest.warns(ConvergenceWarning, match="MaxMarginClassifier"):
        MaxMarginClassifier().fit([[0.0], [1.0], [2.0]], [0, 1, 0])


def test_compare():
    fn = lambda x: jnp.sum(jnp.array([1.0, 10.0]) * (x - 1) ** 2) / 2
    table = msj.compare(msj.minimize, fn, np.zeros(2), methods={"GD": msj.GD([(1, 10)]), "default": None})
    frame, alone = table.to_frame(), msj.minimize(fn, np.zeros(2))
    assert frame.loc["default", ["queries", "rounds"]].tolist() == [alone.queries, alone.rounds]
    assert [line.split()[:2] for line in str(table).splitlines()[1:]] == [["GD", "SUCCESS"], ["default", "SUCCESS"]]
    for by in ("queries", "rounds", "seconds"):
        np.testing.assert_allclose([line.get_xdata()[-1] for line in table.plot(by, minimum=0).lines], frame[by])


def test_a_solution_shows_as_a_table_with_advice_on_failure():
    solved, failed = (msj.minimize(lambda x: jnp.cosh(x - 9), 0.0, max_rounds=most) for most in (100, 3))
    assert "SUCCESS" in solved._repr_html_() and "advice" not in solved._repr_html_()
    assert "max_rounds" in failed._repr_html_()
    assert "1 of 2" in jax.tree.map(lambda *leaves: np.stack(leaves), solved, failed)._repr_html_()
