"""The far parameters: inactive ones m, whose one detail e_m answers for all indices nu + e_m.

The residual at nu + e_m is the flux a_m D u_nu. That of the mean is solved for, as far as it is a
polynomial on the initial cells, and all others count by their norms. So these errors vary with the
active parameters as u and z do, which under a strong mode is most where a is least.
"""

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.chaos.indices import CouplingMatrices
from goafem_dolfinx.estimators.zones import Zones
from goafem_dolfinx.galerkin.flux import Flux
from goafem_dolfinx.galerkin.tables import Table
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.solvers.primal_dual import Solution


class InactiveParameters:
    """Their residuals, given what turns a squared flux into an energy on this rank's roots.

    Making them is collective.

    Attributes:
        mean: The derivative of the means of u and z, projected on the initial cells.
        energies: Shape (parameters, 2, cells, 2): those of its rest, and of all other indices.
    """

    def __init__(self, solution: Solution, parameters: np.ndarray, resistances: np.ndarray) -> None:
        self._space, derivative = solution.space, solution.derivatives[0]
        leaf_meshes, degree, coefficients = derivative
        forest, term = leaf_meshes.forest, self._space.discretisation.operator.diffusion
        flux = Flux(LeafMeshes.initial(forest), degree, *coefficients.shape[2:])
        unit = Table.of_constants(forest, np.ones(len(forest.mesh.cells)), 2 * degree)
        flux.add_weighted(unit, derivative, CouplingMatrices.single(0, 0))
        self.mean, count = flux.projection(), len(resistances)

        labels = (
            leaf_meshes.meshes.astype(np.int64) * count
            + leaf_meshes.roots
            - forest.partition.cells[:1]
        )
        sums = [
            np.bincount(labels, own, len(leaf_meshes) * count) for own in derivative.squares().T
        ]
        self._squares = np.array(sums, dtype=float).reshape(2, len(leaf_meshes), count)
        whole, others = self._squares[:, 0].T, self._squares[:, 1:].sum(axis=1).T
        finer = whole - self.mean.squares()
        rest = np.array([np.where(finer > 1e-12 * whole, finer, 0.0), others])  # Less is rounding.

        term.initial_coefficient.update(parameters)
        variances = [
            term.field.distribution(m).variance
            * term.initial_coefficient.table(m).means(forest.dim, np.arange(count), squared=True)
            for m in parameters
        ]
        self._weights = np.array(variances) / resistances
        self.energies = self._weights[:, None, :, None] * rest

    def changes(self, norms: np.ndarray) -> np.ndarray:
        """For each load and parameter, a bound on what the other indices change in its quantity.

        ``norms`` are those of the loads' solutions on all initial cells. Collective.
        """
        forest = self._space.dofmap.forest
        own = norms[:, forest.partition.cells]
        return total(forest.comm, own @ np.sqrt(self.energies[:, 1, :, 0].clip(min=0)).T)

    def gains(self, zones: Zones) -> np.ndarray:
        """As ``Zones.gains``, for errors that lie in the indices as u and z do. Collective."""
        forest = self._space.dofmap.forest
        members = zones.members[0][forest.partition.cells]
        by_zone = [own @ members for own in self._squares * self._weights.sum(axis=0).clip(min=0)]
        return zones.gains(self._space.indices, total(forest.comm, np.stack(by_zone, 2)), False)
