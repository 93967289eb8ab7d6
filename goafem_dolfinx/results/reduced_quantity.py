"""A goal's quantity as a function of the germs, from a reduced model."""

from functools import cached_property

import numpy as np

from goafem_dolfinx.chaos.distributions import Distribution
from goafem_dolfinx.goals.formula import evaluate, is_smooth, operands
from goafem_dolfinx.results import sobol
from goafem_dolfinx.results.quantity import QuantityModel
from goafem_dolfinx.results.reduced import GoalFormulas, Reduced
from goafem_dolfinx.results.sobol import NOISE, SobolIndices
from goafem_dolfinx.sampling.moments import SampleMoments


class ReducedQuantity(QuantityModel):
    """q(y), by one small solve for each y. Nothing here communicates."""

    unknown = "the run was interrupted before it tested its model. Resume it to the end."

    def __init__(self, reduced: Reduced, goal: GoalFormulas) -> None:
        self._reduced, self._places, self.formulas = reduced, list(goal.places), list(goal.formulas)
        self.distributions: tuple[Distribution, ...] = tuple(reduced.model.laws)

    def __getitem__(self, k: int) -> "ReducedQuantity":
        if len(self.formulas) == 1:
            return self
        return ReducedQuantity(self._reduced, GoalFormulas(self._places, [self.formulas[k]]))

    def _basic_at(self, rows: np.ndarray) -> np.ndarray:
        return self._reduced.model.values(self._reduced.germs(rows), self._places)

    @cached_property
    def _basic_samples(self) -> np.ndarray:
        return self._reduced.samples.values[self._places]

    @cached_property
    def is_constant(self) -> bool:
        used, (values, sizes, _) = operands(self.formulas[0]), self._reduced.samples
        noise = NOISE * (np.abs(values) + sizes)[self._places][used]
        deviations = (
            self._basic_samples[used] - np.median(self._basic_samples[used], axis=1)[:, None]
        )
        if (np.abs(deviations) <= noise).all():
            return True
        return bool(np.ptp(self.samples) <= NOISE * np.abs(self.samples).max() < np.inf)

    @cached_property
    def error(self) -> float:
        if (errors := self._reduced.readout.errors) is None:
            return np.nan
        return self._moved(
            np.nan_to_num(errors[:, None] * self._reduced.samples.sizes)[self._places]
        )

    @property
    def _is_certain(self) -> bool:
        return self.is_constant

    def moments(self) -> tuple[float, float]:
        return float(self._moments.mean[0]), float(np.sqrt(self._moments.covariance[0, 0]))

    def sobol(self) -> SobolIndices:
        count = len(self.distributions)
        if self.is_constant:
            return sobol.undefined(count)
        first, total, scatter = self._shares
        result = SobolIndices(first.copy(), total.copy())
        # An index is a squared cosine, which changes by at most the angle that q turns by.
        result.error = min(1.0, scatter + self.error / (self.moments()[1] or np.inf))
        result.error = np.nan if np.isnan(self.error) else result.error
        return result

    @cached_property
    def _shares(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The first-order and the total indices, and twice their largest standard error."""
        count = len(self.distributions)
        if count == 1:
            return np.ones(1), np.ones(1), 0.0
        parts = self._moments.decomposition(self._reduced.log2_size(11, 16, count))
        blocks = np.array([[parts.first_order(m), parts.total(m)] for m in range(count)])[..., 0, 0]
        whole = parts.whole[:, 0, 0]
        first, total = (shares := blocks.mean(axis=2) / whole.mean()).T.clip(0, 1)
        misses = (blocks - shares[..., None] * whole) / whole.mean()
        scatter = 2 * misses.std(axis=2, ddof=1).max() / np.sqrt(len(whole))
        return np.minimum(first, total), total, float(scatter)

    @cached_property
    def _moments(self) -> SampleMoments:
        def function(y: np.ndarray) -> np.ndarray:
            return evaluate(self.formulas[0], self._basic_at(y.T))[None]

        size = self._reduced.log2_size(13, 16)
        return SampleMoments(function, self.distributions, size, is_smooth(self.formulas[0]))
