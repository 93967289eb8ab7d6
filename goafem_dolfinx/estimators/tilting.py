"""The weight ā / a on the errors in space, for the parameters of ``logarithmic.py``.

Let E[ā / a] = exp(λ), and let the errors of u and z vary like a^-p and a^-q. Their true product is
then exp(λ p q) times the mean's share, and exp(λ (p + q - 1)) times all indices' shares. The first
is taken at p = q = 1. The second is taken with the powers of u and z themselves, for which the
energy at ā is exp(2 λ p) times the true one, up to p = q = 2. The larger of the two counts.

The residual at a high degree is mostly the lower degrees' errors, times the operator's large
entries there. So each index's shares are first divided by about its diagonal entry, as in Jacobi's
method.

All this falls short for a goal such as a variance under a certain load. The primal residual lies
in the mean and the dual one in the other indices, and their product is counted to first order only,
as λ / (1 + λ). With p = 1 and q = 2, it is exp(λ) (exp(λ) - 1). The residuals keep those powers
where u and z lose a part of theirs, as beside another zone that takes over the flow.
"""

import numpy as np
from scipy.special import exprel

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.estimators.bubbles import parts_of
from goafem_dolfinx.estimators.energies import index_energies
from goafem_dolfinx.estimators.shares import DUAL, PRIMAL, SIGNED, UNRESOLVED, amplify
from goafem_dolfinx.estimators.zones import Zones
from goafem_dolfinx.galerkin.metric import diameters
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.solution import Solution

#: For a goal that is not linear, the residuals' gain may exceed that of u and z by this factor.
_LOST = 4.0


def tilted(solution: Solution, shares: np.ndarray, is_linear: bool) -> float:
    """Raise the cells' shares, and return the mean gain of a squared error. Collective."""
    cuts, comm = solution.space.cuts, solution.space.discretisation.comm
    roots, count = cuts.roots, len(cuts.forest.mesh.cells)
    inverse, diagonal = _on_cells(solution.space)
    shares /= diagonal[:, None]
    products = np.sqrt(shares[:, PRIMAL] * shares[:, DUAL])
    labels = roots + count * (cuts.meshes > 0)
    local = [np.bincount(labels, shares[:, k], 2 * count) for k in (PRIMAL, DUAL)]
    sums = total(comm, np.array(local, dtype=float)).reshape(2, 2, -1)
    of_mean = np.sqrt(sums[:, 0].prod(axis=0) / (sums.sum(axis=1).prod(axis=0) + 1e-300))

    energies = np.sum([own.sum(axis=(0, 1)) for own in index_energies(solution)], axis=0)
    primal, dual, weight, weighted = total(
        comm, np.array([*energies, products.sum(), products @ inverse])
    )
    if not weight:
        return 1.0
    powers = np.sqrt(primal * dual) / (solution.norms.prod() or np.inf) * weight / weighted
    gains = np.maximum(inverse * of_mean[roots], np.minimum(powers, inverse**3)).clip(min=1)
    raised = gains
    if not (is_linear or solution.loads[1].lifts):  # An outflow rises with a.
        whole = inverse * exprel(np.log(inverse)) * (1 + np.log(inverse))
        raised = np.maximum(gains, np.minimum(whole, _LOST * powers))
    amplify(shares, np.array([raised, gains**2 * inverse]))
    # The powers are uncertain, and an error in them changes a product in proportion to λ.
    shares[:, UNRESOLVED] += np.log(inverse) * np.abs(shares[:, SIGNED])
    squares = total(
        comm, shares[:, PRIMAL] @ np.column_stack([gains**2 * inverse, np.ones(len(gains))])
    )
    return float(squares[0] / squares[1])


def _on_cells(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """exp(λ) and the diagonal on each cell. Collective.

    A reaction or an h counts beside the diffusion's resistance to an error that has one half wave
    for each degree of the bubbles.
    """
    cuts, discretisation = space.cuts, space.discretisation
    logarithmic, own = Zones.of(discretisation).logarithmic, cuts.forest.partition.cells
    roots = cuts.roots - own[:1]
    inverses = [np.exp(table[own].sum(axis=1))[roots] for table in logarithmic.variances]
    diagonals = [
        logarithmic.diagonals(space.indices, table[own])[cuts.meshes, roots]
        for table in logarithmic.variances
    ]
    if not any(table.any() for table in logarithmic.variances[1:]):
        return inverses[0], diagonals[0]
    first, *parts = parts_of(discretisation.operator, cuts)
    waves = first.means * ((space.points.degree + 1) * np.pi / diameters(first.frames)) ** 2
    sizes = np.array([waves, *(part.means for part in parts)])
    sizes /= sizes.sum(axis=0)
    return 1 / (sizes / inverses).sum(axis=0), (sizes * diagonals).sum(axis=0)
