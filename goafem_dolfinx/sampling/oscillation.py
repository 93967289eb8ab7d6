"""How high u may rise on data that are narrower than the cells, which no bubble can show.

Let r be a load less its projection on polynomials in a cell of diameter h. It raises u there by
∫ G r ≤ ‖G‖ ‖r‖. Over a ball of radius h, Green's function has the norm h / (a √8π) in 2D and
√(h / 4π) / a in 3D, and twice that at an insulated wall. A flux, in a cell or through a facet,
raises u by about h / a times the root mean square of its r. That is exact for a small disc in 3D.
"""

import numpy as np

from goafem_dolfinx.galerkin.weights import CANCELLATION, VOLUME, PointWeight, WeightPart
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.quadrature.moments import facet_ratios
from goafem_dolfinx.reduced.equation import Equation


class Oscillation:
    """The rise in each cell of a mesh, for a conductivity of one. Nothing here communicates."""

    def __init__(self, equation: Equation, leaf_meshes: LeafMeshes) -> None:
        self._leaf_meshes, self._degree = leaf_meshes, equation.discretisation.element.degree - 1
        corners = leaf_meshes.forest.corners(leaf_meshes.nodes)
        h = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
        green = h / np.sqrt(8 * np.pi) if leaf_meshes.forest.dim == 2 else np.sqrt(h / 4 / np.pi)
        factors = 2 * green * np.sqrt(leaf_meshes.volumes), h
        self._rises = [
            (m, factors[bool(test.order) or part.face != VOLUME] * self._rest(part))
            for m, form in equation.discretisation.source_forms.items()
            for weight, test, _ in form
            if not isinstance(weight, PointWeight)
            for part in weight.parts()
        ]

    def at(self, xi: np.ndarray) -> np.ndarray:
        """For one column of multipliers."""
        parts = (abs(xi[list(m)].prod()) * rise for m, rise in self._rises)
        return sum(parts, np.zeros(len(self._leaf_meshes.nodes)))

    def _rest(self, part: WeightPart) -> np.ndarray:
        """The root mean square of r on each cell, or on one facet of each.

        The load's table has what its own, higher degree leaves. Pythagoras adds the rest.
        """
        leaf_meshes, table, dim = self._leaf_meshes, part.table, self._leaf_meshes.forest.dim
        rows, result = table.rows_of(leaf_meshes.nodes), np.zeros(len(leaf_meshes.nodes))
        cells = np.flatnonzero(rows >= 0)
        ratios = 1.0 if part.face == VOLUME else _facet_ratios(leaf_meshes, part.face)[cells]

        def projected(degree: int) -> np.ndarray:
            """The mean square of the load's projection."""
            moments = table.values[rows[cells]] @ polynomials.raising(dim, degree, table.degree).T
            if part.face == VOLUME:
                inverse = np.linalg.inv(polynomials.mass(dim, degree))
            else:
                inverse = polynomials.inverse_facet_masses(dim, degree)[part.face]
            return np.einsum("ci,ci->c", moments @ inverse, moments) / ratios**2

        whole = projected(table.degree) + part.oscillation[rows[cells]] / ratios
        rest = whole - projected(self._degree)
        result[cells] = np.sqrt(rest * (rest > CANCELLATION * whole))
        return result


def _facet_ratios(leaf_meshes: LeafMeshes, face: int) -> np.ndarray:
    gradients = leaf_meshes.forest.gradients(leaf_meshes.nodes)
    return facet_ratios(gradients, np.full(len(gradients), face))
