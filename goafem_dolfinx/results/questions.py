"""A goal in words, from the formulas that it was traced to."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple, TypedDict

import numpy as np

from goafem_dolfinx._support.names import group_name
from goafem_dolfinx.goals.binding import Basic, BoundGoal, BoundOutflow, Leaf
from goafem_dolfinx.goals.events import condition_of, event_of, part
from goafem_dolfinx.goals.integrand import Integrand
from goafem_dolfinx.goals.stored_formula import StoredFormula, formula_of, formulas_of
from goafem_dolfinx.meshes.simplices import place
from goafem_dolfinx.problem.quantities import Extreme, Integral, Outflow, PointValue, Quantity
from goafem_dolfinx.problem.statistics import (
    Mean,
    Quantile,
    SecondMoment,
    StandardDeviation,
    Variance,
)

_STATISTICS = {
    Mean: "the mean",
    SecondMoment: "the mean square",
    Variance: "the variance",
    StandardDeviation: "the standard deviation",
}
#: Each operator's sign, and how tightly it binds.
_OPERATORS = {
    **{"OrCondition": (" or ", 0), "AndCondition": (" and ", 1)},
    **{"LT": (" < ", 2), "LE": (" ≤ ", 2), "GT": (" > ", 2), "GE": (" ≥ ", 2)},
    **{"EQ": (" = ", 2), "NE": (" ≠ ", 2), "Sum": (" + ", 3), "Difference": (" - ", 3)},
    **{"Product": (" × ", 4), "Division": (" / ", 4), "Power": ("^", 5)},
}
_FUNCTIONS = {"MinValue": "min", "MaxValue": "max", "Conditional": "where", "NotCondition": "not"}
_PHRASE, _ATOM = 2.5, 6  # A phrase needs brackets in arithmetic, and none in a comparison.
_LONGEST = 160


class Question(TypedDict):
    """A goal in words.

    Attributes:
        words: What is asked, as a phrase.
        quantities: The name of each of its quantities, or of the one that an event compares.
        quantiles: For each of those, the probabilities of the quantiles that are asked for.
    """

    words: str
    quantities: list[str]
    quantiles: list[list[float]]


class _Text(NamedTuple):
    """Some words, how tightly they bind, and what they are the negative of."""

    words: str
    binding: float
    negated: "_Text | None" = None

    def within(self, binding: float) -> str:
        return self.words if self.binding >= binding else f"({self.words})"


def question(goal: BoundGoal, is_certain: bool) -> Question:
    """The words for a goal. If nothing is uncertain, a mean is just its quantity."""
    names = [
        _basic(source, basic, goal.sources.count(source) > 1)
        for source, basic in zip(goal.sources, goal.quantities, strict=True)
    ]
    leaves = [_leaf(leaf, names, is_certain) for leaf in goal.leaves]
    words = _written(formula_of(goal.function), leaves)
    formulas = formulas_of(goal.leaves)
    asked = [
        (formula_of(leaf.variables[0]), leaf.statistic.probability)
        for leaf in goal.leaves
        if isinstance(leaf.statistic, Quantile)
    ]
    return Question(
        words=words + ", given the observations" * goal.is_posterior,
        quantities=[_written(e.quantity if (e := event_of(f)) else f, names) for f in formulas],
        quantiles=[[p for f, p in asked if f == formula] for formula in formulas],
    )


def capitalised(words: str) -> str:
    """A phrase as a title. A name at its start keeps its case."""
    return re.sub(r"^the\b", "The", words)


def _leaf(leaf: Leaf, names: Sequence[str], is_certain: bool) -> str:
    statistic, formulas = leaf.statistic, [formula_of(v) for v in leaf.variables]
    of = " and ".join(_written(formula, names) for formula in formulas)
    if isinstance(statistic, Quantile):
        return f"the {100 * statistic.probability:.10g}% quantile of {of}"
    if type(statistic) is Mean and (step := condition_of(formulas[0])) is not None:
        if event := event_of(formulas[0]):
            return f"the probability that {_written(event.quantity, names)} is {event.relation}"
        return f"the probability that {_written(part(formulas[0], step), names)}"
    if type(statistic) is Mean and is_certain:
        return of
    return f"{_STATISTICS.get(type(statistic), f'the {type(statistic).__name__}')} of {of}"


def _basic(source: Quantity, basic: Basic, is_shared: bool) -> str:
    match source:
        case PointValue(point, radius):
            where = place(np.array(point, dtype=float).ravel())
            return f"u within {radius:g} of {where}" if radius else f"u at {where}"
        case Outflow(name):
            kind = "Dirichlet" if isinstance(basic, BoundOutflow) else "Robin"
            return f"the outflow through {f'the {kind} facets of ' * is_shared}{group_name(name)}"
        case Extreme(_, region, boundary):
            return f"the {'greatest' if source.sign > 0 else 'least'} u{_place(region, boundary)}"
    assert isinstance(source, Integral) and isinstance(basic, Integrand)
    text = getattr(source.integrand, "text", None) or _integrand(basic)
    if basic.is_of_parameters:
        return text
    kind = "average" if source.average else "integral"
    return f"the {kind} of {text}{_place(source.region, source.boundary)}"


def _integrand(basic: Integrand) -> str:
    """Words for a Python function."""
    expression = basic.expression
    if expression.terminals != list(basic.parameters):
        return "a function of u and x"
    slopes = [f"u_{axis}" for axis in "xyz"[: basic.mesh.dim]]
    names = ["u", *slopes, "a", *(symbol.name for symbol in basic.parameters)]
    return _written(formula_of(expression, list(basic.parameters)), names)


def _place(region: Any, boundary: Any) -> str:
    if boundary is not None:
        return f" on {group_name(boundary)}"
    if callable(region):
        text = getattr(getattr(region, "__self__", None), "text", None)
        return f" where {text}" if isinstance(text, str) else " in a region"
    return "" if region is None else f" in {group_name(region)}"


def _written(formula: StoredFormula, names: Sequence[str]) -> str:
    """A formula with these names for its quantities."""
    texts: list[_Text] = []
    for name, *operands in formula:
        if name == "quantity":
            words = names[operands[0]]
            texts.append(_Text(words, _ATOM if words.isidentifier() else _PHRASE))
        elif name == "number":
            size = _Text(f"{abs(operands[0]):.7g}", _ATOM)
            texts.append(_Text(f"-{size.words}", 4, size) if operands[0] < 0 else size)
        else:
            texts.append(_operation(name, [texts[k] for k in operands]))
        if len(texts[-1].words) > _LONGEST and name != "quantity":
            return "a function of " + " and ".join(names[:2]) + " and more" * (len(names) > 2)
    return texts[-1].words


def _operation(name: str, operands: Sequence[_Text]) -> _Text:
    if name not in _OPERATORS:
        listed = ", ".join(operand.words for operand in operands)
        return _Text(f"{_FUNCTIONS.get(name, name.lower())}({listed})", _ATOM)
    left, right = operands
    if name == "Product" and left.words == "-1":
        return _Text(f"-{right.within(4)}", 4, right)
    if name == "Sum" and left.negated and not right.negated:
        left, right = right, left
    if name == "Sum" and right.negated:
        name, right = "Difference", right.negated
    sign, binding = _OPERATORS[name]
    on_left = binding + (name == "Power")
    on_right = binding + (name in ("Difference", "Division", "Power"))
    return _Text(left.within(on_left) + sign + right.within(on_right), binding)
