"""Terms that are alike become one, so that a Python sum of many norms costs what the same sum over an axis does."""

import collections
import functools
import operator
from collections.abc import Hashable

import jax
import numpy as np

from ..atoms.norms import Norm, Power, PowerNorm
from ..atoms.polyhedral import Hinge, Maximum
from ..atoms.quadratic import Product, Spline, Square
from ..kernels.numerics import namespace
from ..linalg.maps import add, as_sparse, is_selection
from .expression import Expression, Term, joined

# Fewer terms than this stay apart, which spares a copy of their data.
_LEAST_MERGED = 8
# Each of their results reads one column, and has its own entries of the atom's arrays.
_BY_COLUMN = (Hinge, Maximum, Norm, Power, PowerNorm, Product, Spline, Square)


def _kind(term: Term) -> Hashable:
    """Equal for terms that can be one. Rows that select unknowns stay apart, since their kinks are hit exactly."""
    fields, structure = jax.tree.flatten(term.atom)
    rows = {(type(source), type(part), is_selection(part)) for source, part in term.argument.maps.items()}
    return structure, tuple(field.shape[:-1] for field in fields), term.has_kinks, frozenset(rows)


def _as_one(terms: list[Term], entries: Expression) -> dict:
    """One term with the results of all, and the map by which `entries` reads it."""
    pieces, firsts = terms[0].atom.pieces, np.cumsum([0, *(term.count for term in terms)])
    atom = jax.tree.map(lambda *fields: namespace(*fields).concatenate(fields, axis=-1), *(term.atom for term in terms))
    own = [pieces * first + np.arange(pieces * term.count) for term, first in zip(terms, firsts, strict=False)]
    by_piece = np.hstack([places.reshape(pieces, -1) for places in own]).ravel()
    argument = joined([term.argument for term in terms]).take(by_piece)
    is_sound = functools.reduce(operator.and_, (term.is_sound for term in terms))
    count = int(firsts[-1])
    links = [as_sparse(entries.maps[term]).widened(count, first) for term, first in zip(terms, firsts, strict=False)]
    return {Term(atom, argument, count, is_sound, terms[0].operation): add(links)}


def merged(entries: Expression) -> Expression:
    """The same entries, with one term for each large group of terms that are alike."""
    if len(entries.maps) < _LEAST_MERGED:
        return entries
    groups = collections.defaultdict(list)
    for term in entries.terms:
        if isinstance(term.atom, _BY_COLUMN):
            groups[_kind(term)].append(term)
    maps = dict(entries.maps)
    for terms in groups.values():
        if len(terms) >= _LEAST_MERGED:
            maps |= _as_one(terms, entries)
            for term in terms:
                del maps[term]
    return Expression(maps, entries.offset)
