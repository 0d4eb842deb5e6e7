"""A standard form that is a quadratic program, with all its rows in one dense matrix.

With u = scale·(matrix·x) + offset, it minimizes slope·x + constant + uᵀDu/2 over the objective's rows, which come
first. The others are inequalities u ≤ 0, the bounds last among them, and then equalities u = 0.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..atoms.quadratic import Product
from ..core.control import record, static
from ..kernels.numerics import clip, namespace
from ..linalg.maps import Dense
from .form import OBJECTIVE, Block, Form


@record
class Quadratic:
    matrix: Array
    scale: Array
    offset: Array
    weights: Array  # of D, which has one entry in each row
    slope: Array
    constant: Array
    lower: Any
    upper: Any
    is_free: Any
    groups: tuple[tuple[int, ...], ...] = static()  # the pieces and results of each atom of the objective
    counts: tuple[int, ...] = static()  # of the rows of each block of inequalities, of the bounds and of equalities

    @property
    def first(self) -> int:
        """The place of the first constraint."""
        return sum(pieces * results for pieces, results in self.groups)

    @functools.cached_property
    def is_constraint(self) -> np.ndarray:
        return np.arange(len(self.offset)) >= self.first

    @functools.cached_property
    def is_equality(self) -> np.ndarray:
        return np.arange(len(self.offset)) >= len(self.offset) - self.counts[-1]

    @functools.cached_property
    def is_bound(self) -> np.ndarray:
        return (np.arange(len(self.offset)) >= len(self.offset) - sum(self.counts[-2:])) & ~self.is_equality

    @functools.cached_property
    def is_square(self) -> np.ndarray:
        kinds = [np.full(pieces * results, pieces == 1) for pieces, results in self.groups]
        return np.concatenate([*kinds, np.zeros(sum(self.counts), bool)])

    def paired(self, rows: Array) -> Array:
        """The two factors of each product trade places."""
        parts, start = [], 0
        for pieces, results in self.groups:
            parts += [rows[at : at + results] for at in range(start + (pieces - 1) * results, start - 1, -results)]
            start += pieces * results
        return rows if all(pieces == 1 for pieces, _ in self.groups) else jnp.concatenate([*parts, rows[start:]])

    def bend(self, u: Array) -> Array:
        """D·u, which is zero in the constraints' rows."""
        return self.weights * self.paired(u)

    def linear(self, x: Array) -> Array:
        return self.scale * (self.matrix @ x)

    def sizes(self, x: Array) -> Array:
        """Of the terms of `linear`."""
        return abs(self.scale) * (abs(self.matrix) @ abs(x))

    def pull(self, y: Array) -> Array:
        """The transpose of `linear`."""
        return (self.scale * y) @ self.matrix

    def pull_sizes(self, y: Array) -> Array:
        """Of the terms of `pull`."""
        return abs(self.scale * y) @ abs(self.matrix)

    def duals(self, u: Array, multipliers: Array) -> Array:
        """The slope of each row in the Lagrangian, with tangents taken at u."""
        return jnp.concatenate([self.bend(u)[: self.first], multipliers])

    def value(self, x: Array, u: Array) -> Array:
        return u @ self.bend(u) / 2 + self.slope @ x + self.constant

    def excess(self, u: Array) -> Array:
        """By how much each row is broken."""
        return jnp.where(self.is_equality, abs(u), u) if self.counts[-1] else u

    def clip(self, x: Array) -> Array:
        return clip(x, self.lower, self.upper)

    def free(self, vector: Array) -> Array:
        """Zero for the unknowns whose bounds meet."""
        return vector if self.is_free is None else jnp.where(self.is_free, vector, 0)


def is_quadratic(form: Form) -> bool:
    is_plain = lambda block: block.is_constraint or (block.atom.is_quadratic and block.parent == OBJECTIVE)
    has_rows = form.may_be_infeasible or form.bounds is not None
    is_given = form.slope.size == form.count and not form.may_be_unsound
    return has_rows and is_given and all(is_plain(b) and not b.has_children for b in form.blocks)


def _weights(block: Block) -> Array:
    weights = block.link.array()[0]
    if isinstance(block.atom, Product):
        return namespace(weights).concatenate([weights, weights])
    return 2 * weights * block.atom.scale


def stacked(form: Form) -> Quadratic:
    """The scales stand apart from the matrix, so that a batch which shares it can share its factors."""
    dtype, size = form.slope.dtype, form.slope.size
    tops = [block for block in form.blocks if block.parent == OBJECTIVE]
    bounds = [] if form.bounds is None else [form.blocks[form.bounds]]
    blocks = [*tops, *(form.blocks[at] for at in form.constraints), *bounds]
    parts = [(block.matrix or Dense(np.zeros((block.offset.size, size), dtype)), block.offset) for block in blocks]
    parts += [(form.equalities.matrix, -form.equalities.targets)] if form.equalities else []
    rows = [part if isinstance(part, Dense) else Dense(part.array()) for part, _ in parts]
    join = lambda arrays: namespace(*arrays).concatenate(arrays)
    counts = [form.blocks[at].offset.size for at in form.constraints]
    counts += [sum(block.offset.size for block in bounds), len(form.equalities.targets) if form.equalities else 0]
    return Quadratic(
        join([part.matrix for part in rows]),
        join([np.ones(part.shape[0], dtype) if part.scale is None else part.scale for part in rows]),
        join([offset.ravel() for _, offset in parts]),
        join([*map(_weights, tops), np.zeros(sum(counts), dtype)]),
        form.slope,
        form.constant,
        form.lower,
        form.upper,
        form.is_free,
        tuple(block.offset.shape for block in tops),
        tuple(counts),
    )
