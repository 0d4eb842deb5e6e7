"""Where the terms of a Newton matrix go in its sparse form. It is found once, from their patterns.

    [ K   Rᵀ  ]   K adds up the short rows. A long row would fill it, so that row gets a multiplier of its own, as
    [ R  −W⁻¹ ]   an equality does, whose weight is infinite. A coupling would too, so its τ is one more unknown.

The matrix is quasi-definite, and so has an LDLᵀ factor in any order (Vanderbei 1995).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .pattern import Pattern, distinct

# A row of up to this many entries adds their products to K.
SHORT = 16


class Term(NamedTuple):
    """Its rows; those that they multiply, if not themselves; and how many results couple them."""

    rows: Pattern
    others: Pattern | None = None
    results: int = 0


class Analysis:
    """Each term's entries are those of its rows, its others and its levers, and all of them form one vector.

    The last `equalities` rows are long whatever their length. Unknowns that are known not to be free are left out.
    """

    def __init__(self, terms: Sequence[Term], size: int, equalities: int, is_free: Any) -> None:
        none = np.zeros(0, np.intp)
        rows, columns, lefts, rights, long, has_multiplier, sides_of, partners = ([none] for _ in range(8))
        self.size, self.equalities, self.primal, first_row, first = size, equalities, size, 0, 0
        for at, (own, others, results) in enumerate(terms):
            count, parts = own.shape[0], [own] if others is None else [own, others]
            if results:
                parts.append(Pattern(np.arange(count), self.primal + np.arange(count) % results, own.shape))
            term_rows, term_columns = (np.concatenate([getattr(p, n) for p in parts]) for n in ("rows", "columns"))
            is_live = np.ones(len(term_rows), bool)
            if is_free is not None:
                is_live[term_columns < size] = is_free[term_columns[term_columns < size]]
            is_long = np.bincount(term_rows[is_live], minlength=count) > SHORT
            is_long = (is_long & (others is None)) | bool(equalities and at == len(terms) - 1)
            short = np.flatnonzero(is_live & ~is_long[term_rows])
            sides = [short] * 2 if others is None else np.split(short, [short.searchsorted(len(own.rows))])
            sides = [side[term_rows[side].argsort(kind="stable")] for side in sides] if results else sides
            pairs = Pattern.pairs(*(Pattern(term_rows[side], term_columns[side], own.shape) for side in sides))
            left, right = (side[pair] for side, pair in zip(sides, pairs, strict=True))
            if others is None:
                left, right = left[kept := pairs[0] <= pairs[1]], right[kept]
            else:  # on the diagonal, a product and its transpose fall in one place
                times = 1 + (term_columns[left] == term_columns[right])
                left, right = left.repeat(times), right.repeat(times)
            rows.append(first_row + term_rows)
            columns.append(term_columns)
            is_second = (np.arange(len(term_rows)) >= len(own.rows)) & (others is not None)
            sides_of.append(2 * rows[-1] + is_second)
            partners.append(2 * rows[-1] + (~is_second & (others is not None)))
            lefts.append(first + left)
            rights.append(first + right)
            in_long_rows = np.flatnonzero(is_live & is_long[term_rows])
            long.append(
                first + (in_long_rows[term_rows[in_long_rows].argsort(kind="stable")] if results else in_long_rows)
            )
            has_multiplier.append(first_row + np.flatnonzero(is_long))
            self.primal, first_row, first = self.primal + results, first_row + count, first + len(term_rows)
        self.rows, self.columns, self.left, self.right, self.long, self.long_rows = map(
            np.concatenate, (rows, columns, lefts, rights, long, has_multiplier)
        )
        self.sides, self.partners = np.concatenate(sides_of), np.concatenate(partners)
        self.order = self.primal + len(self.long_rows)
        # Of the entries in long rows.
        self.unknowns, self.multipliers = self.columns[self.long], self.long_rows.searchsorted(self.rows[self.long])
        self.is_in_a_long_row = np.bincount(self.unknowns, minlength=self.primal) > 0
        self.pair_rows, ends, every = self.rows[self.left], self.columns[[self.left, self.right]], np.arange(self.order)
        upper = np.concatenate([every, ends.min(axis=0), self.unknowns])
        lower = np.concatenate([every, ends.max(axis=0), self.primal + self.multipliers])
        self.width = int((lower - upper).max())
        keys, places = distinct(lower * self.order + upper)
        self.on_diagonal, self.of_pairs, self.of_long = np.split(places, np.cumsum([self.order, len(self.left)]))
        self.entry_columns, self.entry_rows = np.divmod(keys, self.order)

    @property
    def is_tridiagonal(self) -> bool:
        return self.order == self.size and self.width <= 1

    def products(self, values: Any, weights: Any) -> Any:
        """What each pair of entries in a short row adds to K."""
        return values[self.left] * weights[self.pair_rows] * values[self.right]

    def upper(self) -> Any:
        """The upper triangle, with the entries of an identity."""
        entries = (self.entry_rows == self.entry_columns).astype(np.float64)
        starts = np.r_[0, self.on_diagonal + 1]
        return scipy.sparse.csc_matrix((entries, self.entry_rows, starts), (self.order, self.order))
