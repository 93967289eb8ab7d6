"""Splitting a formula into a sum of products, Σ θ_k(y) a_k(x), where y are its variables.

The split is exact, and goes by the operations alone. Sums, products, quotients by one product,
whole powers, and choices by the place or by the variables are multiplied out. Any other operation
on the variables is a factor θ_k of its own. A formula is affine if every θ_k is 1 or a variable.
"""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from goafem_dolfinx.expressions.formula import ONE, Formula, lifted, node

#: The factor a_k of each θ_k.
type _Sum = dict[Formula, Formula]

#: A product of sums stays whole if it would have more terms, as their number grows exponentially.
_MOST_TERMS = 64
_ZERO = lifted(0)


class SeparatedTerm(NamedTuple):
    """The product θ a, in which a has no variables."""

    theta: Formula
    spatial: Formula

    @property
    def separates(self) -> bool:
        """Whether θ is free of the place. That fails for k exp(-x / depth), which is all in θ."""
        return not self.theta.is_spatial


def split(formula: Formula) -> list[SeparatedTerm]:
    """Terms with distinct θ whose sum is the formula. The part without variables has θ = ONE."""
    return list(itertools.starmap(SeparatedTerm, formula.fold(_terms).items()))


def affine_coefficients(formula: Formula) -> dict[Any, Formula] | None:
    """What each variable multiplies, by its key, or None unless the formula is affine in them."""
    terms = split(formula)
    if not _is_affine(theta for theta, _ in terms):
        return None
    return {theta.detail: spatial for theta, spatial in terms if theta is not ONE}


def _is_affine(thetas: Iterable[Formula]) -> bool:
    return all(theta is ONE or theta.name == "variable" for theta in thetas)


def _is_fixed(terms: _Sum) -> bool:
    """Whether a sum has no variables."""
    return terms.keys() == {ONE}


def _terms(part: Formula, sums: list[_Sum]) -> _Sum:
    """The terms of an operation, from those of its operands."""
    if all(map(_is_fixed, sums)):
        return {part: ONE} if part.name == "variable" else {ONE: part}
    terms = _linear(part, sums)
    if terms is None and part.is_spatial:
        # An operand that is a sum in the variables alone need not be multiplied out.
        factors = [
            terms if operand.is_spatial or len(terms) == 1 else {operand: ONE}
            for operand, terms in zip(part.operands, sums, strict=True)
        ]
        terms = _nonlinear(part, factors)
    elif terms is None and part.name == "multiply" and all(len(terms) == 1 for terms in sums):
        terms = _product(sums)  # This takes out the numbers, so that 2 k b and b k are one term.
    return terms or {part: ONE}


def _linear(part: Formula, sums: list[_Sum]) -> _Sum | None:
    """The terms of an operation, if it is linear in those operands that have variables."""
    varying = [k for k, terms in enumerate(sums) if not _is_fixed(terms)]
    match part.name:
        case "add":
            return _collected(pair for terms in sums for pair in terms.items())
        case "multiply" if len(varying) == 1:
            return _product(sums)
        case "negative" | "divide" if varying == [0]:
            return {t: node(part.name, a, *part.operands[1:]) for t, a in sums[0].items()}
        case "where" if 0 not in varying:
            _, first, second = sums
            condition = part.operands[0]
            result = {
                t: node("where", condition, first.get(t, _ZERO), second.get(t, _ZERO))
                for t in first | second
            }
            return {_guarded(t, condition, first, second): a for t, a in result.items()}
    return None


def _guarded(theta: Formula, condition: Formula, first: _Sum, second: _Sum) -> Formula:
    """A θ of a choice. One that depends on the place may be undefined outside of its branch."""
    if not theta.is_spatial or (theta in first and theta in second):
        return theta
    return node("where", condition, *((theta, _ZERO) if theta in first else (_ZERO, theta)))


def _nonlinear(part: Formula, sums: list[_Sum]) -> _Sum | None:
    """The terms of an operation that is not linear, if it can be multiplied out."""
    first, last = part.operands[0], part.operands[-1]
    match part.name:
        case "multiply" if math.prod(map(len, sums)) <= _MOST_TERMS:
            return _product(sums)
        case "divide" if len(sums[1]) == 1:
            ((theta, b),) = sums[1].items()
            return {node("divide", t, theta): node("divide", a, b) for t, a in sums[0].items()}
        case "pow" | "power":
            n = part.detail if part.name == "power" else last.number
            if n is not None and n % 1 == 0 and len(sums[0]) == 1:
                return {
                    node("pow", t, lifted(n)): node("pow", a, lifted(n)) for t, a in sums[0].items()
                }
            if n is not None and n % 1 == 0 and 2 <= n <= math.log(_MOST_TERMS, len(sums[0])):
                return _product([sums[0]] * int(n))
        case "where" if not first.is_spatial:
            if not any(theta.is_spatial for theta in sums[1] | sums[2]):
                taken = ((node("where", first, t, _ZERO), a) for t, a in sums[1].items())
                other = ((node("where", first, _ZERO, t), a) for t, a in sums[2].items())
                return _collected([*taken, *other])
    return None


def _product(sums: list[_Sum]) -> _Sum:
    """A product of sums, multiplied out."""
    choices = (zip(*terms, strict=True) for terms in itertools.product(*(s.items() for s in sums)))
    return _collected(
        (_monomial(thetas), node("multiply", *factors)) for thetas, factors in choices
    )


def _monomial(thetas: Iterable[Formula]) -> Formula:
    """A product in an order of its own, so that equal products are one node."""
    groups = (theta.operands if theta.name == "multiply" else [theta] for theta in thetas)
    factors = sorted((f for group in groups for f in group if f is not ONE), key=lambda f: f.digest)
    return node("multiply", *factors) if len(factors) > 1 else [*factors, ONE][0]


def _collected(pairs: Iterable[tuple[Formula, Formula]]) -> _Sum:
    """A sum of pairs (θ, a), with the a of each θ added up."""
    groups: dict[Formula, list[Formula]] = {}
    for theta, spatial in pairs:
        groups.setdefault(theta, []).append(spatial)
    return {theta: node("add", *a) if len(a) > 1 else a[0] for theta, a in groups.items()}
