"""The Newton system of a standard form, with every epigraph variable eliminated from the leaves up.

A step changes x by dx and each cone's slack by ds, and gives the cone the multiplier z⁺ = ζ − W·ds for its scaling W.
The caller chooses W and ζ. The step then makes the Lagrangian stationary, to first order.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array

from ..atoms.atom import Model
from ..atoms.quadratic import Product
from ..atoms.remainder import Curve, Remainder
from ..kernels.numerics import namespace, positive_or
from ..linalg.gram import Coupling, Gram, levers_of
from ..linalg.maps import Dense, Map, add, compose, mixed
from ..lowering.form import OBJECTIVE, Block, Flow, Form, Point, weight_of, weighted


class Direction(NamedTuple):
    dx: Array
    du: list
    dt: list
    slopes: list  # of the blocks with children
    dy: Any  # of the equalities' multipliers
    decrement: Array  # dxᵀ·K·dx


class Series(NamedTuple):
    """The effect of children whose results give way under their weight: u moves by du − compliance·y."""

    compliance: Array
    gain: Array  # the share of the block's curvature that is left
    along: Any  # the compliance along its slope
    coupling_gain: Any


def is_coupled(block: Block) -> bool:
    """Whether only autodiff knows its Hessian."""
    return isinstance(block.atom, Remainder) and not isinstance(block.atom, Curve)


def is_constant(block: Block) -> bool:
    """Whether its Hessian is the same everywhere, and costs enough to be worth keeping."""
    is_costly = isinstance(block.matrix, Dense) or isinstance(block.atom, Product)
    return block.atom.is_quadratic and block.parent == OBJECTIVE and not block.has_children and is_costly


def _along(slope: Array, du: Array) -> Array:
    return slope[0] * du[0] if len(slope) == 1 else (slope * du).sum(axis=0)


def _grams(block: Block, rows: Map, curvature: Any, weight: Any, coupling: Coupling | None = None) -> list[Gram]:
    if not isinstance(block.atom, Product):
        return [] if curvature is None else [Gram(rows, curvature.ravel(), coupling=coupling)]
    first, second = rows.halves()
    return [Gram(first, weight, others=second)]


def smooth_hessian(block: Block, weight: Array, u: Array, at: Any) -> Array:
    """Of a smooth block without children, as a dense matrix."""
    if is_coupled(block):
        return block.atom.hessian(u, weight, block.matrix)
    if at.frame is not None:
        return Gram(*at.frame.times(weight).turned(block.matrix, at.slope)).array()
    (gram,) = _grams(block, block.matrix, None if at.curvature is None else weight * at.curvature, weight)
    return gram.array()


def constant_hessian(form: Form, point: Point) -> Array | None:
    """Of the objective's own squares and products."""
    one, blocks = (
        namespace(point.x).ones((), point.x.dtype),
        zip(form.blocks, point.arguments, point.expansions, strict=True),
    )
    parts = [smooth_hessian(block, weight_of(block, (), one), u, at) for block, u, at in blocks if is_constant(block)]
    return sum(parts[1:], parts[0]) if parts else None


class System:
    """The models of all blocks at a point. `of_objective` weighs the objective: 1, or 0 to seek a contradiction.

    `caution` is the share of the way from a spline's curvature to that of its chord.
    """

    def __init__(
        self, form: Form, point: Point, z: Sequence, scalings: Sequence, of_objective: Array, caution: Any = 0
    ) -> None:
        self.form, self.point, self.of_objective, self.caution = form, point, of_objective, caution
        count = len(form.blocks)
        self.weights: list[Any] = [None] * count
        self.slopes: list[Any] = [None] * count
        self.totals: dict[int, Array] = {}  # of each cone's multipliers, which are to equal its weight
        for at in reversed(range(count)):
            block, expansion = form.blocks[at], point.expansions[at]
            weight = self.weights[at] = weight_of(block, self.slopes, of_objective)
            if expansion is not None:
                self.slopes[at] = weighted(block, expansion.slope, weight)
            else:
                self.slopes[at], total = block.atom.adjoint(z[at])
                self.totals |= {} if total is None else {at: total}
        self.models: list[Model] = []
        self.series: list[Series | None] = []
        compliances = Flow()
        for at, block in enumerate(form.blocks):
            model = self._model(at, scalings[at])
            series = (
                self._in_series(model, compliances.sums[at].reshape(block.offset.shape))
                if at in compliances.sums
                else None
            )
            self.models.append(model)
            self.series.append(series)
            if block.parent not in (None, OBJECTIVE) and (model.compliance is not None or series):
                own = 0 if model.compliance is None else model.compliance
                compliances.add(block, own + series.coupling_gain * series.along if series else own)

    def _model(self, at: int, scaling: Any) -> Model:
        expansion, weight = self.point.expansions[at], self.weights[at]
        if expansion is None:
            return self.form.blocks[at].atom.model(scaling)
        curvature, coupling = (None if part is None else weight * part for part in expansion[2:4])
        if expansion.chord is not None:
            curvature = curvature + self.caution * (weight * expansion.chord - curvature)
        return Model(curvature, expansion.slope, coupling, frame=expansion.frame and expansion.frame.times(weight))

    @staticmethod
    def _in_series(model: Model, compliance: Array) -> Series:
        gain = 1 / (1 + compliance * model.curvature)
        if model.slope is None:
            return Series(compliance, gain, None, None)
        along = _along(model.slope, compliance * gain * model.slope)
        if model.coupling is None:
            return Series(compliance, gain, along, 1)
        left = model.radial + model.coupling * _along(gain * model.slope, levers_of(model.slope, model.curvature))
        return Series(compliance, gain, along, 1 / positive_or(left))  # nothing is left of an atom with no weight

    def withheld(self, found: Direction) -> Any:
        """What caution adds to a direction's decrement."""
        blocks = zip(self.point.expansions, self.weights, found.du, strict=True)
        extra = (
            (at.chord - at.curvature) * weight * du * du for at, weight, du in blocks if at and at.chord is not None
        )
        return self.caution * sum(part.sum() for part in extra)

    def terms(self, skips_constant: bool) -> tuple[list[Gram], list[Gram], list[tuple[int, Map]]]:
        """K as the Gram matrices of the smooth atoms, those of the cones, and the remainders with their rows."""
        smooth: list[Gram] = []
        conic: list[Gram] = []
        remainders, below = [], {}  # type: ignore[var-annotated]
        for at, (block, model, series) in enumerate(zip(self.form.blocks, self.models, self.series, strict=True)):
            parts = below.get(at, []) + ([] if block.matrix is None else [block.matrix])
            if not parts or (skips_constant and is_constant(block)):
                continue
            rows, grams = add(parts), conic if block.atom.cone else smooth
            curvature, slope, coupling, _, radial, frame = model
            if series:
                curvature, slope = series.gain * curvature, None if slope is None else series.gain * slope
            if series and coupling is not None:
                coupling, radial = coupling * series.coupling_gain, radial * series.coupling_gain
            if block.parent not in (None, OBJECTIVE):
                results = compose(Dense(slope.T), rows) if is_coupled(block) else mixed(rows, slope)
                results = results.scaled(series.coupling_gain) if series and coupling is not None else results
                below.setdefault(block.parent, []).append(compose(block.link, results))
            if frame is not None:
                grams.append(Gram(*frame.turned(rows, slope)))
                continue
            if coupling is not None:
                coupling = Coupling(slope, coupling, radial, levers_of(model.slope, model.curvature))
            grams += _grams(block, rows, curvature, self.weights[at], coupling)
            remainders += [(at, rows)] * is_coupled(block)
        return smooth, conic, remainders

    def _answer(self, at: int, du: Any, weight: Any, aim: Any) -> tuple[Any, Any, Any]:
        """A block's new slope y and the changes of its u and t, if its children's results did not give way."""
        (curvature, slope, coupling, compliance, *_), series = self.models[at], self.series[at]
        y, aimed = aim or (0, 0)
        if slope is not None:
            force = weight - aimed
            dt = 0 if du is None else _along(slope if series is None else series.gain * slope, du)
            if series:
                pushed = _along(series.gain * slope, series.compliance * y) if aim else 0
                dt = series.coupling_gain * (dt - series.along * force - pushed)
            y = y + slope * (force if coupling is None else force - coupling * dt)
            dt = dt if compliance is None else dt - compliance * force
        y = y if du is None or curvature is None else y + curvature * du
        if series:
            y = series.gain * y
            du = du - series.compliance * y
        return y, du, None if slope is None else dt

    def _sweep(self, dx: Array | None, aims: Sequence) -> tuple[list, list, list]:
        """Up the forest for the changes that dx makes, and down it for the multipliers. `None` is a dx of zero."""
        blocks, flow = self.form.blocks, Flow()
        blank: list[Any] = [None] * len(blocks)
        du, dt, y = blank.copy(), blank.copy(), blank.copy()
        for at, block in enumerate(blocks):
            if dx is not None or block.has_children:
                du[at] = flow.into(at, 0 * block.offset if dx is None else block.linear(dx))
            if block.atom.cone is None and not self.series[at]:
                is_read = du[at] is not None and block.parent != OBJECTIVE
                dt[at] = _along(self.models[at].slope, du[at]) if is_read else None
            if block.parent not in (None, OBJECTIVE):
                rise = dt[at] if aims[at] is None and not self.series[at] else self._answer(at, du[at], 0, aims[at])[2]
                if rise is not None:
                    flow.add(block, rise)
        for at in reversed(range(len(blocks))):
            block, is_top = blocks[at], blocks[at].parent == OBJECTIVE
            is_leaf_curve = block.atom.cone is None and not block.has_children
            if block.is_constraint and not block.has_children:
                y[at] = aims[at][0]
                continue
            if is_leaf_curve and (is_top or dx is not None):
                y[at] = self.slopes[at]
                continue
            weight = self.weights[at] if is_top else weight_of(block, y, self.of_objective)
            if is_leaf_curve:
                y[at] = weighted(block, self.models[at].slope, weight)
            elif dx is not None and not block.has_children:
                dt[at] = _along(self.models[at].slope, du[at]) - self.models[at].compliance * (weight - aims[at][1])
            else:
                y[at], du[at], dt[at] = self._answer(at, du[at], weight, aims[at])
        return y, du, dt

    def _gradient(self, slopes: Sequence, share: Any, multipliers: Any) -> Array:
        """Of the Lagrangian, in x, with that share of its linear part and of the equalities."""
        form, gradient = self.form, (share * self.of_objective) * self.form.slope
        for block, y in zip(form.blocks, slopes, strict=True):
            gradient = gradient if block.matrix is None else gradient + block.matrix.transposed_dot(y.ravel())
        return (
            gradient
            if form.equalities is None
            else gradient + form.equalities.matrix.transposed_dot(share * multipliers)
        )

    def solve(
        self, solver: Any, zetas: Sequence, multipliers: Any, residual: Any, left: Array | None = None
    ) -> Direction:
        """`multipliers` and `residual` are those of the equalities. That share of the dual residuals is `left`."""
        blocks = self.form.blocks
        aims = [None if zeta is None else block.atom.adjoint(zeta) for block, zeta in zip(blocks, zetas, strict=True)]
        for at, total in self.totals.items() if left is not None else ():
            aims[at] = aims[at][0], aims[at][1] - left * (total - self.weights[at])  # type: ignore[index]
        slopes, closed = self._sweep(None, aims)[0], 1 if left is None else 1 - left
        if left is not None:
            pairs = zip(slopes, self.slopes, strict=True)
            slopes = [closed * old if new is old else new - left * old for new, old in pairs]
        pull = -self._gradient(slopes, closed, multipliers)
        dx, dy = solver.solve(pull, None if residual is None else -residual)
        slopes, du, dt = self._sweep(dx, aims)
        return Direction(dx, du, dt, slopes, dy, abs(pull @ dx))
