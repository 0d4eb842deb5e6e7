"""Step sizes for each unknown and each weight, from random probes and power iterations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..core.problem import Problem
from ..kernels.numerics import epsilon, finite_or, norm, positive_or, unit

PROBES, POWER_STEPS = 8, 8
# So few probes show sizes only roughly, so this factor between their squares is put down to chance.
_CHANCE = 2
_MARGIN = 1.1


class Scale(NamedTuple):
    """A symmetric matrix is at most `top`·diag(`shape`)."""

    typical: Any  # the running estimate behind `shape`
    shape: Any
    top: Any
    leading: Any  # the power iteration's vector, to go on from


class Sizes(NamedTuple):
    rows: Scale  # its `top` is unused
    columns: Scale  # of JᵀJ, for the Jacobian J with its rows scaled
    curvature: Scale  # of the weighted Hessian

    def steps(self, balance: Any, caution: Any) -> tuple[Any, Any, Any]:
        """Those of x and of the weights, and the most over-relaxation that Condat's condition allows with them."""
        coupling, bend = _MARGIN * caution * np.sqrt(self.columns.top), caution * self.curvature.top
        coupling = positive_or(coupling)
        diagonal = balance * coupling * self.columns.shape + bend * self.curvature.shape
        return 1 / diagonal, balance / coupling / self.rows.shape, 1.5 if bend > 0 else 2


def _shaped(images: list, old: Scale | None, like: Any, is_even: bool = False) -> Scale:
    """The mean square of `images`, averaged with the last estimate and with chance taken out."""
    sizes = norm(np.stack([finite_or(image) for image in images]), axis=0) / len(images) ** 0.5
    if old is not None:
        sizes = positive_or(np.sqrt(sizes) * np.sqrt(old.typical), np.maximum(sizes, old.typical))
    typical = np.exp(np.log(sizes[sizes > 0]).mean()) if sizes.any() else 1
    shares = np.clip(sizes / typical, epsilon(sizes) ** 0.5, epsilon(sizes) ** -0.5) ** 2
    shape = np.where((sizes > 0) & (not is_even), shares / np.clip(shares, 1 / _CHANCE, _CHANCE), 1)
    return Scale(sizes, shape, 0 * shape[0], like if old is None else old.leading)


def _with_top(scale: Scale, product: Callable[[Any], Any], fresh: Any) -> Scale:
    root, vector = np.sqrt(scale.shape), unit(scale.leading) + unit(fresh) / 10
    for _ in range(POWER_STEPS):
        vector = finite_or(product(unit(vector) / root) / root)
    return scale._replace(top=norm(vector), leading=vector)


def measure(problem: Problem, x: Any, weights: Any, length: Any, index: int, old: Sizes | None) -> tuple[Sizes, int]:
    """The sizes at x, and the passes that they took. Products are differences over a small part of `length`."""
    losses, allowed = problem.objective.losses, problem.objective.allowed
    pieces, slope, reach = losses.pieces(x), losses.pull(x, weights), epsilon(x) ** 0.33 * length
    change = lambda v: (losses.pieces(x + reach * unit(v)) - pieces) * (norm(v) / reach)
    bend = lambda v: (losses.pull(x + reach * unit(v), weights) - slope) * (norm(v) / reach)
    on_x, on_rows = (np.sign(problem.normal((PROBES, len(v)), 2 * index + at)) for at, v in enumerate((x, weights)))
    rows, columns, curvature = old or (None,) * 3

    # A ball's projection needs one step size for every unknown.
    scaled = on_rows if rows is None else on_rows / np.sqrt(rows.shape)
    columns = _shaped([losses.pull(x, signs) for signs in scaled], columns, on_x[0], problem.constrained)
    rows = _shaped([change(signs / np.sqrt(columns.shape)) for signs in on_x], rows, on_rows[0])
    gram = lambda v: losses.pull(x, allowed.along(change(v), 1 / rows.shape) / rows.shape)
    columns, first = _with_top(columns, gram, on_x[1]), bend(on_x[0])
    if not first.any():
        return Sizes(rows, columns, _shaped([first], None, on_x[0])), 2 + PROBES + POWER_STEPS
    curvature = _shaped([first, *map(bend, on_x[1:])], curvature, on_x[0], problem.constrained)
    curvature = _with_top(curvature._replace(shape=np.sqrt(curvature.shape)), bend, on_x[1])
    return Sizes(rows, columns, curvature), 2 + 2 * (PROBES + POWER_STEPS)
