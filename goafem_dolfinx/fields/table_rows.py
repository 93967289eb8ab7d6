"""The points at which a function that does not separate is tabulated, for its interpolation.

Random points can all miss a narrow peak, and the sum is then arbitrary there. So the peak is sought
for each value of the parameters, and gets points of its own if the random ones fall short of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.expressions.separation import SeparatedTerm
from goafem_dolfinx.fields.calls import simplices_of
from goafem_dolfinx.fields.interpolation import Values, at_points
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.quadrature.rules import physical

#: So many random rows are chosen among the second number of points.
_ROWS, _CANDIDATES = 1024, 32_768
#: The rounds of the search for a peak, and its tries in each. Its steps halve every second round.
_ROUNDS, _TRIES = 28, 8
_NEAREST = 12  # A peak is looked for in so many simplices around it.
_SEEN = 0.5  # The random rows miss a peak if they stay below this share of its height.

#: Points of shape (3, n), and the initial cell of each.
type Rows = tuple[np.ndarray, np.ndarray]


class Place(NamedTuple):
    """Where a value is needed: on a mask of the initial cells, or on their facets in a mask."""

    mesh: InitialMesh
    cells: np.ndarray
    facets: np.ndarray | None


def table_rows(term: SeparatedTerm, place: Place, columns: Values) -> Rows:
    """Points where a term acts, for some values of the parameters. Many lie near cells' corners."""
    mesh, rng = place.mesh, np.random.default_rng(0)
    simplices, cells = simplices_of(mesh, place.facets)
    if place.cells[cells].any():
        simplices, cells = simplices[place.cells[cells]], cells[place.cells[cells]]
    corners, chosen = mesh.x[simplices], rng.choice(len(cells), _CANDIDATES)
    x = _inside(corners[chosen], rng)

    def rows(points: np.ndarray, at: np.ndarray) -> Rows:
        return mesh.placed(physical(points), cells[at].ravel()), cells[at].ravel()

    acts = np.flatnonzero(term.spatial.evaluate(*rows(x, chosen)))
    kept = acts[:_ROWS] if len(acts) else np.arange(_ROWS)
    x, chosen = x[kept], chosen[kept]
    if not term.theta.is_plain:

        def heights(points: np.ndarray, at: np.ndarray) -> np.ndarray:
            """|θ| at points of shape (columns, tries, dim), in some simplices."""
            flat = at_points(term.theta, *rows(points, at))
            values = {name: v.repeat(at.shape[1])[:, None] for name, v in columns.items()}
            return _finite(flat.values(values)).reshape(at.shape)

        table = _finite(at_points(term.theta, *rows(x, chosen)).values(columns))
        best = table.argmax(axis=0)
        peaks, owners = _peaks(heights, x[best], chosen[best], corners, rng)
        is_missed = table.max(axis=0) < _SEEN * heights(peaks[:, None], owners[:, None])[:, 0]
        is_missed &= term.spatial.evaluate(*rows(peaks, owners)) != 0
        peaks, owners = peaks[is_missed], owners[is_missed]
        shares = 2.0 ** rng.uniform(-10, 0, (len(peaks), 1))
        flanks = peaks + shares * (_inside(corners[owners], rng) - peaks)
        x, chosen = np.vstack([x, peaks, flanks]), np.concatenate([chosen, owners, owners])
    return rows(x, chosen)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.abs(values), posinf=0.0)


def _inside(corners: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random point in each simplex."""
    weights = 1e-9 + rng.random(corners.shape[:2]) ** 4
    return np.einsum("pv,pvd->pd", weights / weights.sum(axis=1, keepdims=True), corners)


def _peaks(
    heights: Callable[[np.ndarray, np.ndarray], np.ndarray],
    x: np.ndarray,
    owners: np.ndarray,
    corners: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Climb from some points by random steps. Return the tops, drawn back into their simplices."""
    from scipy.spatial import KDTree

    rows, low, high = np.arange(len(x)), corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    for number in range(_ROUNDS):
        steps = rng.standard_normal((len(x), _TRIES, x.shape[1])) * (np.arange(_TRIES) > 0)[:, None]
        tries = np.clip(x[:, None] + steps * (high - low) / 2 ** (3 + number / 2), low, high)
        x = tries[rows, heights(tries, np.tile(owners, (_TRIES, 1)).T).argmax(axis=1)]
    count = min(_NEAREST, len(corners))
    near = KDTree(corners.mean(axis=1)).query(x, list(range(1, count + 1)))[1]
    origins = corners[near][:, :, :1]
    along = (x[:, None, None] - origins) @ np.linalg.pinv(corners[near][:, :, 1:] - origins)
    weights = np.concatenate([1 - along.sum(axis=3, keepdims=True), along], axis=3).clip(1e-9)
    tries = (weights / weights.sum(axis=3, keepdims=True) @ corners[near])[:, :, 0]
    best = heights(tries, near).argmax(axis=1)
    return tries[rows, best], near[rows, best]
