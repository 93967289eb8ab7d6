"""The quantity and the threshold behind a probability."""

from typing import NamedTuple

from goafem_dolfinx.goals.stored_formula import StoredFormula

_IS_ABOVE = {"GT": True, "GE": True, "LT": False, "LE": False}


class Event(NamedTuple):
    """The event that a quantity lies above a threshold, or below it."""

    quantity: StoredFormula
    is_above: bool
    threshold: float

    @property
    def relation(self) -> str:
        """Such as "above 1.5"."""
        return f"{'above' if self.is_above else 'below'} {self.threshold + 0.0:.7g}"


def condition_of(formula: StoredFormula) -> int | None:
    """The step of the condition whose indicator a formula is, if it is one."""
    name, *operands = formula[-1]
    values = [formula[k] for k in operands[1:]] if name == "Conditional" else None
    return operands[0] if values == [["number", 1.0], ["number", 0.0]] else None


def event_of(formula: StoredFormula) -> Event | None:
    """The event of one comparison's indicator. If both sides vary, it is of their difference."""
    if (step := condition_of(formula)) is None or formula[step][0] not in _IS_ABOVE:
        return None
    name, left, right = formula[step]
    is_above = _IS_ABOVE[name]
    if formula[left][0] == "number":
        left, right, is_above = right, left, not is_above
    if formula[right][0] == "number":
        return Event(part(formula, left), is_above, formula[right][1])
    n = len(formula)
    difference = [*formula, ["number", -1.0], ["Product", n, right], ["Sum", left, n + 1]]
    return Event(part(difference, n + 2), is_above, 0.0)


def part(formula: StoredFormula, last: int) -> StoredFormula:
    """The formula of one step, without the steps that it does not need."""
    needed, is_leaf = {last}, [step[0] in ("number", "quantity") for step in formula]
    for k in range(last, -1, -1):
        if k in needed and not is_leaf[k]:
            needed.update(formula[k][1:])
    places = {old: new for new, old in enumerate(sorted(needed))}
    return [
        formula[k] if is_leaf[k] else [formula[k][0], *(places[j] for j in formula[k][1:])]
        for k in places
    ]
