"""Solved samples that stand in for a reduced model, where a field is too rough to have one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from goafem_dolfinx.chaos.joint import Laws
from goafem_dolfinx.reduced.model import Evaluated


@dataclass(frozen=True, eq=False)
class SampleTable:
    """Equally likely realisations. The last germ is uniform, and picks one; the others are idle.

    Attributes:
        laws: The parameters' distributions.
        scores: The normal scores of the other parameters in each realisation, as columns.
        quantities: Each basic quantity in each.
        size: The number of first realisations whose solutions are the model's functions.
        errors: The estimated error of each quantity in a typical realisation.
    """

    laws: Laws
    scores: np.ndarray
    quantities: np.ndarray
    size: int
    errors: np.ndarray
    likelihood = None

    @property
    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """The scores and the weights of all realisations."""
        count = self.scores.shape[1]
        picks = ndtri((np.arange(count) + 0.5) / count)
        return np.vstack([self.scores, picks]), np.full(count, 1 / count)

    def values(self, y: np.ndarray, chosen: Sequence[int]) -> np.ndarray:
        """Some of the quantities, shape (quantities, samples)."""
        return self.quantities[np.ix_(chosen, self._picked(y))]

    def evaluate(self, y: np.ndarray, chosen: Sequence[int]) -> Evaluated:
        """The same, with the errors themselves for their scales."""
        values = self.values(y, chosen)
        return Evaluated(values, np.full(values.shape, self.errors[chosen, None]), 0 * values)

    def coefficients(self, y: np.ndarray, duals: Sequence[int] = ()) -> np.ndarray:
        """The coefficients of u, which repeat past ``size``. Those of any duals are zero."""
        result = np.zeros((1 + len(duals), self.size, y.shape[1]))
        result[0, self._picked(y) % self.size, np.arange(y.shape[1])] = 1.0
        return result

    def _picked(self, y: np.ndarray) -> np.ndarray:
        count = self.scores.shape[1]
        return ((y[-1] + 1) / 2 * count).astype(int).clip(0, count - 1)
