"""Complex values. They are read only as linear maps of real ones, on their way to a real part or a modulus."""

import numpy as np

from ..atoms.norms import Norm
from ..atoms.quadratic import Square
from ..linalg.maps import summing
from ..reading.primitives import ADDING, MOVING
from ..reading.program import Node, is_float
from .expression import Expression, Unreadable, applied
from .linear import by_jacobian
from .scope import Scope
from .values import Kind, Value

_LINEAR = MOVING | ADDING | {"sub", "neg", "select_n", "convert_element_type", "complex", "conj", "fft", "real", "imag"}


def is_complex(scope: Scope, name: int) -> bool:
    return getattr(scope.program.avals[name].dtype, "kind", None) == "c"


def parts(scope: Scope, name: int) -> Expression:
    """A value that is linear in real ones, by way of complex ones. If it is complex, its real parts come first."""
    return by_jacobian(*scope.excerpt(name, lambda other: other != name and not is_complex(scope, other)))


def squared_modulus(scope: Scope, name: int, source: Value) -> Value:
    """|source|², which has no kink of its own."""
    if source.kind is not Kind.COMPLEX and not source.has_kinks:
        return scope.smooth(name)

    def build() -> Expression:
        count, ones = scope.program.size(name), np.ones(2 * scope.program.size(name), scope.dtype)
        return applied(Square(ones), parts(scope, source.name)).mapped(
            summing(np.tile(np.arange(count), 2), count, ones)
        )

    return Value(name, Kind.ATOMS, source.has_kinks, build=build, remainders=source.remainders)


def _is_linear(scope: Scope, node: Node, moving: list[Value]) -> bool:
    if node.name in ("mul", "dot_general"):
        return len(moving) == 1
    if node.name == "div":
        return node.inputs[1] not in scope.values
    return node.name in _LINEAR


def read_complex(scope: Scope, node: Node, moving: list[Value]) -> list[Value]:
    """A node that takes or gives a complex value. Raises `Unreadable` where it is neither linear nor a modulus."""
    name, avals = node.outputs[0], scope.program.avals
    is_known = lambda value: value.kind in (Kind.COMPLEX, Kind.COMPLEX_ATOMS) or is_float(avals[value.name])
    if not all(map(is_known, moving)):
        raise Unreadable
    has_kinks = any(value.has_kinks for value in moving)
    remainders = sum(value.remainders for value in moving)
    is_affine = all(value.kind in (Kind.AFFINE, Kind.COMPLEX) for value in moving)
    if node.name == "abs":
        return [Value(name, build=lambda: applied(Norm(2), parts(scope, node.inputs[0])))]
    if not _is_linear(scope, node, moving):
        raise Unreadable
    if is_complex(scope, name):
        kind = Kind.COMPLEX if is_affine else Kind.COMPLEX_ATOMS
        return [Value(output, kind, has_kinks, remainders=remainders) for output in node.outputs]
    if not is_float(avals[name]):
        raise Unreadable
    if not is_affine and not has_kinks:  # a remainder needs no dense map
        raise Unreadable
    kind = Kind.AFFINE if is_affine else Kind.ATOMS
    return [Value(name, kind, has_kinks, build=lambda: parts(scope, name), remainders=remainders)]
