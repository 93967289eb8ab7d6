"""The estimator of Bespalov, Praetorius and Ruggeri, as printed in their sections 3.5 and 4.1.

Indicators come in pairs, for w = u and w = z. The paper calls them μ and ζ, in (31) and (32). Its
norm |v|² = ∫ a_0 |grad v|² has E[a] here, which is a_0 for its symmetric distributions.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.estimators.bubbles import AveragedTerm, Stiffness
from goafem_dolfinx.estimators.details import detail_residuals
from goafem_dolfinx.estimators.indicators import Choices, Estimate, Trace, accuracy_after
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.rounding import negligible
from goafem_dolfinx.galerkin.coefficient import EXPECTED
from goafem_dolfinx.galerkin.residuals import applied_by_slab
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes.closure import bisect_every_edge
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.slabs import on_slab, slabs
from goafem_dolfinx.solvers.primal_dual import Solution


class Paper:
    """The published estimator. Its details reach ``new_parameters`` past the active parameters."""

    def __init__(self, initial: InitialProblem, new_parameters: int | None) -> None:
        self.initial, self.new_parameters = initial, new_parameters or 1

    def estimates(self, solution: Solution, earlier: Sequence[Trace]) -> Iterator[Estimate]:
        """The one published estimate. No check follows it. Collective."""
        yield self._estimate(solution)

    def _estimate(self, solution: Solution) -> Estimate:
        """μ √(μ² + ζ²) of (33), or μ without a goal."""
        fine, spatial2 = spatial_indicators(solution)
        details, parametric2 = parametric_indicators(solution, self.initial, self.new_parameters)
        choices = Choices(fine, spatial2.any(axis=1), solution.space.indices, details, cost=1)
        primal2, dual2 = choices.join(spatial2, parametric2).T
        mu, zeta = np.sqrt(choices.sum(primal2)), np.sqrt(choices.sum(dual2))  # (21)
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
            dual2=dual2,
            combined2=primal2 + dual2 if solution.goal else primal2,
            local=np.sqrt(primal2 * (primal2 + dual2)),
            negligible=negligible(solution.value, solution.rounding, lambda part: part * size),
        )


def spatial_indicators(solution: Solution) -> tuple[DofMap, np.ndarray]:
    """τ(w | nu, ξ)² = B(w - w_h, φ_ξ P_nu)² / |φ_ξ|², the paper's (20). Collective.

    φ_ξ is the hat function at a new vertex ξ of the uniform refinement of nu's mesh. On the
    Dirichlet boundary, τ is |φ_ξ| times the error of interpolating the data at ξ.

    Returns:
        The vertices of those refinements, and τ² at them for u and z; zero at the old vertices.
    """
    space, discretisation = solution.space, solution.space.discretisation
    dofmap = DofMap(bisect_every_edge(space.leaf_meshes))
    fine = Space(discretisation, space.indices, dofmap)
    residuals = solution.tested(fine)
    residuals -= applied_by_slab(space, solution.derivatives, dofmap)[0]
    norms2 = _norms2(fine)
    tau2 = np.square(dofmap.combine(residuals)) / norms2[:, None]

    fixed = np.flatnonzero(~fine.free)
    tau2[fixed, 0] = solution.misfit(fine)[fixed] ** 2 * norms2[fixed]
    tau2[fixed, 1] = 0.0 if solution.goal else tau2[fixed, 0]
    tau2[dofmap.among(space.dofmap)] = 0.0
    return dofmap, tau2


def _norms2(space: Space) -> np.ndarray:
    """The squared norm of each basis function. Collective, but not within the loop over slabs."""
    dofmap, operator = space.dofmap, space.discretisation.operator
    operator.update(np.empty(0, dtype=int))
    result = np.zeros(len(dofmap))
    for (slab,) in slabs(space.leaf_meshes):
        meshes, terms = slab[1], []
        for term in operator:
            means = term.coefficient.table(EXPECTED).means(dofmap.forest.dim, meshes.nodes)
            frames = term.derivative.frames(meshes)
            terms.append(AveragedTerm(term.derivative, term.face, frames, means, means))
        stiffness = Stiffness.of_terms(terms, on_slab(dofmap, slab))
        result += stiffness.diagonal(len(dofmap), vertices=True)
    return dofmap.combine(result)


def parametric_indicators(
    solution: Solution, initial: InitialProblem, new_parameters: int
) -> tuple[Indices, np.ndarray]:
    """τ(w | nu)² = |e|², where (e, v) = B(w - w_h, v P_nu) for all v: the paper's (19). Collective.

    e and v are piecewise linear on the initial mesh.

    Returns:
        The detail indices nu of the paper's (9), and τ² at them for u and z.
    """
    space, discretisation = solution.space, solution.space.discretisation
    count = len(space.indices.parameters) + new_parameters
    parameters = np.arange(count)[: discretisation.parameters]
    details = discretisation.field.details(space.indices, parameters)
    tau2 = np.zeros((len(details), 2))
    for batch, stack in initial.batches(len(details)):
        test = Space(discretisation, details[batch], stack)
        mine, residuals = initial.deal(detail_residuals(solution, test), batch)
        tau2[mine] = np.einsum("lpk,lpk->lk", residuals, initial.solve_linear(residuals))
    return details, total(discretisation.comm, tau2)
