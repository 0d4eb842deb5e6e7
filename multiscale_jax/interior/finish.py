"""Newton passes that turn an iterate into a primal and a dual point which hold to rounding.

The arguments of the atoms are carried forward by their changes, and never recomputed from x. So they are finer than
the last digit of x, and a far origin does not reach the residuals.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..atoms.atom import Expansion
from ..atoms.cones import Orthant
from ..core.control import held_fixed, select, sum_at, switch
from ..evidence.certificate import Duals
from ..kernels.numerics import epsilon, namespace, positive_or
from ..linalg.maps import is_selection
from ..lowering.form import Flow, Form, Point
from .iterate import Iterate, equality_residual, for_cones, gap_of
from .start import has_remainder
from .system import System


class Goal(enum.IntEnum):
    FACE = 0  # the minimizer on the active set
    CENTRE = 1  # the iterate without its residuals, if the active set is not yet clear
    FARKAS = 2  # multipliers under which the constraints contradict one another


class Finish(NamedTuple):
    goal: Array
    faces: list
    origins: list  # the arguments at which it began
    point: Point
    z: list
    y: Any
    residual: Any  # of the equalities
    passes: Array
    has_changed: Array  # the active set, in the last pass
    decrement: Array  # of the last pass
    imbalance: Array  # of its certificate
    closes: Array  # whether the primal residuals are still to be closed. Once they are rounding, that only adds noise.

    @staticmethod
    def begin(form: Form, goal: Any, faces: list, now: Iterate, point: Point) -> "Finish":
        xp, residual = namespace(now.x), equality_residual(form, now.x)
        return Finish(
            xp.asarray(goal, np.int32),
            faces,
            point.arguments,
            point,
            now.z,
            now.y,
            residual,
            xp.zeros((), np.int32),
            xp.asarray(False),
            xp.full_like(point.value, np.inf),
            xp.full_like(point.value, np.inf),
            xp.asarray(goal != Goal.FARKAS.value),
        )


def of_objective(finish: Finish, weight: Array) -> Array:
    return namespace(weight).where(finish.goal == Goal.FARKAS.value, 0, weight)


def _for_farkas(cone: Any, slack: Array, z: Array, first: Array, margin: Array) -> tuple:
    """Each multiplier is as free to change, for its size, as any other."""
    z = cone.at_least(z, epsilon(z) ** 2 * first)
    return slack, z, cone.scaling(positive_or(margin) * cone.inverse(z), z)


def _ceilings(form: Form, stiffest: Any) -> list:
    """On the weights of the user's rows."""
    of = lambda block: 1 / block.sizes.entrywise(lambda entry: entry * entry).dot(1 / stiffest)
    is_limited = lambda at, block: stiffest is not None and at in form.constraints and not block.has_children
    return [of(block) if is_limited(at, block) and block.sizes else None for at, block in enumerate(form.blocks)]


def references(form: Form, now: Iterate, finish: Finish, stiffest: Any) -> tuple[list, list, list]:
    """For each cone, the multiplier that a pass starts from, its scaling, and its ζ."""
    point, xp = finish.point, namespace(now.x)
    slacks = for_cones(form, lambda atom, u, t: atom.slack(u, t), point.arguments, point.results)
    margin = abs(gap_of(form, slacks, now.z, 0 * now.x[0]))

    def one(atom: Any, face: Any, slack: Array, z: Array, s0: Array, z0: Array, ceiling: Any) -> tuple:
        by_goal = (
            lambda: atom.cone.on_face(face, slack, z),
            lambda: (s0, xp.where(finish.closes, z0, z), atom.cone.scaling(s0, z0)),
            lambda: _for_farkas(atom.cone, slack, z, z0, margin),
        )
        s, start, scaling = switch(finish.goal, by_goal)
        if ceiling is not None:
            scaling = xp.where(finish.goal == Goal.FARKAS.value, scaling, xp.minimum(scaling, ceiling))
        scaling = held_fixed(scaling)
        return start, scaling, start - atom.cone.weigh(scaling, xp.where(finish.closes, slack - s, 0))

    found = for_cones(form, one, finish.faces, slacks, finish.z, now.s, now.z, _ceilings(form, stiffest))
    z, scalings, zetas = ([parts and parts[at] for parts in found] for at in range(3))
    return z, scalings, zetas


def _pins(form: Form, finish: Finish) -> tuple[Array, Array]:
    """The unknowns that the active set holds on their own kink or bound, and their places."""
    xp, x = namespace(finish.point.x), finish.point.x
    is_pinned, places = xp.zeros(x.shape, bool), 0 * x
    for block, face in zip(form.blocks, finish.faces, strict=True):
        if face is not None and not block.has_children and is_selection(block.matrix):
            slopes, columns = block.matrix.values, block.matrix.pattern.columns
            holds = xp.broadcast_to(block.atom.zeros(face.is_active), block.offset.shape).ravel() & (slopes != 0)
            zeros = xp.where(holds, -block.offset.ravel() / xp.where(holds, slopes, 1), 0)
            count = sum_at(x.size, columns, holds.astype(x.dtype))
            is_pinned, places = is_pinned | (count == 1), xp.where(count == 1, sum_at(x.size, columns, zeros), places)
    return is_pinned & (finish.goal == Goal.FACE.value), places


def _expanded(atom: Any, u: Array, origin: Array) -> Expansion:
    """An atom whose tangent is taken elsewhere is that tangent."""
    found = atom.expand(tangent := atom.touching(u, origin))
    if tangent is u:
        return found
    value, bends = found.value + (found.slope * (u - tangent)).sum(axis=0), (tangent == u).all(axis=0)
    return Expansion(value, found.slope, bends * found.curvature, bends * found.coupling)


def _carried(form: Form, finish: Finish, x: Array, dx: Array, dt: list) -> Point:
    point, flow, arguments, results, expansions = finish.point, Flow(), [], [], []
    for at, block in enumerate(form.blocks):
        arguments.append(point.arguments[at] + flow.into(at, block.linear(dx)))
        expansions.append(None if block.atom.cone else _expanded(block.atom, arguments[-1], finish.origins[at]))
        change = dt[at] if block.atom.cone else expansions[-1].value - point.results[at]  # type: ignore[union-attr]
        results.append(None if block.is_constraint else point.results[at] + change)
        flow.add(block, change)
    return Point(x, arguments, results, expansions, point.value)


def advance(
    form: Form, finish: Finish, system: System, solver: Any, scalings: list, zetas: list
) -> tuple[Finish, list]:
    """One pass on a fixed active set. Also the slacks that it foresees."""
    xp, point = namespace(finish.point.x), finish.point
    closing = None if finish.residual is None else xp.where(finish.closes, finish.residual, 0)
    found = system.solve(solver, zetas, finish.y, closing)
    changes = for_cones(form, lambda atom, du, dt: atom.slack(du, dt), found.du, found.dt)
    z = for_cones(form, lambda atom, zeta, w, ds: zeta - atom.cone.weigh(w, ds), zetas, scalings, changes)
    # The change in a sum of many children cancels, and a stiff weight would magnify its rounding.
    z = [
        y if b.is_constraint and b.has_children else own for b, y, own in zip(form.blocks, found.slopes, z, strict=True)
    ]
    slacks = for_cones(form, lambda atom, u, t, ds: atom.slack(u, t) + ds, point.arguments, point.results, changes)
    dx, (is_pinned, places) = found.dx, _pins(form, finish)
    if has_remainder(form):  # which is never asked outside the bounds
        dx = xp.where(form.clip(point.x + dx) == point.x + dx, dx, (form.clip(point.x + dx) - point.x) / 2)
    dx = xp.where(is_pinned, places - point.x, dx)
    point = _carried(form, finish, xp.where(is_pinned, places, point.x + dx), dx, found.dt)
    if form.equalities:
        finish = finish._replace(y=finish.y + found.dy, residual=finish.residual + form.equalities.matrix.dot(dx))
    return finish._replace(point=point, z=z, decrement=found.decrement), slacks


def step(
    form: Form, now: Iterate, factor: Callable, weight: Array, stiffest: Any, finish: Finish
) -> tuple[Finish, System, Any]:
    """One pass, after which rows whose signs came out wrong join or leave the active set."""
    xp, (z, scalings, zetas) = namespace(now.x), references(form, now, finish, stiffest)
    system = System(form, finish.point, z, scalings, of_objective(finish, weight))
    factored = factor(system)
    finish, slacks = advance(form, finish, system, factored[0], scalings, zetas)
    faces, has_changed = [], xp.asarray(False)
    # Beside a far heavier term, μ is large, and a row that does not bind may still outweigh its own curvature.
    softens = (finish.passes == 1) & any(block.atom.cone is None for block in form.blocks)
    for at, (block, face) in enumerate(zip(form.blocks, finish.faces, strict=True)):
        if face is not None:
            noise = 4 * epsilon(now.x) * (now.s[at] + abs(slacks[at] - now.s[at]))
            revised = block.atom.cone.revised(face, slacks[at], finish.z[at], noise)
            revised = revised._replace(soft=xp.where(softens, face.soft * epsilon(now.x) ** (1 / 3), face.soft))
            face = select(finish.goal == Goal.FACE.value, revised, face)
            has_changed |= (face.is_active != finish.faces[at].is_active).any()
        faces.append(face)
    return finish._replace(faces=faces, passes=finish.passes + 1, has_changed=has_changed), system, factored


def _flushed(new: Array, moved: Array) -> Array:
    """What is left of a move that cancelled is rounding, and stands for zero."""
    return namespace(new).where(abs(new) <= epsilon(new) ** 0.75 * moved, 0, new)


def _without_dust(form: Form, y: Array, lengths: Array) -> Array:
    """Multipliers that should be zero are rounding, and may be all the terms of an unknown's slope.

    Such dust is swept up where that changes no other slope by more than rounding.
    """
    xp, sizes, eps = namespace(y), form.equalities.sizes, epsilon(y)  # type: ignore[union-attr]
    terms = (pulls := sizes.transposed_dot(abs(y))) + abs(form.slope)
    is_dust = terms * lengths <= eps * (pulls * lengths).max()
    return xp.where(abs(y) * sizes.dot(xp.where(is_dust, 0, 1 / positive_or(terms))) <= 4 * eps, 0, y)


def result(form: Form, now: Iterate, finish: Finish, lengths: Array, weight: Array) -> tuple[Array, Duals]:
    xp, x, is_face = namespace(now.x), finish.point.x, finish.goal == Goal.FACE.value

    def multipliers(atom: Any, face: Any, z: Array, z0: Array) -> Array:
        is_active = face.is_active if atom.cone is Orthant else face.is_active.any(axis=0)
        return xp.where(is_active | ~is_face, _flushed(z, abs(z - z0)), 0)

    z = for_cones(form, multipliers, finish.faces, finish.z, now.z)
    y = None if now.y is None else _flushed(finish.y, abs(finish.y - now.y))
    if y is not None:
        y = _without_dust(form, y, lengths)
    x = form.clip(_flushed(x, lengths * abs((x - now.x) / lengths).max()))
    pairs = zip(form.atoms, finish.point.arguments, finish.origins, strict=True)
    tangents = [None if atom.cone else atom.touching(_flushed(u, abs(u - u0)), u0) for atom, u, u0 in pairs]
    return x, Duals(z, tangents, y, of_objective(finish, weight))
