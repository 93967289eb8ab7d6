"""The goal section of a problem file, as a statistic of a quantity."""

from collections.abc import Callable
from typing import Any

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import plain
from goafem_dolfinx.fields import text
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.fields.text import Table
from goafem_dolfinx.problem.file import schema
from goafem_dolfinx.problem.quantities import (
    Expression,
    Integral,
    Maximum,
    Minimum,
    Outflow,
    PointValue,
    Transform,
)
from goafem_dolfinx.problem.settings import NamedGoal, naming_goal
from goafem_dolfinx.problem.statistics import (
    Mean,
    Quantile,
    SecondMoment,
    StandardDeviation,
    Variance,
)

_STATISTICS: dict[str, Callable[..., Any]] = {
    "mean": Mean,
    "second-moment": SecondMoment,
    "variance": Variance,
    "std": StandardDeviation,
    "quantile": Quantile,
}
#: By the key that chooses a quantity: its class, and the further keywords of that.
_QUANTITIES: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "integrand": (Integral, ("region", "boundary", "average")),
    "point": (PointValue, ("radius",)),
    "outflow": (Outflow, ()),
    "maximum": (Maximum, ("region", "boundary")),
    "minimum": (Minimum, ("region", "boundary")),
    "expression": (Expression, ()),
}


def goals(given: dict[str, Table], named: Named) -> Any:
    """The goal of a file with these sections, or its goals by name, or None."""
    if "goals" not in given:
        if "goal" not in given:
            return None
        unit = given["goal"].pop("unit", None)
        goal = _goal(given["goal"], named)
        return goal if unit is None else NamedGoal(goal, unit=unit)
    if "goal" in given:
        raise InputError(
            "goal: give either [goal] or [goals], not both. Rename [goal] to [goals.NAME]."
        )
    result, keys = {}, (*schema.SECTIONS["goal"], "tol", "rtol")
    for name, raw in given["goals"].items():
        if not isinstance(raw, dict):
            raise InputError(
                f"goals.{name}: give each goal a section [goals.NAME] of its own, or write [goal] "
                "for a single one."
            )
        section = text.keyed(raw, keys, f"goals.{name}")
        with naming_goal(name):
            given_keys = (k for k in keys[-2:] if k in section)
            own = {k: text.number(section.pop(k), f"goal.{k}", named.fixed) for k in given_keys}
            unit = section.pop("unit", None)
            result[name] = NamedGoal(_goal(section, named), unit=unit, **own)
    return result


def quantity_of(section: Table, alternative: str) -> Any:
    """The quantity that a goal's keys describe. If there is none, the user has an alternative."""
    kind = next((name for name in _QUANTITIES if name in section), None)
    if kind is None:
        raise InputError(
            "goal: say what to compute with integrand, point, outflow, maximum, minimum or "
            f"expression, or {alternative}."
        )
    make, keywords = _QUANTITIES[kind]
    allowed = [kind, *keywords, "transform", "statistic", "probability", "scale"]
    text.only(section, allowed, "goal", f"beside goal.{kind}")
    if "boundary" in section:
        text.only(section, set(section) - {"region"}, "goal", "beside goal.boundary")
    quantity = make(section[kind], **{key: section[key] for key in keywords if key in section})
    return Transform(quantity, section["transform"]) if "transform" in section else quantity


def _goal(section: Table, named: Named) -> Any:
    """The goal that the section describes."""
    quantity = quantity_of(section, "remove the section to adapt in the energy norm")
    if plain(written := section.get("statistic", "mean")) in ("median", "percentile"):
        raise InputError(
            'goal.statistic: write "quantile", and give its probability, which is 0.5 for a median.'
        )
    name = text.choice(written, _STATISTICS, "goal.statistic", "statistic")
    if name == "quantile":
        text.require(section, ["probability"], "goal", "a quantile")
        statistic = Quantile(quantity, _number(section, "probability", named))
    else:
        text.only(section, set(section) - {"probability"}, "goal", 'without statistic = "quantile"')
        statistic = _STATISTICS[name](quantity)
    return _number(section, "scale", named) * statistic if "scale" in section else statistic


def _number(section: Table, key: str, named: Named) -> float:
    advice = "Give a number, and put the parameter in a transform."
    text.require_certain(section[key], f"goal.{key}", named, advice)
    return text.number(section[key], f"goal.{key}", named.fixed)
