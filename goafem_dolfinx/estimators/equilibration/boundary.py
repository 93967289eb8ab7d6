"""The error of the Dirichlet data, by quadrature: interpolation can step over a narrow patch."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.estimators.equilibration.reference import hybrid
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.element import VALUE
from goafem_dolfinx.galerkin.weights import Weight, cells_on, faces_of
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.quadrature.moments import facet_ratios

_ROUNDING = 1e-14


class Misfit(NamedTuple):
    """By cell of one mesh."""

    traces: np.ndarray  #: The data less u, projected on each Dirichlet facet's multipliers.
    energy: np.ndarray  #: About the least energy of a function with the values data - u - ẽ there.
    errors: np.ndarray  #: The quadrature error in the data's mean on each facet.


class Boundary:
    """Keeps the moments of the Dirichlet data on the forest's nodes."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation, conditions = discretisation, discretisation.problem.dirichlet
        known = [d.per_cell for _, d in conditions if d.per_cell is not None and not d.modes]
        constant = len(known) == len(conditions) and not (known and np.ptp(known))
        self._facets = [] if constant else [facets for facets, _ in conditions]
        settings = discretisation.element.degree + 1, discretisation.survey()
        self._data = [
            (number, Weight(discretisation.forest, datum, *settings, facets=conditions[number][0]))
            for number, datum, _ in ([] if constant else discretisation.dirichlet)
        ]

    def misfit(
        self, dofmap: DofMap, factors: np.ndarray, u: np.ndarray, improved: np.ndarray
    ) -> Misfit:
        """Of u and of u + ẽ, at the points one degree up of one index's mesh. Collective.

        The ``factors`` are those of the data at that index.
        """
        forest, leaf_meshes, dim, p = (
            dofmap.forest,
            dofmap.leaf_meshes,
            dofmap.forest.dim,
            dofmap.degree - 1,
        )
        traces, count = hybrid(dim, p).traces, len(leaf_meshes.nodes)
        result = Misfit(
            np.zeros((count, *traces.shape)), np.zeros(count), np.zeros((count, dim + 1))
        )
        if not self._facets:
            return result
        values = VALUE.of(dofmap, np.column_stack([u, improved])).coefficients[..., 0]
        masses = polynomials.facet_means(dim, 2 * p + 2)[:, polynomials.products(dim, p + 1, p + 1)]
        term = self._discretisation.operator.diffusion
        means, metric = term.coefficient.means(leaf_meshes), term.derivative.metric
        means *= metric.greatest[leaf_meshes.roots] if metric else 1.0
        for number in range(len(self._facets)):
            for cells, opposite, moments, error, oscillation in self._sides(
                number, leaf_meshes, factors
            ):
                ratios = facet_ratios(forest.gradients(leaf_meshes.nodes[cells]), opposite)
                misfits = (moments / ratios[:, None])[..., None] - masses[opposite] @ values[cells]
                noise = _ROUNDING * np.abs(values[cells, :, 0]).max(axis=1, initial=0.0)
                misfits *= (np.abs(misfits).max(axis=1) > noise[:, None])[:, None]
                low = misfits[..., 0] @ polynomials.raising(dim, p, p + 1).T
                low = np.einsum(
                    "ca,cab->cb", low, polynomials.inverse_facet_masses(dim, p)[opposite]
                )
                result.traces[cells, opposite] = np.take_along_axis(low, traces[opposite], axis=1)
                result.errors[cells, opposite] = error / ratios

                # A wave of p + 2 half lengths on a facet of size h has the energy a (p + 2) π / h
                # times its squared norm there.
                inverses, rest = (
                    polynomials.inverse_facet_masses(dim, p + 1)[opposite],
                    misfits[..., 1],
                )
                squares = np.einsum("ca,cab,cb->c", rest, inverses, rest) + oscillation / ratios
                areas = ratios * leaf_meshes.volumes[cells]
                wavenumbers = (p + 2) * np.pi / areas ** (1 / (dim - 1))
                result.energy[cells] += means[cells] * wavenumbers * areas * squares
        return result

    def _sides(
        self, number: int, leaf_meshes: LeafMeshes, factors: np.ndarray
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """For each local facet of one condition: its cells, the opposite vertex, and the moments,
        quadrature error and oscillation of the data times their factors. Collective.
        """
        forest, degree = leaf_meshes.forest, self._discretisation.element.degree + 1
        pairs = zip(self._data, factors, strict=True)
        parts = [(f, weight.sides()) for (own, weight), f in pairs if own == number and f]
        faces = faces_of(forest, self._facets[number])
        for k, face in enumerate(np.flatnonzero(faces.any(axis=0)).tolist()):
            cells, opposite = cells_on(forest, leaf_meshes.nodes, faces, face)
            moments = np.zeros((len(cells), polynomials.size(forest.dim, degree)))
            errors, norms = np.zeros((2, len(cells)))
            for factor, sides in parts:
                rows = (side := sides[k]).table.rows_of(leaf_meshes.nodes[cells])
                at = np.flatnonzero(rows >= 0)
                moments[at] += factor * side.table.values[rows[at]]
                errors[at] += abs(factor) * side.errors[rows[at]]
                norms[at] += abs(factor) * np.sqrt(side.oscillation[rows[at]])
            yield cells, opposite, moments, errors, norms**2
