"""The quantities that a reader is shown for a goal, and what to warn of."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.goals.events import Event, event_of
from goafem_dolfinx.results.goal import GoalResult, quantity_unit
from goafem_dolfinx.results.quantity import QuantityModel
from goafem_dolfinx.results.questions import capitalised
from goafem_dolfinx.results.result import Result

MOST_QUANTITIES = 8


class Shown(NamedTuple):
    """A goal's quantity. For a probability, it is the one that is compared with the threshold.

    Attributes:
        goal: The names of the goals that ask about it, if they have any.
        name: The quantity in words.
        unit: Its unit, if that is known.
        quantity: Its model.
        event: The event, for a probability.
        quantiles: The probabilities of the quantiles that the goal asks for.
    """

    goal: str | None
    name: str
    unit: str | None
    quantity: QuantityModel
    event: Event | None
    quantiles: list[float]

    @property
    def label(self) -> str:
        """The name with the unit, for an axis."""
        return capitalised(self.name) + (f" [{self.unit}]" if self.unit else "")

    def can_show(self, other: "Shown") -> bool:
        """Whether another goal has the same quantity, and one picture can mark what both ask."""
        if self.name != other.name or self.goal == other.goal or (self.event and other.event):
            return False
        return np.array_equal(self.quantity.samples, other.quantity.samples)

    def joined(self, other: "Shown") -> "Shown":
        """The quantity with the marks of both goals."""
        return self._replace(
            goal=f"{self.goal}, {other.goal}",
            unit=self.unit or other.unit,
            event=self.event or other.event,
            quantiles=sorted({*self.quantiles, *other.quantiles}),
        )


def shown(result: Result) -> list[Shown]:
    """The first few quantities of each goal. Collective."""
    if result._solution.inputs.count == 0:
        return []
    listed: list[Shown] = []
    for entry in (entry for goal in result._goals for entry in _of_goal(goal)):
        twin = next((k for k, other in enumerate(listed) if other.can_show(entry)), None)
        if twin is None:
            listed.append(entry)
        else:
            listed[twin] = listed[twin].joined(entry)
    units = {entry.name: entry.unit for entry in listed if entry.unit}
    return [e._replace(unit=units.get(e.name)) if e.event else e for e in listed]


def warnings(result: Result) -> list[str]:
    """All that the report warns of, beside the answers' own remarks. Collective."""
    texts = [result._solution.omission]
    for entry in shown(result):
        text, is_large = entry.quantity.accuracy(entry.name)
        texts.append(text if is_large else None)
    return [text for text in dict.fromkeys(texts) if text]


def _of_goal(goal: GoalResult) -> Iterator[Shown]:
    if (model := goal._quantity) is None:
        return
    question, name = goal._description.question(goal._position), goal._record.name
    for k, formula in enumerate(model.formulas[:MOST_QUANTITIES]):
        words = f"quantity {k + 1}" if len(model) > 1 else "the quantity"
        words = question["quantities"][k] if question else words + f" of {name}" * bool(name)
        quantiles = question["quantiles"][k] if question else []
        if event := event_of(formula):
            yield Shown(name, words, None, model.of_formula(event.quantity), event, [])
        else:
            yield Shown(name, words, quantity_unit(goal), model[k], None, quantiles)
