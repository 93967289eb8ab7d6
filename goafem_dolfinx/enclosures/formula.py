"""Functions of x as graphs of a few operations, in which equal parts are one node.

Every jump and every kink comes from a *switch*: the sign or the floor of a *level function*. Truth
values are 0 and 1.
"""

import math
import zlib
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

#: Values at points of shape (3, n), given the initial cell that holds each point.
type Rule = Callable[[np.ndarray, np.ndarray], np.ndarray]

SWITCHES = ("sign", "floor")


def _erf(values: Any) -> Any:
    from scipy.special import erf

    return erf(values)


#: The last operand of ``max`` is the sign of the difference, and that of ``abs`` the sign.
ACTIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "multiply": np.multiply,
    "where": lambda condition, a, b: np.where(condition != 0, a, b),
    "positive": lambda sign: np.maximum(sign, 0.0),
    "max": lambda a, b, sign: np.where(sign > 0, a, b),
    "abs": np.multiply,
    "erf": _erf,
    **{n: getattr(np, n) for n in (*SWITCHES, "exp", "log", "sin", "tanh", "arctan", "arcsin")},
}
_NODES: WeakValueDictionary[tuple, "Formula"] = WeakValueDictionary()


class Formula:
    """An operation on other formulas, or a leaf.

    Attributes:
        name: One of ``ACTIONS``, or ``power``, or a leaf: ``number``, ``coordinate``, ``table``
            (a value for each initial cell), ``smooth`` or ``sampled`` (a rule).
        operands: For ``sampled``, formulas that its rule is known to depend on.
        detail: The exponent, the number, the axis, the table or the rule.
        is_truth: Whether its values are 0 and 1.
        is_sampled: Whether a part of it is known by its values alone.
        is_plain: Whether it has neither a switch nor a function that can form a spike.
    """

    def __init__(self, name: str, operands: tuple["Formula", ...] = (), detail: Any = None) -> None:
        self.name, self.operands, self.detail = name, operands, detail
        self.is_truth = name == "positive" or (name == "number" and detail in (0, 1))
        self.is_sampled: bool = name == "sampled" or any(o.is_sampled for o in operands)
        steep = name in (*SWITCHES, "exp", "tanh", "erf", "arctan")
        steep |= name == "power" and not 0 < detail <= 8
        self.is_plain: bool = not steep and all(o.is_plain for o in operands)
        known = detail if isinstance(detail, int | float) else None
        self.digest: int = zlib.crc32(repr((name, known, [o.digest for o in operands])).encode())

    @property
    def number(self) -> float | None:
        """Its value, if it is a number."""
        return self.detail if self.name == "number" else None

    @cached_property
    def nodes(self) -> list["Formula"]:
        """All its parts, each after its operands, and itself last."""
        done: dict[Formula, None] = {}
        stack = [self]
        while stack:
            waiting = [o for o in stack[-1].operands if o not in done]
            if waiting:
                stack += reversed(waiting)
            else:
                done[stack.pop()] = None
        return list(done)

    @cached_property
    def switches(self) -> dict["Formula", int]:
        """Its switches, numbered so that inner ones come first."""
        return {node: k for k, node in enumerate(n for n in self.nodes if n.name in SWITCHES)}

    def evaluate(
        self, x: np.ndarray, cells: np.ndarray, held: Mapping["Formula", Any] | None = None
    ) -> np.ndarray:
        """Its values at points (3, n). Switches in ``held`` stay between a pair of bounds."""
        values: dict[Formula, Any] = {}
        last = {operand: node for node in self.nodes for operand in node.operands}
        with np.errstate(all="ignore"):
            for node in self.nodes:
                values[node] = node._value([values[o] for o in node.operands], x, cells)
                if held and node in held:
                    values[node] = np.clip(values[node], *held[node])
                for operand in node.operands:
                    if last[operand] is node:
                        values.pop(operand, None)
        return np.broadcast_to(values[self], x.shape[1:])

    def given(self, values: Mapping["Formula", float]) -> "Formula":
        """What is left of it where some of its switches have these values."""
        new = {switch: lifted(value) for switch, value in values.items()}
        for part in (part for part in self.nodes if part not in values):
            operands = [new[operand] for operand in part.operands]
            if part.name == "sampled" or operands == list(part.operands):
                new[part] = part
            elif part.name == "max" and (known := operands[2].number) is not None:
                new[part] = operands[known <= 0]
            elif part.name == "add":
                new[part] = operands[0] + operands[1]
            elif part.name == "multiply" or (part.name == "abs" and operands[1].name == "number"):
                new[part] = operands[0] * operands[1]
            elif part.name == "where":
                new[part] = where(*operands)
            else:
                new[part] = node(part.name, *operands, detail=part.detail)
        return new[self]

    def _value(self, operands: list[Any], x: np.ndarray, cells: np.ndarray) -> Any:
        match self.name:
            case "number":
                return np.float64(self.detail)
            case "coordinate":
                return x[self.detail]
            case "table":
                return self.detail[cells]
            case "smooth" | "sampled":
                return self.detail(x, cells)
        return self.action(*operands)

    def action(self, *operands: Any) -> Any:
        """Its operation, applied to values."""
        return operands[0] ** self.detail if self.name == "power" else ACTIONS[self.name](*operands)

    def __add__(self, other: "Formula | float") -> "Formula":
        a, b = _ordered(self, other)
        return a if b.number == 0 else node("add", a, b)

    def __mul__(self, other: "Formula | float") -> "Formula":
        a, b = _ordered(self, other)
        if b.number in (0, 1):
            return a if b.number else b
        if a is b:
            return a if a.is_truth else power(a, 2.0)
        result = node("multiply", a, b)
        result.is_truth |= a.is_truth and b.is_truth
        return result

    def __neg__(self) -> "Formula":
        return self * -1.0

    def __sub__(self, other: "Formula | float") -> "Formula":
        return self + -lifted(other)

    def __truediv__(self, other: "Formula | float") -> "Formula":
        return self * power(other, -1.0)

    __radd__, __rmul__ = __add__, __mul__


def node(name: str, *operands: Formula, detail: float | None = None) -> Formula:
    """The one formula with this operation and these operands. Numbers are folded."""
    if operands and all(o.name == "number" for o in operands):
        with np.errstate(all="ignore"):
            values = [np.float64(o.detail) for o in operands]
            return lifted(Formula(name, operands, detail).action(*values))
    key = name, detail, *map(id, operands)
    if (found := _NODES.get(key)) is None:
        found = _NODES[key] = Formula(name, operands, detail)
    return found


def lifted(value: Any) -> Formula:
    """A formula or a number, as a formula."""
    return value if isinstance(value, Formula) else node("number", detail=float(value) + 0.0)


def _ordered(a: Any, b: Any) -> tuple[Formula, Formula]:
    """Two operands in an order that does not depend on the given one, with a number last."""
    first, second = sorted(map(lifted, (a, b)), key=lambda f: (f.name == "number", f.digest))
    return first, second


def power(base: Any, exponent: Any) -> Formula:
    """base ** exponent."""
    base, exponent = lifted(base), lifted(exponent)
    if exponent.number is None:
        return node("exp", exponent * node("log", base))
    if exponent.number in (0, 1):
        return base if exponent.number else lifted(1)
    if exponent.number == 2 and base.name == "multiply" and (factor := base.operands[1].number):
        return power(base.operands[0], 2) * (factor * factor)
    if exponent.number == 2 and base.name == "power" and base.detail == 0.5:
        return base.operands[0]
    return node("power", base, detail=exponent.number)


def where(condition: Any, a: Any, b: Any) -> Formula:
    """a where the condition holds, and b elsewhere."""
    condition, a, b = truth(condition), lifted(a), lifted(b)
    if a is b or condition.number is not None:
        return a if condition.number else b
    result = node("where", condition, a, b)
    result.is_truth |= a.is_truth and b.is_truth
    return result


def negation(a: Any) -> Formula:
    """Not a."""
    return where(a, 0, 1)


def either(a: Any, b: Any) -> Formula:
    """a or b."""
    return negation(negation(a) * negation(b))


def truth(a: Any) -> Formula:
    """Whether a is not zero."""
    a = lifted(a)
    return a if a.is_truth else either(greater(a, 0), greater(0, a))


def sign(a: Any, b: Any = 0.0) -> Formula:
    """The sign of a - b, from the same switch as that of b - a."""
    first, second = _ordered(a, b)
    return node("sign", first - second) * (1.0 if first is lifted(a) else -1.0)


def absolute(a: Any) -> Formula:
    """|a|."""
    return node("abs", lifted(a), sign(a))


def maximum(a: Any, b: Any) -> Formula:
    """The larger of a and b."""
    return node("max", lifted(a), lifted(b), sign(a, b))


def greater(a: Any, b: Any) -> Formula:
    """Whether a > b, by level functions that are as nearly linear as can be told."""
    a, b = lifted(a), lifted(b)
    if a.number is not None and b.number is None:
        found = _compared(b, a.number, lambda f, c: greater(c, f), greater, False)
    elif b.number is not None and a.number is None:
        found = _compared(a, b.number, greater, lambda f, c: greater(c, f), True)
    else:
        found = None
    return found or node("positive", sign(a, b))


def _compared(
    f: Formula, c: float, same: Callable[..., Formula], mirrored: Callable[..., Formula], up: bool
) -> Formula | None:
    """A comparison of f with a number, in terms of f's operands; ``up`` if it is f > c."""
    join = either if up else Formula.__mul__
    a, b = (*f.operands, f, f)[:2]
    if f.is_truth:
        return where(f, same(1.0, c), same(0.0, c))
    if f.name == "add" and b.number is not None:
        while f.name == "add" and (shift := f.operands[1].number) is not None:
            f, c = f.operands[0], c - shift
        return same(f, c)
    if f.name == "multiply" and b.number:
        return (same if b.number > 0 else mirrored)(a, c / b.number)
    if f.name == "multiply" and c == 0:
        return either(greater(a, 0) * same(b, 0), greater(0, a) * mirrored(b, 0))
    if f.name == "max":
        return join(same(a, c), same(b, c))
    if f.name == "abs" or (f.name == "power" and f.detail == 2 and c >= 0):
        c = c if f.name == "abs" else math.sqrt(c)
        return join(same(a, c), mirrored(a, -c))
    if f.name == "power" and f.detail == 0.5 and c >= 0:
        return same(a, c * c)
    return None
