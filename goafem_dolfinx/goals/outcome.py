"""From the expansions of the quantities to the goal: all that happens among scalars."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.indices import Distributions, Indices
from goafem_dolfinx.chaos.quadrature import Rule, rule_for
from goafem_dolfinx.galerkin.variables import plus
from goafem_dolfinx.goals.binding import BoundGoal, Leaf, SampledLeaf
from goafem_dolfinx.goals.stepped import ArgumentRanges, Stepped


class _TwoPoints:
    """The mean plus and minus the standard deviation: exact for the first two moments."""

    weights = np.full(2, 0.5)

    def samples(self, q: Expansion) -> np.ndarray:
        return q.mean + np.array([q.std, -q.std])

    def gradient(self, q: Expansion, derivative: np.ndarray) -> np.ndarray:
        result = q.coefficients * ((derivative[0] - derivative[1]) / q.std if q.std else 0.0)
        result[0] = derivative.sum()
        return result


class _Matched:
    """A rule's samples, shifted and stretched to the exact mean and variance.

    The quadratic part of any function of a quantity is then integrated without error.
    """

    def __init__(self, rule: Rule) -> None:
        self.rule, self.weights = rule, rule.weights
        self._seen: dict[Expansion, tuple[np.ndarray, float]] = {}

    def _standardised(self, q: Expansion) -> tuple[np.ndarray, float]:
        if q not in self._seen:
            values = self.rule.values(Expansion(q.indices[1:], q.coefficients[1:]))
            values -= values @ self.weights
            std = float(np.sqrt(values**2 @ self.weights))
            self._seen[q] = values / (std or 1.0), std
        return self._seen[q]

    def samples(self, q: Expansion) -> np.ndarray:
        return q.mean + q.std * self._standardised(q)[0]

    def gradient(self, q: Expansion, derivative: np.ndarray) -> np.ndarray:
        unit, std = self._standardised(q)
        result, by_mean, by_std = np.zeros(len(q.indices)), derivative.sum(), derivative @ unit
        if std:
            inside = ~q.indices.outside(self.rule.parameters).any(axis=1)  # It feels no others.
            rest = (derivative - self.weights * (by_mean + by_std * unit)) * (q.std / std)
            result[inside] = self.rule.sums(q.indices[inside], rest)
            result += q.coefficients * (by_std / q.std)
        result[0] = by_mean
        return result


def is_exact(leaf: Leaf) -> bool:
    """Whether the first two moments of its quantities, one at a time, determine a statistic."""
    return leaf.degree <= (2 if len(leaf.quantities) == 1 else 1)


@dataclass(frozen=True, eq=False)
class _Smooth:
    """A statistic of smooth transforms on a fixed rule. It has the methods of ``Stepped``."""

    ranges: ArgumentRanges
    rule: _TwoPoints | _Matched

    def changed(self, changes: np.ndarray) -> float:
        return self._sampled(changes).value

    def gradient(self, j: int, indices: Indices) -> np.ndarray:
        q = self.ranges.expansions[j]
        return Expansion(q.indices, self.rule.gradient(q, self.sampled.derivatives[j])).at(indices)

    @cached_property
    def sampled(self) -> SampledLeaf:
        return self._sampled(np.zeros((len(self.ranges.expansions), 1)), checked=True)

    def _sampled(self, changes: np.ndarray, checked: bool = False) -> SampledLeaf:
        leaf, count = self.ranges.leaf, changes.shape[1]
        basic: list = [0.0] * len(changes)
        for j in leaf.quantities:
            basic[j] = (self.rule.samples(self.ranges.expansions[j]) + changes[j, :, None]).ravel()
        return SampledLeaf(leaf, basic, np.tile(self.rule.weights, count) / count, checked)


@dataclass(frozen=True, eq=False)
class Outcome:
    """A goal at given expansions of its quantities. Every rank computes the same.

    The goal is an *outer function* of statistics, which are its *leaves*. Each has its own rule.
    """

    goal: BoundGoal
    expansions: list[Expansion]
    distributions: Distributions
    leaves: list[_Smooth | Stepped]

    @classmethod
    def of(
        cls, goal: BoundGoal, expansions: list[Expansion], distributions: Distributions, level: int
    ) -> "Outcome | None":
        """The goal with rules of some level, or None if those would be too large."""
        ranges = [ArgumentRanges(leaf, expansions, distributions) for leaf in goal.leaves]
        return cls(goal, expansions, distributions, [])._with_rules(ranges, level)

    def at_level(self, level: int) -> "Outcome | None":
        """This goal with rules of another level, or None if those would be too large."""
        return self._with_rules([leaf.ranges for leaf in self.leaves], level)

    def _with_rules(self, every: list[ArgumentRanges], level: int) -> "Outcome | None":
        leaves, matched = list[_Smooth | Stepped](), None
        for ranges in every:
            if ranges.is_rough:
                if (stepped := ranges.stepped(level)) is None:
                    return None
                leaves.append(stepped)
            elif is_exact(ranges.leaf):
                leaves.append(_Smooth(ranges, _TwoPoints()))
            else:
                if matched is None:
                    used = Indices.of([()])
                    for q in self.expansions:
                        used = used.joined(q.indices[q.coefficients != 0])
                    if (rule := rule_for(self.distributions, used, level)) is None:
                        return None
                    matched = _Matched(rule)
                leaves.append(_Smooth(ranges, matched))
        return replace(self, leaves=leaves)

    @property
    def is_rough(self) -> bool:
        """Whether a leaf is integrated along lines."""
        return any(isinstance(leaf, Stepped) for leaf in self.leaves)

    @cached_property
    def statistics(self) -> list[float]:
        """The value of each leaf."""
        return [leaf.sampled.value for leaf in self.leaves]

    def combined(self, statistics: list[float]) -> float:
        """The goal, for some values of the leaves."""
        return float(self.goal.function.evaluate(self.goal.function.at(statistics)))

    def value(self, quantity: int = 0, shift: float = 0.0, noise: float = 0.0) -> float:
        """The goal; one quantity may be shifted, or get independent noise of some size."""
        if not (shift or noise):
            return self.combined(self.statistics)
        change = np.zeros((len(self.expansions), 2 if noise else 1))
        change[quantity] = shift + noise * np.array([1, -1])[: change.shape[1]]
        return self.changed(change)

    def changed(self, changes: np.ndarray) -> float:
        """The goal, if each column of changes to the quantities is equally likely."""
        return self.combined([leaf.changed(changes) for leaf in self.leaves])

    def added(self, k: int, change: Expansion) -> list[Expansion]:
        """The quantities' expansions, with another added to that of quantity k."""
        return [plus(q, 1.0, change) if j == k else q for j, q in enumerate(self.expansions)]

    def remainder(self, k: int, change: Expansion) -> float:
        """G(q + change) - G(q) - G'(q) change for quantity k, on the same rules."""
        expansions, statistics, first_order = self.added(k, change), list(self.statistics), 0.0
        for n, leaf in enumerate(self.leaves):
            if k in leaf.ranges.leaf.quantities:
                moved = replace(leaf, ranges=replace(leaf.ranges, expansions=expansions))
                statistics[n] = moved.changed(np.zeros((len(expansions), 1)))
                gradient = self.outer_derivatives[n] * leaf.gradient(k, change.indices)
                first_order += gradient @ change.coefficients
        return self.combined(statistics) - self.value() - first_order

    @cached_property
    def outer_derivatives(self) -> list[float]:
        """The goal's derivative by each leaf."""
        known = self.goal.function.at(self.statistics)
        return [self.goal.function.slope(k, known) for k in range(len(self.leaves))]

    def stepped(self, quantity: int) -> list[tuple[float, Stepped]]:
        """The leaves on lines that depend on a quantity, with the goal's derivative by each."""
        return [
            (derivative, leaf)
            for derivative, leaf in zip(self.outer_derivatives, self.leaves, strict=True)
            if isinstance(leaf, Stepped) and quantity in leaf.ranges.leaf.quantities
        ]

    def sensitivity(self, quantity: int) -> float:
        """The most that a unit change in a quantity does through leaves on lines, linearised."""
        return sum(abs(d) * leaf.sensitivity(quantity) for d, leaf in self.stepped(quantity))

    @cached_property
    def gradients(self) -> list[Expansion]:
        """The goal's derivative by the coefficients of each expansion."""
        result = [np.zeros(len(q.indices)) for q in self.expansions]
        for derivative, leaf in zip(self.outer_derivatives, self.leaves, strict=True):
            for j in leaf.ranges.leaf.quantities:
                result[j] += derivative * leaf.gradient(j, self.expansions[j].indices)
        return [Expansion(q.indices, c) for q, c in zip(self.expansions, result, strict=True)]
