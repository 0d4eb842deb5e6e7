"""A centred start, whose lengths follow from the data, so that it does not depend on units."""

import numpy as np
from jax import Array

from ..atoms.atom import Transcendental
from ..core.control import loop, select, when
from ..kernels.numerics import epsilon, finite_or, namespace, positive_or, tiny
from ..linalg.maps import Map
from ..lowering.form import OBJECTIVE, Flow, Form, Point, evaluate, weight_of, weighted
from .iterate import Iterate, degree_of, equality_residual, for_cones, leaps

_EQUILIBRATION_PASSES = 2
# A remainder may overflow or be undefined a length away, so x moves off its bounds by this share of one.
_CAUTION = 0.01


def has_remainder(form: Form) -> bool:
    return any(isinstance(block.atom, Transcendental) for block in form.blocks)


def _is_finite(point: Point) -> Array:
    return namespace(point.x).isfinite(point.value + sum(u.sum() for u in point.arguments))


def first_point(form: Form, x: Array) -> Point:
    """The form at x0; or at the origin, if a remainder overflows at x0 and not there. The method can start anywhere."""
    first = evaluate(form, x)
    if not has_remainder(form) or (namespace(x) is np and _is_finite(first)):
        return first
    origin = form.clip(0 * x)
    finite_one = lambda x: select(_is_finite(evaluate(form, origin)), origin, x)
    return evaluate(form, when(~_is_finite(first), finite_one, x))


def _row_sizes(form: Form) -> list[Map]:
    sizes = [block.sizes for at, block in enumerate(form.blocks) if block.sizes is not None and at != form.bounds]
    return sizes + ([form.equalities.sizes] if form.equalities else [])


def _equilibrated(form: Form, x: Array) -> Array:
    """Sinkhorn's scales for the unknowns, with which rows of sum one also make columns of sum one.

    An unknown that is in no row takes the scale at which its cost is typical.
    """
    xp, sizes = namespace(x), _row_sizes(form)
    rows, scales = [xp.ones(size.shape[0], x.dtype) for size in sizes], 0 * x
    for count in range(_EQUILIBRATION_PASSES if sizes else 0):
        if count:
            rows = [1 / positive_or(size.dot(scales), np.inf) for size in sizes]
        columns = sum((size.transposed_dot(row) for size, row in zip(sizes, rows, strict=True)), 0 * x)
        scales = 1 / positive_or(columns, np.inf)
    cost = abs(form.slope)
    by_cost = positive_or((cost * scales).max()) / positive_or(cost, np.inf)
    return positive_or(scales, positive_or(by_cost, positive_or(scales.max())))


def _gradient(form: Form, point: Point) -> tuple[Array, Array]:
    """Of the objective's smooth leaves and linear part; and a rough diagonal of their Hessian."""
    gradient, diagonal, one = form.slope, 0 * form.slope, namespace(point.x).ones((), point.x.dtype)
    for block, expansion in zip(form.blocks, point.expansions, strict=True):
        if expansion and block.parent == OBJECTIVE and block.matrix is not None:
            weight = weight_of(block, (), one)
            gradient = gradient + block.matrix.transposed_dot(
                finite_or(weighted(block, expansion.slope, weight)).ravel()
            )
            if expansion.curvature is not None and block.atom.is_quadratic:
                diagonal = diagonal + block.matrix.gram_diagonal(abs(weight * expansion.curvature).ravel())
    return gradient, diagonal


def _length(form: Form, point: Point, scales: Array, hessian: Array | None) -> Array:
    """How far x has to go, in `scales`: to meet its constraints, to reach its kinks, or by Cauchy's step."""
    xp, x = namespace(scales), point.x
    needs = [0 * x[0]]
    for block, u, expansion in zip(form.blocks, point.arguments, point.expansions, strict=True):
        if block.sizes is not None and (expansion is None or block.atom.is_quadratic):
            sizes = block.sizes.dot(scales).reshape(u.shape)
            if block.atom.cone and block.atom.cone.is_curved:  # a piece of a norm may be the rounding of zero
                u, sizes = abs(u).sum(axis=0), sizes.sum(axis=0)
            distances = finite_or(u / positive_or(sizes, np.inf))
            needs.append(distances.max() if block.is_constraint else abs(distances).mean())
    if form.equalities:
        needs.append((abs(equality_residual(form, x)) / positive_or(form.equalities.sizes.dot(scales), np.inf)).max())
    gradient, diagonal = _gradient(form, point)
    diagonal = diagonal if hessian is None else abs(hessian.diagonal())
    gradient = xp.where(diagonal > 0, gradient, 0)
    heading = scales * gradient / positive_or(abs(scales * gradient).max())
    needs.append(
        finite_or(abs(scales * gradient) @ abs(heading) / positive_or(diagonal @ (scales * heading) ** 2, np.inf))
    )
    needs.append(abs(x / scales).mean() / 8)
    length = xp.stack(needs).max()
    if leaps(form) and form.bounds is not None:  # limits that are the rounding of zero, beside the bounds, say nothing
        room = abs(point.arguments[form.bounds][0]) / positive_or(form.blocks[form.bounds].sizes.dot(scales), np.inf)
        is_dust = (room > 0).any() & (length < epsilon(x) * positive_or(room, np.inf).min())
        length = xp.where(is_dust, xp.maximum(length, 1 / scales.mean()), length)
    return positive_or(length, 1 / scales.mean())


def _inside(form: Form, x: Array, margins: Array) -> Array:
    xp = namespace(x)
    if form.lower is not None and form.upper is not None:
        margins = xp.minimum(margins, xp.maximum(form.upper - form.lower, 0) / 2)
    x = x if form.lower is None else xp.maximum(x, form.lower + margins)
    return form.clip(x if form.upper is None else xp.minimum(x, form.upper - margins))


def _off_the_bounds(form: Form, x: Array, lengths: Array, at_first: Point) -> Point:
    if form.bounds is None:
        return at_first
    if not has_remainder(form):
        return evaluate(form, _inside(form, x, lengths))
    closer = lambda now: (evaluate(form, _inside(form, x, now[1] * lengths)), _CAUTION * now[1])
    failed = at_first._replace(value=np.nan * at_first.value)
    return loop(lambda now: ~_is_finite(now[0]) & (now[1] > epsilon(x) ** 2), closer, (failed, _CAUTION + 0 * x[0]))[0]


def starting_point(form: Form, at_first: Point, hessian: Array | None) -> tuple[Iterate, Point, Array, Array]:
    """From the form at x0: an iterate with s∘z = μ, the form there, the lengths that it is made for, and μ."""
    xp, scales = namespace(at_first.x), _equilibrated(form, at_first.x)
    lengths = _length(form, at_first, scales, hessian) * scales
    point = _off_the_bounds(form, at_first.x, lengths, at_first)
    reaches, lifts = Flow(), Flow()
    t: list = []
    s: list = []
    for at, (block, expansion) in enumerate(zip(form.blocks, point.expansions, strict=True)):
        # How far a move of one length may take u and the result, and how far the children's t stand above theirs.
        own = 0 * block.offset if block.sizes is None else block.sizes.dot(lengths).reshape(block.offset.shape)
        reach, u = reaches.into(at, own), lifts.into(at, point.arguments[at])
        if expansion is not None:
            result = (abs(finite_or(expansion.slope)) * reach).sum(axis=0)
            if block.atom.is_quadratic:
                result = result + abs(block.atom.value(reach))
            slack = epigraph = None
        elif block.is_constraint:
            floor = tiny(u) if at == form.bounds else positive_or(reach, positive_or(abs(u)))
            slack, epigraph, result = xp.maximum(abs(u), floor), None, None
        else:
            result = block.atom.error(0 * u, reach) + epsilon(u) ** 0.5 * abs(block.atom.value(u))
            result = positive_or(result, positive_or(result.mean()))
            epigraph = block.atom.value(u) + result
            slack = block.atom.cone.at_least(block.atom.slack(u, epigraph), result[None] / 2)
            lifts.add(block, epigraph - point.results[at])
        reaches.add(block, result, block.link and block.link.entrywise(abs))
        t.append(epigraph)
        s.append(slack)
    mu = positive_or(reaches.into(OBJECTIVE, abs(form.slope) @ lengths)[()]) / degree_of(form, s)
    z = for_cones(form, lambda atom, slack: mu * atom.cone.inverse(slack), s)
    first = Iterate(point.x, t, s, z, form.equalities and xp.zeros_like(form.equalities.targets))
    return first, evaluate(form, point.x, t, known=point), lengths, mu
