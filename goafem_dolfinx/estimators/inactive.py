"""Inactive parameters m, whose one detail e_m answers for all indices nu + e_m.

The residual at nu + e_m is the flux std(y_m) a_m grad u_nu. That of the mean is solved for, as far
as it is a polynomial on the initial cells, and all others count by their norms. So these errors
vary with the active parameters as u and z do, which under a strong mode is most where a is least.
"""

from collections.abc import Sequence

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.chaos.indices import CouplingMatrices
from goafem_dolfinx.estimators.amplification import Gains, StrengthClasses
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.initial_duals import InitialDual
from goafem_dolfinx.galerkin.flux import Flux
from goafem_dolfinx.galerkin.tables import Table
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.solvers.primal_dual import Solution


class InactiveParameters:
    """The residuals of some inactive parameters, on this rank's initial cells. Collective.

    A flux has the energy var(y_m) mean(a_m²) / ā ∫ |grad w_nu|² on a cell, for w = u and z.

    Attributes:
        mean: The gradients of E[u] and E[z], projected on the initial cells.
        of_mean: The energies of what that projection leaves, shape (parameters, cells, 2).
        of_others: The energies of all other indices together, in the same shape.
    """

    def __init__(self, solution: Solution, parameters: np.ndarray, initial: InitialProblem) -> None:
        self.parameters, self._space = parameters, solution.space
        meshes, degree, coefficients = derivative = solution.derivatives[0]
        forest, term = meshes.forest, self._space.discretisation.operator.diffusion
        flux = Flux(LeafMeshes.initial(forest), degree, *coefficients.shape[2:])
        unit = Table.of_constants(forest, np.ones(len(forest.mesh.cells)), 2 * degree)
        flux.add_weighted(unit, derivative, CouplingMatrices.single(0, 0))
        self.mean, count = flux.projection(), len(forest.partition.cells)

        labels = meshes.meshes.astype(np.int64) * count + meshes.roots - forest.partition.cells[:1]
        sums = [np.bincount(labels, w, len(meshes) * count) for w in derivative.squares().T]
        self._squares = np.array(sums, dtype=float).reshape(2, len(meshes), count)
        whole, others = self._squares[:, 0].T, self._squares[:, 1:].sum(axis=1).T
        finer = whole - self.mean.squares()
        finer = np.where(finer > 1e-12 * whole, finer, 0.0)  # Less is rounding.

        term.initial_coefficient.update(parameters)
        variances = [
            term.field.distribution(m).variance
            * term.initial_coefficient.table(m).means(forest.dim, np.arange(count), squared=True)
            for m in parameters
        ]
        self._weights = np.array(variances) / initial.resistances[0]
        self.of_mean, self.of_others = (self._weights[..., None] * s for s in (finer, others))

    def changes(self, duals: Sequence[InitialDual]) -> np.ndarray:
        """Σ_cells |w| |e| for each dual w and parameter: the most that the other indices change."""
        forest = self._space.dofmap.forest
        norms = np.reshape([dual.norms for dual in duals], (len(duals), len(forest.mesh.cells)))
        errors = np.sqrt(self.of_others[..., 0].clip(min=0))
        return total(forest.comm, norms[:, forest.partition.cells] @ errors.T)

    def gains(self, classes: StrengthClasses) -> Gains:
        """The gains by class, for errors that are spread over the indices as u and z are."""
        forest = self._space.dofmap.forest
        members = classes.members[0][forest.partition.cells]
        by_class = [w @ members for w in self._squares * self._weights.sum(axis=0).clip(min=0)]
        energies = total(forest.comm, np.stack(by_class, 2))
        return classes.gains(self._space.indices, energies, coupled=False)

    def tail_factors(self) -> np.ndarray:
        """The last half of the parameters stands in for an infinite tail, by their variances."""
        field, factors = self._space.discretisation.field, np.ones(len(self.parameters))
        if field.is_infinite:
            half = len(factors) // 2
            beyond = field.tail_variance(int(self.parameters[-1]) + 1)
            seen = field.tail_variance(int(self.parameters[half])) - beyond
            factors[half:] += beyond / seen if seen > 0 else 0.0
        return factors
