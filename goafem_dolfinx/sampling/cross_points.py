"""Points where zones meet like the squares of a chessboard, and in 3D the edges where they do.

The flow between two good conductors squeezes through such a point, and u behaves like r^s there.
For four quadrants with the contrast R, separation of variables gives s = (4 / π) arctan(R^-1/2).
Each halving of the cells then removes the share 1 - 4^-s of the squared error, and bubbles see
about one halving. So their estimate is short by a factor of 20 at R = 2,000. That happens at few
samples, which may still hold most of the mesh's error.
"""

from itertools import combinations

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.joint import germs_at, multipliers
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.reduced.equation import Equation
from goafem_dolfinx.reduced.solution import ReducedSolution
from goafem_dolfinx.reduced.terms import AffineTerm
from goafem_dolfinx.reduced.zones import zone_labels

_NONE, _GROUND = -1, -2  # Beyond a facet of the boundary: no flow, or Dirichlet data.
_SAMPLES = 64  # The samples that are worked on at once, which bounds the memory.


class CrossPoints:
    """The *ridges* of a mesh, vertices in 2D and edges in 3D, where a may not be quasi-monotone.

    The coefficient is quasi-monotone around a ridge if it never falls on some way from each cell
    to the best conductor. A Dirichlet facet counts as the best. Nothing here communicates.

    Attributes:
        cells: The cells around each such ridge, ridge after ridge.
        vertices: The forest's vertices on those ridges.
    """

    def __init__(self, equation: Equation, diffusion: AffineTerm) -> None:
        laws, conditions = equation.laws, equation.discretisation.conditions
        self._term, leaf_meshes = diffusion, diffusion.leaf_meshes
        dofmap, corners = DofMap(leaf_meshes), np.arange(leaf_meshes.forest.dim + 1)
        zones = zone_labels(diffusion.pieces, len(leaf_meshes.nodes))
        # Cells differ if other parameters act on them, or if a jumps between them at the medians.
        xi = multipliers(laws, germs_at(laws, np.zeros((len(laws), 1))))
        median = diffusion.integrals(diffusion.moments(xi)) / leaf_meshes.volumes
        traits = np.column_stack([zones, np.log(median.clip(min=1e-300))])
        traits[:, 1] /= np.log(CALIBRATION.sampling.least_contrast)
        least, most = np.full((len(dofmap), 2), np.inf), np.full((len(dofmap), 2), -np.inf)
        np.minimum.at(least, dofmap.of_cells, traits[:, None])
        np.maximum.at(most, dofmap.of_cells, traits[:, None])
        is_mixed = (most - least >= 1).any(axis=1)

        # A cell's two facets at a ridge each have one more of its corners.
        others = np.array(list(combinations(corners, 2)))
        ridge_corners = np.array([np.delete(corners, pair) for pair in others])
        cells, local = np.nonzero(is_mixed[dofmap.of_cells[:, ridge_corners]].all(axis=2))
        ends, tips = (dofmap.of_cells[cells[:, None], a[local]] for a in (ridge_corners, others))
        keys = np.sort(ends, axis=1) @ len(dofmap) ** np.arange(ends.shape[1])
        ridges = np.unique(keys, return_inverse=True)[1]
        neighbours = _neighbours(ridges[:, None] * len(dofmap) + tips)
        is_fixed = conditions[dofmap.carriers] >= 0
        is_grounded = is_fixed[tips] & is_fixed[ends].all(axis=1, keepdims=True)
        neighbours[(neighbours == _NONE) & is_grounded] = _GROUND

        # Two peaks around a ridge take four changes of the zone. The outside is a zone too.
        differs = (np.abs(traits[cells[neighbours.clip(0)]] - traits[cells, None]) >= 1).any(axis=2)
        changes = np.where(neighbours < 0, 1, 0.5 * differs)
        grounds = np.bincount(ridges, (neighbours == _GROUND).sum(axis=1))
        is_kept = np.bincount(ridges, changes.sum(axis=1)) + (grounds == 1) >= 4
        kept = np.flatnonzero(is_kept[ridges])
        kept = kept[np.argsort(ridges[kept], kind="stable")]
        numbers = np.append(np.empty(len(cells), dtype=int), [_GROUND, _NONE])
        numbers[kept] = np.arange(len(kept))
        self.cells, self.vertices = cells[kept], dofmap.vertices[np.unique(ends[kept])]
        self._neighbours = numbers[neighbours[kept]]
        self._starts, self._ridges, counts = np.unique(ridges[kept], True, True, True)[1:]
        self._longest, self._means = counts.max(initial=0), diffusion.means_on(self.cells)

    def amplification(self, xi: np.ndarray) -> np.ndarray:
        """The factor on each cell's estimate, for one column of multipliers."""
        result = np.ones(len(self._term.cells))
        if len(self.cells):
            np.maximum.at(result, self.cells, self._factors(self._means(xi))[:, 0])
        return result

    def holding(self, local: np.ndarray) -> np.ndarray | None:
        """If most of an estimate by edge lies at the ridges, the place of its largest entry."""
        if not len(self.cells):
            return None
        dofmap = DofMap(self._term.leaf_meshes, 2)
        edges = np.unique(dofmap.of_cells[self.cells])
        if not 2 * local[edges].sum() > local.sum():
            return None
        return dofmap.coordinates(edges[[local[edges].argmax()]])[0]

    def indicators(self, solution: ReducedSolution, y: np.ndarray, chosen: list[int]) -> np.ndarray:
        """Numbers that the errors at the ridges are about in proportion to: (quantities, samples).

        They are the products of the energy norms of u and of the dual solution on the ridges'
        cells, times what bubbles miss there.
        """
        leaf_meshes, model, parts = self._term.leaf_meshes, solution.model, []
        nodes, places = np.unique(solution.dofmap.of_cells[self.cells], return_inverse=True)
        functions, places = solution.functions[nodes], places.reshape(len(self.cells), -1)
        sizes = leaf_meshes.volumes[self.cells, None] ** (1 - 2 / leaf_meshes.forest.dim)
        for chunk in np.array_split(y, -(-y.shape[1] // _SAMPLES), axis=1):
            a = self._means(multipliers(model.laws, chunk))
            u, *duals = (
                (functions @ x)[places].std(axis=1) for x in model.coefficients(chunk, chosen)
            )
            weighted = (self._factors(a) - 1) * a * sizes * u
            parts.append([(weighted * z).sum(axis=0) for z in duals])
        return np.nan_to_num(np.hstack(parts), posinf=0.0)

    def _factors(self, a: np.ndarray) -> np.ndarray:
        """(1 - 1/4) / (1 - 4^-s), given a on the cells at some samples.

        R is the greatest ratio of a cell's a to the least a on its best way to the best conductor.
        """
        is_grounded = (self._neighbours == _GROUND).any(axis=1)
        best = np.maximum.reduceat(np.where(is_grounded[:, None], np.inf, a), self._starts)
        rows = np.arange(len(a))[:, None]
        first = np.minimum.reduceat(np.where(a >= best[self._ridges], rows, len(a)), self._starts)
        least = np.vstack([a * (rows == first[self._ridges]), a[0] * np.inf, a[0] * 0])
        for _ in range(self._longest):
            reached = np.minimum(a, least[self._neighbours].max(axis=1))
            np.maximum(least[:-2], reached, out=least[:-2])
        ratios = np.minimum.reduceat(least[:-2] / a, self._starts).clip(min=1e-12)
        powers = 4 / np.pi * np.arctan(np.sqrt(ratios))
        return (0.75 / -np.expm1(-np.log(4) * powers))[self._ridges]


def _neighbours(facets: np.ndarray) -> np.ndarray:
    """For each entry, the other row that has the same number, if there is one."""
    order = np.argsort(facets.ravel(), kind="stable")
    first = np.flatnonzero(np.diff(facets.ravel()[order]) == 0)
    result, width = np.full(facets.size, _NONE), facets.shape[1]
    left, right = order[first], order[first + 1]
    result[left], result[right] = right // width, left // width
    return result.reshape(facets.shape)
