"""Finding the kinks of a program, and running it with each kink's value as an unknown of its own."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.control import is_traced
from .program import KEPT_PROGRAMS, Node, Program, is_float
from .shape import AFFINE, CONSTANT, CURVED, QUADRATIC, degrees, directions, is_idle_absolute, likely_signs, selections
from .subgradients import Subgradients, axes_last, squared
from .tracing import Traced

# |u| and max(u, 0) of each entry; and the maximum and the 2-norm along the first axis of u.
ABSOLUTE, HINGE, MAXIMUM, NORM = "absolute", "hinge", "maximum", "norm"


class Kink(NamedTuple):
    kind: str
    shape: tuple[int, ...]  # of u
    is_selection: bool = False  # whether each entry of u is an affine function of one unknown
    output: int = -1
    sources: tuple[int, ...] = ()
    sign: int = 1  # −1 for a minimum
    axes: tuple[int, ...] = ()


class Structure(NamedTuple):
    kinks: tuple[Kink, ...]
    has_affine_pieces: bool  # no kink lies inside another, or around anything curved
    is_flat: bool  # the result is a smooth part plus a weighted sum of the kinks
    degree: int  # of the result in x and the kinks' values
    depth: int = 1  # of kinks inside kinks


def _inside_a_norm(program: Program, node: Node) -> tuple[int, tuple[int, ...]] | None:
    """What is squared and summed under this root, and over which axes."""
    maker = program.makers.get(node.inputs[0])
    while (
        maker
        and maker.name in ("broadcast_in_dim", "reshape", "squeeze")
        and program.size(maker.inputs[0]) == program.size(maker.outputs[0])
    ):
        maker = program.makers.get(maker.inputs[0])
    if maker and maker.name == "dot_general" and len(set(maker.inputs)) == 1:
        (left, right), batch = maker.params["dimension_numbers"]
        is_inner = (
            left == right and batch[0] == batch[1] and len(left) + len(batch[0]) == program.avals[maker.inputs[0]].ndim
        )
        return (maker.inputs[0], tuple(left)) if is_inner else None
    square = program.makers.get(maker.inputs[0]) if maker and maker.name == "reduce_sum" else None
    source = square and squared(program, square)
    return None if source is None or maker is None else (source, maker.params["axes"])


def _added_squares(program: Program, name: int) -> list[int | None]:
    """What is squared in each term of a sum that is written out; `None` for a term that is no square."""
    maker = program.makers.get(name)
    if maker is not None and maker.name == "add":
        return [source for term in maker.inputs for source in _added_squares(program, term)]
    return [None if maker is None else squared(program, maker)]


def _kink(program: Program, node: Node, varying: dict[int, int], picked: set[int]) -> Kink | None:
    kind, out, sign = node.name, node.outputs[0], -1 if node.name in ("min", "reduce_min") else 1
    if not all(is_float(program.avals[name]) and program.size(name) for name in (out, *node.inputs)):
        return None
    if is_idle_absolute(program, node):
        return None
    if kind in ("abs", "max", "min"):
        sources = tuple(sorted(node.inputs, key=lambda name: name not in varying))
        is_selection = sources[0] in picked and not any(name in varying for name in sources[1:])
        return Kink(ABSOLUTE if kind == "abs" else HINGE, (program.size(out),), is_selection, out, sources, sign)
    is_root = kind == "sqrt" or (kind == "pow" and np.array_equal(program.fixed.get(node.inputs[1], 0), 0.5))
    squares = _added_squares(program, node.inputs[0]) if is_root else []
    if len(sides := tuple(name for name in squares if name in varying)) == len(squares) > 1:
        return Kink(NORM, (len(sides), program.size(out)), picked.issuperset(sides), out, sides)
    found = (
        (node.inputs[0], node.params["axes"])
        if kind in ("reduce_max", "reduce_min")
        else is_root and _inside_a_norm(program, node)
    )
    if not found:
        return None
    shape = program.size(found[0]) // program.size(out), program.size(out)
    return Kink(NORM if is_root else MAXIMUM, shape, found[0] in picked, out, found[:1], sign, tuple(found[1]))


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _structure(program: Program, negative: frozenset[int], lifts: bool) -> Structure:
    varying = degrees(program)
    ways = directions(program, varying, likely_signs(program, dict.fromkeys(negative, -1.0), varying))
    picked, kinks = selections(program, varying), []
    depths: dict[int, int] = {}
    for node in program.graph.nodes if lifts else ():
        depth = max((depths.get(name, 0) for name in node.inputs), default=0)
        kink = _kink(program, node, varying, picked) if node.outputs and node.outputs[0] in varying else None
        users = [other for other in program.graph.nodes if kink and kink.output in other.inputs]
        # The square of |u| or of a norm is smooth.
        is_squared = (
            node.name not in ("max", "min", "reduce_max", "reduce_min")
            and users
            and all(squared(program, user) is not None for user in users)
        )
        if kink and ways.get(kink.output) == kink.sign and not is_squared:
            if kink.kind == HINGE and kink.sources[1] in varying and depth:
                # The inner kinks of each side yield under that side's own multiplier.
                kink = kink._replace(kind=MAXIMUM, shape=(2, *kink.shape))
            kinks.append(kink)
            depth += 1
        depths |= dict.fromkeys(node.outputs, depth)
    outputs, result = [kink.output for kink in kinks], program.graph.outputs[0]
    as_unknowns, downstream = degrees(program, dict.fromkeys(outputs, AFFINE)), program.reached_from(outputs)
    # Counted as quadratic, a kink's value makes anything but a weighted sum of it curved.
    probe = degrees(
        program, dict.fromkeys(outputs, QUADRATIC) | {name: AFFINE for name in varying if name not in downstream}
    )
    sources = [name for kink in kinks for name in kink.sources]
    is_flat = probe.get(result, CONSTANT) < CURVED and not downstream.intersection(sources)
    degree = max(
        as_unknowns.get(name, CONSTANT) + (name != result and as_unknowns.get(name, 0) > AFFINE)
        for name in (result, *sources)
    )
    return Structure(
        tuple(kinks),
        all(varying.get(name, CONSTANT) <= AFFINE for name in sources),
        is_flat,
        min(degree, CURVED),
        max(depths.values(), default=0),
    )


def structure_of(fn: Traced, lifts: bool = True) -> Structure:
    """The kinks with which the result rises. One that is subtracted, cancels or only feeds a condition is left."""
    program, numbers = fn.program, [] if is_traced(fn.numbers) else fn.numbers
    known = program.fixed | {
        name: value
        for names, group in zip(program.number_names, numbers, strict=False)
        for name, value in zip(names, group, strict=True)
    }
    negative = frozenset(name for name, value in known.items() if np.ndim(value) == 0 and value < 0)
    return _structure(program, negative, lifts)


def may_hide_kinks(program: Program) -> bool:
    """Whether it sorts, compares or takes a spectrum of anything that varies. No such kink is read."""
    varying, hiding = degrees(program), ("sort", "top_k", "eigh", "svd", "cummax", "cummin", "lt", "le", "gt", "ge")
    return any(node.name in hiding and not varying.keys().isdisjoint(node.inputs) for node in program.graph.nodes)


class Lifted(Subgradients):
    """Gives each kink the value `levels`, and the slope `slopes` in its pieces, which it records."""

    def __init__(
        self,
        fn: Traced,
        kinks: Sequence[Kink],
        levels: Sequence[Array],
        slopes: Sequence[Array],
        anchors: Sequence[Array] | None,
    ) -> None:
        super().__init__(fn.program, fn.constants())
        self.places = {kink.output: at for at, kink in enumerate(kinks)}
        self.kinks, self.levels, self.slopes, self.anchors = kinks, levels, slopes, anchors
        self.pieces: list[Any] = [None] * len(kinks)

    def apply(self, node: Node, args: list) -> list:
        at = self.places.get(node.outputs[0]) if node.outputs else None
        if at is None:
            return super().apply(node, args)
        kink, aval = self.kinks[at], self.program.avals[node.outputs[0]]
        first, base = (
            jnp.asarray(self.values[kink.sources[0]]),
            self.values[kink.sources[1]] if kink.kind == HINGE else 0,
        )
        if kink.kind in (ABSOLUTE, HINGE):
            pieces = jnp.broadcast_to(kink.sign * (first - base), aval.shape).ravel()
        elif len(kink.sources) > 1:
            pieces = kink.sign * jnp.stack(
                [jnp.broadcast_to(self.values[name], aval.shape).ravel() for name in kink.sources]
            )
        else:
            pieces = kink.sign * axes_last(first, kink.axes).reshape(kink.shape[::-1]).T
        self.pieces[at] = pieces = pieces.astype(self.levels[at].dtype)
        change = self.slopes[at] * (pieces - (lax.stop_gradient(pieces) if self.anchors is None else self.anchors[at]))
        level = self.levels[at] + (change if change.ndim == 1 else change.sum(axis=0))
        return [(base + kink.sign * level.reshape(aval.shape)).astype(aval.dtype)]
