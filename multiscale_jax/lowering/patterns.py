"""What a node is, where its own primitive does not say."""

from ..reading.primitives import CURVES, keeps_its_value
from ..reading.program import CUSTOM_RULES, Node, Program, is_float, library_function, name_of
from ..reading.subgradients import squared

# Primitives that may put a kink, or a step, into what is computed from them.
_KINKS = {"abs", "sign", "max", "min", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "argmax", "argmin"}
_KINKS |= {"sort", "top_k", "floor", "ceil", "round", "rem", "gt", "ge", "lt", "le", "eig", "eigh", "svd", "reduce"}
_KINKS |= {"scatter-max", "scatter-min", "reduce_window_max", "reduce_window_min", "approx_top_k", "reduce_precision"}
# These branch, or shift by their largest entry, only to keep their digits.
_SMOOTH_FUNCTIONS = {"_logsumexp_impl", "_softmax", "_rel_entr", "_log_ndtr", "log_ndtr"}
_ARITHMETIC = {"add", "add_any", "sub", "neg", "mul", "select_n", "convert_element_type", "copy", "eq", "ne", "or"}
# Where there is no kink, these only keep its digits or mark its domain.
_GUARDS = {"gt", "ge", "lt", "le", "and", "not", "max", "min", "abs", "is_finite"}


def made_by(program: Program, name: int, *kinds: str) -> Node | None:
    node = program.makers.get(name)
    return node if node is not None and node.name in kinds else None


def is_slogdet(node: Node) -> bool:
    return "slogdet" in (library_function(node) or "") and (len(node.inputs), len(node.outputs)) == (1, 2)


def may_kink(program: Program, node: Node) -> bool:
    if library_function(node) in _SMOOTH_FUNCTIONS:
        return False
    if node.name == "convert_element_type":
        return is_float(program.avals[node.inputs[0]]) and _is_coarse(program, node)
    if not node.bodies or name_of(node) == "logaddexp":
        return node.name in _KINKS
    # A rule that ends in the logarithm of an absolute value, as `slogdet` does, has a pole there and no kink.
    excused = {"abs", "sign"} if node.name in CUSTOM_RULES and _ends_in_a_logarithm(program, node) else set()
    for body in node.bodies:
        reached = program.reached_from(body.inputs, body)
        steps = [step for step in body.nodes if reached.intersection(step.inputs) and step.name not in excused]
        if any(step.name == "sqrt" or may_kink(program, step) for step in steps):
            return True
    return False


def _is_coarse(program: Program, cast: Node) -> bool:
    return program.avals[cast.outputs[0]].dtype.kind != "c" and not keeps_its_value(program, cast)


def _ends_in_a_logarithm(program: Program, node: Node) -> bool:
    logarithms = [step for step in node.bodies[0].nodes if step.name == "log"]
    return any(made_by(program, step.inputs[0], "abs") for step in logarithms)


def is_curve(program: Program, node: Node, has_no_kink: bool = False) -> bool:
    """Whether each entry of its result is a smooth function of the same entries of its inputs."""
    if node.name == "custom_jvp_call":
        is_spread = lambda step: step.name == "broadcast_in_dim" and program.size(step.inputs[0]) == 1
        return all(is_spread(step) or is_curve(program, step, True) for step in node.bodies[0].nodes)
    return node.name in CURVES or node.name in _ARITHMETIC or (has_no_kink and node.name in _GUARDS)


def legs(program: Program, node: Node) -> tuple[int, int] | None:
    """a and b, if `node` is `hypot`: JAX's own rule, or max·√(1 + (min/max)²) of their sizes behind two guards."""
    if library_function(node) == "hypot":
        return node.inputs[0], node.inputs[1]
    if node.name != "select_n":
        return None
    for _ in range(2):
        guard = made_by(program, node.inputs[0], "eq", "or") if node.name == "select_n" else None
        node = program.makers.get(node.inputs[1], node) if guard else node
    if node.name != "mul" or not (longer := made_by(program, node.inputs[0], "max")):
        return None
    root, sizes = made_by(program, node.inputs[1], "sqrt"), [made_by(program, name, "abs") for name in longer.inputs]
    inside = root and made_by(program, root.inputs[0], "add")
    square = inside and program.makers.get(inside.inputs[1])
    ratio = square and made_by(program, squared(program, square), "div")  # type: ignore[arg-type]
    shorter = ratio and made_by(program, ratio.inputs[0], "min")
    is_match = shorter and shorter.inputs == longer.inputs and sizes[0] and sizes[1]
    return (sizes[0].inputs[0], sizes[1].inputs[0]) if is_match else None  # type: ignore[union-attr]


def stacked(program: Program, name: int) -> tuple[int, ...]:
    """The arrays that were stacked along a new first axis to make this one, if it was made so."""
    node = made_by(program, name, "stack", "concatenate")
    if node is None or node.params.get("axis", node.params.get("dimension")) != 0:
        return ()
    if node.name == "stack":
        return node.inputs
    parts = [made_by(program, part, "broadcast_in_dim") for part in node.inputs]
    return tuple(part.inputs[0] for part in parts if part) if all(parts) else ()
