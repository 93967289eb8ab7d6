"""A goal from the samples of a hierarchy: its value on the lowest tier, plus each tier's change."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.goals.binding import BoundGoal
from goafem_dolfinx.sampling.cloud import CONFIDENCE, student
from goafem_dolfinx.sampling.hierarchy import Tier
from goafem_dolfinx.sampling.statistics import SampledGoal

_SHIFTS = np.linspace(-0.15, 0.15, 16)  # In standard deviations of each quantity.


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
        self._rest = self._ratio / (1 - self._ratio)
        self.base = base = self._sampled(tiers[0].fine[chosen])
        terms = [(base.value, self._width(base.exact_influence) + self._of_the_base())]
        shifts = np.outer(_SHIFTS, base.values.std(axis=1))[..., None]
        for tier in tiers[1:]:
            pair = tier.fine[chosen], tier.coarse[chosen]
            found = [self._change(*pair, np.zeros((1, 1, 1)))]
            with suppress(InputError):  # A shift may leave the goal's domain.
                found += [self._change(*pair, shifts)] if base.jumps else []
            terms.append(min(found, key=lambda term: term[1]))
        self.terms, widths = np.transpose(terms)
        self.widths = np.nan_to_num(widths, nan=np.inf, posinf=np.inf)

    @property
    def value(self) -> float:
        """The goal on the highest tier, plus half of what :meth:`bias` expects of finer ones."""
        return float(self.terms.sum() + self._rest * self.terms[-1] / 2)

    def bias(self, widths: np.ndarray) -> float:
        """What all finer meshes would add, if the terms have these intervals.

        It is the rest of a geometric series that starts from the last change. That one may be small
        by chance, where the changes turn their sign, so the one before it counts too.
        """
        last = abs(self.terms[-1]) + widths[-1]
        if len(self.terms) > 2:
            last = max(last, self._ratio * abs(self.terms[-2]))
        return float(last * self._rest)

    def stretched(self, share: float) -> float:
        """What the goal changes by, if the variance of its quantities is off by some share."""
        base = self.base
        deviations = base.values - np.median(base.values, axis=1, keepdims=True)
        changes = (
            base.moved(base.values + s * share / 2 * deviations) - base.value for s in (1, -1)
        )
        return float(max(map(abs, changes)))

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

    def _change(
        self, fine: np.ndarray, coarse: np.ndarray, shifts: np.ndarray
    ) -> tuple[float, float]:
        """A tier's change of the goal, and its interval, in the mean over shifts of both samples.

        Few samples cross a threshold between two meshes, and shifts let more of them count. The
        many samples of the lowest tier are given the same changes. They show what the shifts
        falsify, and the variance that few samples understate if all miss a threshold or a tail.
        """
        base, count = self.base, len(self.base.weights)
        pairs = [(self._sampled(fine + s), self._sampled(coarse + s)) for s in shifts]
        value = float(np.mean([high.value - low.value for high, low in pairs]))
        influence = np.mean([high.exact_influence - low.exact_influence for high, low in pairs], 0)

        def effects(shift: np.ndarray | float, offset: int) -> np.ndarray:
            changes = (fine - coarse)[:, (offset + np.arange(count)) % fine.shape[1]]
            moved = base.values + shift
            return count * np.nan_to_num(base.change(moved + changes) - base.change(moved))

        foreseen = np.mean([effects(shift, 0) for shift in shifts], axis=0).std()
        foreseen *= student(CALIBRATION.sampling.replicates) / np.sqrt(fine.shape[1])
        falsified = np.mean([effects(s, k) - effects(0.0, k) for k, s in enumerate(shifts)])
        return value, max(self._width(influence), float(foreseen)) + abs(float(falsified))
