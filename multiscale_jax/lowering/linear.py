"""Linear primitives, applied to expressions."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.compiling import quick_jit
from ..core.control import is_traced
from ..kernels.devices import default_platform
from ..kernels.numerics import namespace
from ..linalg.maps import from_array, summing
from ..reading.excerpt import Excerpt
from ..reading.interpreter import Interpreter
from ..reading.primitives import MOVING
from ..reading.program import Graph, Node, Program, is_float, read
from ..reading.shape import is_linear
from .constants import known, run_node
from .expression import MOST_ENTRIES, Expression, Unreadable, places_of, total
from .products import dense_product, sparse_product
from .scans import moving_inputs, running_sum

ENTRYWISE = {"add", "add_any", "sub", "neg", "mul", "div", "select_n"}
UNCHANGED = {"convert_element_type", "copy", "copy_p", "sharding_constraint", "name"}


def _own_branch(program: Program, node: Node) -> tuple:
    """The program that a `cond` with a branch for each platform runs on the default one."""
    platform = default_platform()
    # A GPU is known here by its maker's platform, and the last branch may be for any other.
    own = {None, platform, *(("cuda", "rocm") if platform == "gpu" else ())}
    at = next((at for at, names in enumerate(node.params["branches_platforms"]) if own & {*(names or [None])}), 0)
    if (key := (*node.outputs, at)) not in program.inner:
        program.inner[key] = read(node.params["branches"][at])
    return program.inner[key]


def _is_affine_in(program: Program, graph: Graph, inputs: list[int]) -> bool:
    reached = program.reached_from(inputs, graph)
    steps = ((step, [name in reached for name in step.inputs]) for step in graph.nodes)
    return all(is_affine(program, step, varies) for step, varies in steps if any(varies))


def is_affine(program: Program, node: Node, varies: list[bool]) -> bool:
    """Whether `node` is affine in the inputs that vary. A loop or branch is, if all that it runs is."""
    if node.name == "triangular_solve":
        return not varies[0]
    if node.name == "cond" and not node.bodies:
        branch = _own_branch(program, node)[0]
        return _is_affine_in(branch, branch.graph, list(np.compress(varies[1:], branch.graph.inputs)))
    if node.name not in ("scan", "cond") or (node.name == "cond" and varies[0]):
        return is_linear(program, node, varies)
    if node.name == "scan":
        return _is_affine_in(program, node.bodies[0], list(moving_inputs(program, node, varies)))
    return all(_is_affine_in(program, body, list(np.compress(varies[1:], body.inputs))) for body in node.bodies)


def spread(value: Any, shape: tuple[int, ...], to: tuple[int, ...], dtype: Any) -> Any:
    """An expression or a constant of `shape`, broadcast and flat."""
    if isinstance(value, Expression):
        return value if shape == to else value.take(np.broadcast_to(places_of(shape), to).ravel())
    return namespace(value).broadcast_to(value.astype(dtype), to).ravel()


def operands(program: Program, node: Node, args: Any, dtype: Any) -> list:
    """As flat arrays or expressions of the result's size."""
    avals, shape = [program.avals[name] for name in node.inputs], program.avals[node.outputs[0]].shape
    return [spread(arg, a.shape, shape, dtype if is_float(a) else a.dtype) for arg, a in zip(args, avals, strict=False)]


def as_expression(value: Any, dtype: Any) -> Expression:
    return value if isinstance(value, Expression) else Expression({}, value.astype(dtype).ravel())


def entrywise(kind: str, args: list, dtype: Any) -> Expression:
    """A sum, multiple or choice of flat operands of one size."""
    if kind == "neg":
        return -args[0]
    if kind in ("add", "add_any", "sub"):
        first, second = (as_expression(arg, dtype) for arg in args)
        return total([first, -second if kind == "sub" else second])
    if kind in ("mul", "div"):
        moving, factors = args if isinstance(args[0], Expression) else args[::-1]
        return moving.scaled(factors if kind == "mul" else 1 / factors)
    if kind != "select_n":
        return args[0]
    which, cases = args[0], [as_expression(arg, dtype) for arg in args[1:]]
    if not is_traced(which):
        chosen = (case.take(np.where(which == at, np.arange(case.size), -1)) for at, case in enumerate(cases))
        return total([part for at, part in enumerate(chosen) if (which == at).any()])
    masked = lambda case, mask: Expression(case.scaled(mask).maps, jnp.where(mask, case.offset, 0))
    return total([masked(case, which == at) for at, case in enumerate(cases)])


def _moved(program: Program, node: Node, args: list, result: int, dtype: Any) -> Expression:
    """The primitive runs on the entries' places, counted from one so that a gather's fill is no place."""
    entries = [at for at, name in enumerate(node.inputs) if is_float(program.avals[name])]
    parts, marked, firsts = [as_expression(args[at], dtype) for at in entries], list(args), [1]
    for at, part in zip(entries, parts, strict=True):
        marked[at] = np.asarray(firsts[-1] + places_of(program.avals[node.inputs[at]].shape), np.int32)
        firsts.append(firsts[-1] + part.size)
    fill = node.params.get("fill_value")
    node = node._replace(params=node.params | {"fill_value": 0}) if node.name == "gather" else node
    places = run_node(program, node, marked, {}, np.int32)[result].ravel()
    own = lambda part, first: np.where((places >= first) & (places < first + part.size), places - first, -1)
    moved = [part.take(own(part, first)) for part, first in zip(parts, firsts, strict=False) if part.size]
    return total(moved).shifted(np.where(places == 0, np.nan if fill is None else fill, 0).astype(dtype))


def _scattered(program: Program, node: Node, args: list, dtype: Any) -> Expression:
    """Where each update lands is what the matching gather, the primitive's transpose, reads."""
    whole, updates = (program.avals[node.inputs[at]] for at in (0, 2))
    with jax.ensure_compile_time_eval():
        added = lambda update: node.bind(np.zeros(whole.shape, whole.dtype), args[1], update)[0]
        pullback = jax.vjp(added, np.zeros(updates.shape, updates.dtype))[1]
        (targets,) = pullback((1 + places_of(whole.shape)).astype(whole.dtype))
    targets = np.asarray(targets).ravel().astype(int) - 1
    spread_out = as_expression(args[2], dtype).mapped(summing(targets, whole.size, np.ones(updates.size, dtype)))
    return total([as_expression(args[0], dtype), spread_out])


@functools.partial(quick_jit, static_argnums=0)
def _jacobian(excerpt: Excerpt, constants: list, zero: Any) -> tuple[Any, Any]:
    def flat(u: Any) -> Any:
        out = Interpreter(excerpt.program, excerpt.values(constants)).run(excerpt.graph, excerpt.split(u))[0].ravel()
        return (jnp.concatenate([out.real, out.imag]) if jnp.iscomplexobj(out) else out).astype(u.dtype)

    offset = flat(zero)
    return (jax.jacfwd if zero.size <= offset.size else jax.jacrev)(flat)(zero), offset


def by_jacobian(excerpt: Excerpt, constants: list, inputs: Expression) -> Expression:
    """Any affine excerpt, as a dense map. A complex result gives its real parts, and then its imaginary ones."""
    if inputs.size * excerpt.program.size(excerpt.output) > MOST_ENTRIES:
        raise Unreadable
    with contextlib.nullcontext() if is_traced(constants) else jax.core.eval_context():
        matrix, offset = map(known, _jacobian(excerpt, constants, np.zeros(inputs.size, inputs.offset.dtype)))
    return inputs.mapped(from_array(matrix)).shifted(offset)


def linear(program: Program, node: Node, args: list, result: int, dtype: Any) -> Expression | None:
    """One result of an affine node; `None` if there is no rule for it."""
    if node.name in ENTRYWISE:
        return entrywise(node.name, operands(program, node, args, dtype), dtype)
    places = [arg for arg, name in zip(args, node.inputs, strict=True) if not is_float(program.avals[name])]
    if node.name in ("squeeze", "expand_dims", *UNCHANGED) or (
        node.name == "reshape" and not node.params["dimensions"]
    ):
        return args[0]
    if node.name in MOVING and not is_traced(places):
        return _moved(program, node, args, result, dtype)
    if node.name == "reduce_sum":
        shape, count = program.avals[node.inputs[0]].shape, program.size(node.outputs[0])
        kept = tuple(1 if axis in node.params["axes"] else size for axis, size in enumerate(shape))
        targets = np.broadcast_to(places_of(kept), shape).ravel()
        return args[0].mapped(summing(targets, count, np.ones(len(targets), dtype)))
    if node.name == "dot_general":
        return dense_product(program, node, args, dtype)
    if node.name in ("bcoo_dot_general", "bcsr_dot_general"):
        return sparse_product(program, node, args, dtype)
    if node.name in ("scatter-add", "scatter_add") and not is_traced(places):
        return _scattered(program, node, args, dtype)
    if node.name == "cumsum":
        return running_sum(node, args[0], program.avals[node.inputs[0]].shape)
    if node.name == "cond" and not node.bodies:
        branch, arrays, numbers = _own_branch(program, node)
        results = run_program(branch, arrays, numbers, args[1:], dtype)
        return as_expression(results[result], dtype) if results else None
    return None


def run_affine(program: Program, graph: Graph, constants: dict, args: list, dtype: Any) -> list | None:
    """Its results, for arguments of which some are expressions; `None` if a step has no rule."""
    values = constants | dict(zip(graph.inputs, args, strict=True))
    for node in graph.nodes:
        own = [values[name] for name in node.inputs]
        if any(isinstance(arg, Expression) for arg in own):
            results = [linear(program, node, own, at, dtype) for at in range(len(node.outputs))]
        else:
            results = run_node(program, node, own, {k: v for k, v in values.items() if not isinstance(v, Expression)})
        if any(result is None for result in results):
            return None
        values.update(zip(node.outputs, results, strict=True))
    return [values[name] for name in graph.outputs]


def run_program(program: Program, arrays: list, numbers: list, args: list, dtype: Any) -> list | None:
    constants = {name: known(value) for name, value in program.constants(arrays, numbers).items()}
    return run_affine(program, program.graph, constants, args, dtype)
