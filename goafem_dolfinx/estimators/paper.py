"""The estimator of Bespalov, Praetorius and Ruggeri, as printed (their section 3.5).

Spatial indicators test the residual with the hat functions at the new vertices of each mesh's
uniform refinement. Parametric ones solve for it on the initial mesh, for each detail index.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.estimators.indicators import Choices, Estimate, Trace, accuracy_after
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.rounding import negligible
from goafem_dolfinx.galerkin.coefficient import EXPECTED
from goafem_dolfinx.galerkin.flux import Flux, tested
from goafem_dolfinx.galerkin.residuals import applied_by_slab
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes.closure import bisect_every_edge
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.slabs import on_slab, slabs
from goafem_dolfinx.solvers.primal_dual import Solution


class Paper:
    """mu sqrt(mu² + zeta²), or mu without a goal."""

    def __init__(self, initial: InitialProblem, new_parameters: int | None) -> None:
        self.initial, self.new_parameters = initial, new_parameters or 1

    def estimates(self, solution: Solution, earlier: Sequence[Trace]) -> Iterator[Estimate]:
        """The one estimate that there is. Collective."""
        yield self._estimate(solution)

    def _estimate(self, solution: Solution) -> Estimate:
        fine, spatial2 = two_level(solution)
        details, parametric2 = self.hierarchical(solution)
        choices = Choices(fine, spatial2.any(axis=1), solution.space.indices, details, cost=1)
        primal2, dual2 = choices.join(spatial2, parametric2).T
        mu, zeta = np.sqrt(choices.sum(primal2)), np.sqrt(choices.sum(dual2))
        value = mu * np.hypot(mu, zeta) if solution.goal else mu
        size = solution.size if solution.goal else 0.0
        return Estimate(
            value=value,
            mu=mu,
            zeta=zeta,
            margin=1.0,
            floor=0.0,
            trace=Trace(solution.value, value),
            accuracy=accuracy_after(solution, mu, zeta, mu * zeta),
            choices=choices,
            primal2=primal2,
            combined2=primal2 + dual2 if solution.goal else primal2,
            local=np.sqrt(primal2 * (primal2 + dual2)),
            negligible=negligible(solution.value, solution.rounding, lambda share: share * size),
        )

    def hierarchical(self, solution: Solution) -> tuple[Indices, np.ndarray]:
        """The detail indices, and their squared indicators for u and z. Collective."""
        space, discretisation = solution.space, solution.space.discretisation
        count = len(space.indices.parameters) + self.new_parameters
        parameters = np.arange(count)[: discretisation.parameters]
        details = discretisation.field.details(space.indices, parameters)
        (term,), (gradients,) = discretisation.operator, solution.derivatives
        couplings = term.couplings(details, space.indices)
        term.coefficient.update(parameters)
        result = np.zeros((len(details), 2))
        for batch, stack in self.initial.batches(len(details)):
            flux = Flux.on(stack, term.derivative, 2)
            flux.add(term.coefficient, gradients, couplings.within(batch))
            loaded = solution.tested(Space(discretisation, details[batch], stack))
            mine, residuals = self.initial.deal(loaded - tested(space, [flux], stack), batch)
            result[mine] = np.einsum("lpk,lpk->lk", residuals, self.initial.solve_linear(residuals))
        return details, total(discretisation.comm, result)


def two_level(solution: Solution) -> tuple[DofMap, np.ndarray]:
    """The points of the uniform refinements, and the squared indicators for u and z. Collective."""
    space, discretisation = solution.space, solution.space.discretisation
    fine = Space(discretisation, space.indices, DofMap(bisect_every_edge(space.leaf_meshes)))
    dofmap = fine.dofmap
    residuals = solution.tested(fine)
    residuals -= applied_by_slab(space, solution.derivatives, dofmap)[0]
    norms2, means = (
        np.zeros(len(dofmap)),
        discretisation.operator.diffusion.coefficient.table(EXPECTED),
    )
    for (slab,) in slabs(fine.leaf_meshes):
        own = on_slab(dofmap, slab)
        weights = means.means(dofmap.forest.dim, own.leaf_meshes.nodes) * own.leaf_meshes.volumes
        _add_hat_norms2(own.leaf_meshes.inverse_jacobians, own.of_cells, weights, norms2)
    dofmap.combine(norms2)
    result = np.square(dofmap.combine(residuals)) / norms2[:, None]

    # On the Dirichlet boundary the error is that of interpolating the data.
    fixed = np.flatnonzero(~fine.free)
    result[fixed, 0] = solution.misfit(fine)[fixed] ** 2 * norms2[fixed]
    result[fixed, 1] = 0.0 if solution.goal else result[fixed, 0]
    result[dofmap.among(space.dofmap)] = 0.0
    return dofmap, result


@kernel
def _add_hat_norms2(
    gradients: np.ndarray, of_cells: np.ndarray, weights: np.ndarray, result: np.ndarray
) -> None:
    dim = gradients.shape[1]
    for cell, weight in enumerate(weights):
        for axis in range(dim):
            first = 0.0
            for i in range(dim):
                first += gradients[cell, i, axis]
                result[of_cells[cell, i + 1]] += weight * gradients[cell, i, axis] ** 2
            result[of_cells[cell, 0]] += weight * first**2
