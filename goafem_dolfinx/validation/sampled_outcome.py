"""A goal from weighted quasi-random samples of quantities that are cheap functions of the germs.

This serves any germs and any goal, and shares no rule with the run.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.chaos.quadrature import Rule, sobol_points
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.goals.binding import BoundGoal
from goafem_dolfinx.validation.draws import Spread, contributions, resolution, weighted

#: The value is from so many independent scramblings, and its error so many standard errors.
#: Derived: Student's two-sided quantile for 99.5%.
BATCHES, STUDENT = 8, 4.0
#: As powers of two, the fewest and most points in one, and those of a gradient. Chosen: for cost.
FEWEST, MOST, _GRADIENT = 11, 17, 13
#: The most points of one, times the polynomials of an expansion. Chosen: for cost.
_WORK = 1e8
#: A difference quotient reaches over this share of the samples to each side. Measured: on three
#: probabilities of a lognormal flow, 0.003 and 0.03 gave the same grids.
_BANDWIDTH = 0.01


def sobol_rule(spread: Spread, indices: Indices, log2_size: int, seed: int) -> Rule:
    """Scrambled Sobol points for some germs, in the mixture that Monte Carlo draws from."""
    count = len(spread.laws)
    y, weights = weighted(spread, indices, sobol_points(count, log2_size, seed))
    return Rule(spread.laws.__getitem__, np.arange(count), y, weights / len(weights))


def sampled_value(
    goal: BoundGoal,
    quantities: Callable[[Rule], np.ndarray],
    rule_of: Callable[[int, int], Rule],
    accuracy: float,
    log2_most: int,
) -> tuple[float, float]:
    """A goal and its error, from enough samples for an accuracy if that many are allowed."""
    for size in range(FEWEST, int(np.clip(log2_most, FEWEST, MOST)) + 1, 2):
        rules = (rule_of(size, seed) for seed in range(BATCHES))
        batches = [(quantities(rule), rule.weights) for rule in rules]
        samples, weights = map(np.hstack, zip(*batches, strict=True))
        value, left_out = _value(goal, samples, weights)
        each = [_value(goal, *batch)[0] for batch in batches]
        error = STUDENT * np.std(each, ddof=1) / np.sqrt(BATCHES)
        if error <= 1e-14 * abs(value):  # All samples may have missed an event.
            error += resolution(goal, samples, weights / weights.mean())
        if error <= accuracy:
            break
    return value, float(error + left_out)


@dataclass(frozen=True, eq=False)
class SampledOutcome:
    """A goal at expansions that share their indices. Every rank computes the same."""

    goal: BoundGoal
    expansions: list[Expansion]
    field: BoundField

    @cached_property
    def gradients(self) -> list[Expansion]:
        """The goal's derivative by the coefficients of each expansion, roughly.

        Each sample gives a central difference quotient. Its step follows the spacing of the
        samples, so that some of them straddle a jump on whatever scale that lies.
        """
        rule = self._rule(_GRADIENT, BATCHES)
        samples, count, result = self._at(rule), len(rule.weights), []
        for j, q in enumerate(self.expansions):
            step = np.zeros(samples.shape)
            step[j] = _spacing(samples[j], int(_BANDWIDTH * count))
            changes = contributions(self.goal, samples + step, samples - step, count * rule.weights)
            quotients = np.nan_to_num(changes / (2 * count * step[j]), posinf=0.0, neginf=0.0)
            result.append(Expansion(q.indices, rule.sums(q.indices, quotients)))
        return result

    def settled(self, accuracy: float) -> tuple[float, float]:
        """The goal and its error, which is within an accuracy if that is affordable."""
        most = int(math.log2(_WORK / len(self.expansions[0].indices)))
        return sampled_value(self.goal, self._at, self._rule, accuracy, most)

    def _rule(self, log2_size: int, seed: int) -> Rule:
        indices = self.expansions[0].indices
        count = int(indices.parameters.max(initial=0)) + 1
        return sobol_rule(Spread.of(self.field, count), indices, log2_size, seed)

    def _at(self, rule: Rule) -> np.ndarray:
        return np.array([rule.values(q) for q in self.expansions])


def _value(goal: BoundGoal, samples: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """A goal where its transforms are finite, and what the other samples may change in it."""
    statistics, left_out = [], []
    for leaf in goal.leaves:
        variables = leaf.samples(list(samples)) + np.zeros(len(weights))
        kept = np.isfinite(variables).all(axis=0)
        if not kept.any():
            leaf.samples(list(samples), checked=True)
        statistics.append(leaf.evaluate(variables[:, kept], weights[kept] / weights[kept].sum())[0])
        left_out.append(weights[~kept].sum() / weights.sum() * np.ptp(variables[:, kept]))
    known = goal.function.at(statistics)
    changes = (
        abs(goal.function.slope(k, known)) * change for k, change in enumerate(left_out) if change
    )
    return float(goal.function.evaluate(known)), float(sum(changes))


def _spacing(values: np.ndarray, reach: int) -> np.ndarray:
    """Each value's distance from the nearer of those so many ranks away, or a tiny step."""
    order, result = np.argsort(values), np.empty(len(values))
    ranked = np.pad(values[order], reach, mode="edge")
    gaps = ranked[reach:] - ranked[:-reach]
    result[order] = np.minimum(gaps[:-reach], gaps[reach:])
    return np.maximum(result, 1e-7 * (np.abs(values) + (np.median(np.abs(values)) or 1.0)))
