"""How large a sparse factor would be, from its pattern alone. qdldl tells only after it has done the work."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

# Minimum degree does at most about this much better than the quicker ordering for columns.
_ROUGH = 8


class Fill(NamedTuple):
    entries: float
    work: float  # in multiplications

    @staticmethod
    def of(counts: np.ndarray) -> "Fill":
        """From the entries in each row or column of the factor."""
        return Fill(float(counts.sum()), float(counts @ counts.astype(float)))

    def is_within(self, most: "Fill", factor: float = 1) -> bool:
        return self.entries <= factor * most.entries and self.work <= factor**2 * most.work


def _elimination_tree(later: np.ndarray, earlier: np.ndarray, size: int) -> np.ndarray:
    """Liu's algorithm, on the few edges that can matter. A root's parent is `size`."""
    forest = csgraph.minimum_spanning_tree(scipy.sparse.csr_array((later + 1.0, (later, earlier)), (size, size)))
    edges = forest.tocoo()
    order = edges.data.argsort(kind="stable")
    parents, roots = [size] * size, list(range(size))
    for node, root in zip(
        *(ends(edges.row, edges.col)[order].tolist() for ends in (np.maximum, np.minimum)), strict=True
    ):
        while roots[root] != root:
            roots[root], root = roots[roots[root]], roots[roots[root]]
        parents[root] = roots[root] = node
    return np.array(parents)


def _lowest(values: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The least of values[start:end] for each pair, from the least of each run of 1, 2, 4 … values."""
    levels, least = np.log2(ends - starts).astype(int), np.empty(len(starts), values.dtype)
    for level in range(levels.max(initial=0) + 1):
        asked = levels == level
        least[asked] = np.minimum(values[starts[asked]], values[ends[asked] - 2**level])
        values = np.minimum(values[: -(2**level)], values[2**level :])
    return least


def column_counts(graph: Any, places: np.ndarray) -> np.ndarray:
    """The entries under the diagonal in each column of the factor, if each node of the graph takes that place.

    A row of the factor is the union of the tree's paths from its neighbours up to itself (Gilbert, Ng and Peyton).
    """
    size, edges = len(places), graph.tocoo()
    later, earlier = places[edges.row], places[edges.col]
    later, earlier = later[later > earlier], earlier[later > earlier]
    parents = _elimination_tree(later, earlier, size)
    below, ranks = [1] * (size + 1), [0] * (size + 1)
    for node, parent in enumerate(parents.tolist()):
        below[parent] += below[node]
    free = [1] * (size + 1)  # the next rank in each node's subtree, in preorder
    for node, parent in zip(range(size - 1, -1, -1), parents[::-1].tolist(), strict=True):
        ranks[node], free[node] = free[parent], free[parent] + 1
        free[parent] += below[node]
    rank = np.array(ranks)
    rank_of_parent = np.zeros(size + 1, int)
    rank_of_parent[rank[:-1]] = rank[parents]
    # Each neighbour adds a path, which ends where it meets that of the neighbour before it, or at the row itself.
    rows, ends = np.divmod(np.sort(later.astype(np.int64) * (size + 1) + rank[earlier]), size + 1)
    is_first = np.r_[True, rows[1:] != rows[:-1]][: len(rows)]
    meetings = _lowest(rank_of_parent, np.where(is_first, rank[rows], np.roll(ends, 1)) + 1, ends + 1)
    sums = np.r_[0, np.cumsum(np.bincount(ends, minlength=size + 1) - np.bincount(meetings, minlength=size + 1))]
    return (sums[rank + below] - sums[rank])[:-1]


def _ordering(graph: Any, name: str) -> np.ndarray:
    """SuperLU gives its ordering only with a factor, so it is asked for one that drops every entry."""
    dominant = scipy.sparse.csc_array(graph + graph.shape[0] * scipy.sparse.eye_array(graph.shape[0]))
    dominant.indices, dominant.indptr = dominant.indices.astype(np.int32), dominant.indptr.astype(np.int32)
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return spilu(dominant, drop_tol=1, fill_factor=1, permc_spec=name, **options).perm_c


def estimate_fill(upper: Any, most: Fill) -> Fill:
    """Of a symmetric matrix, by ever better orderings until one is within `most`, or none can be."""
    size = upper.shape[0]
    if (whole := Fill(size**2 / 2, size**3 / 3)).is_within(most):
        return whole
    graph = scipy.sparse.csr_array((np.ones(upper.nnz, np.int8), upper.indices, upper.indptr), upper.shape)
    graph = graph + graph.T
    # Like any minimum degree ordering, this one leaves the dense rows for last.
    is_sparse = np.diff(graph.indptr) <= 10 * size**0.5
    graph = graph if is_sparse.all() else graph[is_sparse][:, is_sparse]
    dense = size - graph.shape[0]
    with_dense = lambda counts: Fill.of(np.r_[counts + dense, np.arange(dense)])
    if dense == size or not with_dense(np.zeros(size - dense)).is_within(most):
        return with_dense(np.zeros(size - dense))
    places = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True).argsort()
    found = with_dense(places - np.minimum.reduceat(places[graph.indices], graph.indptr[:-1]))  # the envelope
    if not found.is_within(most):
        found = with_dense(column_counts(graph, _ordering(graph, "COLAMD")))
    if not found.is_within(most) and found.is_within(most, _ROUGH):
        found = with_dense(column_counts(graph, _ordering(graph, "MMD_AT_PLUS_A")))
    return found
