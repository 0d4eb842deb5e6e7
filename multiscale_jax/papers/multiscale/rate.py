"""The best rate that a gradient method can have: Lemma 39 of Kelner et al., Big-Step-Little-Step."""

import math

import numpy as np
from scipy.special import expit

from .bands import Bands, check_bands

_STEP = 0.25


def _quadrature(low: float, high: float, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and logarithms of weights, for ∫ · dz/√|q(z)| between two neighbouring edges.

    z = low + width·sigmoid(t) removes the singular ends, so the trapezoid rule converges geometrically.
    """
    width = high - low
    t = np.arange(-90 - math.log1p(width / (low or high)), 90, _STEP)[:, None]
    from_low, to_high = width * expit(t), width * expit(-t)
    distances = np.where(edges <= low, low - edges + from_low, edges - high + to_high)
    log_weights = np.log(_STEP * from_low * expit(-t))[:, 0] - np.log(distances).sum(axis=1) / 2
    return low + from_low[:, 0], log_weights


def optimal_rate(bands: Bands) -> float:
    """g_S(0), the Green's function of the bands at zero.

    In the worst case no gradient method gains more than a factor exp(−g) a query, so log(1e6)/g queries
    are the limit for six digits. A band of zero width costs one query in all, and nothing in the rate.

    Examples:
        >>> round(msj.optimal_rate([(1e-4, 2e-4), (1, 10)]), 7)
        0.0955342
    """
    wide = [band for band in check_bands(bands, most=math.inf) if band[0] < band[1]]
    if not wide:
        return math.inf
    edges = np.ravel(wide) / math.sqrt(wide[0][0]) / math.sqrt(wide[-1][1])
    gaps = [_quadrature(low, high, edges) for low, high in edges[1:-1].reshape(-1, 2)]
    log_product = lambda z, roots: np.log(np.abs(z[:, None] - roots)).sum(axis=1)
    # h has one root in each gap. Given the others, the gap's condition makes that root a weighted mean.
    roots = np.sqrt(edges[1:-1:2] * edges[2:-1:2])
    for _ in range(1000):
        before = roots.copy()
        for k, (z, log_weights) in enumerate(gaps):
            logs = log_weights + log_product(z, np.delete(roots, k))
            roots[k] = np.average(z, weights=np.exp(logs - logs.max()))
        if np.allclose(roots, before, rtol=1e-13, atol=0):
            break
    z, log_weights = _quadrature(0, edges[0], edges)
    return float(np.exp(log_weights + log_product(z, roots)).sum())
