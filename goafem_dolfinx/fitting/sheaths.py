"""A *sheath*: a layer of thin prisms that holds a curved surface.

Vertices near the surface move onto it, as in isosurface stuffing (Labelle and Shewchuk, 2007), and
the edges that still cross it are split. Each vertex on it is then doubled, and the two move apart
until the surface lies between them.

No vertex leaves its entity of the frozen mesh, and a move that would crush a cell is not made. So
the result is always a subdivision. Where the surface leaves the sheath for that reason, a second
cut patches it. Everywhere, that would take twice the cells, and many needles.
"""

import dataclasses

import numpy as np

from goafem_dolfinx.expressions.formula import Formula
from goafem_dolfinx.fitting.contours import along_level
from goafem_dolfinx.fitting.interfaces import Interface
from goafem_dolfinx.fitting.splitting import Subdivision, edge_keys
from goafem_dolfinx.meshes.polynomials import lattice
from goafem_dolfinx.meshes.simplices import facet_corners, row_numbers, signed_volumes
from goafem_dolfinx.meshes.skeleton import EDGES
from goafem_dolfinx.quadrature.rules import evaluate, physical

# These numbers decide the shapes of the cells, and so only the cost of a run.
_NEAR = 0.4  # A vertex moves if the surface crosses one of its edges within this fraction.
_SQUEEZE = 0.2  # A move leaves each cell this fraction of its volume.
_THINNEST = 1e-4  # A third of a prism has at least this fraction of the cell above it.
MARGIN = 1.05  # On the distance of a curve or surface from a facet, which is only sampled.
_SLICE = 0.03  # A patch takes at least this fraction of an edge.
_DIRECTED = np.vstack([EDGES[3], EDGES[3][:, ::-1]])
#: A prism's three tetrahedra, by its lower and then its upper corners. With ascending vertices,
#: neighbours split their common side alike. Row k doubles corner k.
_STAIRS = np.array([[0, 3, 4, 5], [0, 1, 4, 5], [0, 1, 2, 5]])


def sheathed(state: Subdivision, interface: Interface) -> Subdivision:
    """Put a sheath around a curved interface, in a mesh of tetrahedra that is graded to it."""
    level, (simplices, _) = interface.level, interface.crossing(state)
    state, on = _snapped(state, level, simplices)
    state = along_level(state, level, *interface.crossing(state), zeros=on)
    on = np.pad(on, (0, len(state.x) - len(on)), constant_values=True)
    beside = np.flatnonzero(on[state.cells].any(axis=1))
    return _patched(_inflated(state, level, on, beside), level, beside)


class _LevelFunction:
    """A level function around the vertices of a subdivision."""

    def __init__(self, state: Subdivision, level: Formula) -> None:
        self._state, self._level = state, level
        self._parents = np.zeros(len(state.x), dtype=int)
        self._parents[state.cells] = state.parents[:, None]
        self.values = np.nan_to_num(self._at(state.x, np.arange(len(state.x))), nan=0.0)

    def moves(self, chosen: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The moves that take the chosen vertices to some levels; zero where none is found."""
        moves, which = self._newton_directions(chosen), np.flatnonzero(chosen)
        start, direction, steps = self._state.x[which], moves[which, :3], np.zeros(len(which))
        rises = np.abs(targets - self.values)[which]
        for _ in range(12):
            miss = targets[which] - self._at(start + steps[:, None] * direction, which)
            steps = np.fmin(np.fmax(steps + miss, -3 * rises), 3 * rises)
        arrived = np.abs(miss) <= 1e-3 * rises
        moves[which] *= np.where(arrived, steps, 0.0)[:, None]
        return moves

    def _at(self, x: np.ndarray, vertices: np.ndarray) -> np.ndarray:
        values = self._level.evaluate(physical(x), self._parents[vertices])
        return np.where(np.isfinite(values), values, np.nan)

    def _newton_directions(self, chosen: np.ndarray) -> np.ndarray:
        """The shortest move that raises the level by one, to first order, with the point data.

        It is a combination of the edges along which a vertex may slide.
        """
        state, (v, w) = self._state, self._state.slides(chosen).T
        edges = state.vertices[w] - state.vertices[v]
        rises = np.nan_to_num(self._at(state.x[v] + 1e-3 * edges[:, :3], v) - self.values[v]) / 1e-3
        grams, sums = np.zeros((*state.vertices.shape, 3)), np.zeros((len(chosen), 3, 1))
        np.add.at(grams, v, edges[:, :, None] * edges[:, None, :3])
        np.add.at(sums, v, edges[:, :3, None] * rises[:, None, None])
        inverses = np.linalg.pinv(grams[chosen, :3], rcond=1e-10, hermitian=True)
        gradients, result = inverses @ sums[chosen], np.zeros(state.vertices.shape)
        squares = np.square(gradients).sum(axis=1)
        result[chosen] = (grams[chosen] @ (inverses @ gradients))[..., 0]
        result[chosen] /= np.where(squares > 0, squares, np.inf)
        return result


def _snapped(
    state: Subdivision, level: Formula, simplices: np.ndarray
) -> tuple[Subdivision, np.ndarray]:
    """Move the vertices of some cells to a level set nearby; also return which are on it."""
    function, (near, on) = _LevelFunction(state, level), np.zeros((2, len(state.x)), dtype=bool)
    ends = simplices[:, _DIRECTED].reshape(-1, 2)
    a, b = function.values[ends].T
    on[ends[np.abs(a) <= 1e-6 * np.abs(b), 0]] = True
    near[ends[(np.sign(a) != np.sign(b)) & (np.abs(a) < _NEAR * np.abs(a - b)), 0]] = True
    moves = function.moves(near & ~on, np.zeros(len(on)))
    lengths, cells = np.linalg.norm(moves[:, :3], axis=1), state.cells[near[state.cells].any(1)]
    before = signed_volumes(state.x[cells])
    while True:
        crushed = signed_volumes((state.x + moves[:, :3])[cells]) / before < _SQUEEZE
        crushed |= (on | (lengths > 0))[cells].all(axis=1) & lengths[cells].any(axis=1)
        if not crushed.any():
            return dataclasses.replace(state, vertices=state.vertices + moves), on | (lengths > 0)
        farthest = _largest(lengths, cells[crushed])
        moves[farthest] = lengths[farthest] = 0.0


def _inflated(state: Subdivision, level: Formula, on: np.ndarray, rows: np.ndarray) -> Subdivision:
    """Put prisms in place of the facets on a level set, given its vertices and cells."""
    function, count = _LevelFunction(state, level), len(on)
    order = state.cells[rows].argsort(axis=1)
    cells, supports = (np.take_along_axis(a[rows], order, 1) for a in (state.cells, state.supports))
    above = np.where(on, 0.0, function.values)[cells].sum(axis=1) > 0
    numbers = row_numbers(cells[:, facet_corners(3)].reshape(-1, 3)).reshape(cells.shape)
    tops, apices = np.nonzero(above[:, None] & np.isin(numbers, numbers[~above]))
    facets, masks = (a[tops[:, None], facet_corners(3)[apices]] for a in (cells, supports))
    parents, whole = state.parents[rows[tops]], on[facets].all(axis=1)

    sags = -MARGIN * _sampled(level, lattice(2, 6) @ state.x[facets[whole]], parents[whole])
    targets = np.zeros((2, count))
    np.minimum.at(targets[0], facets[whole], sags.min(axis=1, keepdims=True))
    np.maximum.at(targets[1], facets[whole], sags.max(axis=1, keepdims=True))
    moves = np.array([function.moves(np.abs(t) > 1e-3 * np.ptp(targets, 0), t) for t in targets])

    # Vertex v + count is the upper copy of v.
    lifted, prisms = cells + count * above[:, None], np.hstack([facets, facets + count])[:, _STAIRS]
    before = signed_volumes(state.x[cells])
    heights = signed_volumes(state.x[np.column_stack([facets, cells[tops, apices]])])
    lengths = np.linalg.norm(moves[..., :3], axis=2).sum(axis=0)
    fractions = 1.0 * (lengths > 0)
    while True:
        vertices = np.vstack(state.vertices + fractions[:, None] * moves)
        crushed = signed_volumes(vertices[lifted, :3]) / before < _SQUEEZE
        thirds = signed_volumes(vertices[prisms.reshape(-1, 4), :3]).reshape(-1, 3) * [1, -1, 1]
        flat = (thirds / heights[:, None] < _THINNEST) & (fractions[facets] > 0)
        if not (crushed.any() or flat.any()):
            break
        fractions[_largest(fractions * lengths, cells[crushed])] /= 2
        fractions[facets[flat]] = fractions[fractions < 0.1] = 0.0

    doubled, lower = fractions > 0, np.arange(count)
    number = np.concatenate([lower, np.where(doubled, count + np.cumsum(doubled) - 1, lower)])
    kept, all_cells, all_supports = doubled[facets], state.cells.copy(), state.supports.copy()
    all_cells[rows], all_supports[rows] = number[lifted], supports
    return Subdivision(
        state.mesh,
        vertices[np.concatenate([np.ones(count, dtype=bool), doubled])],
        np.vstack([all_cells, number[prisms[kept]]]),
        np.concatenate([state.parents, parents[kept.nonzero()[0]]]),
        np.vstack([all_supports, np.hstack([masks, masks])[:, _STAIRS][kept]]),
    ).pinned(np.concatenate([on, np.ones(doubled.sum(), dtype=bool)]))


def _patched(state: Subdivision, level: Formula, rows: np.ndarray) -> Subdivision:
    """Cut a slice off each of some cells that the level set still enters."""
    cells, parents, points = state.cells[rows], state.parents[rows], lattice(3, 4)
    corners, values = (_sampled(level, p @ state.x[cells], parents) for p in (np.eye(4), points))
    sides = np.sign(corners.sum(axis=1, keepdims=True))
    corners, values = sides * corners, sides * values
    top = corners.max(axis=1, keepdims=True)
    base = ((corners >= top / 4) @ points.T) == 0
    sags = 1.2 * np.where(base, corners @ points.T - values, 0.0).max(axis=1, keepdims=True)
    leaks = values.min(axis=1, keepdims=True) < -1e-3 * top
    a, b = (corners - sags)[:, _DIRECTED].transpose(2, 0, 1)
    crossed = leaks & (a < 0) & (b > -a)
    t, ends = np.maximum(a[crossed] / (a - b)[crossed], _SLICE), cells[:, _DIRECTED][crossed]
    order = np.argsort(-t, kind="stable")
    keys, first = np.unique(edge_keys(ends[order]), return_index=True)
    t = np.where(ends[:, 0] < ends[:, 1], t, 1 - t)[order[first]]
    return state.split(keys, t) if len(keys) else state


def _sampled(level: Formula, x: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """A function at some points in each of some simplices, with zero where it is singular."""
    return np.nan_to_num(evaluate(level.evaluate, x, parents), posinf=0.0, neginf=0.0)


def _largest(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The vertex of each cell that has the largest value."""
    return cells[np.arange(len(cells)), values[cells].argmax(axis=1)]
