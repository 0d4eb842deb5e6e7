"""The first iterate of the path."""

from typing import Any

import numpy as np
from jax import Array

from ..core.control import loop, repeat
from ..core.problem import Problem
from ..kernels.numerics import epsilon, finite_or, namespace, norm, positive_or
from .cones import Block
from .functions import is_linear_in_kinks
from .iterate import KINK, RESULTS, ROWS, Iterate, Model, View
from .stepping import degree

_SCALING_SWEEPS = 4


def _typical_lengths(model: Model, x: Array) -> Array:
    """A first guess of the size of each unknown: that of the start, or what the linear constraints ask for."""
    xp, limits, (matrix, targets) = namespace(x), model.limits, model.equalities(x)
    has_equalities, targets, units = len(targets) > 0, abs(targets), xp.ones_like(x)
    if limits.rows is not None:
        matrix, targets = (
            xp.concatenate([matrix, limits.rows.matrix]),
            xp.concatenate([targets, -finite_or(limits.rows.limits)]),
        )
    matrix = abs(finite_or(matrix))
    if len(matrix):
        # Curtis and Reid's scaling: the entries that are not zero get logarithms of mean zero in each row and column.
        logs, present = xp.log(positive_or(matrix)), (matrix > 0).astype(x.dtype)
        in_rows, in_columns = positive_or(present.sum(axis=1)), positive_or(present.sum(axis=0))
        sweep = lambda _, shifts: (
            ((logs.sum(axis=1) + present @ shifts) / in_rows @ present - logs.sum(axis=0)) / in_columns
        )
        units = xp.exp(repeat(_SCALING_SWEEPS, sweep, 0 * x))
    lengths = [abs(x) / units, targets / positive_or((matrix * units).max(axis=1, initial=0), np.inf)]
    if has_equalities and limits.lower is not None and limits.upper is not None:
        # Equalities tie the unknowns together, so the widths of the boxes say how large all of them may get.
        widths = finite_or(limits.upper - limits.lower) / units
        count = (widths > 0).sum().astype(x.dtype)
        lengths.append(xp.sign(count) * xp.exp(xp.log(positive_or(widths)).sum() / positive_or(count))[None] / 2)
    return positive_or(finite_or(xp.concatenate(lengths)).max()) * units


def _blank(model: Model, x: Array) -> Iterate:
    xp, blocks = namespace(x), []
    for slot in model.slots:
        function = model.functions[slot.function]
        if slot.source == KINK:
            shape = function.structure.kinks[slot.kink].shape
            block = slot.cone.start(xp.zeros(shape, x.dtype), xp.ones(shape[-1], x.dtype))
            blocks.append(block._replace(level=0 * block.level))
        else:
            count = function.count if slot.source == RESULTS else len(model.linear_pieces(slot.source, x)[0])
            blocks.append(Block(xp.zeros(count, x.dtype), *xp.ones((2, 1, count), x.dtype)))
    return Iterate(x, blocks, 0 * model.equalities(x)[1])


def _centred(model: Model, now: Iterate, view: View, length: Array, terms: list[Array]) -> Iterate:
    """Slacks that are well clear of zero, and multipliers that make every product the same.

    `terms` are the sizes of the convex constraints' terms, which give a slack to a start on their boundary.
    """
    xp, x, slots, slope = namespace(now.x), now.x, model.slots, finite_or(view.locals[0].gradient)
    weights = [finite_or(xp.maximum(w, 0)) for w in view.weights]
    count = degree(model, now, weights)
    sizes = [
        w @ (abs(u) if u.ndim == 1 else abs(u).max(axis=0))
        for slot, w, u in zip(slots, weights, view.pieces, strict=True)
        if slot.function == 0
    ]
    value = abs(finite_or(view.locals[0].true[0]))
    product = xp.maximum(sum(sizes, 0 * value), value * bool(sizes)) / count
    if any(slot.is_limit for slot in slots):
        product = xp.maximum(product, (abs(slope) * length).mean() * xp.minimum(1, x.size / count))
    product = positive_or(product, positive_or(norm(slope * length) / count, positive_or(value / count)))
    blocks = []
    for slot, u, w in zip(slots, view.pieces, weights, strict=True):
        u = finite_or(u)
        if slot.source == KINK:
            blocks.append(slot.cone.start(u, xp.where(w > 0, product / positive_or(w), positive_or(abs(u).max()))))
            continue
        if slot.source == ROWS:
            slack = xp.maximum(abs(u), positive_or(norm(length * model.limits.rows.matrix)))  # type: ignore[union-attr]
        elif slot.source == RESULTS:
            slack = xp.maximum(abs(u), xp.maximum(positive_or(abs(u).mean()), terms[slot.function - 1]) / 10)
        else:
            slack = -u
        blocks.append(Block(0 * u, slack[None], xp.where(w > 0, product / slack, 1)[None]))
    return now._replace(blocks=blocks)


def start(problem: Problem, model: Model) -> tuple[Iterate, View, Array, Array]:
    """The first iterate and its view, typical lengths of the unknowns, and the rounds taken."""
    xp, limits = namespace(problem.x0), model.limits
    x0 = limits.clip(problem.x0)
    length = _typical_lengths(model, x0)
    width = np.inf if limits.lower is None or limits.upper is None else (limits.upper - limits.lower) / 2

    def pushed(old: tuple) -> tuple:
        # The objective's domain may end before the bounds do, so a start that is not finite is pushed less far.
        margin, x = old[2] * xp.minimum(length, width), x0
        x = x if limits.lower is None else xp.maximum(x, limits.lower + margin)
        now = _blank(model, limits.clip(x if limits.upper is None else xp.minimum(x, limits.upper - margin)))
        return now, model.view(now), old[2] / 8, old[3] + 1

    is_real = lambda view: xp.stack([xp.isfinite(local.true).all() for local in view.locals]).all()
    found = pushed((None, None, xp.ones_like(length[0]), xp.zeros((), np.int32)))
    if limits.lower is not None or limits.upper is not None:
        found = loop(lambda now: ~is_real(now[1]) & (now[3] < 8), pushed, found)

    terms = [finite_or(function.measure(found[0].x)[1] / epsilon(x0)) for function in limits.functions]

    def settle(_: Any, old: tuple[Iterate, View]) -> tuple[Iterate, View]:
        now = _centred(model, *old, length, terms)
        return now, model.view(now)

    # An inner kink's level must be known before the kink or the constraint around it can be set up.
    passes = 1 + max(
        (not is_linear_in_kinks(f, at == 0)) * (f.structure.depth + 1) for at, f in enumerate(model.functions)
    )
    settled = repeat(passes, settle, found[:2])
    return settled[0], settled[1], length, found[3] + passes
