"""The random variables that multiply data: the parameters' multipliers, and their products."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.indices import Distributions, Indices, coupling_matrices

ONE = Expansion(Indices.of([()]), np.ones(1))
#: A multiplier's coefficients below this fraction of its norm are rounding, and are left out.
_NEGLIGIBLE = 1e-12


def monomial(distributions: Distributions, parameters: Sequence[int]) -> Expansion:
    """The product of the multipliers of some parameters."""
    return reduce(lambda variable, m: times(distributions, m, variable), parameters, ONE)


def times(distributions: Distributions, m: int, variable: Expansion) -> Expansion:
    """ξ_m times a random variable. Its first indices are the variable's."""
    law = distributions(m)
    sizes = np.abs(law.coefficients) / np.linalg.norm(law.coefficients)
    indices = raised(variable.indices, m, max(1, int(np.flatnonzero(sizes > _NEGLIGIBLE)[-1])))
    entries = coupling_matrices(indices, variable.indices, distributions)
    test, trial, _, weight = entries.take(entries.parameter == m)
    spread = np.bincount(test, weight * variable.coefficients[trial], len(indices))
    return Expansion(indices, law.mean * variable.at(indices) + spread)


def plus(first: Expansion, factor: float, second: Expansion) -> Expansion:
    """The random variable first + factor × second."""
    indices = first.indices.joined(second.indices)
    return Expansion(indices, first.at(indices) + factor * second.at(indices))


def raised(indices: Indices, m: int, steps: int) -> Indices:
    """Some indices, and then those that are within so many degrees of one in a parameter."""
    for _ in range(steps):
        indices = indices.joined(indices.neighbours(np.array([m])))
    return indices


def leading(variable: Expansion, fraction: float) -> Indices:
    """The indices whose coefficients exceed a fraction of the variable's norm."""
    sizes = np.abs(variable.coefficients)
    return variable.indices[sizes > fraction * np.linalg.norm(sizes)]
