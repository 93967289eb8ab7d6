"""The operations that a formula may have, and what each does to NumPy arrays.

A new function goes into ``ACTIONS``. It can be bounded once expressions/ufuncs.py spells it in the
normal form, and written as text once expressions/syntax.py names it.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

type Action = Callable[..., Any]

#: Expressions nest this deep at most, which keeps recursion within Python's default stack.
MAX_DEPTH = 100
#: Two sides are equal up to this fraction of their terms, which covers coordinates that a mesh
#: file gives to twelve digits.
_EQUAL = 1e-11


def chained(join: Action, operands: Sequence[Any], run: int = MAX_DEPTH) -> Any:
    """Operands joined in turn if they are at most ``run``, and else by halves, log n deep."""
    if len(operands) <= run:
        return reduce(join, operands)
    half = len(operands) // 2
    return join(chained(join, operands[:half], 2), chained(join, operands[half:], 2))


def _closeness(wanted: bool) -> Action:
    """Whether |a - b| is within the rounding of the terms of a and b, or whether it is not."""
    return lambda a, b, *terms: (np.abs(a - b) <= _EQUAL * sum(map(np.abs, terms))) == wanted


#: The associative operations. Text gives them any number of operands, as a chain.
CHAINS = ("add", "multiply", "minimum", "maximum", "logical_and", "logical_or")
#: The operations whose values are Boolean. ``indicator`` turns those into 0 and 1.
CONDITIONS = (
    *("less", "less_equal", "greater", "greater_equal", "equal", "not_equal", "near", "apart"),
    *("logical_and", "logical_or", "logical_not"),
)
_NUMPY = (
    *("negative", "divide", "mod", "absolute", "sign", "floor", "ceil", "where", "sqrt", "hypot"),
    *("exp", "log", "log10", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("arcsin", "arccos", "arctan", "arctan2"),
)
ACTIONS: dict[str, Action] = {
    "near": _closeness(True),
    "apart": _closeness(False),
    **{n: getattr(np, n) for n in (*CHAINS, *CONDITIONS, *_NUMPY) if n not in ("near", "apart")},
    **{n: getattr(special, n) for n in ("erf", "iv", "jv", "kv", "yv")},
    "pow": np.power,
    "indicator": lambda condition: 1.0 * condition,
    # Only the normal form has these. The last operand is the sign of a - b, or of a.
    "positive": lambda sign: np.maximum(sign, 0.0),
    "max": lambda a, b, sign: np.where(sign > 0, a, b),
    "abs": np.multiply,
}
