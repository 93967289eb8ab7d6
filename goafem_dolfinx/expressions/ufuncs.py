"""NumPy's universal functions, in terms of the few operations of the normal form."""

import math
import operator
from collections.abc import Callable
from functools import partial

from goafem_dolfinx.expressions.formula import (
    Formula,
    absolute,
    either,
    greater,
    maximum,
    negation,
    node,
    power,
    sign,
    truth,
    where,
)

_exp, _log, _sin, _floor = (partial(node, name) for name in ("exp", "log", "sin", "floor"))


def _cos(a: Formula) -> Formula:
    return _sin(a + math.pi / 2)


def _differ(a: Formula, b: Formula) -> Formula:
    return either(greater(a, b), greater(b, a))


def _angle(y: Formula, x: Formula) -> Formula:
    """arctan2(y, x), from the smaller of the two quotients, so that no branch has a pole."""
    side = where(greater(0, y), -math.pi, math.pi)
    flat = node("arctan", y / x) + where(greater(0, x), side, 0)
    return where(greater(absolute(y), absolute(x)), side / 2 - node("arctan", x / y), flat)


PREDICATES: dict[str, Callable[..., Formula]] = {
    "greater": greater,
    "less": lambda a, b: greater(b, a),
    "greater_equal": lambda a, b: negation(greater(b, a)),
    "less_equal": lambda a, b: negation(greater(a, b)),
    "not_equal": _differ,
    "equal": lambda a, b: negation(_differ(a, b)),
    "logical_and": lambda a, b: truth(a) * truth(b),
    "logical_or": either,
    "logical_not": negation,
    "logical_xor": lambda a, b: where(a, negation(b), truth(b)),
}
#: What a function means if all its operands are truth values.
ON_TRUTHS = {
    **dict.fromkeys(("bitwise_and", "multiply", "minimum"), "logical_and"),
    **dict.fromkeys(("bitwise_or", "add", "maximum"), "logical_or"),
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}
UFUNCS: dict[str, Callable[..., Formula]] = {
    **PREDICATES,
    **{name: partial(node, name) for name in ("exp", "log", "sin", "tanh", "erf", "floor")},
    **{name: partial(node, name) for name in ("arctan", "arcsin")},
    **dict.fromkeys(("absolute", "fabs"), absolute),
    **dict.fromkeys(("power", "float_power"), power),
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "positive": lambda a: a,
    "sign": sign,
    "maximum": maximum,
    "minimum": lambda a, b: -maximum(-a, -b),
    "heaviside": lambda a, b: where(greater(a, 0), 1, where(greater(0, a), 0, b)),
    "ceil": lambda a: -_floor(-a),
    "floor_divide": lambda a, b: _floor(a / b),
    "remainder": lambda a, b: a - b * _floor(a / b),
    "square": lambda a: power(a, 2),
    "sqrt": lambda a: power(a, 0.5),
    "reciprocal": lambda a: power(a, -1),
    "hypot": lambda a, b: power(a * a + b * b, 0.5),
    "exp2": lambda a: power(2, a),
    "expm1": lambda a: _exp(a) - 1,
    "log2": lambda a: _log(a) / math.log(2),
    "log10": lambda a: _log(a) / math.log(10),
    "log1p": lambda a: _log(a + 1),
    "cos": _cos,
    "tan": lambda a: _sin(a) / _cos(a),
    "sinh": lambda a: (_exp(a) - _exp(-a)) / 2,
    "cosh": lambda a: (_exp(a) + _exp(-a)) / 2,
    "arccos": lambda a: -node("arcsin", a) + math.pi / 2,
    "arctan2": _angle,
    "erfc": lambda a: -node("erf", a) + 1,
    "expit": lambda a: (node("tanh", a / 2) + 1) / 2,
}
