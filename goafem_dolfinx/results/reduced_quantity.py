"""A goal's quantity as a function of the germs, from a reduced model."""

from functools import cached_property

import numpy as np

from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.chaos.joint import correlation_root
from goafem_dolfinx.goals.stored_formula import StoredFormula, operands
from goafem_dolfinx.reduced.solution import leading_indices
from goafem_dolfinx.results import sobol
from goafem_dolfinx.results.quantity import QuantityModel
from goafem_dolfinx.results.quantity_surrogate import ModelValues
from goafem_dolfinx.results.reduced import GoalFormulas, Reduced
from goafem_dolfinx.results.sobol import NOISE, SobolIndices


class ReducedQuantity(QuantityModel):
    """q(y), by one small solve for each y. Nothing here communicates."""

    unknown = "the run was interrupted before it tested its model. Resume it to the end."

    def __init__(self, reduced: Reduced, goal: GoalFormulas) -> None:
        self._reduced, self._places, self.formulas = reduced, list(goal.places), list(goal.formulas)
        self.distributions = reduced.model.laws
        self._log2_size = reduced.log2_size(13, 16)

    def _with(self, formula: StoredFormula) -> "ReducedQuantity":
        return ReducedQuantity(self._reduced, GoalFormulas(self._places, [formula]))

    def _chaos(self, active: Indices) -> tuple[Indices, None]:
        count = len(self.distributions) if self._reduced.is_of_the_prior else 0
        return active.joined(leading_indices(count)), None

    @property
    def _points(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self._reduced.points

    @property
    def basic_at(self) -> ModelValues:
        return ModelValues(self._reduced.model, self._places)

    @cached_property
    def _basic_samples(self) -> np.ndarray:
        return self._reduced.samples.values[self._places]

    @cached_property
    def is_constant(self) -> bool:
        used, (values, sizes, _) = operands(self.formulas[0]), self._reduced.samples
        noise = NOISE * (np.abs(values) + sizes)[self._places][used]
        basic = self._basic_samples[used]
        deviations = np.abs(basic - np.median(basic, axis=1)[:, None])
        return bool((deviations <= noise).all()) or self._has_constant_samples

    @cached_property
    def error(self) -> float:
        if (errors := self._reduced.readout.errors) is None:
            return np.nan
        sizes = self._reduced.samples.sizes
        scaled = np.nan_to_num(errors[: len(sizes), None] * sizes)
        return self._moved(scaled[self._places])

    @property
    def _is_certain(self) -> bool:
        return self.is_constant

    def moments(self) -> tuple[float, float]:
        return float(self._moments.mean[0]), float(np.sqrt(self._moments.covariance[0, 0]))

    def sobol(self) -> SobolIndices:
        if self.is_constant or not self._reduced.is_of_the_prior:
            return sobol.undefined(len(self.distributions))
        first, total, scatter = self._sampled_sobol
        result = SobolIndices(first.copy(), total.copy())
        result.is_correlated = correlation_root(self.distributions) is not None
        result.error = sobol.index_error(self.error, self.moments()[1], scatter)
        return result

    @cached_property
    def _sampled_sobol(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The first-order and the total indices, and twice their largest standard error."""
        count = len(self.distributions)
        if count == 1:
            return np.ones(1), np.ones(1), 0.0
        parts = self._moments.decomposition(self._reduced.log2_size(11, 16, count))
        blocks = np.array([[parts.first_order(m), parts.total(m)] for m in range(count)])[..., 0, 0]
        whole = parts.whole[:, 0, 0]
        first, total = (ratios := blocks.mean(axis=2) / whole.mean()).T.clip(0, 1)
        misses = (blocks - ratios[..., None] * whole) / whole.mean()
        scatter = 2 * misses.std(axis=2, ddof=1).max() / np.sqrt(len(whole))
        if correlation_root(self.distributions) is None:
            first = np.minimum(first, total)
        return first, total, float(scatter)
