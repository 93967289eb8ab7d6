"""Where an expression has poles."""

from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from goafem_dolfinx.goals.pointwise import Pointwise

#: The operations that pass on a pole of any operand. Others, such as tanh, may bound it.
_GROWING = classes.Sum | classes.Product | classes.Abs | classes.Sqrt
_EXPONENTIAL = classes.Exp | classes.Cosh | classes.Sinh


class Pole(NamedTuple):
    """An expression grows without bound where the argument is zero, if some conditions hold."""

    argument: Pointwise
    conditions: tuple[tuple[Pointwise, bool], ...]


def poles(whole: Pointwise) -> list[Pole]:
    """The poles of an expression, each with the conditions under which its branch is taken."""
    distinct: dict[tuple, Pole] = {}
    seen: set[tuple] = set()

    def part(node: Any) -> Pointwise:
        return Pointwise(node, whole.variables, whole.key)

    def add(node: Any, path: tuple) -> None:
        if isinstance(node, classes.Product | classes.Abs | classes.Power):
            for factor in node.ufl_operands[: 1 if isinstance(node, classes.Power) else 2]:
                add(factor, path)
        elif not set(whole.variables).isdisjoint(unique_post_traversal(node)):
            conditions = tuple((part(condition), truth) for condition, truth in path)
            distinct[node, path] = Pole(part(node), conditions)

    def visit(node: Any, path: tuple) -> None:
        if (node, path) in seen:
            return
        seen.add((node, path))
        operands = node.ufl_operands
        inner: tuple = ()
        if isinstance(node, classes.Conditional):
            for truth, branch in zip((True, False), operands[1:], strict=True):
                visit(branch, (*path, (operands[0], truth)))
        elif isinstance(node, _GROWING | _EXPONENTIAL):
            inner = operands
        elif isinstance(node, classes.Division):
            add(operands[1], path)
            inner = operands[:1]
        elif isinstance(node, classes.Power) and isinstance(operands[1], classes.RealValue):
            if float(operands[1]) < 0:
                add(operands[0], path)
            else:
                inner = operands[:1]
        elif isinstance(node, classes.MaxValue | classes.MinValue):
            larger = isinstance(node, classes.MaxValue)
            for truth, branch in zip((larger, not larger), operands, strict=True):
                visit(branch, (*path, (ufl.gt(*operands), truth)))
        for operand in inner:
            visit(operand, path)

    visit(whole.expression, ())
    return list(distinct.values())


def beyond_poles(listed: list[Pole], known: dict[Any, Any], weights: np.ndarray) -> np.ndarray:
    """Which samples lie beyond a pole, seen from most of the probability.

    A pole that a condition cuts out has no samples close by, and counts only if it has.
    """
    beyond = np.zeros(len(weights), dtype=bool)
    for argument, conditions in listed:
        values = np.broadcast_to(argument.evaluate(known), weights.shape)
        counts = np.ones(len(weights), dtype=bool)
        for condition, truth in conditions:
            counts &= condition.evaluate(known) == truth
        if counts[np.nan_to_num(np.abs(values), nan=np.inf).argmin()]:
            side = 1 if weights @ (values > 0) >= weights @ (values < 0) else -1
            beyond |= counts & (side * values < 0)
    return beyond
