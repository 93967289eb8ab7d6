"""The residuals of u and z on some meshes, in the form that the mixed problem takes."""

import numpy as np

from goafem_dolfinx.estimators.bubbles import parts_of
from goafem_dolfinx.estimators.equilibration.reference import Hybrid
from goafem_dolfinx.galerkin.element import VALUE
from goafem_dolfinx.galerkin.flux import Flux
from goafem_dolfinx.galerkin.forms import LoadMoments
from goafem_dolfinx.galerkin.metric import diameters
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.galerkin.weights import VOLUME, mass_on, measures
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.solvers.primal_dual import Solution


class Loads:
    """Each residual is v ↦ ∫ f v + ∮ g v - ∫ (E[a] grad w + F) · grad v; w is the index's own part.

    The reaction and the Robin parts of u + ẽ count among f and g. Making them is collective. The
    last axes of the arrays run over u and z, and over components.

    Args:
        solution: What the residuals are of.
        test: The meshes and their indices, one degree above the element.
        element: That of the fluxes.
        fixed: Which facets of each cell are Dirichlet facets.
        errors: ẽ and f̃ at the points of ``test``.

    Attributes:
        flux: The moments of F, which the modes and the loads on grad v make up.
        flux_oscillation: The squared norm of what polynomials on a cell miss of F, over E[a].
        balanced: f and g on the multipliers, shape (cells, multipliers, 2).
        higher: The moments, one degree up, of what the multipliers leave of f and g.
        oscillation: The squared energy norm of the error from what even those moments miss.
        parts: The operator's terms on the cells.
        values: The coefficients of ẽ and f̃, if a term takes values.
    """

    def __init__(
        self,
        solution: Solution,
        test: Space,
        element: Hybrid,
        fixed: np.ndarray,
        errors: np.ndarray,
    ) -> None:
        self._cuts, self._element, self._fixed = test.leaf_meshes, element, fixed
        dim, degree, cells = element.dim, element.degree, len(test.leaf_meshes.nodes)
        operator, trial = test.discretisation.operator, solution.space.indices
        self.parts = parts_of(operator, test.leaf_meshes)
        flux = Flux(test.leaf_meshes, degree, 2, dim, True)
        flux.add_term(operator.diffusion, test.indices, trial, solution.derivatives[0], own=False)
        self.flux, self.flux_oscillation = flux.moments, flux.oscillation
        self.balanced = np.zeros((cells, element.weak_gradient.shape[2], 2))
        self.higher = np.zeros((cells, polynomials.size(dim, degree + 1), 2))
        self.oscillation = np.zeros((cells, 2))
        for k, load in enumerate(solution.loads):
            for moments in load.moments(test):
                self._add(k, moments)
        self.flux_oscillation /= self.parts[0].means[:, None]

        self.values = np.empty((cells, 0, 2))
        if len(operator) > 1:
            self.values = VALUE.of(test.dofmap, errors).coefficients[..., 0]
        for term, part, u in zip(
            operator[1:], self.parts[1:], solution.derivatives[1:], strict=True
        ):
            flux = Flux(test.leaf_meshes, degree + 1, 2, 1, True)
            flux.add_term(term, test.indices, trial, u)
            own = mass_on(dim, degree + 1, term.face) @ self.values
            flux.moments[..., 0] += (part.means * test.leaf_meshes.volumes)[:, None, None] * own
            for k in range(2):
                arrays = -flux.moments[:, :, k : k + 1], None, flux.oscillation[:, k]
                self._add(k, LoadMoments(VALUE, term.face, degree + 1, *arrays))

    def _lower(self, face: int, cells: np.ndarray) -> np.ndarray | float:
        """The integral of the expected reaction, or of h on a local facet, over the volume."""
        return sum(part.means[cells] for part in self.parts[1:] if part.face == face)

    def _add(self, k: int, load: LoadMoments) -> None:
        leaf_meshes, dim, degree = self._cuts, self._element.dim, self._element.degree
        cells, moments = np.arange(len(leaf_meshes.nodes)), load.moments[:, :, 0, 0]
        if load.some is not None:
            cells, moments = load.some.cells, moments[load.some.rows] * load.some.factors[:, None]
        moments = moments @ polynomials.raising(dim, degree + 1 - load.test.order, load.degree).T
        oscillation = np.zeros(len(cells)) if load.oscillation is None else load.oscillation
        if load.test.order:
            metric = self.parts[0].derivative.metric
            axes = metric.inverses[leaf_meshes.roots[cells]] if metric else np.eye(dim)[None]
            axis = axes[:, :, load.test.axis]
            self.flux[cells, :, k] -= moments[:, :, None] * axis[:, None]
            self.flux_oscillation[cells, k] += (
                oscillation * (load.face == VOLUME) * (axis**2).sum(1)
            )
        elif load.face == VOLUME:
            self._add_source(k, cells, moments, oscillation)
        else:
            opposite = leaf_meshes.forest.opposite(leaf_meshes.nodes[cells], load.face)
            on = (opposite >= 0) & (moments.any(axis=1) | (oscillation > 0))
            self._add_inflow(k, cells[on], load.face, moments[on], oscillation[on])

    def _add_source(
        self, k: int, cells: np.ndarray, moments: np.ndarray, oscillation: np.ndarray
    ) -> None:
        dim, low, high = self._element.dim, self._element.degree - 1, self._element.degree + 1
        raising = polynomials.raising(dim, low, high)
        projection = np.linalg.solve(polynomials.mass(dim, low), raising).T @ raising
        self.balanced[cells, : len(raising), k] += moments @ raising.T
        self.higher[cells, :, k] += _left(
            moments, moments @ projection @ polynomials.mass(dim, high)
        )
        # Poincaré's constant of a convex cell is its diameter over π (Payne and Weinberger, 1960).
        rough, first = np.flatnonzero(oscillation), self.parts[0]
        cells = cells[rough]
        waves = first.means[cells] * (np.pi / diameters(first.frames[cells])) ** 2
        self.oscillation[cells, k] += oscillation[rough] / (waves + self._lower(VOLUME, cells))

    def _add_inflow(
        self,
        k: int,
        cells: np.ndarray,
        face: int,
        moments: np.ndarray,
        oscillation: np.ndarray,
    ) -> None:
        element, leaf_meshes, dim, p = (
            self._element,
            self._cuts,
            self._element.dim,
            self._element.degree,
        )
        opposite = np.full(len(cells), face)
        low, width = moments @ polynomials.raising(dim, p, p + 1).T, element.traces.shape[1]
        columns = element.inner + width * opposite[:, None] + np.arange(width)
        self.balanced[cells[:, None], columns, k] += np.take_along_axis(
            low, element.traces[opposite], axis=1
        )
        masses = polynomials.facet_means(dim, 2 * p + 1)[:, polynomials.products(dim, p, p + 1)]
        projections = (polynomials.inverse_facet_masses(dim, p) @ masses)[opposite]
        free = ~self._fixed[cells, opposite]
        rest = _left(moments, np.einsum("ca,cab->cb", low, projections))
        self.higher[cells, :, k] += rest * free[:, None]
        # What oscillates on a facet of size h is felt to a depth of about h / π.
        areas = measures(leaf_meshes, face)[cells]
        waves = self.parts[0].least[cells] * np.pi / areas ** (1 / (dim - 1))
        robin = self._lower(face, cells) * leaf_meshes.volumes[cells] / areas
        self.oscillation[cells, k] += free * oscillation / (waves + robin)


def _left(moments: np.ndarray, balanced: np.ndarray) -> np.ndarray:
    """The difference, in the rows in which it is more than rounding."""
    rest = moments - balanced
    return rest * (np.abs(rest).sum(axis=1) > 1e-12 * np.abs(moments).sum(axis=1))[:, None]
