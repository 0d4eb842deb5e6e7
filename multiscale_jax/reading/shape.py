"""What a program's structure shows: where it is affine or quadratic, and which way each value moves the result."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .program import Node, Program, is_float
from .rounding import ADDING, MOVING, PRODUCTS
from .subgradients import squared

CONSTANT, AFFINE, QUADRATIC, CURVED = range(4)
RISING = {"exp", "exp2", "expm1", "log", "log1p", "sqrt", "logaddexp", "max", "min", "reduce_max", "reduce_min"}


def name_of(node: Node) -> str:
    """The primitive's name, or that of the library function behind a custom rule."""
    if node.name != "custom_jvp_call":
        return node.name
    # `jnp.logaddexp` is known by its steps, since a name could be anyone's.
    steps = [
        step.name for step in node.bodies[0].nodes if step.name not in ("convert_element_type", "broadcast_in_dim")
    ]
    return (
        "logaddexp"
        if steps == ["max", "sub", "ne", "add", "abs", "neg", "exp", "log1p", "add", "select_n"]
        else node.name
    )


def is_linear(program: Program, node: Node, varies: list[bool]) -> bool:
    """Whether `node` is linear in the inputs that vary."""
    if not all(is_float(program.avals[name]) for name in (*node.outputs, *np.compress(varies, node.inputs))):
        return False
    if node.name in PRODUCTS:
        return sum(varies) == 1
    if node.name == "div":
        return not varies[1]
    return node.name in MOVING | ADDING | {"sub", "neg", "select_n", "convert_element_type"}


def degrees(program: Program, cut: Mapping[int, int] = {}) -> dict[int, int]:  # noqa: B006
    """The degree in x of each value that depends on it. Those in `cut` have the degree given there."""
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
        found |= {name: cut.get(name, min(degree, CURVED)) for name in node.outputs}
    return found


def selections(program: Program, varying: Collection[int]) -> set[int]:
    """The values in which each entry is an affine function of one unknown."""
    found = {program.graph.inputs[0]}
    for node in program.graph.nodes:
        varies = [name in varying for name in node.inputs]
        keeps_apart = node.name in MOVING or (
            sum(varies) == 1 and node.name not in PRODUCTS - {"mul"} | ADDING - {"add"}
        )
        moving = np.compress(varies, node.inputs).tolist()
        if moving and keeps_apart and is_linear(program, node, varies) and found.issuperset(moving):
            found.update(node.outputs)
    return found


def likely_signs(program: Program, numbers: Mapping[int, Any], varying: Collection[int]) -> dict[int, int]:
    """−1 for each constant that is known to be negative. Data is taken to be positive, and is checked when it runs."""
    signs = {
        name: -1
        for name, value in numbers.items()
        if np.ndim(value) == 0 and is_float(np.asarray(value) * 1.0) and value < 0
    }
    for node in program.graph.nodes:
        if not any(name in varying for name in node.inputs) and node.name in MOVING | {
            "mul",
            "div",
            "neg",
            "convert_element_type",
        }:
            factors = node.inputs if node.name in ("mul", "div") else node.inputs[:1]
            sign = int(np.prod([signs.get(name, 1) for name in factors])) * (-1 if node.name == "neg" else 1)
            signs |= dict.fromkeys(node.outputs, sign)
    return signs


def is_idle_absolute(program: Program, node: Node) -> bool:
    """Whether `node` is the absolute value of a sum of exponentials. `logsumexp` takes one, and it is no kink."""
    total = program.makers.get(node.inputs[0]) if node.name == "abs" else None
    terms = program.makers.get(total.inputs[0]) if total is not None and total.name == "reduce_sum" else None
    return terms is not None and terms.name == "exp"


def _is_never_negative(program: Program, name: int) -> bool:
    """Probably: it only decides what is smoothed."""
    node = program.makers.get(name)
    if node is None:
        return False
    if node.name in ("abs", "max", "reduce_max", "sqrt", "exp") or squared(program, node) is not None:
        return True
    return node.name in MOVING | ADDING | {"mul", "div"} and any(
        _is_never_negative(program, one) for one in node.inputs
    )


def directions(program: Program, varying: Collection[int], signs: Mapping[int, int]) -> dict[int, int]:
    """+1 where the result rises with a value, −1 where it falls, and 0 where it may do either."""
    found = {program.graph.outputs[0]: 1}
    for node in reversed(program.graph.nodes):
        outs = {found[name] for name in node.outputs if name in found}
        if not outs:
            continue
        out, kind, varies = (
            outs.pop() if len(outs) == 1 else 0,
            name_of(node),
            [name in varying for name in node.inputs],
        )
        for at, name in enumerate(node.inputs):
            if is_linear(program, node, varies):
                others = [one for one in node.inputs if one != name] if kind in PRODUCTS | {"div"} else []
                way = int(np.prod([signs.get(one, 1) for one in others])) * (
                    -1 if (kind, at) in (("neg", 0), ("sub", 1)) else 1
                )
            elif kind in ("abs", "square", "integer_pow", "pow") or squared(program, node) is not None:
                maker = program.makers.get(name)
                is_minimum = maker is not None and maker.name == "min"
                is_positive = any(
                    _is_never_negative(program, one) for one in (maker.inputs if maker and is_minimum else [name])
                )
                way = 1 if is_positive else -1 if is_minimum else 0
            else:
                way = int(kind in RISING)
            found[name] = out * way if found.get(name, out * way) == out * way else 0
    return found
