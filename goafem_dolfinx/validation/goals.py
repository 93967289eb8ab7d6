"""The goals that are checked together, and their values from expansions of the quantities."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.goals.binding import Basic, BoundGoal
from goafem_dolfinx.goals.outcome import Outcome, is_exact


@dataclass(frozen=True, eq=False)
class Goals:
    """A run's goals, which share the solves of a check.

    Attributes:
        each: The goals. There is none if the run is for the energy norm.
        histories: For each, or for that norm, the levels on which the run estimated it.
    """

    each: Sequence[BoundGoal]
    histories: Sequence[Sequence[Level]]

    @cached_property
    def quantities(self) -> list[Basic]:
        """The basic quantities of one goal after the other."""
        return [q for goal in self.each for q in goal.quantities]

    def split(self, rows: Any) -> list[tuple[BoundGoal, Any]]:
        """Each goal with its rows, of some rows that go with ``quantities``."""
        ends = pairwise(np.cumsum([0, *(len(goal.quantities) for goal in self.each)]))
        return [(goal, rows[a:b]) for goal, (a, b) in zip(self.each, ends, strict=True)]

    def estimates(self, level: int) -> np.ndarray:
        """The latest estimate of each goal, as of a level."""
        return np.array(
            [[h.estimate for h in levels if h.level <= level][-1] for levels in self.histories]
        )

    def values(self, level: int) -> np.ndarray:
        """The run's value of each goal on the levels up to one, or NaN where it has none."""
        result = np.full((len(self.histories), level + 1), np.nan)
        for row, history in zip(result, self.histories, strict=True):
            reached = [h for h in history if h.level <= level]
            row[[h.level for h in reached]] = [h.goal for h in reached]
        return result


def settled(outcome: Outcome, accuracy: float) -> tuple[float, float]:
    """A goal's value once two finer rules in a row change it by less, and the last one's error."""
    values = [outcome.value()]
    while not all(map(is_exact, outcome.goal.leaves)) and (
        len(values) < 3 or np.abs(np.diff(values[-3:])).max() > accuracy
    ):
        if (finer := outcome.at_level(len(values))) is None:
            break
        values.append((outcome := finer).value())
    return values[-1], float(np.abs(np.diff(values[-3:])).max(initial=0.0))
