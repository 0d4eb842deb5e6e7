"""Where a program masks entries out, so that a NaN in the data may never reach its result."""

import functools

from .program import KEPT_PROGRAMS, Node, Program, is_inexact

_DROPS_ENTRIES = {"gather", "slice", "dynamic_slice", "scatter"}


def is_nan_test(node: Node) -> bool:
    """Whether it is `isnan`, which JAX writes as u != u."""
    return node.name == "ne" and node.inputs[0] == node.inputs[1]


def _moving(program: Program) -> set[int]:
    """The values that depend on x. Whether one of them is NaN counts as data."""
    moving = {program.graph.inputs[0]}
    for node in program.graph.nodes:
        if moving.intersection(node.inputs) and not is_nan_test(node):
            moving.update(node.outputs)
    return moving


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def maskable(program: Program) -> dict[int, tuple[int, ...]]:
    """For each value of which a mask may leave out some entries, the floats of the data that its own step reads.

    A mask is an index, or a `where` whose condition is data. A NaN that a `where` chooses is no missing number: it
    marks a domain.
    """
    moving, reached, found = _moving(program), set[int](), {}
    for node in reversed(program.graph.nodes):
        is_mask = node.name in _DROPS_ENTRIES or (node.name == "select_n" and node.inputs[0] not in moving)
        is_reached = bool(reached.intersection(node.outputs))
        floats = [name for name in node.inputs if is_inexact(program.avals[name])]
        if is_mask or is_reached:
            reached.update(moving.intersection(node.inputs))
        if is_reached and node.name != "select_n" and is_inexact(program.avals[node.outputs[0]]):
            found[node.outputs[0]] = tuple(name for name in floats if name not in moving)
    return found
