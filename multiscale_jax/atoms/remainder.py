"""The smooth remainder: a part of the user's program that no other atom covers, served by autodiff."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.compiling import query
from ..core.control import record, static
from ..core.variables import flat_layout
from ..kernels.blocks import map_rows
from ..kernels.numerics import epsilon, finite_or, generic_direction, huge, namespace, positive_or
from ..linalg.maps import Map
from ..reading.excerpt import Excerpt
from ..reading.interpreter import BATCH_BUDGET
from ..reading.poles import sides
from ..reading.rounding import Rounded, Rounding
from ..reading.smooth import Function, estimated_slope_errors, hessian_product
from ..reading.subgradients import Subgradients
from ..reading.tracing import trace
from .atom import Expansion, Transcendental


@record
class Remainder(Transcendental):
    """Its results all read one column u. It is taken to be convex in the sum where it stands."""

    constants: list
    excerpt: Excerpt = static()

    listing = "smooth remainder", "anything else without a kink, by autodiff"

    @property
    def pieces(self) -> int:  # type: ignore[override]
        return self.excerpt.size

    @property
    def is_opaque(self) -> bool:
        return self.excerpt.program.is_opaque

    def _run(self, u: Array) -> tuple[Array, Any]:
        program, graph = self.excerpt.program, self.excerpt.graph
        run = Subgradients(program, self.excerpt.values(self.constants))
        value = jnp.asarray(run.run(graph, self.excerpt.split(u))[0], u.dtype).ravel()
        return value, sides(program, graph, graph.inputs, run.values)

    def _weighted(self, u: Array, weights: Array) -> Array:
        return self._run(u)[0] @ weights

    def _product(self, u: Array, weights: Array) -> Function:
        return hessian_product(self._weighted, u.ravel(), weights, like=self.excerpt)

    @query
    def expand(self, u: Array) -> Expansion:
        count, kinds = self.excerpt.program.size(self.excerpt.output), self.excerpt.program.kinds
        jacobian = jax.jacrev if count <= len(u) or "custom_vjp_call" in kinds else jax.jacfwd
        slope, (value, signs) = jacobian(lambda u: ((found := self._run(u))[0], found), has_aux=True)(u[:, 0])
        return Expansion(value, slope.T, sides=signs)

    @query
    def hessian(self, u: Array, weights: Array, rows: Map) -> Array:
        """Of the weighted results, in the unknowns of which `rows` makes u."""
        program, product = self.excerpt.program, self._product(u, weights)
        width = max(program.size(name) for node in self.excerpt.graph.nodes for name in (*node.inputs, *node.outputs))
        columns = rows.array().T
        images = map_rows(product, columns, max(1, BATCH_BUDGET // max(width, len(u))))
        return finite_or(images) @ columns.T

    @query
    def hessian_dot(self, u: Array, weights: Array, du: Array) -> Array:
        return finite_or(self._product(u, weights)(du))

    @query
    def errors(self, u: Array, weights: Array) -> tuple[Array, Array]:
        flat, excerpt = u.ravel(), self.excerpt
        exact = [Rounded(part, jnp.zeros_like(part)) for part in excerpt.split(u)]
        (out,) = Rounding(excerpt.program, self.excerpt.values(self.constants)).run(excerpt.graph, exact)
        weighted = lambda u: self._weighted(u, weights)
        of_slope = trace(jax.grad(weighted), flat, flat_layout(flat), (), (), "fn", is_scalar=False).rounding(flat)
        # A callback hides its terms, but not how its slope answers to the last digit of u.
        of_u = epsilon(u) * abs(self._product(u, weights)(flat * np.sign(generic_direction(flat))))
        of_value = 0 * out.value if out.error is None else out.error
        return jnp.asarray(of_value, u.dtype).ravel(), (finite_or(of_slope) + finite_or(of_u)).reshape(u.shape)

    @query
    def estimated_errors(self, u: Array, weights: Array) -> Array:
        """The part of its weighted slope's error that is owed to differences."""
        return estimated_slope_errors(lambda u: self._weighted(u, weights), u.ravel()).reshape(u.shape)

    def recession(self, u: Array, du: Array) -> Array:
        """The slope of its tangent so far along du that squares are about to overflow."""
        xp = namespace(u, du)
        length = (huge(u) ** 0.4 + abs(u).max() / epsilon(u)) / positive_or(abs(du).max())
        far = self.expand(u + length * du)
        rate = (far.slope * du).sum(axis=0)
        return xp.where(xp.isnan(rate) | ~(far.value < np.inf), np.inf, rate)  # a ray that leaves the domain is none


@record
class Curve(Remainder):
    """A remainder whose results each read one entry of u, so that its Hessian is diagonal."""

    pieces = 1
    listing = "curves", "`exp`, `log`, `softplus` and any other smooth function of each entry alone, by autodiff"

    @query
    def expand(self, u: Array) -> Expansion:
        slope, curvature = jax.jvp(jax.grad(lambda u: self._run(u)[0].sum()), (u,), (jnp.ones_like(u),))
        value, signs = self._run(u)
        return Expansion(value, slope, finite_or(curvature), sides=signs)
