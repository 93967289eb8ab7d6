"""What lies past the details, in the parameters of ``logarithmic.py``."""

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.estimators import shares
from goafem_dolfinx.estimators.details import ParametricError
from goafem_dolfinx.estimators.energies import index_energies
from goafem_dolfinx.estimators.zones import Zones
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.solution import Solution

#: Up to this diagonal, a detail's unresolved error may be its own. It then counts in full in the
#: goal's remainder, and against the fluxes.
_DOUBT = 4.0


def with_surpluses(
    error: ParametricError, solution: Solution, variances: np.ndarray
) -> ParametricError:
    """Count what lies past the details in the logarithmic parameters. Collective.

    Args:
        error: The details by themselves.
        solution: What they are details of.
        variances: Each parameter's λ, in the mean over each detail's error.
    """
    space, details, result = solution.space, error.details, error.shares.copy()
    comm, own = space.discretisation.comm, space.points.forest.partition.cells
    logarithmic = Zones.of(space.discretisation).logarithmic
    sums = np.zeros((2, len(space.indices), 1 + variances.shape[1]))
    for energies, table in zip(index_energies(solution), logarithmic.variances, strict=True):
        weights = np.column_stack([np.ones(len(own)), table[own]])
        sums += np.array([energies[..., 0], np.sqrt(energies.prod(axis=2))]) @ weights
    primal, product = (
        logarithmic.floors(
            details, space.indices, np.append(0.0, s[1:, 0]), s[:, 1:] / (s[:, :1] + 1e-300)
        )
        for s in total(comm, sums)  # The mean's size is no surplus.
    )
    tails = logarithmic.tails(details, space.indices, np.maximum(variances, _of_loads(space)))
    pivots = logarithmic.pivots(details, variances)
    counted = logarithmic.own_shares(details, space.indices, variances)
    stiffening = logarithmic.stiffening(details, space.indices, variances)
    result *= counted[:, None]
    divisors = np.ones(result.shape)
    # A reaction or an h shares each error with the diffusion. Zones need not share theirs.
    divisors[:, : shares.REMAINDER] = stiffening[:, logarithmic.lower].max(1, initial=1)[:, None]
    # What the initial mesh does not resolve is mostly the active indices' error in space.
    diagonals = logarithmic.diagonals(details, variances[:, None])
    echoes = np.maximum(diagonals / _DOUBT, 1.0)
    divisors[:, [shares.UNRESOLVED, shares.UNRESOLVED_PRIMAL]] *= echoes
    result /= divisors
    # The product itself is divided by the whole diagonal, and the fluxes may raise it again.
    result[:, shares.UNRESOLVED] *= (echoes / diagonals)[:, 0]
    primal, product = counted * primal, counted * product
    seen = result[:, shares.UNSIGNED] + result[:, shares.UNRESOLVED]
    result[:, shares.UNRESOLVED] += tails * np.maximum(seen, product / pivots) - seen
    hidden = np.sqrt((primal - tails * result[:, shares.PRIMAL]).clip(min=0))
    gains = np.array([pivots * tails, (pivots * tails) ** 2])
    gains[1] *= logarithmic.squares(details, variances, stiffening)
    return error._replace(
        shares=result,
        indirect=error.indirect
        + np.linalg.norm(error.norms, axis=1)[:, None] * hidden / np.sqrt(gains[0]),
        gains=error.gains * gains,
        excess=error.excess * [pivots, gains[1]],
        divisors=divisors,
    )


def without_echo(
    space: Space, details: Indices, quadratic: np.ndarray, linear: np.ndarray
) -> np.ndarray:
    """The errors of details beside linear elements, with the bubbles weighed as in ``tilting.py``.

    Those are mostly the active indices' errors in space, times the operator's large entries.
    """
    logarithmic = Zones.of(space.discretisation).logarithmic
    diagonals = logarithmic.diagonals(details, logarithmic.peaks[None])
    return linear + (quadratic - linear) / np.sqrt(diagonals)[..., None]


def _of_loads(space: Space) -> np.ndarray:
    """The variance of the logarithm of each logarithmic parameter that the source has too."""
    discretisation = space.discretisation
    loaded = {m for _, variable in discretisation.sources for m in variable.indices.parameters}
    parameters = discretisation.operator.logarithmic.tolist()
    rates = Zones.of(discretisation).logarithmic.rates
    germs = [discretisation.field.distribution(m).recurrence(1)[1][1] for m in parameters]
    return (rates * germs) ** 2 * [m in loaded for m in parameters]


def hidden_changes(
    space: Space, error: ParametricError, quantity: Expansion, is_outflow: bool
) -> np.ndarray | float:
    """The least size that each detail's change of a quantity is taken to have.

    An outflow scales with a, so its mean is a surplus too: it can vary where u does not.
    """
    logarithmic, volumes = (
        Zones.of(space.discretisation).logarithmic,
        space.points.forest.mesh.volumes,
    )
    if not (logarithmic and len(error.details)):
        return 0.0
    sizes = quantity.at(space.indices) ** 2
    sizes[0] *= is_outflow
    weights = np.array([error.cells, volumes / volumes.sum()])
    variances = np.max([weights @ table for table in logarithmic.variances], axis=(0, 1))
    variances = np.tile(variances, (len(sizes), 1))
    return np.sqrt(logarithmic.floors(error.details, space.indices, sizes, variances))
