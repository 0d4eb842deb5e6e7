"""What a primal and a dual point prove about a standard form. It does not know how they were found.

Every residual is judged entry by entry against the sum of the sizes of its own terms (Oettli and Prager), so no
verdict depends on a unit, on the start, or on a limit that does not bind.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..atoms.atom import Transcendental
from ..atoms.remainder import Remainder
from ..kernels.numerics import epsilon, finite_or, namespace, tiny
from ..lowering.form import OBJECTIVE, Flow, Form, Point, evaluate, weight_of, weighted
from .gap import zero_value

# A residual within this many roundings of its terms is zero: data that differ by so much make it exactly zero.
ROUNDINGS = 16
# Limits that contradict by less than this share, the rounding of seven digits, were meant to agree. A looser
# `rtol` does not widen it, since about a far origin a real contradiction is a small share too.
MEANT = 1e-6
# Multipliers show a contradiction if their bound exceeds its rounding by this factor.
CONTRADICTION_MARGIN = ROUNDINGS / 4


def leeway(like: Array) -> float:
    """The roundings by which a feasible point may break a row: a quarter of the digits."""
    return epsilon(like) ** -0.25


def sliver(like: Array) -> float:
    """An argument's rounding over this is the size of a term that the rounding may move a tangent by."""
    return epsilon(like) ** 0.75


class Duals(NamedTuple):
    """For each block, its cone's multiplier or the argument at which its tangent is taken."""

    cones: list
    tangents: list
    equalities: Any
    objective: Array  # its weight: 1, or 0 for multipliers that are to show a contradiction


class Primal(NamedTuple):
    point: Point
    errors: list  # bounds on the rounding of each argument
    noise: Array  # and of the value
    violation: Array
    is_feasible: Array  # to the rounding of the largest unknown, in the form's scales
    is_tight: Array  # to that of each row's own terms, if it has a limit
    margins: list  # within which each constraint's rows are tight
    value: Array  # with the states rolled out from the user's unknowns, which may magnify their rounding


class Bound(NamedTuple):
    """The Lagrangian's tangent plane lies `slackness` under the objective at x, and is level if `is_level`."""

    slackness: Array
    excess: Array  # what the violations of constraints are worth
    rounding: Array
    imbalance: Array  # the largest entry of its slope that no active bound takes up, over what rounding explains
    is_level: Array
    slopes: list
    bounds: Array  # their multipliers
    slope_errors: Array


class Certificate(NamedTuple):
    primal: Primal
    bound: Bound
    gap: Array  # global, and infinite unless x is feasible and the plane is level
    zero: Array  # the value that rounding cannot tell from zero
    is_complementary: Array  # to rounding, and feasible
    contradiction: Array  # the share of their limits by which the constraints are proven to contradict, or zero

    @property
    def is_exact(self) -> Array:
        """Whether the optimality conditions hold to rounding."""
        return self.is_complementary & (self.bound.imbalance <= 1)


def _own_errors(block: Any, x: Array) -> Array:
    """Of A·x + b."""
    sizes = (
        abs(block.offset)
        if block.sizes is None
        else block.sizes.dot(abs(x)).reshape(block.offset.shape) + abs(block.offset)
    )
    return epsilon(x) / 2 * sizes


def assess(form: Form, x: Array, scales: Array) -> Primal:
    """The true functions at x, and their rounding. `scales` compare the unknowns, for rows that have no limit."""
    xp, point, half = namespace(x), evaluate(form, x), epsilon(x) / 2
    x, flow, errors = point.x, Flow(), []
    spread = half * scales * abs(x / scales).max()
    violation, rows = 0 * x[0], []
    for at, (block, u, expansion) in enumerate(zip(form.blocks, point.arguments, point.expansions, strict=True)):
        error = flow.into(at, _own_errors(block, x))
        errors.append(error)
        if at in form.constraints:
            rows.append((u, error, 0 if block.sizes is None else block.sizes.dot(spread), block.offset))
        elif expansion is not None:
            moved = abs(expansion.slope) + (0 if expansion.curvature is None else abs(expansion.curvature) * error)
            own = block.atom.errors(u, 0 * expansion.value)[0] if isinstance(block.atom, Transcendental) else 0
            error = xp.where(error == 0, 0, moved * error).sum(axis=0) + own
        elif not block.is_constraint:
            error = block.atom.error(u, error)
        if not block.is_constraint:
            flow.add(block, error + 2 * half * abs(point.results[at]), block.link.entrywise(abs))
    if form.equalities:
        matrix, sizes, targets = form.equalities
        rows.append(
            (abs(matrix.dot(x) - targets), half * (sizes.dot(abs(x)) + abs(targets)), sizes.dot(spread), targets)
        )
    is_feasible = is_tight = xp.asarray(True)
    margins = [
        ROUNDINGS * (error + xp.where(abs(limits) <= ROUNDINGS * floor, floor, 0)) for _, error, floor, limits in rows
    ]
    true = evaluate(form, form.rolled_out(x)) if form.states else point
    broken = excesses(form, true) if form.states else [row[0] for row in rows]
    for (excess, error, floor, _), margin, truly in zip(rows, margins, broken, strict=True):
        violation = xp.maximum(violation, truly.max() + 0)
        is_feasible = is_feasible & (excess <= leeway(x) * (error + floor)).all()
        is_feasible = is_feasible & (truly <= leeway(x) ** 2 * (error + floor)).all() if form.states else is_feasible
        is_tight = is_tight & (excess <= margin).all()
    noise = flow.into(OBJECTIVE, 2 * half * (abs(form.slope) @ abs(x) + abs(form.constant)))[()]
    return Primal(point, errors, noise, violation, is_feasible, is_tight, margins[: len(form.constraints)], true.value)


def excesses(form: Form, point: Point) -> list:
    """By how much each of the user's rows is broken."""
    inequalities = [point.arguments[at] for at in form.constraints]
    if form.equalities is None:
        return inequalities
    matrix, _, targets = form.equalities
    return [*inequalities, abs(matrix.dot(point.x) - targets) * (np.arange(len(targets)) < form.given_equalities)]


def _minorant(
    block: Any, u: Array, error: Array, result: Any, z: Any, tangent: Array, weight: Any
) -> tuple[Array, Array, Array]:
    """A slope y of the weighted atom, the sizes of its terms, and by how much its line lies under the atom at u."""
    xp, atom = namespace(u), block.atom
    if atom.cone is not None:
        y, sizes = atom.subgradient(z, weight)
        y = y if block.lowest is None else xp.where(xp.isnan(block.lowest), y, xp.maximum(y, 0))
        under = -(y * u).sum(axis=0) if weight is None else weight * result - (y * u).sum(axis=0)
        return y, sizes, under.sum()
    tangent = tangent if block.lowest is None else xp.fmax(tangent, block.lowest)
    there, du = atom.expand(tangent), u - tangent
    y, sizes = weighted(block, there.slope, weight), weighted(block, abs(there.slope), abs(weight))
    if isinstance(atom, Transcendental):
        sizes = sizes + atom.errors(tangent, weight)[1] / epsilon(u)
    if there.curvature is not None:  # a tangent taken a sliver of u's rounding away is as good
        sizes = sizes + abs(weight * there.curvature) * (abs(tangent) + error / sliver(u))
    under = atom.value(du) if atom.is_quadratic else result - there.value - (there.slope * du).sum(axis=0)
    return y, sizes, weight @ under


def _lower_bound(form: Form, primal: Primal, duals: Duals) -> Bound:
    """Weak duality. With the objective weighed by zero, a bound above zero shows that the constraints contradict."""
    point, xp, of_objective, zero = primal.point, namespace(primal.noise), duals.objective, 0 * duals.objective
    x, eps = point.x, epsilon(point.x)
    slopes: list[Any] = [None] * len(form.blocks)
    residual, terms, slackness, excess = of_objective * form.slope, of_objective * abs(form.slope), zero, zero
    rounding = of_objective * eps * (abs(form.slope) @ abs(x) + abs(form.constant))
    estimated: list[Array] = []  # the errors of slopes that come from differences
    for at, block in reversed(list(enumerate(form.blocks))):
        if at == form.bounds:
            continue
        u, weight = point.arguments[at], weight_of(block, slopes, of_objective)
        y, sizes, under = _minorant(
            block, u, primal.errors[at], point.results[at], duals.cones[at], duals.tangents[at], weight
        )
        slopes[at], slackness = y, slackness + under
        rounding += (abs(y) * (_own_errors(block, x) + eps * abs(u))).sum()
        excess += y[0] @ xp.maximum(u[0], 0) if block.is_constraint else 0
        if block.matrix is not None:
            residual, terms = (
                residual + block.matrix.transposed_dot(y.ravel()),
                terms + block.sizes.transposed_dot(sizes.ravel()),
            )
            if isinstance(block.atom, Remainder) and block.atom.is_opaque:
                errors = block.atom.estimated_errors(duals.tangents[at], weight)
                estimated.append(block.sizes.transposed_dot(errors.ravel()))
    if form.equalities:
        (matrix, magnitudes, targets), y = form.equalities, duals.equalities
        off, pulls = matrix.dot(x) - targets, magnitudes.transposed_dot(abs(y))
        residual, terms, slackness, excess = (
            residual + matrix.transposed_dot(y),
            terms + pulls,
            slackness - y @ off,
            excess + abs(y @ off),
        )
        rounding += eps / 2 * (pulls @ abs(x) + abs(y) @ abs(targets))
    # What is left of the slope is rounding, or leads to a bound, which then has it for a multiplier.
    allowed = ROUNDINGS * eps * terms + tiny(x)
    below, above = (xp.full_like(x, np.inf) if side is None else abs(x - side) for side in (form.lower, form.upper))
    room, is_rounding = xp.where(residual > 0, below, above), abs(residual) <= allowed
    is_held = ~is_rounding | (room == 0)
    slackness += abs(residual) @ xp.where(is_held, finite_or(room), 0)
    rounding += abs(residual) @ xp.where(is_held, 0, xp.minimum(abs(x), room))
    if estimated:  # differences take an unknown's scale to be at least 1
        is_pinned = ~is_rounding & (room == 0)
        rounding += xp.where(is_pinned, 0, sum(estimated)) @ xp.minimum(xp.maximum(abs(x), 1), below + above)
    imbalance = xp.where(room == 0, 0, abs(residual) / allowed).max()
    is_level = (is_rounding | (room < np.inf)).all() & xp.isfinite(terms).all()
    slope_errors = xp.where(room == 0, 0, abs(residual)) + eps * terms
    return Bound(
        slackness, excess, rounding, imbalance, is_level, slopes, xp.where(is_held, -residual, 0), slope_errors
    )


def _floor(form: Form, x: Array) -> Array:
    """What the signs of its atoms alone say that the objective cannot fall under."""
    xp, one = namespace(x), 1 + 0 * form.constant
    total = xp.where(form.slope.any(), -np.inf, form.constant)
    for block in form.blocks:
        if block.parent == OBJECTIVE:
            weight, far = weight_of(block, (), one), xp.full_like(block.offset, np.inf)
            low = xp.where(weight < 0, -np.inf, weight * block.atom.span(-far, far)[0])
            total = total + xp.where(weight == 0, 0, low).sum()
    return total


def certify(form: Form, x: Array, duals: Duals, scales: Array) -> Certificate:
    """`scales` are the form's equilibration of its unknowns."""
    xp, primal = namespace(x), assess(form, x, scales)
    bound = _lower_bound(form, primal, duals)
    is_valid, noise = bound.is_level & form.is_sound, bound.rounding + primal.noise
    gap = xp.maximum(bound.slackness + bound.excess, 0) + bound.excess + noise
    gap = xp.minimum(gap, abs(primal.point.value - _floor(form, x)) + primal.noise)
    gap += ROUNDINGS * epsilon(x) * abs(primal.point.value)  # long sums pile their errors up
    gap += abs(primal.value - primal.point.value)
    gap = xp.where(is_valid & primal.is_feasible & (duals.objective > 0) & ~xp.isnan(gap), gap, np.inf)
    is_complementary = (bound.slackness <= ROUNDINGS * noise) & primal.is_tight
    limits = sum(((bound.slopes[at] * abs(form.blocks[at].offset)).sum() for at in form.constraints), 0 * noise)
    limits += abs(duals.equalities) @ abs(form.equalities.targets) if form.equalities else 0
    contradicts = (
        is_valid & (duals.objective == 0) & (-bound.slackness > CONTRADICTION_MARGIN * bound.rounding + tiny(x))
    )
    contradiction = xp.where(contradicts, -bound.slackness / limits, 0)
    return Certificate(primal, bound, gap, zero_value(primal.noise, 0 * x), is_complementary, contradiction)
