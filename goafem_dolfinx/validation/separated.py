"""Loads, matrices and boundary values as polynomials in the parameters' multipliers ξ."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from goafem_dolfinx.fields.data import CoefficientFunction

#: The parameters whose multipliers a product has.
type Monomial = tuple[int, ...]


def pieces(datum: CoefficientFunction) -> Iterator[tuple[Monomial, CoefficientFunction]]:
    """A value as a sum of monomials times values that name no parameter."""
    parts = [((), replace(datum, modes={})), *(((m,), f) for m, f in datum.modes.items())]
    return ((monomial, f) for monomial, f in parts if not f.is_zero)


def products(
    first: CoefficientFunction, second: CoefficientFunction
) -> Iterator[tuple[Monomial, CoefficientFunction]]:
    """Likewise the product of two values."""
    for one, f in pieces(first):
        for other, g in pieces(second):
            per_cell = None if f.per_cell is None or g.per_cell is None else f.per_cell * g.per_cell

            def rule(
                x: np.ndarray,
                cells: np.ndarray,
                f: CoefficientFunction = f,
                g: CoefficientFunction = g,
            ) -> np.ndarray:
                return f(x, cells) * g(x, cells)

            yield one + other, CoefficientFunction(g.key, rule, f.formula * g.formula, per_cell)


class Separated(dict[Monomial, Any]):
    """The sum of some numbers, vectors or matrices, each times a monomial."""

    def add(self, monomial: Monomial, value: Any) -> None:
        """Add a summand."""
        self[monomial] = self[monomial] + value if monomial in self else value

    def map(self, function: Any) -> "Separated":
        """The image under a linear function."""
        return Separated({monomial: function(value) for monomial, value in self.items()})

    def at(self, multipliers: np.ndarray) -> Any:
        """The sum for a value of each multiplier; or, of numbers, for each column of them."""
        return sum(np.prod(multipliers[list(key)], axis=0) * value for key, value in self.items())
