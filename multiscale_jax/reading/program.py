"""A jaxpr as a flat graph, with its numbers taken out, and the key that says when two are the same.

Calls are inlined. Arrays and float constants become parameters, so a new penalty or new data of the same
shape gives the same key, and with it the same compiled code.
"""

import collections
import contextlib
import math
import re
import threading
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from ..core.control import is_traced
from .rewriting import rewritten

KEPT_PROGRAMS = 32
CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_CALLS = ("jit", "pjit", "closed_call", "core_call", "remat2", "checkpoint", "eval_jaxpr")
_BODIES = {"scan": ("jaxpr",), "while": ("cond_jaxpr", "body_jaxpr"), "cond": ("branches",)}


class Node(NamedTuple):
    """One primitive. Values are named by integers that are unique in the whole program."""

    primitive: Any
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    bodies: tuple["Graph", ...]

    @property
    def name(self) -> str:
        return self.primitive.name

    def bind(self, *args: Any) -> list:
        """Apply the primitive as JAX would."""
        out = self.primitive.bind(*args, **self.primitive.get_bind_params(self.params))
        return list(out) if self.primitive.multiple_results else [out]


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


def library_function(node: Node) -> str | None:
    """The name of the function behind a custom rule, if it is one of JAX's own numerical ones."""
    if node.name != "custom_jvp_call":
        return None
    name, _, place = str(_open(node.params["call_jaxpr"])[0].debug_info.func_src_info).partition(" at ")
    return name if re.search(r"[/\\]jax[/\\]_src[/\\](lax|ops|scipy|numpy)[/\\]", place) else None


class Graph(NamedTuple):
    inputs: tuple[int, ...]
    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]

    def walk(self) -> Iterator[Node]:
        """Every node, also inside loops, branches and custom rules."""
        for node in self.nodes:
            yield node
            for body in node.bodies:
                yield from body.walk()


class _Same:
    """Compares by identity, and keeps its target alive so that the address is not reused."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.target is self.target


class _Recent:
    """A mapping that forgets what was used longest ago."""

    def __init__(self, size: int) -> None:
        self.size, self.lock = size, threading.Lock()
        self.items: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()

    def setdefault(self, key: Hashable, value: Any) -> Any:
        with self.lock:
            value = self.items.setdefault(key, value)
            self.items.move_to_end(key)
            if len(self.items) > self.size:
                self.items.popitem(last=False)
            return value


_programs, _rules = _Recent(KEPT_PROGRAMS), _Recent(256)


def _open(jaxpr: Any) -> tuple[Any, Sequence]:
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def _freeze(value: Any) -> Hashable:
    """A key for a primitive's parameter or a constant that stays in the program."""
    if hasattr(value, "eqns"):
        reader = _Reader(follows_rules=False)
        reader.graph(value, hoist=False)
        return tuple(reader.key)
    if isinstance(value, tuple | list):
        return tuple(map(_freeze, value))
    if is_traced(value):
        return _Same(value)
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return _freeze(jax.random.key_data(value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.shape, array.dtype, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return value


def structure_of(jaxpr: Any) -> Hashable:
    """Equal for two jaxprs if they take the same steps on the same constants."""
    return _freeze(jaxpr)


def _rule_key(node: Node, avals: list) -> Hashable:
    """What a custom rule computes. Its function says nothing, since it may read settings that have changed."""
    if name := library_function(node):  # JAX's own read none
        return name
    rule = node.params.get("jvp_jaxpr_fun") or node.params["bwd"]
    slot = _rules.setdefault((_Same(rule), tuple(avals)), [])
    fixed = node.params.get("num_consts", 0)

    def pulled_back(*args: Any) -> Any:
        floats = lambda *moving: [out for out in node.bind(*args[:fixed], *moving) if is_float(out)]
        out, pullback = jax.vjp(floats, *args[fixed:])
        return out, [slope for slope in pullback(out) if slope.dtype != jax.dtypes.float0]

    if not slot:
        key: Hashable = _Same(rule)
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):  # a rule that is never used may be broken
            key = _freeze(jax.make_jaxpr(pulled_back)(*(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals)))
        slot.append(key)
    return slot[0]


def is_float(array: Any) -> bool:
    dtype = getattr(array, "dtype", None)
    return dtype is not None and (getattr(dtype, "kind", None) == "f" or jnp.issubdtype(dtype, jnp.floating))


def is_inexact(array: Any) -> bool:
    """Whether it is of floats, real or complex."""
    return is_float(array) or getattr(getattr(array, "dtype", None), "kind", None) == "c"


def _only_clips(jaxpr: Any) -> bool:
    """Whether this is `relu` or its like, whose own rule takes the slope at the kink as zero on both sides."""
    clips = lambda step: step.primitive.name in ("max", "min", "convert_element_type")
    steps = _open(jaxpr)[0].eqns
    return bool(steps) and all(
        _only_clips(step.params["jaxpr"]) if step.primitive.name in _CALLS else clips(step) for step in steps
    )


class _Reader:
    """One walk over a jaxpr, which builds the graph, the key and the parameters side by side."""

    def __init__(self, follows_rules: bool = True) -> None:
        self.follows_rules = follows_rules
        self.avals: list = []
        self.key: list = []
        self.fixed: dict[int, Any] = {}
        self.arrays: dict[int, Any] = {}
        self.numbers: dict[str, dict[int, Any]] = {}

    def new(self, aval: Any) -> int:
        self.avals.append(aval)
        self.key.append((getattr(aval, "shape", None), getattr(aval, "dtype", None)))
        return len(self.avals) - 1

    def constant(self, value: Any, aval: Any, hoist: bool) -> int:
        name, is_number = self.new(aval), aval.shape == () and not isinstance(value, jax.Array)
        if not hoist or (is_number and not is_float(aval)):
            self.fixed[name] = value
            self.key.append(("fixed", _freeze(np.asarray(value) if is_number else value)))
        elif is_number:
            self.numbers.setdefault(aval.dtype.name, {})[name] = value
            self.key.append("number")
        else:
            self.arrays[name] = value
            self.key.append("array")
        return name

    def graph(self, jaxpr: Any, hoist: bool) -> Graph:
        nodes: list[Node] = []
        inputs = tuple(self.new(var.aval) for var in _open(jaxpr)[0].invars)
        outputs = self.inline(jaxpr, inputs, nodes, hoist)
        self.key.append((inputs, outputs))
        return Graph(inputs, tuple(nodes), outputs)

    def inline(self, closed: Any, inputs: Sequence[int], nodes: list[Node], hoist: bool) -> tuple[int, ...]:
        jaxpr, consts = _open(closed)
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        names |= {var: self.constant(c, var.aval, hoist) for var, c in zip(jaxpr.constvars, consts, strict=True)}

        def name_of(var: Any, is_exponent: bool = False) -> int:
            if not isinstance(var, Literal):
                return names[var]
            # Squares and roots compile to far cheaper code than a general power.
            return self.constant(var.val, var.aval, hoist and not (is_exponent and float(2 * var.val).is_integer()))

        for step in jaxpr.eqns:
            kind, params = step.primitive.name, step.params
            args = tuple(name_of(var, kind == "pow" and at == 1) for at, var in enumerate(step.invars))
            is_call = kind in _CALLS or (kind == "in_tiles" and not params["axes"])
            if is_call or (kind == "custom_jvp_call" and _only_clips(params["call_jaxpr"])):
                outputs = self.inline(params.get("jaxpr") or params["call_jaxpr"], args, nodes, hoist)
            elif (steps := rewritten(step)) is not None:
                outputs = self.inline(steps, args, nodes, hoist)
            else:
                nodes.append(self.node(step, args, hoist))
                outputs = nodes[-1].outputs
            names.update(zip(step.outvars, outputs, strict=True))
        return tuple(map(name_of, jaxpr.outvars))

    def node(self, step: Any, inputs: tuple[int, ...], hoist: bool) -> Node:
        kind, params = step.primitive.name, step.params
        is_custom = kind in CUSTOM_RULES
        inner = ("call_jaxpr",) if is_custom else () if params.get("branches_platforms") else _BODIES.get(kind, ())
        jaxprs = [j for name in inner for j in (params[name] if name == "branches" else [params[name]])]
        bodies = tuple(self.graph(jaxpr, hoist and not is_custom) for jaxpr in jaxprs)
        node = Node(step.primitive, params, inputs, tuple(self.new(var.aval) for var in step.outvars), bodies)
        if is_custom:
            settings = _rule_key(node, [self.avals[name] for name in inputs]) if self.follows_rules else None
        else:
            settings = tuple((name, _freeze(value)) for name, value in params.items() if name not in inner)
        self.key.append((step.primitive, settings, inputs))
        return node


class Program:
    """The structure of a function. Equal structures are one object, so it keys compiled code by identity."""

    def __init__(self, reader: _Reader, graph: Graph) -> None:
        self.graph, self.avals, self.fixed = graph, reader.avals, reader.fixed
        self.array_names = tuple(reader.arrays)
        self.number_names = tuple(tuple(group) for group in reader.numbers.values())
        self.kinds = {node.name for node in graph.walk()}
        self.makers = {name: node for node in graph.walk() for name in node.outputs}
        self.inner: dict[tuple[int, ...], tuple] = {}  # programs that lowering has made of nodes, by their outputs

    @property
    def is_opaque(self) -> bool:
        """Whether part of the value comes from code that cannot be read."""
        return bool({"pure_callback", "io_callback", "ffi_call"} & self.kinds)

    def size(self, name: int) -> int:
        return math.prod(getattr(self.avals[name], "shape", ()))

    def state_of(self, scan: Node) -> slice:
        """Where a scan's state lies among its inputs. Those before it are constant, and those after it are sliced."""
        whole = lambda outer, inner: sum(
            self.avals[a].ndim == self.avals[b].ndim for a, b in zip(outer, inner, strict=True)
        )
        end = whole(scan.inputs, scan.bodies[0].inputs)
        return slice(end - whole(scan.outputs, scan.bodies[0].outputs), end)

    def negated(self, name: int) -> int | None:
        """The value whose negative this is, if it was made so. `-A @ x` would copy the whole of A at each query."""
        maker = self.makers.get(name)
        return maker.inputs[0] if maker is not None and maker.name == "neg" else None

    def reached_from(self, names: Sequence[int], graph: Graph | None = None) -> set[int]:
        """`names` and every value computed from them. Inside a loop or branch, any input may be."""
        reached = set(names)
        for node in (graph or self.graph).nodes:
            if reached.intersection(node.inputs):
                reached.update(node.outputs)
                for body in node.bodies:
                    reached |= self.reached_from(body.inputs, body) - set(body.inputs)
        return reached

    def constants(self, arrays: Sequence, numbers: Sequence) -> dict[int, Any]:
        """The values of all that is not an input, given the parameters."""
        values = self.fixed | dict(zip(self.array_names, arrays, strict=True))
        for names, packed in zip(self.number_names, numbers, strict=True):
            values |= {name: packed[at] for at, name in enumerate(names)}
        return values


def read(jaxpr: Any) -> tuple[Program, list, list[np.ndarray]]:
    """The program, the arrays that it closes over, and its float constants in one vector for each dtype."""
    reader = _Reader()
    graph = reader.graph(jaxpr, hoist=True)
    program = _programs.setdefault(tuple(reader.key), Program(reader, graph))
    # A custom rule is called only when code is compiled, so the rule of the latest call must be the one held.
    program.graph = graph
    numbers = [np.array(list(group.values()), jnp.dtype(dtype)) for dtype, group in reader.numbers.items()]
    return program, list(reader.arrays.values()), numbers
