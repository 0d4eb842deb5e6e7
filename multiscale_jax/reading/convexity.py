"""Whether a function stays convex when its kinks' values become unknowns, as a bound from its multipliers needs.

That the whole is convex does not show it: 2|x| − |x| is, and 2t − |x| is not. Either of two arguments does.

1. The rules of disciplined convex programming hold at every step, for the signs that the data has.
2. The function is g + Σ cᵢ·kinkᵢ with affine pieces. Between polyhedral kinks it is g plus a linear term, so g is
   convex there, and it is convex across them unless it has a kink of its own on the same hyperplane. A norm is
   curved, but ever less so far out, so the same holds for it if g is quadratic.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..kernels.numerics import epsilon
from .kinks import MAXIMUM, NORM, Lifted, Structure
from .program import Node, Program
from .rounding import CURVES, MOVING, PRODUCTS
from .shape import AFFINE, QUADRATIC, degrees, is_idle_absolute, is_linear, name_of
from .subgradients import Subgradients, squared
from .tracing import Traced

_SMOOTH = CURVES - {"sqrt", "cbrt", "pow", "asin", "acos", "acosh"} | PRODUCTS | {"logaddexp"}
_SWITCHES = {"abs", "max", "min", "sign", "clamp", "select_n", "lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not"}
_ENTRYWISE = CURVES | _SWITCHES | {"add", "sub", "mul", "neg", "convert_element_type", "logaddexp"}


class Shape(NamedTuple):
    """Each is true only where it is known. They may be traced, since they depend on the data's signs."""

    convex: Any
    concave: Any
    positive: Any  # or zero
    negative: Any

    def __neg__(self) -> "Shape":
        return Shape(self.concave, self.convex, self.negative, self.positive)

    def __and__(self, other: Any) -> "Shape":
        return Shape(*(a & b for a, b in zip(self, other, strict=True)))

    @property
    def affine(self) -> Any:
        return self.convex & self.concave

    def times(self, factor: "Shape") -> "Shape":
        scaled = (factor.positive & same | factor.negative & flipped for same, flipped in zip(self, -self, strict=True))
        convex, concave, *signs = scaled
        return Shape(convex | self.affine, concave | self.affine, *signs)

    @property
    def convex_in_size(self) -> Any:
        return self.affine | self.convex & self.positive | self.concave & self.negative


_UNKNOWN = Shape(False, False, False, False)


def _shape_after(program: Program, node: Node, inputs: list[Shape], varies: list[bool], values: dict) -> Shape:
    kind, first = name_of(node), inputs[0]
    entries = [
        shape
        for shape, name in zip(inputs, node.inputs, strict=True)
        if jnp.issubdtype(program.avals[name].dtype, jnp.floating)
    ]
    both = Shape(True, True, True, True)
    for shape in entries:
        both = both & shape
    if is_linear(program, node, varies):
        if kind in PRODUCTS | {"div"}:
            return inputs[varies.index(True)].times(entries[0] if varies.index(True) else entries[1])
        return -first if kind == "neg" else first & -inputs[1] if kind == "sub" else both
    if kind in ("abs", "cosh") or squared(program, node) is not None:
        return Shape(first.convex_in_size, False, True, False)
    if kind in ("integer_pow", "pow") and not any(varies[1:]):
        power = node.params["y"] if kind == "integer_pow" else jnp.min(values[node.inputs[1]])
        is_even = kind == "integer_pow" and power % 2 == 0
        return Shape(
            (power >= 1) & first.convex_in_size & (first.positive | is_even), False, first.positive | is_even, False
        )
    if kind in ("max", "reduce_max"):
        return Shape(both.convex, False, first.positive | inputs[-1].positive, both.negative)
    if kind in ("min", "reduce_min"):
        return Shape(False, both.concave, both.positive, first.negative | inputs[-1].negative)
    if kind in ("exp", "exp2", "expm1", "logaddexp"):
        return Shape(
            both.convex,
            False,
            kind in ("exp", "exp2") or (kind == "logaddexp" and first.positive | inputs[-1].positive),
            False,
        )
    if kind in ("log", "log1p", "sqrt"):
        return Shape(False, first.concave, kind == "sqrt", False)
    return _UNKNOWN


def _is_disciplined(fn: Traced, structure: Structure, values: dict) -> Any:
    program, varying = fn.program, degrees(fn.program)
    norms = {kink.output: kink.sources for kink in structure.kinks if kink.kind == NORM}
    shapes = {program.graph.inputs[0]: Shape(True, True, False, False)}

    def shape_of(name: int) -> Shape:
        if name in varying:
            return shapes[name]
        value = values[name]
        is_real = jnp.issubdtype(jnp.result_type(value), jnp.floating)
        return Shape(True, True, jnp.all(value >= 0), jnp.all(value <= 0)) if is_real else _UNKNOWN

    pieces: Any = True
    for node in program.graph.nodes:
        varies = [name in varying for name in node.inputs]
        if any(varies):
            shape = _shape_after(program, node, list(map(shape_of, node.inputs)), varies, values)
            if node.outputs and node.outputs[0] in norms:
                sides = [shape_of(name).convex_in_size for name in norms[node.outputs[0]]]
                shape = Shape(functools.reduce(operator.and_, sides), False, True, False)
            shapes |= dict.fromkeys(node.outputs, shape)
    for kink in structure.kinks:
        # A multiplier of either sign may fall on a piece of |u| or of a norm, unless the piece keeps one sign.
        pieces &= (shapes[kink.output] if kink.sign > 0 else -shapes[kink.output]).convex
    return pieces & shape_of(program.graph.outputs[0]).convex


def _switch_sources(program: Program, structure: Structure) -> list[int] | None:
    """The affine values of which the remaining kinks and conditions are entrywise functions; `None` if they are not."""
    varying, lifted = degrees(program), {kink.output for kink in structure.kinks}
    origin = {name: name for name, degree in varying.items() if degree == AFFINE}
    needed, sources = set(program.graph.outputs), []
    for node in reversed(program.graph.nodes):
        # `logsumexp` shifts by a maximum that it holds constant, and the shift cancels.
        maker = program.makers.get(node.inputs[0]) if node.name == "stop_gradient" else None
        while maker and maker.name in MOVING | {"select_n", "max"}:
            maker = program.makers.get(next((name for name in reversed(maker.inputs) if name in varying), -1))
        if needed.intersection(node.outputs) and not lifted.intersection(node.outputs):
            if maker and maker.name == "reduce_max":
                lifted.update(node.outputs)
            else:
                needed.update(node.inputs)
    for node in program.graph.nodes:
        kind, varies = name_of(node), [name in varying for name in node.inputs]
        if not any(varies) or not needed.intersection(node.outputs) or lifted.intersection(node.outputs):
            continue
        origins = {origin.get(name) for name in np.compress(varies, node.inputs).tolist()}
        source = origins.pop() if len(origins) == 1 and kind in _ENTRYWISE else None
        if source is not None and program.size(source) == program.size(node.outputs[0]):
            origin.setdefault(node.outputs[0], source)
        else:
            source = None
        if not (
            is_linear(program, node, varies)
            or kind in _SMOOTH
            or squared(program, node) is not None
            or is_idle_absolute(program, node)
        ):
            if source is None:
                return None
            sources.append(source)
    return sources


def _share_no_hyperplane(fn: Traced, structure: Structure, sources: list[int], x: Array) -> Any:
    """Parallel rows have the same ratio of slopes along two generic directions."""
    if not sources:
        return True
    if any(kink.kind == MAXIMUM for kink in structure.kinks):
        return False

    def rows(x: Array) -> tuple[Array, Array]:
        blanks = [jnp.zeros(kink.shape, x.dtype) for kink in structure.kinks]
        run = Lifted(fn, structure.kinks, blanks, blanks, None)
        run.run(fn.program.graph, [x, *fn.passed])
        return jnp.concatenate(run.pieces), jnp.concatenate(
            [run.values[name].ravel().astype(x.dtype) for name in set(sources)]
        )

    along = np.random.default_rng(0).normal(size=(2, x.size)).astype(x.dtype)
    ours, theirs = (jnp.arctan(a / b) for a, b in jax.vmap(lambda v: jax.jvp(rows, (x,), (v,))[1])(along))
    theirs, margin = jnp.sort(theirs), epsilon(x) ** (2 / 3)
    return jnp.all(
        (jnp.searchsorted(theirs, ours - margin) == jnp.searchsorted(theirs, ours + margin)) | jnp.isnan(ours)
    )


def stays_convex(fn: Traced, structure: Structure, x: Array) -> Any:
    """Given that `fn` itself is convex. A Python bool if the data does not matter."""
    if not structure.kinks:
        return True
    found: Any = False
    if structure.is_flat and structure.has_affine_pieces:
        if structure.degree <= QUADRATIC:
            return True
        sources = _switch_sources(fn.program, structure)
        if sources is not None and all(kink.kind != NORM for kink in structure.kinks):
            found = _share_no_hyperplane(fn, structure, sources, x)
    if found is True:
        return True
    run = Subgradients(fn.program, fn.constants())
    run.run(fn.program.graph, [x, *fn.passed])
    return found | _is_disciplined(fn, structure, run.values)
