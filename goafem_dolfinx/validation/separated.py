"""Loads, matrices and boundary values as polynomials in the parameters' multipliers ξ."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from goafem_dolfinx.fields.data import CoefficientFunction

#: The parameters whose multipliers a product has.
type Monomial = tuple[int, ...]


def pieces(function: CoefficientFunction) -> Iterator[tuple[Monomial, CoefficientFunction]]:
    """A function of x and ξ, as a sum of monomials times functions of x alone."""
    parts = [((), replace(function, modes={})), *(((m,), f) for m, f in function.modes.items())]
    return ((monomial, f) for monomial, f in parts if not f.is_zero)


def products(
    first: CoefficientFunction, second: CoefficientFunction
) -> Iterator[tuple[Monomial, CoefficientFunction]]:
    """The product of two functions, as a sum of monomials times functions of x alone."""
    for (one, f), (other, g) in product(pieces(first), pieces(second)):
        yield one + other, _product(f, g)


def _product(f: CoefficientFunction, g: CoefficientFunction) -> CoefficientFunction:
    per_cell = None if f.per_cell is None or g.per_cell is None else f.per_cell * g.per_cell
    return CoefficientFunction(g.key, lambda *at: f(*at) * g(*at), f.formula * g.formula, per_cell)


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
