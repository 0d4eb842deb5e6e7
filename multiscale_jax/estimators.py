"""The fits as scikit-learn estimators. They need scikit-learn, which the `sklearn` extra installs.

Float64 data is solved in float64, whatever JAX's own setting is.
"""

import warnings
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from scipy import sparse

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.multiclass import check_classification_targets, type_of_target
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError:
    raise ImportError('The estimators need scikit-learn 1.6 or later: pip install ".[sklearn]"') from None

from .core.inputs import check_number
from .core.sparse import with_ones
from .fits.chebyshev import chebyshev_fit
from .fits.margin import max_margin
from .fits.quantile import quantile_fit

__all__ = ["ChebyshevRegressor", "MaxMarginClassifier", "QuantileRegressor"]

_ACCEPTED = {"accept_sparse": "csr", "dtype": (np.float64, np.float32)}
_QUANTILE_SOLVERS = ("highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex")


class _InvalidParameterError(ValueError, TypeError):
    """Either `except` catches it, as it does scikit-learn's own."""


def _require(estimator: Any, name: str, is_valid: bool, wanted: str) -> None:
    if not is_valid:
        whose, given = type(estimator).__name__, getattr(estimator, name)
        raise _InvalidParameterError(f"The {name!r} parameter of {whose} must be {wanted}. Got {given!r} instead.")


class _Linear(BaseEstimator):
    tol: float | None
    max_iter: int | None
    coef_: np.ndarray
    intercept_: Any

    def _solve(self, fit: Callable[..., Any], *problem: Any, **options: Any) -> Any:
        with jax.enable_x64(True):
            self.solution_ = jax.device_get(fit(*problem, rtol=self.tol, max_rounds=self.max_iter, **options))
        self.n_iter_ = int(self.solution_.rounds)
        if not self.solution_.success:
            warnings.warn(f"{type(self).__name__}: {self.solution_.message}", ConvergenceWarning, stacklevel=3)
        return jax.tree.map(np.array, self.solution_.x)

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_ACCEPTED) @ self.coef_.ravel() + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class _Regressor(RegressorMixin, _Linear):
    fit_intercept: bool

    def _design(self, X: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        _require(self, "fit_intercept", isinstance(self.fit_intercept, bool | np.bool_), "True or False")
        X, y = validate_data(self, X, y, y_numeric=True, **_ACCEPTED)
        X = sparse.csr_array(X) if sparse.issparse(X) else X
        return with_ones(X) if self.fit_intercept else X, y.astype(X.dtype)

    def _keep(self, x: np.ndarray) -> Self:
        self.coef_, self.intercept_ = (x[:-1], x[-1]) if self.fit_intercept else (x, 0.0)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The fitted line at each row of `X`."""
        return self._scores(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # neither loss is the squared error that `score` measures
        return tags


class ChebyshevRegressor(_Regressor):
    """The linear fit with the least largest error: `chebyshev_fit`.

    `tol` is its `rtol`, and `max_iter` its `max_rounds`. After `fit` it has `coef_`, `intercept_`, `n_iter_`, and the
    `Solution` as `solution_`.

    Examples:
        >>> from multiscale_jax.estimators import ChebyshevRegressor
        >>> ChebyshevRegressor().fit([[0], [1], [2]], [0, 2, 2]).predict([[0]]).round(3)
        array([0.5])
    """

    def __init__(self, *, fit_intercept: bool = True, tol: float | None = None, max_iter: int | None = None) -> None:
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to the rows of `X`, and return the estimator."""
        return self._keep(self._solve(chebyshev_fit, *self._design(X, y)))


class QuantileRegressor(_Regressor):
    """`sklearn.linear_model.QuantileRegressor`, solved by `quantile_fit`: the mean pinball loss plus `alpha`·‖coef‖₁.

    `solver` and `solver_options` are checked as there, so that changing the import is enough, and have no effect. The
    rest is as for `ChebyshevRegressor`.

    Examples:
        >>> from multiscale_jax.estimators import QuantileRegressor
        >>> QuantileRegressor(alpha=0).fit([[0], [1], [2], [3], [4]], [0, 2, 40, 6, 8]).coef_.round(3)
        array([2.])
    """

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: str = "highs",
        solver_options: dict | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.quantile, self.alpha, self.fit_intercept = quantile, alpha, fit_intercept
        self.solver, self.solver_options, self.tol, self.max_iter = solver, solver_options, tol, max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to the rows of `X`, and return the estimator."""
        is_known = isinstance(self.solver, str) and self.solver in _QUANTILE_SOLVERS
        _require(self, "solver", is_known, f"one of {_QUANTILE_SOLVERS}")
        _require(self, "solver_options", isinstance(self.solver_options, dict | None), "a dict or None")
        design, y = self._design(X, y)
        if self.alpha != 0:
            check_number("alpha", self.alpha)
        if sample_weight is not None:
            sample_weight = np.asarray(sample_weight, design.dtype)
        l1 = self.alpha * (np.arange(design.shape[1]) < self.n_features_in_)
        return self._keep(self._solve(quantile_fit, design, y, self.quantile, sample_weight=sample_weight, l1=l1))


class MaxMarginClassifier(ClassifierMixin, _Linear):
    """The hard-margin SVM for two classes: `max_margin`. Classes that overlap end in a `ConvergenceWarning`.

    `coef_` has length 1, so `decision_function` is the signed distance from the boundary, and `margin_` is the least
    such distance among the training points. The rest is as for `ChebyshevRegressor`.

    Examples:
        >>> from multiscale_jax.estimators import MaxMarginClassifier
        >>> MaxMarginClassifier().fit([[0], [1], [5]], ["no", "no", "yes"]).predict([[2.9], [3.1]]).tolist()
        ['no', 'yes']
    """

    def __init__(self, *, tol: float | None = None, max_iter: int | None = None) -> None:
        self.tol, self.max_iter = tol, max_iter

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to the rows of `X`, and return the estimator."""
        X, y = validate_data(self, X, y, **_ACCEPTED)
        check_classification_targets(y)
        if (kind := type_of_target(y, input_name="y")) != "binary":
            raise ValueError(f"Only binary classification is supported. The type of the target is {kind}.")
        self.classes_, sides = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("y must hold two classes, but it has only one class.")
        w, intercept = self._solve(max_margin, X, sides)
        self.coef_, self.intercept_, self.margin_ = w[None], intercept[None], -float(self.solution_.value)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The distance of each row from the boundary: positive on the side of `classes_[1]`."""
        return self._scores(X)

    def predict(self, X: Any) -> np.ndarray:
        """The class of each row."""
        sides = self._scores(X) > 0
        return self.classes_[sides.astype(int)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
