"""The goal section of a problem file, as a statistic of a quantity."""

from collections.abc import Callable, Collection
from typing import Any

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.fields import text
from goafem_dolfinx.fields.text import Table
from goafem_dolfinx.problem.file import schema
from goafem_dolfinx.problem.quantities import Integral, Outflow, PointValue, Transform
from goafem_dolfinx.problem.settings import NamedGoal, naming_goal
from goafem_dolfinx.problem.statistics import Mean, SecondMoment, StandardDeviation, Variance

_STATISTICS: dict[str, Callable[..., Any]] = {
    "mean": Mean,
    "second-moment": SecondMoment,
    "variance": Variance,
    "std": StandardDeviation,
}
#: By the key that chooses a quantity: its class, and the further keywords of that.
_QUANTITIES: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "integrand": (Integral, ("region", "boundary", "average")),
    "point": (PointValue, ("radius",)),
    "outflow": (Outflow, ()),
}


def goals(given: dict[str, Table], named: Collection[str]) -> Any:
    """The goal of a file with these sections, or its goals by name, or None."""
    if "goals" not in given:
        return _goal(given["goal"], named) if "goal" in given else None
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
            tolerances = {
                k: text.number(section.pop(k), f"goal.{k}") for k in keys[-2:] if k in section
            }
            result[name] = NamedGoal(_goal(section, named), **tolerances)
    return result


def _goal(section: Table, named: Collection[str]) -> Any:
    """The goal that the section describes."""
    kind = next((name for name in _QUANTITIES if name in section), None)
    if kind is None:
        raise InputError(
            "goal: say what to compute with integrand, point or outflow, or remove the section "
            "to adapt in the energy norm."
        )
    make, keywords = _QUANTITIES[kind]
    allowed = [kind, *keywords, "transform", "statistic", "scale"]
    text.only(section, allowed, "goal", f"beside goal.{kind}")
    if "boundary" in section:
        text.only(section, set(section) - {"region"}, "goal", "beside goal.boundary")
    quantity = make(section[kind], **{key: section[key] for key in keywords if key in section})
    if "transform" in section:
        quantity = Transform(quantity, section["transform"])
    name = text.choice(section.get("statistic", "mean"), _STATISTICS, "goal.statistic", "statistic")
    statistic = _STATISTICS[name](quantity)
    if "scale" not in section:
        return statistic
    text.require_certain(section["scale"], "goal.scale", named)
    return text.number(section["scale"], "goal.scale") * statistic
