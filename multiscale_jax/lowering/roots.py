"""Roots of sums of powers and of quadratic forms, which are norms."""

from typing import Any

import numpy as np

from ..atoms.norms import Norm, Power, PowerNorm
from ..atoms.quadratic import Product, Square
from ..core.linear import cholesky, cholesky_solve, identity_like
from ..kernels.numerics import epsilon, namespace, positive_or
from ..linalg.dense import MOST_DENSE
from ..linalg.maps import Dense, as_sparse
from .constants import is_false, is_zero
from .expression import Expression, Latent, Unreadable, absolute, applied, joined


def _by_result(inside: Expression, power: Any) -> tuple[Expression, int, Any]:
    """For Σ w·|u|ᵖ + c: the entries w^(1/p)·u and c^(1/p) of each sum, their number, and whether none is negative."""
    parts, owners, is_sound = [], [], ~(inside.offset < 0).any()
    for term in inside.terms:
        link = as_sparse(inside.maps[term])
        weights = link.values * term.atom.scale[link.pattern.columns]  # type: ignore[attr-defined]
        parts.append(term.argument.take(link.pattern.columns).scaled(abs(weights) ** (1 / power)))
        owners.append(link.pattern.rows)
        is_sound = is_sound & ~(weights < 0).any()
    if not is_zero(inside.offset):
        parts.append(Expression({}, abs(inside.offset) ** (1 / power)))
        owners.append(np.arange(inside.size))
    owner = np.concatenate(owners)
    order, counts = np.argsort(owner, kind="stable"), np.bincount(owner, minlength=inside.size)
    places = np.full((max(counts.max(), 1), inside.size), -1)
    places[np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts), owner[order]] = order
    return joined(parts).take(places.ravel()), len(places), is_sound


def _completed_square(inside: Expression, unknowns: Expression) -> tuple[Expression, Any]:
    """One quadratic as the sum of squares ‖Lᵀ(x − centre)‖² + least, and whether it is one."""
    factors = []
    for term in inside.terms:
        weights, rows = inside.maps[term].array()[0], term.argument.maps[None].array()
        weights = weights * term.atom.scale if isinstance(term.atom, Square) else weights
        count, offset = term.count, term.argument.offset
        factors.append((weights, rows[:count], offset[:count], rows[-count:], offset[-count:]))
    line = inside.maps[None].array()[0] if None in inside.maps else 0 * unknowns.offset
    half: Any = sum((a.T * w) @ c for w, a, _, c, _ in factors)
    slope = line + sum((w * d) @ a + (w * b) @ c for w, a, b, c, d in factors)
    xp, matrix = namespace(half, slope), (half + half.T) / 2
    scale = xp.sqrt(positive_or(xp.diag(matrix), 0))
    unit = 1 / positive_or(scale, np.inf)
    factor = cholesky(unit[:, None] * matrix * unit + len(matrix) * epsilon(matrix) * identity_like(matrix))
    centre = -unit * cholesky_solve(factor, unit * slope) / 2
    # Taken from the terms as they were written, the least value does not cancel.
    terms = [inside.offset, line * centre, *(w * (a @ centre + b) * (c @ centre + d) for w, a, b, c, d in factors)]
    least, size = sum(part.sum() for part in terms), sum(abs(part).sum() for part in terms) + (scale @ abs(centre)) ** 2
    is_sound = ~(least < -len(matrix) * epsilon(matrix) * size) & xp.isfinite(factor[-1, -1])
    is_sound = is_sound & ((scale > 0) | ((slope == 0) & ~matrix.any(axis=0))).all()
    rest = Expression({}, xp.sqrt(xp.maximum(least, 0))[None])
    return joined([unknowns.shifted(-centre).mapped(Dense(factor.T * scale)), rest]), is_sound


def square_root(inside: Expression, unknowns: Expression) -> Expression:
    atoms = [term.atom for term in inside.terms]
    if not atoms or not all(isinstance(atom, Square | Product) for atom in atoms):
        raise Unreadable
    if not inside.has_linear_part and all(isinstance(atom, Square) for atom in atoms):
        entries, pieces, is_sound = _by_result(inside, 2)
    elif any(isinstance(source, Latent) for source in inside.maps):
        raise Unreadable
    elif (
        inside.size == 1 and unknowns.size <= MOST_DENSE and all(list(t.argument.maps) == [None] for t in inside.terms)
    ):
        (entries, is_sound), pieces = _completed_square(inside, unknowns), unknowns.size + 1
    else:
        raise Unreadable
    if is_false(is_sound):
        raise Unreadable
    return applied(Norm(pieces), entries, is_sound=is_sound)


def power_root(inside: Expression, exponent: Any) -> Expression:
    """(Σ w·|u|ᵖ + c)^exponent, where the exponent is 1/p."""
    if inside.has_linear_part or not inside.terms or not all(isinstance(term.atom, Power) for term in inside.terms):
        raise Unreadable
    dtype, powers = inside.offset.dtype, [term.atom.exponent for term in inside.terms]  # type: ignore[attr-defined]
    entries, pieces, is_sound = _by_result(inside, powers[0][0])
    for power in powers:
        is_sound = is_sound & (abs(power * exponent - 1) <= 4 * epsilon(power)).all()
    if is_false(is_sound):
        raise Unreadable
    ones = np.ones(inside.size, dtype)
    return applied(PowerNorm(ones, powers[0][0] * ones, pieces), absolute(entries), is_sound=is_sound)
