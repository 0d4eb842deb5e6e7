"""Where a program masks entries out, so that a NaN in the data may never reach its result."""

import functools

from .program import KEPT_PROGRAMS, Node, Program, is_inexact

_DROPS_ENTRIES = {"gather", "slice", "dynamic_slice", "scatter"}


def is_nan_test(node: Node) -> bool:
    """Whether it is `isnan`, which JAX writes as u != u."""
    return node.name == "ne" and node.inputs[0] == node.inputs[1]


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def maskable(program: Program) -> frozenset[int]:
    """The values of which an index, or a `where` whose condition is data, may leave out some entries."""
    moving = {program.graph.inputs[0]}
    for node in program.graph.nodes:
        if moving.intersection(node.inputs) and not is_nan_test(node):
            moving.update(node.outputs)
    found: set[int] = set()
    for node in reversed(program.graph.nodes):
        is_mask = node.name in _DROPS_ENTRIES or (node.name == "select_n" and node.inputs[0] not in moving)
        if is_mask or found.intersection(node.outputs):
            found.update(moving.intersection(node.inputs))
    return frozenset(name for name in found if is_inexact(program.avals[name]))
