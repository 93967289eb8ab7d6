"""Expressions given as text, evaluated with NumPy or translated to UFL."""

import math
import operator
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx.expressions.formula import Formula, lifted, node
from goafem_dolfinx.expressions.operations import CHAINS, CONDITIONS, Action, chained
from goafem_dolfinx.expressions.syntax import read

#: How UFL writes each operation. It has no floor, ceil and mod.
_IN_UFL: dict[str, Action] = {
    **{"add": operator.add, "multiply": operator.mul, "divide": operator.truediv},
    **{"negative": operator.neg, "pow": operator.pow, "log": ufl.ln, "where": ufl.conditional},
    **{"minimum": ufl.min_value, "maximum": ufl.max_value},
    **{"less": ufl.lt, "less_equal": ufl.le, "greater": ufl.gt, "greater_equal": ufl.ge},
    **{"logical_and": ufl.And, "logical_or": ufl.Or, "logical_not": ufl.Not},
    **{n: getattr(ufl, n) for n in ("sqrt", "exp", "sign", "erf", "sinh", "cosh", "tanh")},
    **{n: getattr(ufl, n) for n in ("sin", "cos", "tan")},
    **{"arc" + n: getattr(ufl, "a" + n) for n in ("sin", "cos", "tan", "tan2")},
    "log10": lambda a: ufl.ln(a) / math.log(10),
    "hypot": lambda a, b: ufl.sqrt(a**2 + b**2),
    # UFL makes the absolute value of an absolute value its own operand.
    "absolute": lambda a: a if isinstance(a, ufl.classes.Abs) else abs(a),
    "near": lambda a, b, *_: ufl.eq(a, b),
    "apart": lambda a, b, *_: ufl.ne(a, b),
    "indicator": lambda condition: ufl.conditional(condition, 1.0, 0.0),
}


@dataclass(frozen=True)
class Expression:
    """A parsed text. If it is in x, y and z, it is a callable on a (3, n) array of points.

    Attributes:
        text: What the user wrote.
        formula: Its operations as written, with the constants folded.
        is_condition: Whether its value is a truth value.
    """

    text: str
    formula: Formula
    is_condition: bool

    def __repr__(self) -> str:
        return repr(self.text)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The values at points, with truth values as 0 and 1."""
        return np.broadcast_to(self._in_pairs.values({}, x), x.shape[1:]).astype(float)

    @cached_property
    def _in_pairs(self) -> Formula:
        """The formula with each chain joined two at a time, so that few arrays are held at once."""

        def paired(part: Formula, operands: list[Formula]) -> Formula:
            if part.name in CHAINS:
                return chained(partial(node, part.name), operands)
            return node(part.name, *operands, detail=part.detail)

        return self.formula.fold(paired)

    @property
    def tree(self) -> float | Formula:
        """The expression's value if it is constant, and else its formula."""
        return self.formula if self.formula.number is None else self.formula.number

    def holds(self, x: np.ndarray) -> np.ndarray:
        """The truth values at points."""
        return self(x) != 0

    def uses(self, name: str) -> bool:
        """Whether a variable other than a coordinate occurs in it."""
        return name in self.formula.variables

    def to_ufl(self, /, **variables: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """The scalar UFL expression, with truth values as 0 and 1."""
        result = self.formula.fold(partial(_to_ufl, variables))
        is_truth = isinstance(result, ufl.classes.Condition)
        return ufl.as_ufl(_IN_UFL["indicator"](result) if is_truth else result)


def parse(
    text: str,
    variables: Sequence[str],
    key: str,
    symbolic: bool = False,
    named: Collection[str] = (),
    fixed: Mapping[str, float] | None = None,
) -> Expression:
    """Read an expression, without running it as Python.

    Args:
        text: The expression.
        variables: The names that it may use.
        key: The problem-file key that starts the message of an error.
        symbolic: Whether it must have a translation to UFL.
        named: The parameters that it may name. It must then be split before it is evaluated.
        fixed: Further names, with the numbers that they stand for.
    """
    written = read(text, variables, key, [*named, *(fixed or ())])
    formula = simplified(written, text, key, fixed)
    for part in formula.nodes if symbolic else ():
        if part.operands and part.name not in _IN_UFL:
            raise InputError(
                f"{key}: {part.name} is not available in a goal. Use where(...) instead."
            )
    return Expression(text, formula, written.name in CONDITIONS)


def simplified(
    formula: Formula, text: str, key: str, values: Mapping[str, float] | None = None
) -> Formula:
    """A text's formula with any ``values`` for its variables, and with its constants folded.

    Raises:
        InputError: If a constant is not finite.
    """

    def folded(part: Formula, operands: list[Formula]) -> Formula:
        name = part.name
        if name == "variable" and values and part.detail in values:
            return lifted(values[part.detail])
        if name in ("equal", "not_equal"):
            # Equal up to the rounding of the terms, so that x + y - 1 == 0 holds along its line.
            sides = (side.operands if side.name == "add" else [side] for side in operands)
            operands = operands + [term for side in sides for term in side]
            name = "near" if name == "equal" else "apart"
        while name == "multiply" and len(operands) > 2 and _are_numbers(operands[:2]):
            operands[:2] = [folded(part, operands[:2])]
        result = node(name, *operands, detail=part.detail) if operands else part
        if not math.isfinite(result.number or 0) or (name == "divide" and operands[1].number == 0):
            raise InputError(
                f"{key}: {brief(text)} is not finite. Look for an overflow, a division by zero, "
                "or a root or logarithm of a negative number."
            )
        return result

    return formula.fold(folded)


def _are_numbers(formulas: list[Formula]) -> bool:
    return all(formula.name == "number" for formula in formulas)


def _to_ufl(variables: Mapping[str, Any], part: Formula, operands: list[Any]) -> Any:
    """A node in UFL, given its operands in UFL."""
    if (number := part.number) is not None:
        # UFL takes a power for a polynomial only if its exponent is an integer.
        return int(number) if number.is_integer() and abs(number) < 100 else number
    if not operands:
        return variables["xyz"[part.detail] if part.name == "coordinate" else part.detail]
    for k in range(len(operands) if part.name.startswith("logical") else part.name == "where"):
        if not isinstance(operands[k], ufl.classes.Condition):
            operands[k] = ufl.ne(operands[k], 0)
    action = _IN_UFL[part.name]
    return chained(action, operands) if part.name in CHAINS else action(*operands)
