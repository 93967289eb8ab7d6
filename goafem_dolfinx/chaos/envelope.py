"""The size of an error as a function of the parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from goafem_dolfinx.chaos.expansion import Expansion, basis
from goafem_dolfinx.chaos.indices import Distributions, Indices

#: A factor at points y of some parameters. The flag puts the other parameters at their worst.
type Gain = Callable[[np.ndarray, np.ndarray, bool], np.ndarray]


@dataclass(frozen=True, eq=False)
class Envelope:
    """An error gain(y) Σ d_nu P_nu(y), of which the sizes of the d_nu are known.

    Polynomials are largest at the ends of the ranges, and there their terms add up. Points y have
    a row for each of some parameters, in ascending order.

    Attributes:
        distributions: The distribution of each parameter.
        indices: The nu. The first is 0.
        sizes: The |d_nu|.
        signed: The part of each d_nu whose sign is known too.
        gain: The factor.
    """

    distributions: Distributions
    indices: Indices
    sizes: np.ndarray
    signed: np.ndarray
    gain: Gain

    def typical(self, parameters: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The error's size at some points, in the mean square over the other parameters."""
        p = basis(self.indices, self.distributions, parameters, y)
        known = self._known(parameters) @ p
        size = np.maximum(np.sqrt(self.sizes**2 @ p**2), np.abs(known))
        return size * self.gain(parameters, y, False)

    def representative(self, parameters: np.ndarray, y: np.ndarray) -> Expansion:
        """An error that is like this one near some points.

        It has the terms whose signs are known. The others become a constant of their root mean
        square at the points, with the sign that adds to the known ones there.
        """
        p, known = basis(self.indices, self.distributions, parameters, y), self._known(parameters)
        gain, used = self.gain(parameters, y, False), np.union1d(0, np.flatnonzero(known))
        rest = np.sqrt(np.mean((self.sizes**2 - known**2).clip(min=0) @ p**2 * gain**2))
        coefficients = gain.mean() * known[used]
        coefficients[0] += np.copysign(rest, np.mean(known @ p))
        return Expansion(self.indices[used], coefficients)

    def largest(self, parameters: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The most that the error can be at some points, whatever the signs and other germs."""
        sizes, outside = self.sizes.copy(), self.indices.outside(parameters)
        for m in np.flatnonzero(outside.any(axis=0)).tolist():
            ends = self.distributions(m).polynomials(int(outside[:, m].max()), [-1.0, 1.0])
            sizes *= np.abs(ends).max(axis=1)[outside[:, m]]
        p = basis(self.indices, self.distributions, parameters, y)
        return sizes @ np.abs(p) * self.gain(parameters, y, True)

    def shares(self, parameters: np.ndarray, y: np.ndarray) -> np.ndarray:
        """What each index contributes to the squared error at some points. They sum to one."""
        p = basis(self.indices, self.distributions, parameters, y)
        squares = self.sizes**2 * (p**2).mean(axis=1)
        return squares / (squares.sum() or 1.0)

    def _known(self, parameters: np.ndarray) -> np.ndarray:
        return np.where(self.indices.outside(parameters).any(axis=1), 0.0, self.signed)
