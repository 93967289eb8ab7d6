"""The error of the Dirichlet data, by quadrature: interpolation can step over a narrow patch."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.estimators.equilibration.reference import hybrid
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.element import VALUE
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.galerkin.weights import Weight, cells_on, faces_of
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.transfer import interpolate
from goafem_dolfinx.quadrature.moments import facet_ratios
from goafem_dolfinx.solvers.primal_dual import Solution

_ROUNDING = 1e-14  # A misfit below this fraction of u is some tens of units in the last place.


class DirichletError(NamedTuple):
    """What u misses of the Dirichlet data, by cell."""

    energy: (
        np.ndarray
    )  #: About the least energy of a function with the boundary values data - u - ẽ.
    work: np.ndarray  #: (data - u) times the residual of z, which is what it changes in the goal.
    quadrature: np.ndarray  #: What the quadrature of the data may change in that.


class DirichletData:
    """Keeps the moments of the Dirichlet data on the forest's nodes."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation, conditions = discretisation, discretisation.problem.dirichlet
        known = [d.per_cell for _, d in conditions if d.per_cell is not None and not d.modes]
        constant = len(known) == len(conditions) and not (known and np.ptp(known))
        self._facets = [] if constant else [facets for facets, _ in conditions]
        settings = discretisation.element.degree + 1, discretisation.resolution()
        self._data = [
            (number, Weight(discretisation.forest, data, *settings, facets=conditions[number][0]))
            for number, data, _ in ([] if constant else discretisation.dirichlet)
        ]

    def errors(
        self,
        solution: Solution,
        meshes: np.ndarray,
        test: Space,
        errors: np.ndarray,
        reaction: np.ndarray,
    ) -> DirichletError:
        """The data's error on some of a solution's meshes. Collective.

        ``test`` has those meshes one degree up, with the ``errors`` ẽ and f̃ at its nodes. The
        ``reaction`` is that of an ``Equilibrium`` there.
        """
        result = np.zeros((3, len(test.leaf_meshes.nodes)))
        factors = self._discretisation.boundary_factors(test.indices)
        for k in np.flatnonzero(factors.any(axis=0)).tolist() if self._facets else ():
            cells = test.leaf_meshes.cells(k)
            dofmap = DofMap(test.leaf_meshes.select(np.array([k])), test.dofmap.degree)
            u = interpolate(solution.space.dofmap, solution.values[:, :1], dofmap, meshes[[k]])
            pair = np.hstack([u, u + errors[test.dofmap.of_mesh(k), :1]])
            result[:, cells] = self._on_mesh(dofmap, factors[:, k], pair, reaction[cells])
        return DirichletError(*result)

    def _on_mesh(
        self, dofmap: DofMap, factors: np.ndarray, pair: np.ndarray, reaction: np.ndarray
    ) -> DirichletError:
        """For the pair u and u + ẽ of one index, at which the data have some ``factors``."""
        forest, leaf_meshes, p = dofmap.forest, dofmap.leaf_meshes, dofmap.degree - 1
        dim, (energy, work, quadrature) = forest.dim, np.zeros((3, len(leaf_meshes.nodes)))
        values = VALUE.of(dofmap, pair).coefficients[..., 0]
        masses = polynomials.facet_means(dim, 2 * p + 2)[:, polynomials.products(dim, p + 1, p + 1)]
        term = self._discretisation.operator.diffusion
        means, metric = term.coefficient.means(leaf_meshes), term.derivative.metric
        means *= metric.greatest[leaf_meshes.roots] if metric else 1.0
        for cells, face, moments, error, oscillation in self._sides(leaf_meshes, factors):
            ratios = facet_ratios(forest.gradients(leaf_meshes.nodes[cells]), face)
            misfits = (moments / ratios[:, None])[..., None] - masses[face] @ values[cells]
            noise = _ROUNDING * np.abs(values[cells, :, 0]).max(axis=1, initial=0.0)
            misfits *= (np.abs(misfits).max(axis=1) > noise[:, None])[:, None]
            low, rest = misfits[..., 0] @ polynomials.raising(dim, p, p + 1).T, misfits[..., 1]
            low = np.einsum("ca,cab->cb", low, polynomials.inverse_facet_masses(dim, p)[face])
            traces = np.take_along_axis(low, hybrid(dim, p).traces[face], axis=1)
            work[cells] += (traces * reaction[cells, face]).sum(axis=1)
            quadrature[cells] += error / ratios * np.abs(reaction[cells, face]).sum(axis=1)

            # A wave of p + 2 half lengths on a facet of size h has the energy a (p + 2) π / h
            # times its squared norm there.
            inverses = polynomials.inverse_facet_masses(dim, p + 1)[face]
            squares = np.einsum("ca,cab,cb->c", rest, inverses, rest) + oscillation / ratios
            areas = ratios * leaf_meshes.volumes[cells]
            wavenumbers = (p + 2) * np.pi / areas ** (1 / (dim - 1))
            energy[cells] += means[cells] * wavenumbers * areas * squares
        return DirichletError(energy, work, quadrature)

    def _sides(self, leaf_meshes: LeafMeshes, factors: np.ndarray) -> Iterator[tuple]:
        """For each condition and local facet: its cells, their opposite vertices, and the moments,
        quadrature error and oscillation of the data times their factors. Collective.
        """
        forest, degree = leaf_meshes.forest, self._discretisation.element.degree + 1
        for number, facets in enumerate(self._facets):
            pairs = zip(self._data, factors, strict=True)
            parts = [(f, weight.parts()) for (n, weight), f in pairs if n == number and f]
            faces = faces_of(forest, facets)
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
