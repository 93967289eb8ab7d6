"""The outflow through a Dirichlet part, as a volume form, which converges at the goal's rate.

For w equal to one on the part, B(u, w) - F(w) is the integral of w a du/dn over the Dirichlet
boundary. Each index takes the sum of its own mesh's basis functions on the part. Where the part
meets other Dirichlet facets, w is not zero on them, and the flux through those is taken off.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.galerkin.defect import driving_derivatives, driving_load
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.flux import fluxes
from goafem_dolfinx.galerkin.forms import Form, Summand, assemble
from goafem_dolfinx.galerkin.loads import Lift, Lifted, Load
from goafem_dolfinx.galerkin.lower import separated
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.galerkin.variables import monomial
from goafem_dolfinx.galerkin.weights import Weight, cells_on, faces_of
from goafem_dolfinx.goals.binding import BoundOutflow
from goafem_dolfinx.goals.expanded import Expanded, Expander, Expanding
from goafem_dolfinx.goals.integrand_binding import outward_normal
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.simplices import all_gradients
from goafem_dolfinx.meshes.slabs import on_slab


class OutflowExpander(Expander):
    """The expander of an outflow.

    Attributes:
        inflows: What the source's flux brings in, as forms with the parameters that multiply them.
    """

    def __init__(self, outflow: BoundOutflow, discretisation: Discretisation) -> None:
        forest, problem = discretisation.forest, discretisation.problem
        dirichlet = np.any([mask for mask, _ in problem.dirichlet], axis=0)
        self._entities = forest.skeleton.closure(outflow.facets)
        self._others = faces_of(forest, dirichlet & ~outflow.facets)
        self._gradient = discretisation.operator.diffusion.derivative
        self.inflows = list(_inflows(discretisation, dirichlet))

    def shape(self, dofmap: DofMap, extra: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The function w, and the field whose product with the flux takes off that of other facets.

        That is exact for fluxes of the degree of the gradients, and ``extra`` more.
        """
        leaf_meshes, forest = dofmap.leaf_meshes, dofmap.forest
        w = self._entities[dofmap.carriers].astype(float)
        liftings = _facet_liftings(forest.dim, dofmap.degree, dofmap.degree - 1 + extra)
        correction = np.zeros((len(leaf_meshes.nodes), liftings.shape[2], forest.dim))
        for face in range(forest.dim + 1):
            cells, opposite = cells_on(forest, leaf_meshes.nodes, self._others, face)
            lifting = np.einsum("ci,cia->ca", w[dofmap.of_cells[cells]], liftings[opposite])
            beside = LeafMeshes(forest, np.array([0, len(cells)]), leaf_meshes.nodes[cells])
            inward = all_gradients(self._gradient.frames(beside))[:, face]
            correction[cells] += forest.dim * lifting[:, :, None] * inward[:, None]
        return w, correction

    def __call__(self, space: Space, u: np.ndarray, rest: np.ndarray | float = 0.0) -> Expanding:
        w, correction = self.shape(space.dofmap)
        slab = (lifted := Lifted(w, correction)).support(space)
        of_u = fluxes(space, driving_derivatives(space, u, rest, slab), on_slab(space.dofmap, slab))
        work = sum(
            np.einsum("cakd,cakd->c", flux.moments, broken.coefficients)
            for flux, broken in zip(of_u, lifted.derivatives(space, slab), strict=True)
        )
        load = driving_load(space)
        for parameters, form in self.inflows:
            variable = monomial(space.discretisation.field.distribution, parameters)
            assemble(form, space.dofmap, variable.at(space.indices), load)
        local = np.bincount(slab[1].meshes, work, len(space.leaf_meshes)).astype(float)
        outflow = Expansion(
            space.indices, space.sums(load * w) - total(space.dofmap.forest.comm, local)
        )
        indices = space.indices.joined(space.indices.neighbours(space.indices.parameters))
        size = space.dofmap.forest.comm.allreduce(np.abs(work).sum() + np.abs(load) @ w)
        result = Expanded(
            Expansion(indices, outflow.at(indices)),
            lambda c: Load(lifts=(Lift(c, self.shape),)),
            float(size),
            is_flow=True,
        )
        return lambda _: result


def _inflows(
    discretisation: Discretisation, facets: np.ndarray
) -> Iterator[tuple[tuple[int, ...], Form]]:
    """What the source's flux brings in: the weak form's own flux is a K grad u less that one."""
    forest, problem = discretisation.forest, discretisation.problem
    normal = outward_normal(forest.mesh, facets) if problem.flux else None
    for axis, component in enumerate(problem.flux):
        for m, f in separated(component):

            def inflow(
                x: np.ndarray, cells: np.ndarray, f: CoefficientFunction = f, k: int = axis
            ) -> np.ndarray:
                assert normal is not None
                return -normal(x, cells)[k] * f(x, cells)

            # The sampled method's bubbles test it with one degree more.
            settings = discretisation.element.degree + 1, discretisation.resolution()
            weight = Weight(forest, inflow, *settings, facets=facets)
            yield m, [Summand(weight)]


@cache
def _facet_liftings(dim: int, degree: int, flux_degree: int) -> np.ndarray:
    """The lifting c of each basis function w from each facet into the cell.

    The mean of c q over the cell is that of w q over the facet, for c and q of the flux's degree.
    """
    products = polynomials.products(dim, degree, flux_degree)
    on_facets = polynomials.facet_means(dim, degree + flux_degree)[:, products]
    inverse_mass = np.linalg.inv(polynomials.mass(dim, flux_degree))
    return polynomials.lagrange(dim, degree) @ on_facets @ inverse_mass
