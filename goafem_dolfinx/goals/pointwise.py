"""Scalar UFL expressions, differentiated by UFL and evaluated through their formulas.

A goal is needed at quadrature points of forest nodes and for many parameter values at once, where
there is no DOLFINx mesh to assemble on. Evaluating it here also spares users a C compiler.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_post_traversal

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.expressions.formula import Formula, node
from goafem_dolfinx.expressions.from_ufl import differentiated, from_ufl
from goafem_dolfinx.expressions.nesting import deep_stack
from goafem_dolfinx.expressions.separation import affine_coefficients
from goafem_dolfinx.meshes.export import coordinate_element


@cache
def _space(dim: int) -> ufl.FunctionSpace:
    element = coordinate_element(dim)
    return ufl.FunctionSpace(ufl.Mesh(element), basix.ufl.element("Lagrange", element.cell_type, 2))


def symbol(dim: int = 2) -> ufl.Coefficient:
    """A new scalar that UFL can differentiate by, and take the gradient of."""
    return ufl.Coefficient(_space(dim))


def coordinates(dim: int) -> ufl.SpatialCoordinate:
    """The point x, on the domain of the symbols."""
    return ufl.SpatialCoordinate(_space(dim).ufl_domain())


def lowered(expression: Any, key: str) -> classes.Expr:
    """A user's expression, with derivatives applied and tensor algebra spelt out."""
    try:
        expression = ufl.as_ufl(expression)
    except (TypeError, ValueError):
        expression = None
    if not isinstance(expression, classes.Expr) or isinstance(expression, classes.Condition):
        raise InputError(f"{key}: return a UFL expression, with no measure such as dx.")
    if expression.ufl_shape or expression.ufl_free_indices:
        raise InputError(f"{key}: return a scalar, not one of shape {expression.ufl_shape}.")
    return differentiated(expression, key)


_LONG = 8


class Pointwise:
    """A scalar expression in some variables, and in terminals whose values are given with them.

    Attributes:
        expression: The UFL expression, with its indices expanded.
        variables: The symbols that it can be differentiated by.
        key: The problem-file key that starts the message of an error.
        formula: The expression as a formula, whose variables have UFL's terminals as their keys.
    """

    def __init__(self, expression: classes.Expr, variables: Sequence[Any], key: str) -> None:
        with deep_stack(key):
            self.expression, self.variables, self.key = expand_indices(expression), variables, key
        self._derivatives: dict[int, Pointwise] = {}
        self.formula = from_ufl(self.expression, self._leaf)

    def _leaf(self, part: classes.Expr) -> Formula:
        if isinstance(part, classes.Indexed):
            tensor, index = part.ufl_operands
            return node("component", self._leaf(tensor), detail=tuple(map(int, index)))
        if not isinstance(part, classes.Terminal):
            raise InputError(
                f"{self.key}: {type(part).__name__} is not supported here. Use u, its first "
                "derivatives, a and x, with arithmetic and UFL's elementary functions."
            )
        return node("variable", detail=part)

    @property
    def is_zero(self) -> bool:
        """Whether UFL has reduced the expression to zero."""
        return isinstance(self.expression, classes.Zero)

    @property
    def terminals(self) -> list[Any]:
        """What it depends on besides its variables, such as x."""
        variables = set(self.variables)
        return [terminal for terminal in self.formula.variables if terminal not in variables]

    def constant_parts(self) -> list["Pointwise"]:
        """The largest parts that depend on other terminals, and not on the variables."""
        varies, moves = set(self.variables), set(self.terminals)
        parts = []
        for part in unique_post_traversal(self.expression):
            if varies.intersection(part.ufl_operands):
                varies.add(part)
                parts += [o for o in part.ufl_operands if o in moves and o not in varies]
            elif moves.intersection(part.ufl_operands):
                moves.add(part)
        if self.expression in moves:
            parts.append(self.expression)
        return [Pointwise(part, [], self.key) for part in dict.fromkeys(parts)]

    def derivative(self, variable: int) -> "Pointwise":
        """The partial derivative by the variable at a position."""
        if variable not in self._derivatives:
            result = classes.Zero()
            if self.degree([variable]):
                with deep_stack(self.key):
                    result = ufl.diff(self.expression, self.variables[variable])
                    result = remove_complex_nodes(expand_derivatives(result))
            self._derivatives[variable] = Pointwise(result, self.variables, self.key)
        return self._derivatives[variable]

    def degree(self, variables: Sequence[int]) -> float:
        """The total degree in the variables at some positions; infinite for no polynomial."""
        counted = {self.variables[k] for k in variables}

        def degree(part: Formula, degrees: list[float]) -> float:
            if not any(degrees):
                return int(part.name == "variable" and part.detail in counted)
            if part.name in ("multiply", "add", "where"):
                return sum(degrees) if part.name == "multiply" else max(degrees)
            if part.name == "divide" and not degrees[1]:
                return degrees[0]
            exponent = part.operands[1].number or 0 if part.name == "pow" else 0
            return degrees[0] * exponent if exponent > 0 == exponent % 1 else math.inf

        return self.formula.fold(degree, {})

    def vanishes(self, variables: Sequence[int]) -> bool:
        """Whether UFL can tell that it is zero wherever the variables at some positions are."""
        zeros = {self.variables[k]: classes.Zero() for k in variables}
        with deep_stack(self.key):
            return isinstance(ufl.replace(self.expression, zeros), classes.Zero)

    def evaluate(self, known: dict[Any, Any]) -> Any:
        """The value, given the terminals' values. Partial results are added to ``known``."""
        return self.formula.values(known, results=known)

    def at(
        self, values: Sequence[Any], terminals: Mapping[Any, Any] | None = None
    ) -> dict[Any, Any]:
        """What :meth:`evaluate` needs: the variables' values and those of the other terminals."""
        return dict(zip(self.variables, values, strict=True)) | dict(terminals or {})

    @cached_property
    def _slopes(self) -> dict[Any, float] | None:
        """Those of a long weighted sum, which UFL would walk once for each variable."""
        factors = affine_coefficients(self.formula) if len(self.variables) > _LONG else None
        numbers = {name: factor.number for name, factor in (factors or {}).items()}
        return (
            {k: v for k, v in numbers.items() if v}
            if factors and None not in numbers.values()
            else None
        )

    def slope(self, variable: int, known: dict[Any, Any]) -> Any:
        """The value of a derivative; zero at a kink such as that of sqrt(s²), where it has none."""
        if self._slopes is not None:
            return self._slopes.get(self.variables[variable], 0.0)
        value = self.derivative(variable).evaluate(known)
        with np.errstate(all="ignore"):
            return value if np.isfinite(np.sum(value)) else np.where(np.isfinite(value), value, 0.0)
