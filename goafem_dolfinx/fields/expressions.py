"""Expressions given as text, evaluated with NumPy or translated to UFL."""

import math
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import ufl
from scipy import special

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx.fields.syntax import (
    CONDITIONS,
    MAX_DEPTH,
    MAX_LENGTH,
    Operation,
    Tree,
    parse_tree,
)

type Action = Callable[..., Any]

# What each operation does with NumPy, and with UFL where UFL has it.
_UNARY: dict[str, tuple[Action, Action | None]] = {
    "sqrt": (np.sqrt, ufl.sqrt),
    "exp": (np.exp, ufl.exp),
    "log": (np.log, ufl.ln),
    "ln": (np.log, ufl.ln),
    "log10": (np.log10, lambda a: ufl.ln(a) / math.log(10)),
    # UFL makes the absolute value of an absolute value its own operand.
    "abs": (np.abs, lambda a: a if isinstance(a, ufl.classes.Abs) else abs(a)),
    "sign": (np.sign, ufl.sign),
    "erf": (special.erf, ufl.erf),
    "floor": (np.floor, None),
    "ceil": (np.ceil, None),
    **{n: (getattr(np, n), getattr(ufl, n)) for n in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{
        prefix + n: (getattr(np, "arc" + n), getattr(ufl, "a" + n))
        for prefix in ("a", "arc")
        for n in ("sin", "cos", "tan")
    },
}
_BINARY: dict[str, tuple[Action, Action | None]] = {
    "atan2": (np.arctan2, ufl.atan2),
    "hypot": (np.hypot, lambda a, b: ufl.sqrt(a**2 + b**2)),
    "pow": (np.power, operator.pow),
    "mod": (np.mod, None),
}
_ACTIONS: dict[str, tuple[Action, Action | None]] = {
    **_UNARY,
    **_BINARY,
    "min": (np.minimum, ufl.min_value),
    "max": (np.maximum, ufl.max_value),
    "where": (np.where, ufl.conditional),
    "negative": (np.negative, operator.neg),
    "+": (np.add, operator.add),
    "*": (np.multiply, operator.mul),
    "/": (np.divide, operator.truediv),
    "**": (np.power, operator.pow),
    "<": (np.less, ufl.lt),
    "<=": (np.less_equal, ufl.le),
    ">": (np.greater, ufl.gt),
    ">=": (np.greater_equal, ufl.ge),
    "==": (np.equal, ufl.eq),
    "!=": (np.not_equal, ufl.ne),
    "and": (np.logical_and, ufl.And),
    "or": (np.logical_or, ufl.Or),
    "not": (np.logical_not, ufl.Not),
}
_CHAINED = ("+", "*", "min", "max", "and", "or")
#: How many arguments each function takes.
FUNCTIONS = {
    **dict.fromkeys(_UNARY, range(1, 2)),
    **dict.fromkeys(_BINARY, range(2, 3)),
    **dict.fromkeys(("min", "max"), range(2, MAX_LENGTH)),
    "where": range(3, 4),
}
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Expression:
    """A parsed expression. One in x, y and z is a callable on a (3, n) array of points.

    Attributes:
        text: As it was written.
        tree: Its operations, with constants folded: a float if it has no variables.
        is_condition: Whether its value is a truth value.
    """

    text: str
    tree: Tree
    is_condition: bool

    def __repr__(self) -> str:
        return repr(self.text)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The values at points, with truth values as 0 and 1."""
        with np.errstate(all="ignore"):
            values = _evaluate(self.tree, dict(zip("xyz", x, strict=False)))
        return np.broadcast_to(values, x.shape[1:]).astype(float)

    def holds(self, x: np.ndarray) -> np.ndarray:
        """The truth values at points."""
        return self(x) != 0

    def uses(self, name: str) -> bool:
        """Whether a variable or a function occurs in it."""
        return _uses(self.tree, name)

    def to_ufl(self, **variables: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """The scalar UFL expression, with truth values as 0 and 1."""
        return ufl.as_ufl(_number(_translate(self.tree, variables)))


def parse(
    text: str,
    variables: Sequence[str],
    key: str,
    symbolic: bool = False,
    named: Collection[str] = (),
) -> Expression:
    """Read an expression, without running it as Python.

    Args:
        text: The expression.
        variables: The names that it may use.
        key: The problem-file key that starts the message of an error.
        symbolic: Whether it must have a translation to UFL.
        named: The parameters that it may name. It must then be split before it is evaluated.
    """
    tree = parse_tree(text, variables, FUNCTIONS, key, named)
    is_condition = isinstance(tree, Operation) and tree.name in CONDITIONS
    tree = simplified(tree, text, key)
    for name, (_, action) in _ACTIONS.items():
        if symbolic and action is None and _uses(tree, name):
            raise InputError(f"{key}: {name} is not available in a goal. Use where(...) instead.")
    return Expression(text, tree, is_condition)


def simplified(tree: Tree, text: str, key: str) -> Tree:
    """The tree of some text with its constants folded, if those are finite."""
    try:
        with np.errstate(all="ignore"):
            return _fold(tree)
    except FloatingPointError:
        raise InputError(
            f"{key}: {brief(text)} is not finite. Look for an overflow, a division by zero, "
            "or a root or logarithm of a negative number."
        ) from None


def by_halves(
    join: Action, operands: Sequence[Any], value: Action = lambda a: a, run: int = 2
) -> Any:
    """The values of some operands, joined in turn if they are at most ``run``, else by halves."""
    if len(operands) <= run:
        return reduce(join, map(value, operands))
    half = len(operands) // 2
    return join(by_halves(join, operands[:half], value), by_halves(join, operands[half:], value))


def _fold(tree: Tree) -> Tree:
    """The tree with its constant branches as floats, which cannot grow as integers do."""
    if isinstance(tree, Operation):
        operands = tuple(map(_fold, tree.operands))
        if tree.name == "/" and operands[1] == 0:
            raise FloatingPointError
        while tree.name == "*" and len(operands) > 2 and {*map(type, operands[:2])} == {float}:
            operands = (_fold(Operation("*", operands[:2])), *operands[2:])
        tree = Operation(tree.name, operands)
        if all(isinstance(operand, float) for operand in operands):
            tree = float(_evaluate(tree, {}))
    if isinstance(tree, float) and not math.isfinite(tree):
        raise FloatingPointError
    return tree


def _uses(tree: Tree, name: str) -> bool:
    if isinstance(tree, Operation):
        return tree.name == name or any(_uses(operand, name) for operand in tree.operands)
    return tree == name


def _evaluate(tree: Tree, variables: Mapping[str, np.ndarray]) -> Any:
    if not isinstance(tree, Operation):
        return variables[tree] if isinstance(tree, str) else tree
    if tree.name in ("==", "!="):
        # Equal up to the rounding of the terms, so that x + y - 1 == 0 holds along its line.
        left, right = ([_evaluate(t, variables) for t in _summands(s)] for s in tree.operands)
        size = sum(map(np.abs, left + right))
        return 1.0 * ((np.abs(sum(left) - sum(right)) <= _ROUNDING * size) == (tree.name == "=="))
    action = _ACTIONS[tree.name][0]
    value = partial(_evaluate, variables=variables)
    if tree.name in _CHAINED:
        result = by_halves(action, tree.operands, value, MAX_DEPTH)
    else:
        result = action(*map(value, tree.operands))
    return result if isinstance(result, float) else result.astype(float, copy=False)


def _summands(tree: Tree) -> tuple[Tree, ...]:
    return tree.operands if isinstance(tree, Operation) and tree.name == "+" else (tree,)


def _translate(tree: Tree, variables: Mapping[str, Any]) -> Any:
    if isinstance(tree, str):
        return variables[tree]
    if not isinstance(tree, Operation):
        # UFL takes a power for a polynomial only if its exponent is an integer.
        return int(tree) if tree.is_integer() and abs(tree) < 100 else tree
    truths = {"where": 1, "and": MAX_LENGTH, "or": MAX_LENGTH, "not": 1}.get(tree.name, 0)
    operands = [
        (_truth if i < truths else _number)(_translate(operand, variables))
        for i, operand in enumerate(tree.operands)
    ]
    action = _ACTIONS[tree.name][1]
    assert action is not None
    is_chain = tree.name in _CHAINED
    return by_halves(action, operands, run=MAX_DEPTH) if is_chain else action(*operands)


def _number(value: Any) -> Any:
    return ufl.conditional(value, 1.0, 0.0) if isinstance(value, ufl.classes.Condition) else value


def _truth(value: Any) -> Any:
    return value if isinstance(value, ufl.classes.Condition) else ufl.ne(value, 0)
