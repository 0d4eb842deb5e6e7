"""Where a `stop_gradient` would hide a part of the function's slope from the solver, and so is ignored."""

import functools

from .program import CUSTOM_RULES, KEPT_PROGRAMS, Node, Program


def _computed_from(nodes: list[Node], names: set[int]) -> set[int]:
    reached = set(names)
    for node in nodes:
        if reached.intersection(node.inputs):
            reached.update(node.outputs)
    return reached


def _is_a_shift(nodes: list[Node], stop: Node) -> bool:
    """Whether it holds a maximum that is taken from exponents, as in a softmax. Such a shift cancels."""
    maxima = _computed_from(nodes, {node.outputs[0] for node in nodes if node.name == "reduce_max"})
    held = _computed_from(nodes, {stop.outputs[0]})
    shifted = _computed_from(
        nodes, {node.outputs[0] for node in nodes if node.name == "sub" and node.inputs[1] in held}
    )
    exponentials = (node for node in nodes if node.name in ("exp", *CUSTOM_RULES))
    return stop.inputs[0] in maxima and any(shifted.intersection(node.inputs) for node in exponentials)


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def ignored_stops(program: Program) -> frozenset[int]:
    """The results of the stops that are ignored.

    None is ignored beside a loop or a callback, which may have no derivative. There it is the user's word that the
    slope is right.
    """
    if program.is_opaque or {"while", "in_tiles"} & program.kinds:
        return frozenset()
    nodes = list(program.graph.walk())
    inputs = {program.graph.inputs[0], *(name for node in nodes for body in node.bodies for name in body.inputs)}
    moving = _computed_from(nodes, inputs)
    stops = (node for node in nodes if node.name == "stop_gradient" and node.inputs[0] in moving)
    return frozenset(stop.outputs[0] for stop in stops if not _is_a_shift(nodes, stop))
