"""A goal from the samples of a hierarchy: its value on the lowest tier, plus each tier's change."""

from collections.abc import Sequence

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.goals.binding import BoundGoal
from goafem_dolfinx.sampling.cloud import CONFIDENCE, student
from goafem_dolfinx.sampling.hierarchy import Tier
from goafem_dolfinx.sampling.statistics import SampledGoal


class MultilevelGoal:
    """The telescoping sum, with a confidence interval for each of its terms.

    Args:
        goal: The goal.
        chosen: Its basic quantities among the tiers'.
        tiers: The samples.
        order: The goal's error falls at least like the cells' size to this power.

    Attributes:
        base: The goal on the lowest tier.
        terms: That value, and then what each further tier changes.
        widths: The half width of each term's confidence interval.
    """

    def __init__(
        self, goal: BoundGoal, chosen: Sequence[int], tiers: Sequence[Tier], order: float
    ) -> None:
        self._goal, self._ratio = goal, 2.0**-order
        self.base = base = self._sampled(tiers[0].fine[chosen])
        terms, widths = [base.value], [self._width(base.exact_influence) + self._of_the_base()]
        for tier in tiers[1:]:
            fine, coarse = self._sampled(tier.fine[chosen]), self._sampled(tier.coarse[chosen])
            terms.append(fine.value - coarse.value)
            seen = self._width(fine.exact_influence - coarse.exact_influence)
            widths.append(max(seen, self._foreseen(fine.values - coarse.values)))
        self.terms, self.widths = np.array(terms), np.nan_to_num(widths, nan=np.inf, posinf=np.inf)

    @property
    def value(self) -> float:
        """The goal on the highest tier."""
        return float(self.terms.sum())

    def bias(self, widths: np.ndarray) -> float:
        """What all finer meshes would add, if the terms have these intervals.

        It is the rest of a geometric series that starts from the last change. That one may be small
        by chance, where the changes turn their sign, so the one before it counts too.
        """
        last = abs(self.terms[-1]) + widths[-1]
        if len(self.terms) > 2:
            last = max(last, self._ratio * abs(self.terms[-2]))
        return float(last * self._ratio / (1 - self._ratio))

    @property
    def is_dominated(self) -> bool:
        """Whether the goal's spread rests on one sample, so that others like it may be unseen."""
        squares = np.square(self.base.exact_influence)
        return bool(squares.max() > CALIBRATION.sampling.dominant_share * squares.sum())

    def _sampled(self, values: np.ndarray) -> SampledGoal:
        if (result := SampledGoal(self._goal, values, np.ones(values.shape[1]))).lost:
            raise InputError(
                f"goal.transform: it is not finite, or past a pole, at {result.lost:.2%} of the "
                "samples. Shift the argument of a log, a root or a quotient."
            )
        return result

    def _width(self, influence: np.ndarray) -> float:
        """Student's interval from the randomisations, with the weight of one sample at a jump."""
        count = CALIBRATION.sampling.replicates
        spread = influence.reshape(-1, count).mean(axis=0).std(ddof=1) / np.sqrt(count)
        grain = np.abs(influence).max() / len(influence) if self.base.thresholds else 0.0
        return student(count) * float(np.hypot(spread, grain))

    def _of_the_base(self) -> float:
        """The bias of a nonlinear statistic; or the limit for a condition that no sample meets."""
        base, count = self.base, len(self.base.weights)
        if base.arguments and not base.influence.any():
            return float(-np.log(1 - CONFIDENCE) / count)
        halves = [self._sampled(half).value for half in np.split(base.values, 2, axis=1)]
        return abs(float(np.mean(halves)) - base.value)

    def _foreseen(self, changes: np.ndarray) -> float:
        """The interval that some changes would have at the many samples of the lowest tier.

        Few samples may all miss a threshold or a tail, and then understate their own variance.
        """
        base, count = self.base, len(self.base.weights)
        effects = base.change(base.values + changes[:, np.arange(count) % changes.shape[1]]) * count
        spread = np.nan_to_num(effects).std() / np.sqrt(changes.shape[1])
        return student(CALIBRATION.sampling.replicates) * float(spread)
