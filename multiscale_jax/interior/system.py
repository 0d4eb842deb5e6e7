"""The Newton system of an iterate: (H + Σ JᵀDJ)·dx + Aᵀ·dλ = r and A·dx = e, with a matrix or without."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.linear import gram
from ..evidence.claims import ZERO_MARGIN
from ..evidence.krylov import conjugate_gradients
from ..evidence.spectrum import survey
from ..kernels.numerics import epsilon, finite_or, namespace, norm, positive_or
from ..reading.smooth import hessian_product
from .cones import Block, Hinge
from .factors import factor, factor_rows
from .functions import Selection, has_fixed_expansion, is_linear_in_kinks
from .iterate import KINK, RESULTS, Iterate, Model, View

_MOST_CG_STEPS, _DIAGONAL_PROBES = 2000, 8


def needed_equalities(model: Model, x: Array, rtol: Array) -> Array:
    """False for a row that follows from those before it. One that contradicts them stays, and will show that."""
    xp, (matrix, targets) = namespace(x), model.equalities(x)
    if not len(targets):
        return xp.zeros(0, bool)
    rows = matrix * model.is_free(x)
    rows = rows / positive_or(norm(rows / positive_or(norm(rows))[:, None], axis=0))
    slack = xp.maximum(rtol**1.5 / (ZERO_MARGIN * epsilon(x)), 1)
    sizes = lambda: slack * (abs(matrix) @ abs(x) + abs(targets))
    found = factor_rows(rows, xp.ones(len(targets), bool), sizes)
    return (found.floor == 0) | (found.half_solve(matrix @ x - targets) != 0)


def _flat(jacobian: Array) -> Array:
    return jacobian if jacobian.ndim == 2 else jacobian.reshape(-1, jacobian.shape[-1])


class System:
    """With every Jacobian and the Hessian as a matrix."""

    def __init__(
        self, model: Model, now: Iterate, view: View, fixed: list, selections: list, needed: Array, damping: Any
    ) -> None:
        xp = self.xp = namespace(now.x)
        self.model, self.now, self.view, self.slots, self.damping = model, now, view, model.slots, damping
        self.stretches = model.stretches(now)
        self.cones = self._cones(self.stretches)
        self.weights = [xp.maximum(weights, 0) for weights in view.weights]
        self.slopes = [cone.slope(cone.block.mixture) for cone in self.cones]
        matrix, targets = model.equalities(now.x)
        self.equalities, self.targets, self.needed = matrix * needed[:, None], targets * needed, needed
        self.view = view._replace(misfit=view.misfit * needed)
        self.free = model.is_free(now.x)
        self.nested = [at for at, function in enumerate(model.functions) if not is_linear_in_kinks(function, at == 0)]
        for _ in range(max((model.functions[at].structure.depth - (at == 0) for at in self.nested), default=0)):
            gives = self.shifts(
                [cone.compliance * (weights > 0) for cone, weights in zip(self.cones, self.weights, strict=True)]
            )[0]
            softness = zip(self.slots, gives, self.stretches, strict=True)
            self.cones = self._cones(
                [(give if extra is None else give + extra) if slot.yields else extra for slot, give, extra in softness]
            )
        self.expansions = self._expand(fixed)
        self.jacobians = model.jacobians(now.x, self.expansions, selections)
        self.pulls = [weights * slope for weights, slope in zip(self.weights, self.slopes, strict=True)]
        own = lambda keeps: self.backward(
            [pull if keeps(slot) else None for slot, pull in zip(self.slots, self.pulls, strict=True)]
        )
        # The Lagrangian's gradient, in three parts.
        self.objective_slope, self.bound_slope = view.locals[0].gradient, own(lambda slot: slot.is_bound)
        self.limit_slope: Array = sum(
            (local.gradient for local in view.locals[1:]),
            own(lambda slot: slot.function < 0 and not slot.is_bound) + now.prices @ self.equalities,
        )
        self.residual = self.free * (self.objective_slope + self.limit_slope + self.bound_slope)
        self._prepare()

    def _cones(self, gives: list) -> list:
        return [slot.cone(block, give) for slot, block, give in zip(self.slots, self.now.blocks, gives, strict=True)]

    @property
    def bound_prices(self) -> Array:
        return self.xp.where(self.free, self.bound_slope, -self.objective_slope - self.limit_slope)

    def linearization(self, at: int) -> tuple[Any, list[Array]]:
        responses = [cone.response for cone in self.cones]
        others = [
            w * (slope - response) for w, slope, response in zip(self.weights, self.slopes, responses, strict=True)
        ]
        return self.model.where(at, self.now, responses), self.model.of_function(at, others)

    def _expand(self, fixed: list) -> list:
        expand = lambda at, function: function.expand(*self.linearization(at), with_results=at > 0)
        return [
            fixed[at] if has_fixed_expansion(function, at == 0) else expand(at, function)
            for at, function in enumerate(self.model.functions)
        ]

    def forward(self, move: Array) -> list[Array]:
        """J·move for each group."""
        product = lambda j: (
            j * move
            if isinstance(j, int)
            else j.forward(move)
            if isinstance(j, Selection)
            else (_flat(j) @ move).reshape(j.shape[:-1])
        )
        return [None if j is None else product(j) for j in self.jacobians]  # type: ignore[misc]

    def backward(self, pulls: list, sizes: bool = False) -> Array:
        """Σ Jᵀ·pull, or the size of its terms."""
        total, take = self.xp.zeros_like(self.now.x), abs if sizes else lambda array: array
        for j, pull in zip(self.jacobians, pulls, strict=True):
            if pull is None or j is None:
                continue
            if isinstance(j, Selection):
                total = total + j.scatter(take(j.factor * pull), total.size)
            else:
                total = total + (take(j * pull) if isinstance(j, int) else take(pull).ravel() @ take(_flat(j)))
        return total

    def _own_diagonal(self) -> Array:
        total = self.damping + self.xp.zeros_like(self.now.x)
        for j, cone, weights in zip(self.jacobians, self.cones, self.weights, strict=True):
            if isinstance(j, int | Selection):
                stiffness = weights * cone.diagonal
                total = total + (stiffness if isinstance(j, int) else j.scatter(j.factor**2 * stiffness, total.size))
        return total

    def _prepare(self) -> None:
        xp, parts = self.xp, []
        hessians = [found.hessian for found in self.expansions if found.hessian is not None]
        self.hessian = sum(hessians[1:], hessians[0]) if hessians else None
        for j, cone, weights in zip(self.jacobians, self.cones, self.weights, strict=True):
            if not isinstance(j, int | Selection):
                rows, stiffness = cone.root(j)
                parts.append((_flat(rows), (weights * stiffness).ravel()))
        equalities, own = self.equalities, self._own_diagonal()
        rest = lambda: xp.diag(own) if self.hessian is None else xp.diag(own) + self.hessian
        matrix = sum((gram(*part) for part in parts), rest())
        if self.model.softness:
            self.stiffening = 1 / self.model.softness[1]
        elif len(equalities):
            # Adding the equalities' own squares changes no solution, and gives curvature where only they hold x.
            diagonal = xp.diag(matrix)
            softest = finite_or(xp.where(diagonal > 0, diagonal, np.inf).min(), 1)
            self.stiffening = 1 / positive_or(equalities**2 @ (self.free / positive_or(diagonal, softest)), np.inf)
        if len(equalities):
            parts.append((equalities, self.stiffening))
            matrix = matrix + gram(*parts[-1])
        self.factor = factor(matrix, parts, rest, self.free, self.sizes)
        if len(equalities) and not self.model.softness:
            self.turned, live = equalities @ self.factor.inverse.T, (equalities != 0).any(axis=1) | (self.targets != 0)
            self.schur = factor_rows(self.turned, live, lambda: abs(equalities) @ abs(self.now.x) + abs(self.targets))

    def curvature(self, move: Array) -> Array:
        return self.damping * move + (0 * move if self.hessian is None else self.hessian @ move)

    def sizes(self) -> Array:
        """The size of the terms of the Lagrangian's gradient."""
        xp, x = self.xp, self.now.x
        pulls = [
            weights + 0 * pull if slot.source == KINK and issubclass(slot.cone, Hinge) else pull
            for slot, weights, pull in zip(self.slots, self.weights, self.pulls, strict=True)
        ]
        total = (
            self.backward(pulls, sizes=True) + abs(self.now.prices) @ abs(self.equalities) + abs(self.objective_slope)
        )
        if self.hessian is None:
            return total
        return (
            total
            + abs(self.hessian) @ abs(x)
            + xp.sqrt(abs(self.view.locals[0].true[0])) * xp.sqrt(abs(xp.diag(self.hessian)))
        )

    def limit_terms(self) -> Array:
        """The size of the constraints' terms in the Lagrangian, those of the bounds aside."""
        pairs = zip(self.slots, self.pulls, strict=True)
        sizes = self.backward([pull if slot.is_limit and not slot.is_bound else None for slot, pull in pairs], True)
        return (sizes + abs(self.now.prices) @ abs(self.equalities)) @ abs(self.now.x)

    def solve(
        self, force: Array, misfit: Array, accuracy: Any = 0.0, is_linear: bool = False
    ) -> tuple[Array, Array, Any]:
        """dx, dλ, and the products with the Hessian that it took."""
        if not len(misfit):
            return self.factor.other_half(self.factor.half_solve(force, is_linear)), misfit, 0
        half = self.factor.half_solve(force + (self.stiffening * misfit) @ self.equalities, is_linear)
        if self.model.softness:
            step = self.factor.other_half(half)
            return step, self.stiffening * (self.equalities @ step - misfit), 0
        prices = self.schur.other_half(self.schur.half_solve(self.turned @ half - misfit, is_linear))
        return self.factor.other_half(half - prices @ self.turned), prices, 0

    def unseen_distance(self, _: Array) -> Array:
        """How much longer than computed the Newton step may be."""
        return self.xp.where((self.factor.floor > 0).any(), np.inf, 0).astype(self.now.x.dtype)

    def shifts(self, lifts: list[Array]) -> tuple[list, Array]:
        """How each group's pieces, and the gradient, move when the levels of inner kinks rise by `lifts`."""
        found, slope = {}, 0 * self.now.x
        for at in self.nested:
            found[at] = self.model.functions[at].shift(*self.linearization(at), self.model.of_function(at, lifts))
            slope = slope + found[at][2]
        of = lambda slot: found[slot.function][0] if slot.source == RESULTS else found[slot.function][1][slot.kink]
        return [
            of(slot) if slot.function in found else self.xp.zeros_like(u)
            for slot, u in zip(self.slots, self.view.pieces, strict=True)
        ], slope

    def growths(self, moves: list[Block]) -> list[Array | None]:
        """By what share each inner kink's weight grows when the multipliers around it move."""
        pulls = [
            w * slot.yields * cone.slope(move.mixture)
            for slot, cone, w, move in zip(self.slots, self.cones, self.weights, moves, strict=True)
        ]
        found, results = {}, list(self.model.of_source(RESULTS, pulls))
        for at in self.nested:
            where = self.linearization(at)[0]
            where = where._replace(multipliers=results[at - 1] if at else 0 * where.multipliers)
            found[at] = self.model.functions[at].reweigh(where, self.model.of_function(at, pulls))
        is_inner = lambda slot: slot.source == KINK and slot.function in found
        return [
            found[slot.function][slot.kink] / positive_or(w, np.inf) if is_inner(slot) else None
            for slot, w in zip(self.slots, self.weights, strict=True)
        ]

    @property
    def products(self) -> int:
        """Queries that setting it up took."""
        return self.now.x.size * sum(not has_fixed_expansion(f, at == 0) for at, f in enumerate(self.model.functions))


class MatrixFree(System):
    """For an objective with bounds alone: conjugate gradients, preconditioned by the diagonal."""

    products = _DIAGONAL_PROBES

    def _expand(self, fixed: list) -> list:
        function, (at, pulls) = self.model.objective, self.linearization(0)
        self.linear = function.linearized(at)
        self.product = hessian_product(function.lagrangian(at, pulls), at.x, like=function.fn)
        return [None]

    def forward(self, move: Array) -> list[Array]:
        found = super().forward(move)
        unformed = self.linear(move)[1] if any(j is None for j in self.jacobians) else []
        return [unformed[slot.kink] if u is None else u for slot, u in zip(self.slots, found, strict=True)]

    def _unformed(self, pulls: list) -> Array:
        places = [
            at for at, (j, pull) in enumerate(zip(self.jacobians, pulls, strict=True)) if j is None and pull is not None
        ]
        if not places:
            return 0 * self.now.x
        pieces = lambda move: [self.linear(move)[1][self.slots[at].kink] for at in places]
        return jax.linear_transpose(pieces, self.now.x)([pulls[at] for at in places])[0]

    def backward(self, pulls: list, sizes: bool = False) -> Array:
        return super().backward(pulls, sizes) + (abs(self._unformed(pulls)) if sizes else self._unformed(pulls))

    def _bends(self, move: Array) -> list[Array]:
        return [w * cone.bend(u) for w, cone, u in zip(self.weights, self.cones, self.forward(move), strict=True)]

    def curvature(self, move: Array) -> Array:
        return self.damping * move + self.product(move)

    def _prepare(self) -> None:
        x, self.hessian = self.now.x, None
        signs = jax.random.rademacher(jax.random.key(0), (_DIAGONAL_PROBES, x.size), x.dtype)
        images = jax.vmap(lambda v: self.product(v) + self._unformed(self._bends(v)))(signs)
        # The norms of the rows give the diagonal's shape, and the trace its size.
        rows = norm(images, axis=0)
        diagonal = (
            rows * (jnp.maximum(jnp.vdot(signs, images), 0) / _DIAGONAL_PROBES / positive_or(rows.sum()))
            + self._own_diagonal()
        )
        self.scale = self.free / jnp.sqrt(positive_or(diagonal, positive_or(diagonal.max())))

    def _scaled(self, move: Array) -> Array:
        whole = self.scale * move
        return self.scale * (self.curvature(whole) + self.backward(self._bends(whole))) + ~self.free * move

    def solve(
        self, force: Array, misfit: Array, accuracy: Any = 0.0, is_linear: bool = False
    ) -> tuple[Array, Array, Any]:
        def run(product: Callable[[Array], Array], b: Array) -> Any:
            target = jnp.clip(accuracy, epsilon(b) ** 0.75 * norm(b), norm(b) / 100)
            return conjugate_gradients(product, b, lambda _: target, _MOST_CG_STEPS)

        if is_linear:
            found = jax.lax.custom_linear_solve(
                self._scaled, self.scale * force, lambda *system: run(*system).solution, symmetric=True
            )
            return self.scale * found, misfit, 0
        cg = run(self._scaled, self.scale * force)
        self.leftover = cg.residual_norm
        # With no curvature along the last direction, only its length is unknown.
        slide = jnp.where(cg.broke_down, cg.residual_norm / epsilon(force) * cg.last_direction, 0)
        return self.scale * (cg.solution + slide), misfit, cg.steps

    def unseen_distance(self, probe: Array) -> Array:
        leftover = self.leftover
        least = survey(self._scaled, probe, _MOST_CG_STEPS, np.inf).mu
        return jnp.where(least > 0, self.scale.max() * leftover / least, np.inf)
