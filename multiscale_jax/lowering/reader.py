"""One walk over a program, which writes its result as atoms of affine maps and a smooth remainder."""

import contextlib
from typing import Any

import numpy as np

from ..reading.masks import is_nan_test, maskable
from ..reading.primitives import keeps_its_value
from ..reading.program import Node, library_function
from ..reading.stops import ignored_stops
from ..reading.tracing import Traced
from . import missing, patterns, sorting, spectra
from .complex import is_complex, read_complex
from .constants import run_node
from .expression import Expression, Unreadable
from .kinks import nonlinear
from .linear import ENTRYWISE, UNCHANGED, by_jacobian, is_affine, linear, run_program, spread
from .scans import is_long, lifted_scan
from .scope import Scope
from .values import Kind, Value

# Each remainder compiles its own queries, so more than this many are joined into one.
_MOST_REMAINDERS = 4
# Each raises `Unreadable` where it does not apply.
_RULES = {
    "sort": sorting.sorted_entries,
    "top_k": sorting.sorted_entries,
    "cummax": sorting.running_extreme,
    "cummin": sorting.running_extreme,
    "scan": sorting.accumulated,
    "eigh": spectra.eigenvalues,
    "svd": spectra.singular_values,
    "abs": spectra.sizes_of_eigenvalues,
    "reduce_max": spectra.extreme,
    "reduce_min": spectra.extreme,
    "reduce_sum": spectra.sum_of_logarithms,
    "custom_jvp_call": spectra.signed_log_determinant,
}


class Reader(Scope):
    """A function that `is_smooth` by the user's word has no kinks: its branches only guard a domain, or its digits."""

    def __init__(self, fn: Traced, is_smooth: bool = False) -> None:
        super().__init__(fn)
        self.is_smooth = is_smooth
        self.given = dict(self.data)  # with its NaNs, for which `data` may have numbers
        seen: dict[Any, list] = {}
        with np.errstate(all="ignore"):
            for node in fn.program.graph.nodes:
                if (results := self._as_data(node)) is not None:
                    self.given.update(zip(node.outputs, results, strict=True))
                    self.data.update(zip(node.outputs, results, strict=True))
                    continue
                args = self._arguments(node)
                # A value that is computed twice is one value, so that r @ r is a square.
                key = (node.name, id(node) if node.bodies else _settings(node), *map(_identity, args))
                seen[key] = seen.get(key) or _named(self._read(node, args), node, args)
                self.values.update(zip(node.outputs, seen[key], strict=True))

    def _as_data(self, node: Node) -> list | None:
        """Its results, if they do not depend on x."""
        moving = [self.values[name] for name in node.inputs if name in self.values]
        if not moving:
            return run_node(self.program, node, [self.given[name] for name in node.inputs], self.given)
        if not any(map(self.program.size, node.outputs)):
            return [np.zeros(self.shape(name), self.program.avals[name].dtype) for name in node.outputs]
        if not is_nan_test(node) or moving[0].blame:
            return None
        is_total = not moving[0].remainders or missing.is_defined_everywhere(self.program, node.inputs[0], self.given)
        return [missing.is_missing(self.program, node, self.given)] if is_total else None

    def _arguments(self, node: Node) -> list:
        """Its inputs, as values or as data."""
        for name in maskable(self.program).get(node.outputs[0], ()):
            if name in self.data and self.data[name] is self.given[name]:
                self.data[name] = missing.filled(self.data[name])
        return [self.values.get(name, self.data.get(name)) for name in node.inputs]

    @property
    def has_kinks(self) -> bool:
        output = self.values.get(self.program.graph.outputs[0])
        return output is not None and output.has_kinks

    def result(self) -> Expression:
        name = self.program.graph.outputs[0]
        with np.errstate(all="ignore"):
            return self.expressions.of(self.values[name]) if name in self.values else self.flat(self.data[name])

    def as_remainder(self) -> Expression:
        """The whole function, taken to be smooth."""
        return self.remainder(self.program.graph.outputs[0], lambda name: name == self.x.name)

    def as_one_map(self) -> Expression:
        """The whole function, which is affine, by its Jacobian."""
        return by_jacobian(*self.excerpt(self.program.graph.outputs[0], lambda name: name == self.x.name))

    def _read(self, node: Node, args: list) -> list[Value]:
        program, moving = self.program, [arg for arg in args if isinstance(arg, Value)]
        avals = [program.avals[name] for name in node.outputs]
        if node.name == "stop_gradient":
            return moving if node.outputs[0] in ignored_stops(program) else [self.smooth(node.outputs[0])]
        if node.name in _RULES and not self.is_smooth:
            with contextlib.suppress(Unreadable):
                return _RULES[node.name](self, node, args)
        if any(is_complex(self, name) for name in (*node.inputs, *node.outputs)):
            if not self.is_smooth:
                with contextlib.suppress(Unreadable):
                    return read_complex(self, node, moving)
        elif node.name in UNCHANGED and keeps_its_value(program, node):
            return moving
        elif is_affine(program, node, [isinstance(arg, Value) for arg in args]):
            found = [self._linear(node, args, moving, at) for at in range(len(avals))]
            return self._with_states(node, args, found) if node.name == "scan" else found
        elif not self.is_smooth and (len(avals) == 1 or patterns.legs(program, node)):
            with contextlib.suppress(Unreadable):
                return [nonlinear(self, node, args, moving), *map(Value, node.outputs[1:])]
        return [self._other(node, name, moving) for name in node.outputs]

    def _other(self, node: Node, name: int, moving: list[Value]) -> Value:
        """The smooth remainder, unless a kink leads to it."""
        inner = patterns.made_by(self.program, node.inputs[0], "abs") if node.name == "log" else None
        moving = moving if inner is None else [self.values[inner.inputs[0]]]
        if node.name == "select_n" and not self.is_smooth and any(map(self.is_outside, node.inputs[1:])):
            moving = [self.values[case] for case in node.inputs[1:] if case in self.values]
        if any(value.has_kinks for value in moving) or (not self.is_smooth and patterns.may_kink(self.program, node)):
            return Value(name)
        root = None if is_complex(self, name) else self.shared_root(node, moving)
        is_curve = (
            root is not None and root.kind is Kind.AFFINE and patterns.is_curve(self.program, node, self.is_smooth)
        )
        return self.smooth(name, root if is_curve and inner is None else None)

    def _linear(self, node: Node, args: list, moving: list[Value], result: int) -> Value:
        name, kinds = node.outputs[result], {value.kind for value in moving}
        has_kinks, remainders = any(value.has_kinks for value in moving), sum(value.remainders for value in moving)
        root = self.shared_root(node, moving) if node.name in ENTRYWISE else None
        if not has_kinks and Kind.CURVE in kinds and root is not None:
            return self.smooth(name, root)
        if not has_kinks and (kinds == {Kind.SMOOTH} or remainders > _MOST_REMAINDERS):
            return self.smooth(name)
        found = Value(
            name, Kind.AFFINE if kinds == {Kind.AFFINE} else Kind.ATOMS, has_kinks, args, remainders=remainders
        )
        general = lambda: by_jacobian(*self.excerpt(name, lambda other: other in node.inputs))
        found.build = lambda *args: linear(self.program, node, list(args), result, self.dtype) or general()
        is_shared = root is not None and all(value.pieces is not None for value in moving)
        if node.name in ENTRYWISE and (is_shared or any(value.has_knots for value in moving)):
            with contextlib.suppress(Unreadable):
                found.root, found.pieces = self.pieces(node)
                if _should_merge(found, moving):
                    merged = self.from_pieces(name, found.root, found.pieces)
                    merged.under_a_root = found
                    return merged
        if root is not None and node.name == "mul":
            at = int(args[0] is moving[0])
            found.multiple = moving[0], spread(args[at], args[at].shape, self.shape(name), self.dtype)
        return found

    def _with_states(self, node: Node, args: list, results: list[Value]) -> list[Value]:
        """The long results of a scan read its states, which they share. The others keep their Jacobians."""
        lift = lambda *args: lifted_scan(self.program, node, list(args), self.data, self.dtype, run_program)
        states = Value(node.outputs[0], Kind.AFFINE, False, args, lift)
        for at, result in enumerate(results):
            if result.kind is Kind.AFFINE and is_long(self.program, node, [isinstance(a, Value) for a in args], at):
                pick = lambda lifted, *args, at=at, dense=result.build: dense(*args) if lifted is None else lifted[at]
                result.needs, result.build = [states, *args], pick
        return results


def _should_merge(result: Value, moving: list[Value]) -> bool:
    """Whether a sum is read as one function in pieces: kinks or curvatures may cancel, and a line may give a sign.

    A hinge and a square stay apart, since together they are a quadratic program.
    """
    degrees = [value.pieces.degree for value in moving if value.has_knots]  # type: ignore[union-attr]
    return len(moving) > 1 and (len(degrees) > 1 or result.pieces.degree in degrees)  # type: ignore[union-attr]


def _named(results: list[Value], node: Node, args: list) -> list[Value]:
    """`results`, which learn the operation that made them, and the first that could not be read on the way there."""
    earlier = next((arg.blame for arg in args if isinstance(arg, Value) and arg.blame), "")
    for value in results:
        if not value.operation:
            value.operation = library_function(node) or node.name
            if value.has_kinks and value.kind is not Kind.COMPLEX_ATOMS:
                value.blame = earlier or ("" if value.is_readable else value.operation)
    return results


def _settings(node: Node) -> Any:
    settings = tuple(node.params.values())
    try:
        hash(settings)
    except TypeError:
        return id(node)
    return settings


def _identity(arg: Any) -> Any:
    return (arg.dtype, arg.item()) if type(arg) is np.ndarray and arg.ndim == 0 else id(arg)
