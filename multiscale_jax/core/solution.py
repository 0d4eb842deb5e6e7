"""The result of every solve."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from ..kernels.numerics import PyTree
from .control import is_traced
from .counting import as_number
from .history import History
from .refusal import refuse_derivative
from .status import Status, describe
from .variables import join_arrays, split_arrays


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """A point and the evidence for it. It passes through `jit` and `vmap` whole, and it pickles.

    Attributes:
        x: The best point found, shaped like `x0`.
        value: The true objective at `x`.
        gap: A proven bound on `value` − minimum, given convexity; `inf` where none is known.
        radius: The ball about `x0` over which that minimum is taken; `inf` where the bound is global.
        status: A `Status` code.
        rounds: Depth: batches of queries that had to wait for one another.
        weights: For `minimize_max` and the fits, the dual distribution over the losses.
        history: A `History` if one was asked for.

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

    @property
    def success(self) -> Array:
        """Whether the tolerance was met."""
        return self.status == int(Status.SUCCESS)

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
        opaque = name in ("gap", "weights") or (name == "x" and not self._x_has_derivative)
        return refuse_derivative(value) if opaque and is_traced(value) else value

    def __repr__(self) -> str:
        if is_traced(self.status) or not isinstance(self.status, Array | np.ndarray | np.generic):
            return f"Solution(value={self.value}, status={self.status})"
        if np.ndim(self.status):
            return f"Solution(batch of {np.shape(self.status)}: {np.sum(self.success)} succeeded)"
        return (
            f"Solution({Status(int(self.status)).name}: {self.message}\n"
            f"  value={float(self.value):.9g}, gap={float(self.gap):.2g}, radius={float(self.radius):.3g}, "
            f"queries={int(self.queries):,}, rounds={int(self.rounds):,})"
        )


_LEAVES = tuple(field.name for field in dataclasses.fields(Solution))[:-1]


def _flatten(solution: Solution) -> tuple[list, tuple]:
    fields = dict(vars(solution))
    # Functions and names inside a model, as in Equinox, cannot be outputs of jit.
    fields["x"], frame = split_arrays(fields["x"], lambda leaf: not (callable(leaf) or isinstance(leaf, str)))
    children = [(jax.tree_util.GetAttrKey(name), fields[name]) for name in _LEAVES]
    return children, (frame, solution._x_has_derivative)


def _unflatten(meta: tuple, children: Any) -> Solution:
    fields = dict(zip(_LEAVES, children, strict=True))
    return Solution(**fields | {"x": join_arrays(fields["x"], meta[0])}, _x_has_derivative=meta[1])


def replace(solution: Solution, **changes: Any) -> Solution:
    """A copy with some fields changed. Unlike `dataclasses.replace`, it does not read the others."""
    return Solution(**vars(solution) | changes)


jax.tree_util.register_pytree_with_keys(Solution, _flatten, _unflatten)
