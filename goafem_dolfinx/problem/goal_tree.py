"""A goal as a tree of statistics and quantities, which may be too deep for recursion."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from goafem_dolfinx.problem.quantities import Quantity, Transform
from goafem_dolfinx.problem.settings import NamedGoal, every_goal, naming_goal
from goafem_dolfinx.problem.statistics import Compose, Statistic

#: The attribute that holds the operands of each kind of node that has some.
_OPERANDS = {Compose: "goals", Statistic: "quantities", Transform: "quantity"}


def operands(node: Any) -> Sequence[Any]:
    """The goals, quantities and numbers that a node is a function of."""
    given = getattr(node, name) if (name := _attribute(node)) else ()
    return given if isinstance(given, Sequence) and not isinstance(given, str) else (given,)


def nodes(goal: Any) -> Iterator[Any]:
    """Each goal, quantity and number in a goal once, after its operands."""
    stack, seen = [(goal, False)], set()
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            yield node
        elif id(node) not in seen:
            seen.add(id(node))
            stack += [(node, True), *((operand, False) for operand in reversed(operands(node)))]


def changed[T](node: T, **attributes: Any) -> T:
    """A node with other attributes: a copy, unless they are the objects that it has."""
    if all(getattr(node, name) is value for name, value in attributes.items()):
        return node
    result = copy.copy(node)
    vars(result).update(attributes)
    return result


def with_quantities(given: Any, change: Callable[[Quantity], Quantity]) -> Any:
    """A problem's goal, or its goals by name, with each quantity changed. Shared nodes stay so."""
    new: dict[int, Any] = {}

    def rebuilt(goal: Any) -> Any:
        for node in (node for node in nodes(goal) if id(node) not in new):
            result, old = node, operands(node)
            if any(new[id(operand)] is not operand for operand in old):
                name, inner = _attribute(node), tuple(new[id(operand)] for operand in old)
                is_single = getattr(node, name) is old[0]
                result = changed(node, **{name: inner[0] if is_single else inner})
            new[id(node)] = change(result) if isinstance(result, Quantity) else result
        return new[id(goal)]

    goals = every_goal(given)
    for name, named in goals.items():
        with naming_goal(name):
            goals[name] = changed(named, goal=rebuilt(named.goal))
    if None not in goals:
        return goals
    return goals[None] if isinstance(given, NamedGoal) else goals[None].goal


def quantities_in(given: Any) -> list[Quantity]:
    """All quantities in a problem's goals."""
    every = (node for named in every_goal(given).values() for node in nodes(named.goal))
    return [node for node in every if isinstance(node, Quantity)]


def _attribute(node: Any) -> str:
    return next((name for kind, name in _OPERANDS.items() if isinstance(node, kind)), "")
