"""What a program's structure shows: where it is affine or quadratic."""

import itertools

from .primitives import ADDING, CURVES, MOVING, PRODUCTS, keeps_its_value
from .program import Node, Program, is_float
from .subgradients import squared

CONSTANT, AFFINE, QUADRATIC, CURVED = range(4)


def is_linear(program: Program, node: Node, varies: list[bool]) -> bool:
    """Whether `node` is linear in the inputs that vary."""
    if not all(is_float(program.avals[name]) for name in (*node.outputs, *itertools.compress(node.inputs, varies))):
        return False
    if node.name in PRODUCTS:
        return sum(varies) == 1
    if node.name == "div":
        return not varies[1]
    if node.name == "convert_element_type":
        return keeps_its_value(program, node)
    return node.name in MOVING | ADDING | {"sub", "neg", "select_n"}


def degrees(program: Program) -> dict[int, int]:
    """The degree in x of each value that depends on it."""
    found = {program.graph.inputs[0]: AFFINE}
    for node in program.graph.nodes:
        inputs = [found.get(name, CONSTANT) for name in node.inputs]
        if not any(inputs):
            continue
        if is_linear(program, node, [degree > 0 for degree in inputs]):
            degree = max(inputs)
        elif squared(program, node) is not None:
            degree = 2 * inputs[0]
        else:
            degree = sum(inputs) if node.name in PRODUCTS else CURVED
        found |= dict.fromkeys(node.outputs, min(degree, CURVED))
    return found


def is_curved(program: Program) -> bool:
    """Whether any step bends a value that depends on x. If none does, the function is linear in pieces."""
    moving = program.reached_from(program.graph.inputs[:1])
    moving |= {name for node in program.graph.walk() for body in node.bodies for name in body.inputs}
    return any(
        node.name in CURVES | PRODUCTS and any(varies) and not is_linear(program, node, varies)
        for node in program.graph.walk()
        if (varies := [name in moving for name in node.inputs])
    )
