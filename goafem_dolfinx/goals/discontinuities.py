"""The discontinuities of a goal's expression: its jumps, its kinks and its steep smooth steps."""

from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from goafem_dolfinx.goals.pointwise import Pointwise

#: A smooth step is steep if its argument varies by more than this. Up to there, five Gauss points
#: integrate exp, tanh and erf to 1.5% of their largest value, wherever the step lies.
STEEP = 8.0
#: A smooth step is felt this far from the zero of its argument, where tanh has risen to 0.96.
WIDTH = 2.0

_ZERO = np.zeros(1)
#: Between these values of the argument, a few Gauss points integrate a step and its tails.
_TAILS = np.array([1, 2.5, 5, 9, 15, 25])
_LEVELS = {
    **dict.fromkeys((classes.Tanh, classes.Exp, classes.Cosh), _TAILS),
    classes.Erf: np.sqrt(_TAILS),
    **dict.fromkeys((classes.Atan, classes.Sqrt, classes.Power), 3.0 ** np.arange(10)),
}
_COMPARISONS = (classes.LT, classes.LE, classes.GT, classes.GE)


class Kind(Enum):
    """What happens where the argument of a discontinuity is zero."""

    JUMP = "a condition changes"
    KINK = "the slope jumps"
    STEP = "a smooth function changes fastest"
    FACTOR = "the argument of a later discontinuity may turn back, between two roots that are close"


class Discontinuity(NamedTuple):
    """A part of an expression, its argument, and the values of that to divide a range at."""

    kind: Kind
    node: Any
    argument: Pointwise
    levels: np.ndarray = _ZERO

    def is_reached(self, peak: float) -> bool:
        """Whether the discontinuity shows, if its argument or minus that rises to this value."""
        return peak > (-WIDTH if self.kind is Kind.STEP else 0.0)

    def acts(self, low: Any, high: Any) -> Any:
        """Whether the discontinuity is felt if its argument has this range, or each of these."""
        return high - low > STEEP if self.kind is Kind.STEP else (low < 0) & (high > 0)


def discontinuities(*expressions: Pointwise) -> list[Discontinuity]:
    """The discontinuities of some expressions in the same variables, inner ones first."""
    distinct: dict[tuple[Any, Any], Discontinuity] = {}
    for whole in expressions:

        def part(expression: Any, whole: Pointwise = whole) -> Pointwise:
            return Pointwise(expression, whole.variables, whole.key)

        def varies(expression: Any, whole: Pointwise = whole) -> bool:
            return not set(whole.variables).isdisjoint(unique_post_traversal(expression))

        for node in unique_post_traversal(whole.expression):
            kind, argument = _classified(node)
            if kind is None or not varies(argument):
                continue
            for inner in unique_post_traversal(argument):
                factors = inner.ufl_operands if isinstance(inner, classes.Product) else ()
                if isinstance(inner, classes.Power):
                    factors = inner.ufl_operands[:1]
                for factor in factors if all(map(varies, factors)) else ():
                    distinct.setdefault(
                        (Kind.FACTOR, factor), Discontinuity(Kind.FACTOR, inner, part(factor))
                    )
            tails = _LEVELS[type(node)] if kind is Kind.STEP else np.empty(0)
            levels = np.concatenate([-tails[::-1], _ZERO, tails])
            distinct.setdefault((kind, argument), Discontinuity(kind, node, part(argument), levels))
    return list(distinct.values())


def is_rough(listed: list[Discontinuity], ranges: list[tuple[float, float]]) -> bool:
    """Whether rules for smooth functions fail, given the range of each argument."""
    acting = {s.kind for s, ends in zip(listed, ranges, strict=True) if s.acts(*ends)}
    sharp = any(s.kind in (Kind.JUMP, Kind.KINK) for s in listed)
    return bool(acting if sharp else acting - {Kind.FACTOR})


def _classified(node: Any) -> tuple[Kind | None, Any]:
    """The kind of a UFL node's discontinuity, if it has one, and what vanishes there."""
    if isinstance(node, (*_COMPARISONS, classes.MinValue, classes.MaxValue)):
        left, right = node.ufl_operands
        return Kind.JUMP if isinstance(node, _COMPARISONS) else Kind.KINK, left - right
    if isinstance(node, classes.Abs):
        return Kind.KINK, node.ufl_operands[0]
    if isinstance(node, classes.MathFunction) and not isinstance(node, classes.Sqrt):
        return Kind.STEP if type(node) in _LEVELS else None, node.ufl_operands[0]
    if isinstance(node, classes.Sqrt) or _is_power(node, 0.5):
        # sqrt(s²) is |s|, and sqrt(s² + c) is that, smoothed over the width sqrt(c).
        inner = node.ufl_operands[0]
        terms = inner.ufl_operands if isinstance(inner, classes.Sum) else (inner,)
        squares = [term.ufl_operands[0] for term in terms if _is_power(term, 2)]
        numbers = [float(t) for t in terms if isinstance(t, classes.RealValue) and float(t) > 0]
        if len(squares) == 1 and len(terms) == 1 + len(numbers):
            return (
                (Kind.STEP, squares[0] / numbers[0] ** 0.5) if numbers else (Kind.KINK, squares[0])
            )
    return None, None


def _is_power(node: Any, exponent: float) -> bool:
    given = node.ufl_operands[1] if isinstance(node, classes.Power) else None
    return isinstance(given, classes.RealValue) and float(given) == exponent
