"""Expressions as graphs, in which equal parts are one node, and their evaluation with NumPy.

Text, UFL and stored goals become formulas *as written*, with any of the operations in
expressions/operations.py. Tracing such a formula, or a Python function, gives its *normal form*,
which has only the few operations that can be bounded, and may round worse. The operators and the
functions of this module after :func:`node` build the normal form. In it, truth values are 0 and 1,
and every jump and every kink comes from a *discontinuity*: the sign or the floor of a *level
function*.
"""

import math
import zlib
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from goafem_dolfinx.expressions.operations import ACTIONS, CHAINS, chained

#: Values at points of shape (3, n), given the initial cell that holds each point.
type Rule = Callable[[np.ndarray, np.ndarray], np.ndarray]

DISCONTINUITIES = ("sign", "floor")
#: A power up to this forms no spike that a Gauss rule of degree nine would miss.
PLAIN_EXPONENT = 8
_SPATIAL = ("coordinate", "table", "smooth", "sampled")
_NODES: WeakValueDictionary[tuple, "Formula"] = WeakValueDictionary()


class Formula:
    """An operation on other formulas, or a leaf.

    Attributes:
        name: A key of ``ACTIONS``; ``power`` or ``component``, with a fixed exponent or index;
            ``solve``, with a fixed matrix; or a leaf: ``number``, ``array`` (a column of numbers),
            ``variable`` (a parameter, or an argument of a goal),
            ``coordinate``, ``table`` (a value for each initial cell), ``smooth`` (a rule with no
            jump or spike in a cell) or ``sampled`` (any other rule).
        operands: For ``sampled``, formulas that its rule is known to depend on.
        detail: The exponent, index or matrix; or the number, key, axis, table or rule of a leaf.
        is_spatial: Whether it depends on the place.
        is_truth: Whether its values are 0 and 1.
        is_sampled: Whether a part of it is known by its values alone.
        is_plain: Whether it has neither a discontinuity nor a function that can form a spike.
        digest: A hash that is the same in every process, to order operands by.
    """

    def __init__(self, name: str, operands: tuple["Formula", ...] = (), detail: Any = None) -> None:
        self.name, self.operands, self.detail = name, operands, detail
        self.is_spatial: bool = name in _SPATIAL or any(o.is_spatial for o in operands)
        self.is_truth = name == "positive" or (name == "number" and detail in (0, 1))
        self.is_sampled: bool = name == "sampled" or any(o.is_sampled for o in operands)
        steep = name in (*DISCONTINUITIES, "exp", "tanh", "erf", "arctan")
        steep |= name == "power" and not 0 < detail <= PLAIN_EXPONENT
        self.is_plain: bool = not steep and all(o.is_plain for o in operands)
        label = detail if isinstance(detail, int | float | str) else None
        self.digest: int = zlib.crc32(repr((name, label, [o.digest for o in operands])).encode())

    @property
    def number(self) -> float | None:
        """The formula's value, if it is a number."""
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
    def discontinuities(self) -> dict["Formula", int]:
        """The formula's discontinuities, numbered so that inner ones come first."""
        return {
            node: k for k, node in enumerate(n for n in self.nodes if n.name in DISCONTINUITIES)
        }

    @property
    def variables(self) -> list[Any]:
        """The keys of its variables, from left to right."""
        return [part.detail for part in self.nodes if part.name == "variable"]

    @cached_property
    def _last_uses(self) -> dict["Formula", "Formula"]:
        return {operand: part for part in self.nodes for operand in part.operands}

    def fold[T](
        self, visit: Callable[["Formula", list[T]], T], results: dict[Any, T] | None = None
    ) -> T:
        """Call ``visit(part, results of its operands)`` from the leaves up, and return the last.

        A dict of ``results`` gets those of all parts, and no part that is in it is visited.
        Without one, each result is dropped after its last use.
        """
        last = self._last_uses if results is None else {}
        results = {} if results is None else results
        for part in self.nodes:
            if part not in results:
                results[part] = visit(part, [results[operand] for operand in part.operands])
            for operand in part.operands if last else ():
                if last[operand] is part:
                    results.pop(operand, None)
        return results[self]

    def evaluate(
        self, x: np.ndarray, cells: np.ndarray, held: Mapping["Formula", Any] | None = None
    ) -> np.ndarray:
        """The values at points (3, n) in initial cells. ``held`` is as for :meth:`values`."""
        return np.broadcast_to(self.values({}, x, cells, held), x.shape[1:])

    def values(
        self,
        variables: Any,
        x: Any = None,
        cells: Any = None,
        held: Mapping["Formula", Any] | None = None,
        results: dict[Any, Any] | None = None,
    ) -> Any:
        """The values, in the shape that the leaves' values broadcast to. NumPy gives no warnings.

        Args:
            variables: The values of its variables, by their keys.
            x: The points, shape (3, n), if it depends on the place.
            cells: The initial cell of each point.
            held: A pair of bounds for some parts, between which their values stay.
            results: Holds the values of parts, for later formulas that share them.
        """

        def value(part: Formula, operands: list[Any]) -> Any:
            match part.name:
                case "number":
                    return np.float64(part.detail)
                case "array":
                    return part.detail
                case "variable":
                    return variables[part.detail]
                case "coordinate":
                    return x[part.detail]
                case "table":
                    return part.detail[cells]
                case "smooth" | "sampled":
                    return part.detail(x, cells)
            result = part.action(*operands)
            return np.clip(result, *held[part]) if held and part in held else result

        with np.errstate(all="ignore"):
            return self.fold(value, results)

    def action(self, *operands: Any) -> Any:
        """The node's operation, applied to values."""
        if self.name == "power":
            return operands[0] ** self.detail
        if self.name == "solve":
            return np.linalg.solve(self.detail, operands[0])
        if self.name == "component":
            return operands[0][self.detail]
        if len(operands) != 2 and self.name in CHAINS:
            return chained(ACTIONS[self.name], operands)
        return ACTIONS[self.name](*operands)

    def given(self, values: Mapping["Formula", float]) -> "Formula":
        """What is left of a normal form where some of its discontinuities have these values."""

        def rebuilt(part: Formula, operands: list[Formula]) -> Formula:
            if part.name == "sampled" or operands == list(part.operands):
                return part
            if part.name == "max" and (side := operands[2].number) is not None:
                return operands[side <= 0]
            if part.name == "add":
                return operands[0] + operands[1]
            if part.name == "multiply" or (part.name == "abs" and operands[1].name == "number"):
                return operands[0] * operands[1]
            if part.name == "where":
                return where(*operands)
            return node(part.name, *operands, detail=part.detail)

        return self.fold(rebuilt, {part: lifted(value) for part, value in values.items()})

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


def node(name: str, *operands: Formula, detail: Any = None) -> Formula:
    """The unique formula with this operation and operands, or its value if all are numbers."""
    if operands and all(o.name == "number" for o in operands):
        with np.errstate(all="ignore"):
            values = [np.float64(o.detail) for o in operands]
            return lifted(Formula(name, operands, detail).action(*values))
    key = name, detail, *map(id, operands)
    if (formula := _NODES.get(key)) is None:
        formula = _NODES[key] = Formula(name, operands, detail)
    return formula


def lifted(value: Any) -> Formula:
    """A formula or a number, as a formula."""
    return value if isinstance(value, Formula) else node("number", detail=float(value) + 0.0)


ONE = lifted(1)


def table(per_cell: np.ndarray) -> Formula:
    """The leaf with a value for each initial cell. A mask gives a truth value."""
    leaf = Formula("table", (), 1.0 * per_cell if per_cell.dtype == bool else per_cell)
    leaf.is_truth = per_cell.dtype == bool
    return leaf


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
        return base if exponent.number else ONE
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
    """The sign of a - b, from the same discontinuity as that of b - a."""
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
        simpler = _compared(b, a.number, lambda f, c: greater(c, f), greater, False)
    elif b.number is not None and a.number is None:
        simpler = _compared(a, b.number, greater, lambda f, c: greater(c, f), True)
    else:
        simpler = None
    return simpler or node("positive", sign(a, b))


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
