"""L² projections between a multilevel space and discontinuous polynomials on one coarse mesh.

A function and each of its derivatives are projected separately, in L². The error that this makes
in a smooth integral is the square of the projection's.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from goafem_dolfinx.chaos.indices import CouplingMatrices, Indices
from goafem_dolfinx.galerkin.element import VALUE, Broken, Derivative
from goafem_dolfinx.galerkin.flux import Flux
from goafem_dolfinx.galerkin.forms import LoadMoments
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.galerkin.tables import Table
from goafem_dolfinx.galerkin.weights import VOLUME, area_moments, cells_on
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.node_cache import NodeCache, NodeRows
from goafem_dolfinx.quadrature.moments import facet_ratios


def partial(component: int) -> Derivative:
    """Component 0 is the function, and component k its derivative by x_k."""
    return Derivative(1, component - 1) if component else VALUE


class Layer:
    """A domain of integration: the cells of one mesh, or some of its boundary facets.

    Functions on it are polynomials of a ``degree``, shape (functions, cells, components,
    monomials), with the ``components`` of :func:`partial`. For facets, ``faces`` is a mask over
    (initial cell, local facet), of which the layer takes the column ``face``.
    """

    def __init__(
        self,
        mesh: LeafMeshes,
        degree: int,
        components: list[int],
        faces: np.ndarray | None = None,
        face: int = VOLUME,
    ) -> None:
        self.mesh, self.degree, self.components = mesh, degree, components
        self._faces, self.face, self._areas = faces, face, dict[int, NodeCache]()
        self.cells, self.opposite = np.arange(len(mesh.nodes)), None
        self.measures = mesh.volumes
        if faces is not None:
            self.cells, self.opposite = cells_on(mesh.forest, mesh.nodes, faces, face)
            ratios = facet_ratios(mesh.forest.gradients(mesh.nodes[self.cells]), self.opposite)
            self.measures = mesh.volumes[self.cells] * ratios
        self.nodes = mesh.nodes[self.cells]

    def zeros(self, functions: int) -> np.ndarray:
        """An array for so many functions on the layer, all zero."""
        size = polynomials.size(self.mesh.forest.dim, self.degree)
        return np.zeros((functions, len(self.cells), len(self.components), size))

    def from_moments(self, moments: np.ndarray) -> np.ndarray:
        """The polynomials whose integrals against the monomials are ``moments``."""
        dim, means = self.mesh.forest.dim, moments / self.measures[:, None, None]
        if self.opposite is None:
            return means @ np.linalg.inv(polynomials.mass(dim, self.degree))
        return means @ polynomials.inverse_facet_masses(dim, self.degree)[self.opposite]

    def project(self, dofmap: DofMap, u: np.ndarray) -> np.ndarray:
        """The L² projection of u_nu, and of its derivatives, for each mesh nu of a stack."""
        moments, table = self.zeros(len(dofmap.leaf_meshes)), self._measure(2 * self.degree)
        for c, component in enumerate(self.components if len(self.cells) else []):
            broken = partial(component).of(dofmap, u[:, None], self.degree)
            for k in range(len(dofmap.leaf_meshes)):
                flux = Flux(self.mesh, self.degree, 1, 1)
                flux.add_weighted(table, broken, CouplingMatrices.single(0, k))
                moments[k, :, c] = flux.moments[self.cells, :, 0, 0]
        return self.from_moments(moments)

    def restrict(self, dofmap: DofMap, values: np.ndarray) -> np.ndarray:
        """Functions of shape (dofs, k) on the layer's own mesh, as functions on the layer."""
        result = self.zeros(values.shape[1])
        for c, component in enumerate(self.components):
            broken = partial(component).of(dofmap, values, self.degree)
            result[:, :, c] = broken.coefficients[self.cells, :, :, 0].transpose(2, 0, 1)
        return result

    def moments(
        self, functions: np.ndarray, rows: np.ndarray, test: DofMap
    ) -> Iterator[LoadMoments]:
        """The moments of ``functions[rows[k]]`` on mesh k of a stack. Row -1 is zero."""
        on_mesh = np.zeros((len(self.mesh.nodes), functions.shape[-1], 1, 1))
        broken = Broken(self.mesh, self.degree, on_mesh)
        table = self._measure(self.degree + test.degree)
        for c, component in enumerate(self.components if len(self.cells) else []):
            flux = Flux(test.leaf_meshes, test.degree, 1, 1)
            for k in np.flatnonzero(rows >= 0).tolist():
                on_mesh[self.cells, :, 0, 0] = functions[rows[k], :, c]
                flux.add_weighted(table, broken, CouplingMatrices.single(k, 0))
            yield LoadMoments(partial(component), self.face, test.degree, flux.moments)

    def _measure(self, degree: int) -> Table:
        """The moments of the volume, or of the area of the layer's facets, on all nodes."""
        forest, faces = self.mesh.forest, self._faces
        if faces is None:
            return Table.of_constants(forest, np.ones(len(forest.mesh.cells)), degree)

        def areas(nodes: np.ndarray) -> NodeRows:
            cells, opposite = cells_on(forest, nodes, faces, self.face)
            return nodes[cells], area_moments(forest, nodes[cells], opposite, degree)

        shape = (polynomials.size(forest.dim, degree),)
        cached = self._areas.setdefault(degree, NodeCache(forest, shape))
        cached.update(areas, forest.num_nodes)
        return Table(degree, cached.arrays[0], rows=cached.rows)


@dataclass(frozen=True, eq=False)
class LayerLoad:
    """The load v ↦ Σ_nu ∫ density_nu · (v_nu, ∇v_nu) over a layer, as a ``LoadTerm``."""

    layer: Layer
    indices: Indices
    densities: np.ndarray

    def reaches(self, indices: Indices) -> np.ndarray:
        return self.indices.find(indices.keys) >= 0

    def moments(self, test: Space) -> Iterator[LoadMoments]:
        return self.layer.moments(self.densities, self.indices.find(test.indices.keys), test.dofmap)

    def quadrature_errors(self, space: Space, v: np.ndarray) -> float:
        return 0.0
