"""The residuals of u and z on some meshes, in the form that the mixed problem takes."""

import numpy as np

from goafem_dolfinx.estimators.bubbles import averaged_terms
from goafem_dolfinx.estimators.equilibration import points
from goafem_dolfinx.estimators.equilibration.reference import HybridElement
from goafem_dolfinx.galerkin.coefficient import EXPECTED
from goafem_dolfinx.galerkin.element import VALUE
from goafem_dolfinx.galerkin.flux import Flux
from goafem_dolfinx.galerkin.forms import LoadMoments
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.galerkin.weights import VOLUME, mass_on, measures
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.solvers.primal_dual import Solution


class ResidualData:
    """Each residual as v ↦ ∫ f v + ∮ g v - ∫ (E[a] grad w + F) · grad v; w is the index's own part.

    The reaction, the Robin parts and the contacts of u + ẽ count among f and g. Making it is
    collective. The last axes of the arrays run over u and z, and over components.

    Args:
        solution: What the residuals are of.
        test: The meshes and their indices, one degree above the element.
        element: The fluxes' element.
        fixed: Which facets of each cell are Dirichlet facets.
        errors: ẽ and f̃ at the nodes of ``test``.

    Attributes:
        flux: The moments of F, which the modes and the loads on grad v make up.
        flux_oscillation: The squared norm of what polynomials on a cell miss of F, over E[a].
        balanced: f and g on the multipliers, shape (cells, multipliers, 2).
        higher: The moments, one degree up, of what the multipliers leave of f and g.
        oscillation: The squared energy norm of the error from what even those moments miss.
        terms: The operator's terms on the cells.
        factors: On curved cells, the C of the mean strain. Gradients are then taken times Cᵀ, and
            fluxes times C⁻¹.
        values: The coefficients of ẽ and f̃, if a term takes values.
        jumps: Those of their jumps, for each term that takes jumps.
    """

    def __init__(
        self,
        solution: Solution,
        test: Space,
        element: HybridElement,
        fixed: np.ndarray,
        errors: np.ndarray,
    ) -> None:
        self._meshes, self._element, self._fixed = test.leaf_meshes, element, fixed
        dim, degree, cells = element.dim, element.degree, len(test.leaf_meshes.nodes)
        operator, trial = test.discretisation.operator, solution.space.indices
        self.terms = averaged_terms(operator, test.leaf_meshes)
        flux = Flux(test.leaf_meshes, degree, 2, dim, True)
        flux.add_term(operator.diffusion, test.indices, trial, solution.derivatives[0], own=False)
        self.flux, self.flux_oscillation = flux.moments, flux.oscillation
        self.factors = operator.diffusion.coefficient.mean_factors(test.leaf_meshes)
        if self.factors is not None:
            self._add_strain(solution, test, flux, self.factors)
        self.balanced = np.zeros((cells, element.weak_gradient.shape[2], 2))
        self.higher = np.zeros((cells, polynomials.size(dim, degree + 1), 2))
        self.oscillation = np.zeros((cells, 2))
        apart = ~points.near_a_well(solution.loads[1], test)
        for k, load in enumerate(solution.loads):
            at_points, rest = points.separated(load)
            if (apart & at_points.reaches(test.indices)).any():
                spread = points.spread(points.on_meshes(at_points, test, apart), test, self.terms)
                self._add_points(k, spread)
                at_points = points.on_meshes(at_points, test, ~spread.covered)
            for moments in (rest + at_points).moments(test):
                self._add(k, moments)
        self.flux_oscillation /= self.terms[0].means[:, None]

        self.values, self.jumps = np.empty((cells, 0, 2)), list[np.ndarray]()
        if len(operator) > 1:
            self.values = VALUE.of(test.dofmap, errors).coefficients[..., 0]
        for term, mean, u in [*zip(operator, self.terms, solution.derivatives, strict=True)][1:]:
            flux = Flux(test.leaf_meshes, degree + 1, 2, 1, True)
            flux.add_term(term, test.indices, trial, u)
            values, sides = self.values, 1
            if term.derivative.across is not None:  # The other side's term acts on this one alike.
                values, sides = term.derivative.of(test.dofmap, errors).coefficients[..., 0], 2
                self.jumps.append(values)
            tested = mass_on(dim, degree + 1, term.face) @ values
            flux.moments[..., 0] += (mean.means * test.leaf_meshes.volumes)[:, None, None] * tested
            for k in range(2):
                taken = -sides * flux.moments[:, :, k : k + 1]
                hidden = sides**2 * flux.oscillation[:, k]
                self._add(k, LoadMoments(VALUE, term.face, degree + 1, taken, None, hidden))

    def _add_strain(self, solution: Solution, test: Space, flux: Flux, factors: np.ndarray) -> None:
        """Add E[a] (I + E - C Cᵀ) D w to F, and take F to the coordinates of the cells' C."""
        term, gradients = test.discretisation.operator.diffusion, solution.derivatives[0]
        own = term.couplings(test.indices, solution.space.indices)
        own = own.take(own.parameter == EXPECTED)
        flux.add_strained(term.coefficient.strained(EXPECTED), gradients, own)
        plain = Flux(test.leaf_meshes, flux.degree, 2, factors.shape[1], True)
        plain.add_weighted(term.coefficient.table(EXPECTED), gradients, own)
        mean = factors @ factors.mT - np.eye(factors.shape[1])
        values = np.linalg.eigvalsh(mean)
        self.flux = (flux.moments - plain.moments @ mean[:, None]) @ np.linalg.inv(factors).mT[
            :, None
        ]
        self.flux_oscillation += plain.oscillation * np.square(values).max(axis=1, keepdims=True)
        self.flux_oscillation /= 1 + values[:, :1]

    def _lower(self, face: int, cells: np.ndarray) -> np.ndarray | float:
        """The integral of the expected reaction, or of h on a local facet, over the volume."""
        return sum(t.means[cells] for t in self.terms if t.face == face and t.derivative == VALUE)

    def _add(self, k: int, load: LoadMoments) -> None:
        leaf_meshes, dim, degree = self._meshes, self._element.dim, self._element.degree
        cells, moments = np.arange(len(leaf_meshes.nodes)), load.moments[:, :, 0, 0]
        if load.selection is not None:
            cells, moments = (
                load.selection.cells,
                moments[load.selection.rows] * load.selection.factors[:, None],
            )
        moments = moments @ polynomials.raising(dim, degree + 1 - load.test.order, load.degree).T
        oscillation = np.zeros(len(cells)) if load.oscillation is None else load.oscillation
        if load.test.order:
            metric = self.terms[0].derivative.metric
            axes = metric.inverses[leaf_meshes.roots[cells]] if metric else np.eye(dim)[None]
            if self.factors is not None:
                axes = np.linalg.inv(self.factors[cells]) @ axes
            axis = axes[:, :, load.test.axis]
            self.flux[cells, :, k] -= moments[:, :, None] * axis[:, None]
            if load.face == VOLUME:
                self.flux_oscillation[cells, k] += oscillation * (axis**2).sum(axis=1)
        elif load.face == VOLUME:
            self._add_source(k, cells, moments, oscillation)
        else:
            opposite = leaf_meshes.forest.opposite(leaf_meshes.nodes[cells], load.face)
            on = (opposite >= 0) & (moments.any(axis=1) | (oscillation > 0))
            self._add_inflow(k, cells[on], load.face, moments[on], oscillation[on])

    def _add_points(self, k: int, load: points.SpreadLoad) -> None:
        self.flux[load.cells, :, k] -= load.flux
        self.flux_oscillation[load.cells, k] += load.flux_oscillation
        self._add_source(k, load.cells, load.source, load.oscillation)

    def _add_source(
        self, k: int, cells: np.ndarray, moments: np.ndarray, oscillation: np.ndarray
    ) -> None:
        dim, low, high = self._element.dim, self._element.degree - 1, self._element.degree + 1
        raising = polynomials.raising(dim, low, high)
        projection = np.linalg.solve(polynomials.mass(dim, low), raising).T @ raising
        self.balanced[cells, : len(raising), k] += moments @ raising.T
        projected = moments @ projection @ polynomials.mass(dim, high)
        self.higher[cells, :, k] += _left(moments, projected)
        rough = np.flatnonzero(oscillation)
        resistances = self.terms[0].poincare(cells[rough]) + self._lower(VOLUME, cells[rough])
        self.oscillation[cells[rough], k] += oscillation[rough] / resistances

    def _add_inflow(
        self, k: int, cells: np.ndarray, face: int, moments: np.ndarray, oscillation: np.ndarray
    ) -> None:
        element, leaf_meshes = self._element, self._meshes
        dim, p = element.dim, element.degree
        low, width = moments @ polynomials.raising(dim, p, p + 1).T, element.traces.shape[1]
        first, free = element.inner + width * face, ~self._fixed[cells, face]
        self.balanced[cells, first : first + width, k] += low[:, element.traces[face]]
        masses = polynomials.facet_means(dim, 2 * p + 1)[face, polynomials.products(dim, p, p + 1)]
        projection = polynomials.inverse_facet_masses(dim, p)[face] @ masses
        self.higher[cells, :, k] += _left(moments, low @ projection) * free[:, None]
        # What oscillates on a facet of size h is felt to a depth of about h / π.
        areas = measures(leaf_meshes, face)[cells]
        waves = self.terms[0].least[cells] * np.pi / areas ** (1 / (dim - 1))
        robin = self._lower(face, cells) * leaf_meshes.volumes[cells] / areas
        self.oscillation[cells, k] += free * oscillation / (waves + robin)


def _left(moments: np.ndarray, balanced: np.ndarray) -> np.ndarray:
    """Moments less their balanced part, in the rows in which that is more than rounding."""
    rest = moments - balanced
    return rest * (np.abs(rest).sum(axis=1) > 1e-12 * np.abs(moments).sum(axis=1))[:, None]
