"""Mehrotra's predictor-corrector, and its starting point."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core.control import loop, repeat, select
from ..core.problem import Problem
from ..evidence.claims import ZERO_MARGIN
from ..kernels.numerics import epsilon, finite_or, namespace, norm, positive_or
from .cones import Block
from .functions import has_fixed_expansion, is_linear_in_kinks
from .iterate import KINK, RESULTS, ROWS, Iterate, Model, View
from .system import MatrixFree, System

_MOST_RETREATS = 40
_SCALING_SWEEPS = 4


class Direction(NamedTuple):
    move: Iterate
    changes: list[Array]  # of each group's pieces
    products: Any


def _masked(move: Block, weights: Array) -> Block:
    """An entry that has no weight stays as it is."""
    xp = namespace(weights)
    return move if xp is np and weights.min() > 0 else Block(*(xp.where(weights > 0, part, 0) for part in move))


def direction(system: System, target: Any, predictor: list[Block] | None, accuracy: Any, share: Any = 1) -> Direction:
    """The Newton step towards products of slacks and multipliers that equal `target`.

    It removes `share` of what the constraints and kinks are off by.
    """
    xp, view, cones, weights = system.xp, system.view, system.cones, system.weights
    guesses: list = [None] * len(cones) if predictor is None else predictor
    groups = zip(cones, weights, guesses, view.pieces, strict=True)
    blocks = [
        cone.move(cone.pressure(target / positive_or(w), guess), share * cone.residual(u))
        for cone, w, guess, u in groups
    ]
    changes, slope, misfit = [xp.zeros_like(u) for u in view.pieces], system.residual, share * view.misfit

    def add(more: list[Array]) -> tuple[list[Block], list[Array]]:
        responses = [block.plus(cone.respond(change)) for cone, block, change in zip(cones, blocks, more, strict=True)]
        return responses, [a + b for a, b in zip(changes, more, strict=True)]

    pull = lambda: system.backward(
        [w * cone.slope(b.mixture) for cone, w, b in zip(cones, weights, blocks, strict=True)]
    )
    if system.nested:
        shifts, extra = system.shifts([_masked(block, w).level for block, w in zip(blocks, weights, strict=True)])
        (blocks, changes), slope = add(shifts), slope + extra
    step, prices, products = system.solve(-slope - pull(), -misfit, accuracy)
    blocks, changes = add(system.forward(step))
    if predictor is not None and not isinstance(system, MatrixFree):
        # One refinement. Adding its own effect, not recomputing the whole, is what cancels the rounding.
        left = slope + system.curvature(step) + pull() + prices @ system.equalities
        more, more_prices, _ = system.solve(-left, -misfit - system.equalities @ step)
        (blocks, changes), step, prices = add(system.forward(more)), step + more, prices + more_prices
    if system.nested:
        growths = zip(cones, blocks, system.growths(blocks), strict=True)
        blocks = [block if growth is None else block.plus(cone.reweigh(growth)) for cone, block, growth in growths]
    if system.nested or system.model.softness:
        changes = [change - cone.yielded(block) for cone, block, change in zip(cones, blocks, changes, strict=True)]
    return Direction(Iterate(step, list(map(_masked, blocks, weights)), prices), changes, products)


def longest_step(system: System, found: Direction, share: float = 1.0) -> Array:
    """At most one, and at most `share` of the way to the boundary."""
    xp = system.xp
    shrinkages = [
        part.max() for cone, move in zip(system.cones, found.move.blocks, strict=True) for part in cone.shrinkage(move)
    ]
    return share / xp.stack([xp.asarray(share, system.now.x.dtype), *shrinkages]).max()


def moved(now: Iterate, move: Iterate, length: Array) -> Iterate:
    blocks = [
        Block(*(a + length * b for a, b in zip(old, change, strict=True)))
        for old, change in zip(now.blocks, move.blocks, strict=True)
    ]
    return Iterate(now.x + length * move.x, blocks, now.prices + length * move.prices)


def complementarity(now: Iterate, weights: list[Array]) -> Array:
    return sum(
        (w @ (block.slack * block.mixture).sum(axis=0) for w, block in zip(weights, now.blocks, strict=True)),
        0 * now.x[0],
    )


def degree(model: Model, now: Iterate, weights: list[Array]) -> Array:
    counts = (
        slot.cone.degree(block) * (w > 0).sum().astype(now.x.dtype)
        for slot, block, w in zip(model.slots, now.blocks, weights, strict=True)
    )
    return positive_or(sum(counts, 0 * now.x[0]))


def inside(model: Model, x: Array) -> Array:
    """Slacks are carried apart from x, so rounding could put x itself on a bound, where the slope may be infinite."""
    xp, (lower, upper) = namespace(x), (model.limits.lower, model.limits.upper)
    nudge = lambda side: epsilon(x) * abs(finite_or(side)) + float(np.finfo(x.dtype).tiny) / epsilon(x)
    x = x if lower is None else xp.maximum(x, lower + nudge(lower))
    return model.limits.clip(x if upper is None else xp.minimum(x, upper - nudge(upper)))


def is_finite(view: View) -> Array:
    xp = namespace(view.misfit)
    parts = [
        view.misfit,
        *view.pieces,
        *(part for local in view.locals for part in (local.true, local.results, local.gradient)),
    ]
    return xp.stack([xp.isfinite(part).all() for part in parts]).all()


class Advance(NamedTuple):
    now: Iterate
    view: View
    length: Array
    error: Array  # what the curvature of the functions added to the Lagrangian, beyond their tangents
    trials: Array
    accepted: Array


def advance(system: System, found: Direction, gap: Array, reach: Any, budget: Array) -> Advance:
    """The longest step over which the functions bend no more than the Newton system and the gap allow for."""
    xp, model, now, view, move = system.xp, system.model, system.now, system.view, found.move
    is_exact = all(has_fixed_expansion(function, at == 0) for at, function in enumerate(model.functions))
    groups = list(zip(system.slots, system.cones, system.weights, move.blocks, found.changes, strict=True))

    def bending(there: View, length: Array) -> Array:
        slope = system.objective_slope @ move.x
        error = 0 * slope
        for (slot, cone, weights, block, change), old, new in zip(groups, view.pieces, there.pieces, strict=True):
            if slot.function == 0:
                rise = cone.slope(cone.block.mixture) * change
                slope += weights @ (block.level - (rise if rise.ndim == 1 else rise.sum(axis=0)))
            if slot.function >= 0:
                pull = xp.maximum(
                    abs(cone.slope(cone.block.mixture)), abs(cone.slope(cone.block.mixture + length * block.mixture))
                )
                error += (weights * pull * abs(new - old - length * change)).sum()
        return error + there.locals[0].results[0] - view.locals[0].results[0] - length * slope

    def allowance() -> tuple[Array, Array]:
        stiffness = move.x @ system.curvature(move.x) + sum(
            (w * change * cone.bend(change)).sum() for _, cone, w, _, change in groups
        )
        terms = (
            abs(view.locals[0].results[0])
            + (abs(system.objective_slope) + abs(system.limit_slope)) @ abs(now.x)
            + abs(now.x @ system.curvature(now.x))
        )
        return 0.9 * stiffness, gap + ZERO_MARGIN * epsilon(gap) * terms

    rate, spare = (gap, gap) if is_exact else allowance()

    def attempt(old: Advance) -> Advance:
        length = old.length / xp.where(old.trials < 4, 2, 8).astype(gap.dtype)
        there = moved(now, move, length)
        blocks = [
            slot.cone.normalized(b) if slot.source == KINK and system.nested else b
            for slot, b in zip(system.slots, there.blocks, strict=True)
        ]
        there = there._replace(x=inside(model, there.x), blocks=blocks)
        seen = model.view(there)
        error = 0 * gap if is_exact else bending(seen, length)
        return Advance(there, seen, length, error, old.trials + 1, is_finite(seen) & (error <= length * rate + spare))

    # A step stays farther from the boundary when the predictor's short `reach` shows that the path bends.
    longest = longest_step(system, found, 0.9 + 0.099 * reach)
    again = lambda now: (
        ~now.accepted & (now.trials < xp.minimum(budget, _MOST_RETREATS)) & (longest > 0) & xp.isfinite(move.x).all()
    )
    start = Advance(now, view, 2 * longest, 0 * gap, xp.zeros((), np.int32), xp.asarray(False))
    end = loop(again, attempt, start)
    return select(end.accepted, end, start._replace(length=0 * gap, trials=end.trials))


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


def _centred(model: Model, now: Iterate, view: View, length: Array) -> Iterate:
    """Slacks that are well clear of zero, and multipliers that make every product the same."""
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
        else:
            slack = -u if slot.is_bound else xp.maximum(abs(u), positive_or(abs(u).mean()) / 10)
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

    def settle(_: Any, old: tuple[Iterate, View]) -> tuple[Iterate, View]:
        now = _centred(model, *old, length)
        return now, model.view(now)

    # An inner kink's level must be known before the kink or the constraint around it can be set up.
    passes = 1 + max(
        (not is_linear_in_kinks(f, at == 0)) * (f.structure.depth + 1) for at, f in enumerate(model.functions)
    )
    settled = repeat(passes, settle, found[:2])
    return settled[0], settled[1], length, found[3] + passes
