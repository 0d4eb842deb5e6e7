"""The result of every solve."""

import dataclasses
import html
import json
from typing import Any

import jax
import numpy as np
from jax import Array

from ..kernels.numerics import PyTree
from .constraints import Multipliers
from .control import is_traced
from .counting import as_number
from .history import History
from .labels import as_labels, texts_of
from .refusal import refuse_derivative
from .status import Status, describe
from .variables import join_arrays, split_arrays

# Fields that never have a derivative.
OPAQUE_FIELDS = ("gap", "weights", "distance", "violation", "multipliers")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """A point and the evidence for it. It passes through `jit` and `vmap` whole, and it pickles.

    Printed, it names its method and, for a black box, the operation that could not be read.

    Attributes:
        x: The best point found, shaped like `x0`.
        value: The true objective at `x`.
        gap: A proven bound on `value` − minimum, given convexity; `inf` where none is known.
        radius: The ball about `x0` over which that minimum is taken; `inf` where the bound is global.
        status: A `Status` code.
        rounds: Depth: batches of queries that had to wait for one another.
        weights: For `minimize_max` and the fits, the dual distribution over the losses.
        history: A `History` if one was asked for.
        distance: For `minimize`, the distance from `x` to the minimizer that was established; else `inf`.
        violation: The most by which `x` breaks a constraint, in that constraint's own units.
        multipliers: With bounds or constraints, their `Multipliers`; else `None`.

    Examples:
        >>> solution = msj.minimize(lambda x: (x - 3) ** 2, 0.0)
        >>> bool(solution.success), round(float(solution.x), 3), solution.message
        (True, 3.0, 'The tolerance was met.')
    """

    x: PyTree
    value: Array
    gap: Array
    radius: Array
    status: Array
    rounds: Array
    weights: Array | None
    history: History | None
    _queries: Array
    _detail: Array
    _x_has_derivative: bool = False
    distance: Any = np.inf
    violation: Any = 0.0
    multipliers: Any = None
    _labels: Any = None

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """A pickle from before a field existed gets the field's neutral value."""
        filled = lambda number: np.full_like(np.asarray(stored["value"]), number)
        if "distance" not in stored:
            vars(self).update(distance=filled(np.inf), violation=filled(0), multipliers=None)
        if "_labels" not in stored:
            vars(self).update(_labels=np.tile(as_labels(""), (*np.shape(stored["status"]), 1, 1)))
        vars(self).update(stored)

    @property
    def success(self) -> Array:
        """Whether the tolerance was met."""
        if is_traced(self.status) or not isinstance(self.status, Array) or not self.status.is_fully_addressable:
            return self.status == int(Status.SUCCESS)
        return jax.device_put(np.asarray(self.status) == Status.SUCCESS, self.status.sharding)  # compiles nothing

    @property
    def queries(self) -> Array | np.ndarray:
        """Work: values, gradients and Hessian-vector products; in `minimize_max`, of single losses."""
        return as_number(self._queries)

    @property
    def message(self) -> Any:
        """Why the solve stopped and what to do next: a string, or nested lists of them for a batch."""
        if is_traced(self.status):
            return "The status is not known until the traced computation has run."
        statuses, details = np.asarray(self.status), np.asarray(self._detail)
        texts = [describe(int(statuses[at]), details[at].tolist()) for at in np.ndindex(statuses.shape)]
        return np.array(texts, object).reshape(statuses.shape).tolist()

    def __getattribute__(self, name: str) -> Any:
        value = object.__getattribute__(self, name)
        opaque = name in OPAQUE_FIELDS or (name == "x" and not self._x_has_derivative)
        return refuse_derivative(value) if opaque and is_traced(value) else value

    def __repr__(self) -> str:
        if is_traced(self.status) or not isinstance(self.status, Array | np.ndarray | np.generic):
            return f"Solution(value={self.value}, status={self.status})"
        if np.ndim(self.status):
            return f"Solution(batch of {np.shape(self.status)}: {np.sum(self.success)} succeeded{_line(self._route())})"
        lines = _line(self._figures()) + _line(self._route())
        return f"Solution({Status(int(self.status)).name}: {self.message}{lines})"

    def _repr_html_(self) -> str | None:
        """A small table for notebooks. Without concrete numbers there is none, and they show the `repr`."""
        if is_traced(self.status) or not isinstance(self.status, Array | np.ndarray | np.generic):
            return None
        codes, counts = np.unique(self.status, return_counts=True)
        if np.ndim(self.status):
            rows = {
                Status(code).name: f"{count:,} of {counts.sum():,}" for code, count in zip(codes, counts, strict=True)
            }
        else:
            is_plain = self.message == describe(Status.SUCCESS, (0, 0))
            rows = {"status": Status(codes[0]).name} | self._figures() | ({} if is_plain else {"advice": self.message})
        cells = (
            f'<tr><th>{name}</th><td style="text-align:left">{html.escape(text)}</td></tr>'
            for name, text in (rows | self._route()).items()
        )
        return f"<table>{''.join(cells)}</table>"

    def _route(self) -> dict[str, str]:
        """The method, and what made the problem a black box."""
        return {name: text for name, text in zip(("method", "not read"), texts_of(self._labels), strict=True) if text}

    def _figures(self) -> dict[str, str]:
        """Those that say something: a bound that is infinite is left out."""
        bounds = {"gap": self.gap, "radius": self.radius if float(self.gap) < np.inf else np.inf}
        bounds = {"distance": self.distance} if float(self.distance) < np.inf else bounds
        figures = {"value": f"{float(self.value):.9g}"}
        figures |= {name: f"{float(bound):.2g}" for name, bound in bounds.items() if float(bound) < np.inf}
        if self.multipliers is not None:
            figures["violation"] = f"{float(self.violation):.2g}"
        return figures | {"queries": f"{int(self.queries):,}", "rounds": f"{int(self.rounds):,}"}


def _line(entries: dict[str, str]) -> str:
    return "\n  " + ", ".join(f"{name}={text}" for name, text in entries.items()) if entries else ""


_LEAVES = tuple(field.name for field in dataclasses.fields(Solution) if field.name != "_x_has_derivative")


def _flatten(solution: Solution) -> tuple[list, tuple]:
    fields = dict(vars(solution))
    # Functions and names inside a model, as in Equinox, cannot be outputs of jit.
    arrays, frame = split_arrays(fields["x"], lambda leaf: not (callable(leaf) or isinstance(leaf, str)))
    has_functions = any(frame[1])
    fields["x"] = arrays if has_functions else fields["x"]
    children = [(jax.tree_util.GetAttrKey(name), fields[name]) for name in _LEAVES]
    return children, (frame if has_functions else None, solution._x_has_derivative)


def _unflatten(meta: tuple, children: Any) -> Solution:
    fields = dict(zip(_LEAVES, children, strict=True))
    frame, has_derivative = meta
    fields["x"] = fields["x"] if frame is None else join_arrays(fields["x"], frame)
    return Solution(**fields, _x_has_derivative=has_derivative)


def replace(solution: Solution, **changes: Any) -> Solution:
    """A copy with some fields changed. Unlike `dataclasses.replace`, it does not read the others."""
    return Solution(**vars(solution) | changes)


jax.tree_util.register_pytree_with_keys(Solution, _flatten, _unflatten)

# `jax.export` stores the structure of a program's results under these names, which must therefore never change.
jax.export.register_namedtuple_serialization(Multipliers, serialized_name="multiscale_jax.Multipliers")
for _kind in (Solution, History):
    jax.export.register_pytree_node_serialization(
        _kind,
        serialized_name=f"multiscale_jax.{_kind.__name__}",
        serialize_auxdata=lambda meta: json.dumps(meta).encode(),
        deserialize_auxdata=lambda stored: tuple(json.loads(stored)),
    )
