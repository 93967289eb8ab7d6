"""Finding where a function without a known formula jumps inside a simplex, from its values."""

import numpy as np

from goafem_dolfinx.meshes.skeleton import EDGES
from goafem_dolfinx.quadrature.pieces import untied
from goafem_dolfinx.quadrature.rules import (
    INSET,
    PointFunction,
    evaluate,
    physical,
    probes,
    probing_rule,
)


def _locate(
    f: PointFunction, a: np.ndarray, b: np.ndarray, labels: np.ndarray, steps: int
) -> np.ndarray:
    """The fraction of the way from a to b at which f jumps, or NaN, by so many bisections.

    A jump is a change that keeps a quarter of its size, however short the interval gets.
    """
    result = np.full(len(a), np.nan)
    left, right = evaluate(f, np.stack([a, b], axis=1), labels).T
    rows, t, width, least = np.arange(len(a)), np.zeros(len(a)), 1.0, np.abs(right - left) / 4
    for _ in range(steps):
        alive = np.abs(right - left) > least
        rows, t, left, right, least = (array[alive] for array in (rows, t, left, right, least))
        if not rows.size:
            return result
        width /= 2
        point = a[rows] + (t + width)[:, None] * (b[rows] - a[rows])
        middle = f(physical(point), labels[rows])
        beyond = np.abs(right - middle) > np.abs(middle - left)
        t += width * beyond
        left, right = np.where(beyond, middle, left), np.where(beyond, right, middle)
    result[rows] = t + width / 2
    return result


def edge_jump(
    f: PointFunction, x: np.ndarray, labels: np.ndarray, values: np.ndarray, on_jump: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The edge along which f changes most, and where on it f jumps (NaN if it does not)."""
    edges = EDGES[x.shape[1] - 1]
    change = np.abs(values[:, edges[:, 0]] - values[:, edges[:, 1]])
    change = untied(change * ~on_jump[:, edges].any(axis=2))
    edge, t = edges[change.argmax(axis=1)], np.full(len(x), np.nan)
    rows = np.flatnonzero(change.max(axis=1) > 0)
    inside = x[rows] + 1e-4 * INSET * (x[rows].mean(axis=1, keepdims=True) - x[rows])
    a, b = (inside[np.arange(len(rows)), edge[rows, end]] for end in (0, 1))
    fraction = _locate(f, a + INSET * (b - a), b + INSET * (a - b), labels[rows], 30)
    t[rows] = INSET + (1 - 2 * INSET) * fraction
    return edge, t


def sliver_error(
    f: PointFunction,
    x: np.ndarray,
    labels: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    which: np.ndarray,
) -> np.ndarray:
    """How much a jump that no edge shows changes a piece's mean; NaN where there is none.

    A curved interface leaves a sliver along the chord that it was cut by. Its thickness is the
    way from the point that fits worst to the jump, towards the centroid.
    """
    k, rows, result = x.shape[1] - 1, np.flatnonzero(which), np.full(len(x), np.nan)
    worst = untied(np.abs(errors[rows])).argmax(axis=1)
    start = np.einsum("pv,pvd->pd", probing_rule(k)[0][worst], x[rows])
    t = _locate(f, start, x[rows].mean(axis=1), labels[rows], 12)
    result[rows] = t * np.abs(values[rows, worst] - values[rows, len(probes(k)) - 1])
    return result
