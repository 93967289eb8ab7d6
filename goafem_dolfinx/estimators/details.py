"""The detail indices: which of those outside the active set are solved for, and their errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.galerkin.variables import leading

#: A load's coefficients below this share of its norm are left to rounding.
_LOADED = 1e-10


class ParametricError(NamedTuple):
    """The same on every rank.

    Attributes:
        details: The detail indices.
        shares: Those of each detail.
        tail: What each detail's shares must be multiplied by to answer for the infinite tail too.
        changes: For each load and detail, the change of that coefficient of the load's quantity.
        mixed: Likewise the size of the changes at the other indices that a far detail stands for.
        bubbles: For each load and initial cell, the energy error of its linear solution.
        norms: Likewise the energy norm of its solution.
        gradient_norms: For each load, the norm of its solution in the diffusion alone.
        indirect: For each load and detail, the size of what it changes in other coefficients.
        gains: For each detail, how far the modes amplify a product of two errors, and the square
            of a quantity's change.
        excess: The same over the factors that the shares have already.
        zones: The share of the primal error in each of the field's zones.
        cells: That in each initial cell.
        profile: On each initial cell, the mean squares of the primal error and of its gradient,
            for a total squared energy of one.
    """

    details: Indices
    shares: np.ndarray
    tail: np.ndarray
    changes: np.ndarray
    mixed: np.ndarray
    bubbles: np.ndarray
    norms: np.ndarray
    gradient_norms: np.ndarray
    indirect: np.ndarray
    gains: np.ndarray
    excess: np.ndarray
    zones: np.ndarray
    cells: np.ndarray
    profile: np.ndarray

    @property
    def resolution(self) -> np.ndarray:
        """For each load, the energy error of its linear solution on the initial mesh."""
        return np.linalg.norm(self.bubbles, axis=1)

    @property
    def roughness(self) -> np.ndarray:
        """For each load, that as a share of the solution's norm."""
        return (self.resolution / (np.linalg.norm(self.norms, axis=1) + 1e-300)).clip(max=1)

    def of_quantities(self, omitted: Sequence[Expansion | None]) -> "ParametricError":
        """With the terms that each load's quantity has omitted, among its changes."""
        changes = self.changes.copy()
        for row, terms in zip(changes, omitted, strict=True):
            row += terms.at(self.details) if terms else 0.0
        return self._replace(changes=changes)

    def products(self, k: int, space: Space, energies: np.ndarray) -> np.ndarray:
        """By cell, the norm of an error with these squares, times that of load k's solution.

        That falls like h from the initial mesh. Each further degree of the elements is taken to
        divide it by the root of what the first does, which allows for a singularity.
        """
        leaf_meshes, forest = space.leaf_meshes, space.dofmap.forest
        shares = (self.bubbles[k] / (self.norms[k] + 1e-300)).clip(max=1)
        initial = self.bubbles[k] * shares ** ((space.dofmap.degree - 1) / 2)
        parts = leaf_meshes.volumes / forest.mesh.volumes[leaf_meshes.roots]
        return np.sqrt(energies) * initial[leaf_meshes.roots] * parts ** (1 / 2 + 1 / forest.dim)


def choose_details(space: Space, new_parameters: int) -> tuple[Indices, np.ndarray]:
    """The details, and the *far* parameters, which have only the detail e_m.

    Those are the inactive ones but the first ``new_parameters``, unless they are logarithmic or
    stand in another term than the diffusion. Whatever the source has is a detail too, but not in
    a logarithmic parameter, where the operator's own high degrees would mostly cancel it.

    Under smooth exponents, which are often many, a detail needs all its parents in those to be
    active, or its residual would mostly be theirs. Zones do not allow that saving: the mixed
    degrees of two zones in series can be far larger than the pure ones below them. Collective at
    first use.
    """
    discretisation, active = space.discretisation, space.indices
    operator, field = discretisation.operator, discretisation.field
    everything = np.arange(discretisation.horizon(active))
    far = np.setdiff1d(everything, active.parameters)[new_parameters:]
    far = np.setdiff1d(far, [*operator.lower_parameters, *operator.logarithmic])
    far = far[: 0 if field.exponential else None]
    details = field.details(active, np.setdiff1d(everything, far))
    parameters = np.array([m for m in field.exponential if field.exponent(m).per_cell is None])
    if len(parameters):
        parents = active.find(details.keys[:, None] - Indices.units(parameters).keys)
        raised = details.padded(parameters[-1] + 1)[:, parameters] > 0
        details = details[~(raised & (parents < 0)).any(axis=1)]
    details = details.joined(Indices.units(far))
    for _, variable in discretisation.sources:
        loaded = leading(variable, _LOADED)
        degrees = loaded.padded(operator.logarithmic.max(initial=0) + 1)[:, operator.logarithmic]
        details = details.joined(loaded[~degrees.any(axis=1)])
    return details[active.find(details.keys) < 0], far
