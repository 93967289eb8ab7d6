"""Splitting the edges of a subdivision where a function changes its sign."""

import numpy as np

from goafem_dolfinx.expressions.formula import Formula
from goafem_dolfinx.fitting.splitting import Subdivision, edge_ends, edge_keys
from goafem_dolfinx.meshes.skeleton import EDGES
from goafem_dolfinx.quadrature.rules import evaluate, physical

#: No smaller fraction is cut off an edge: so thin a cell costs the matrix six digits.
SLIVER = 1e-6
#: No edge gets shorter than this fraction of the domain, so that it can still be bisected.
SMALLEST = 1e-7


def shortest_edge(state: Subdivision) -> float:
    """The least length that a cut may leave of an edge."""
    return max(SMALLEST * np.ptp(state.x, axis=0).max(), 1e-12 * np.abs(state.x).max())


def along_linear(
    state: Subdivision, simplices: np.ndarray, parents: np.ndarray, values: np.ndarray
) -> Subdivision:
    """Cut some simplices along the zeros of a linear function with these corner values."""
    keys, a, b, _ = _crossings(simplices, parents, values)
    return _split(state, keys, a / (a - b))


def along_level(
    state: Subdivision,
    level: Formula,
    simplices: np.ndarray,
    parents: np.ndarray,
    zeros: np.ndarray | None = None,
) -> Subdivision:
    """Cut some simplices where a function changes its sign along an edge, found by bisection.

    The function counts as zero at the vertices of the mask ``zeros``.
    """
    values = evaluate(level.evaluate, state.x[simplices], parents)
    values = values if zeros is None else np.where(zeros[simplices], 0.0, values)
    keys, a, _, parents = _crossings(simplices, parents, values)
    (start, end), t = state.x[edge_ends(keys)], np.full(len(keys), 0.5)
    for step in 0.25 * 0.5 ** np.arange(40):  # That leaves 1e-12 of the edge.
        values = level.evaluate(physical(start + t[:, None] * (end - start)), parents)
        t += np.where(np.sign(values) == np.sign(a), step, -step)
    return _split(state, keys, t)


def _crossings(
    simplices: np.ndarray, parents: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The edges along which values change sign: keys, values at both ends, and parents."""
    keys, edges = edge_keys(simplices), EDGES[simplices.shape[1] - 1]
    ordered = simplices[:, edges[:, 0]] < simplices[:, edges[:, 1]]
    a, b = values[:, edges[:, 0]], values[:, edges[:, 1]]
    a, b, crossed = np.where(ordered, a, b), np.where(ordered, b, a), np.sign(a) * np.sign(b) < 0
    return keys[crossed], a[crossed], b[crossed], parents[crossed.nonzero()[0]]


def _split(state: Subdivision, keys: np.ndarray, t: np.ndarray) -> Subdivision:
    """Split each edge once, a fraction t along it, unless that leaves a sliver."""
    fraction = np.minimum(t, 1 - t)
    wide = (fraction > SLIVER) & (fraction * state.lengths(keys) > shortest_edge(state))
    keys, first = np.unique(keys[wide], return_index=True)
    return state.split(keys, t[wide][first]) if len(keys) else state
