"""Products of two affine expressions.

Where only one factor reads some states, as in x·cumsum(x) or w·F(Fᵀw), the product is convex only along their
equalities, and the Newton matrix would be indefinite. Such states are replaced by what they follow from.
"""

import numpy as np

from ..atoms.quadratic import Product
from ..linalg.maps import Dense, compose
from .expression import MOST_ENTRIES, Expression, Latent, applied, joined, summed, total


def _lone_states(own: Expression, other: Expression) -> Latent | None:
    return next((key for key in own.maps if isinstance(key, Latent) and key.drive and key not in other.maps), None)


def _without(entries: Expression, latent: Latent) -> Expression:
    return Expression({key: rows for key, rows in entries.maps.items() if key is not latent}, entries.offset)


def _written_out(entries: Expression, other: Expression) -> Expression:
    """By dense maps, as far as they fit."""
    while (latent := _lone_states(entries, other)) is not None:
        drive, recurrence, rows = latent.drive, latent.recurrence, entries.maps[latent]
        if max(entries.size, latent.count) * sum(part.shape[1] for part in drive.maps.values()) > MOST_ENTRIES / 2:
            break
        maps = {key: compose(rows, Dense(recurrence.states(part.array()))) for key, part in drive.maps.items()}
        entries = total([_without(entries, latent), Expression(maps, rows.dot(recurrence.states(drive.offset)))])
    return entries


def entrywise_product(first: Expression, second: Expression) -> Expression:
    return applied(Product(), joined([_written_out(first, second), _written_out(second, first)]))


def inner_product(first: Expression, second: Expression) -> Expression:
    """a·(M·s) is (Mᵀa)·s, which keeps a term of low rank as short as it is."""
    for own, other in ((first, second), (second, first)):
        latent = _lone_states(own, other)
        if latent is not None and latent.recurrence.steps == 1 and latent.count < own.size:
            short, rest = inner_product(other.mapped(own.maps[latent].T), latent.drive), _without(own, latent)
            is_nothing = not rest.maps and isinstance(rest.offset, np.ndarray) and not rest.offset.any()
            return short if is_nothing else total([short, inner_product(rest, other)])
    return summed(entrywise_product(first, second))
