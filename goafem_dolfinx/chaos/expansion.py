"""Scalar random variables as expansions in the orthonormal polynomials of the parameters."""

from dataclasses import dataclass

import numpy as np

from goafem_dolfinx.chaos.indices import Distributions, Indices


def basis(
    indices: Indices, distributions: Distributions, parameters: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """P_nu(y), shape (indices, samples); y has a row for each of the given parameters."""
    result = np.ones((len(indices), y.shape[1]))
    for m, values in zip(parameters, y, strict=True):
        if m in indices.parameters:
            degrees = indices.degrees[:, m]
            rows = np.flatnonzero(degrees)
            result[rows] *= distributions(m).polynomials(int(degrees.max()), values)[degrees[rows]]
    return result


@dataclass(frozen=True, eq=False)
class Expansion:
    """The sum of ``coefficients[k]`` times P_nu with nu = ``indices[k]``. The first index is 0."""

    indices: Indices
    coefficients: np.ndarray

    @property
    def mean(self) -> float:
        """The expected value."""
        return float(self.coefficients[0])

    @property
    def std(self) -> float:
        """The standard deviation."""
        return float(np.hypot.reduce(self.coefficients[1:], initial=0.0))

    def at(self, indices: Indices) -> np.ndarray:
        """The coefficients of other indices; zero for those that are not in this expansion."""
        return np.append(self.coefficients, 0.0)[self.indices.find(indices.keys)]
