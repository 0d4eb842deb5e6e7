"""Limits on all the eigenvalues or singular values of a matrix.

The middle ones are neither convex nor concave. But where they share a limit, that of one end implies the others.
"""

from typing import NamedTuple

import numpy as np

from ..reading.program import Node, is_float
from ..reading.tracing import Traced
from .expression import places_of
from .linear import UNCHANGED
from .reader import Reader
from .scope import Scope


class _Sorted(NamedTuple):
    """An array whose flat entries are runs of this length, which all rise (+1) or all fall (−1)."""

    length: int
    direction: int


def _is_level(scope: Scope, name: int, node: Node, length: int) -> bool:
    """Whether this operand is known to be the same along each run."""
    labels = places_of(scope.shape(name)) if (data := scope.known_data(name)) is None else data
    runs = np.broadcast_to(labels, scope.shape(node.outputs[0])).reshape(-1, length)
    return bool((runs == runs[:, :1]).all())


def _turn(scope: Scope, node: Node, at: int, length: int) -> int:
    """+1 if the node keeps the order of that operand's runs, −1 if it reverses it, and otherwise 0."""
    if node.name in UNCHANGED or (node.name == "reshape" and node.params["dimensions"] is None):
        return int(is_float(scope.program.avals[node.outputs[0]]))
    if node.name == "neg":
        return -1
    if node.name not in ("add", "sub", "mul", "div") or scope.shape(node.inputs[at]) != scope.shape(node.outputs[0]):
        return 0
    if not _is_level(scope, other := node.inputs[1 - at], node, length):
        return 0
    if node.name in ("add", "sub"):
        return -1 if (node.name, at) == ("sub", 1) else 1
    if (factors := scope.known_data(other)) is None or (node.name, at) == ("div", 1):
        return 0
    return int(np.all(factors > 0)) - int(np.all(factors < 0))


def deciding_rows(fn: Traced) -> np.ndarray | None:
    """The results that are at least as large as all the others, whatever x is; `None` if each may count."""
    program, (output,) = fn.program, fn.program.graph.outputs
    if program.size(output) < 2 or not {"eigh", "svd"} & program.kinds:
        return None
    scope, found = Reader(fn), dict[int, _Sorted]()
    for node in program.graph.nodes:
        if node.name == "svd" or (node.name == "eigh" and node.params["sort_eigenvalues"]):
            name, direction = (node.outputs[0], -1) if node.name == "svd" else (node.outputs[1], 1)
            if program.size(name):
                found[name] = _Sorted(scope.shape(name)[-1], direction)
        for at, runs in enumerate(map(found.get, node.inputs)):
            if runs and (turn := _turn(scope, node, at, runs.length)):
                found[node.outputs[0]] = _Sorted(runs.length, runs.direction * turn)
    if output not in found:
        return None
    length, direction = found[output]
    return np.arange(length - 1 if direction > 0 else 0, program.size(output), length)
