"""Scalar UFL expressions, differentiated by UFL and evaluated on NumPy arrays.

A goal is needed at quadrature points of forest nodes and for many parameter values at once, where
there is no DOLFINx mesh to assemble on. Evaluating it here also spares users a C compiler.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_post_traversal

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.goals.nesting import deep_stack, shallow
from goafem_dolfinx.meshes.export import coordinate_element


def _special(name: str) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        from scipy import special

        return getattr(special, name)(*arguments)

    return function


OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: np.divide,
    classes.Power: lambda base, exponent: np.asarray(base) ** exponent,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: _special("erf"),
    classes.BesselI: _special("iv"),
    classes.BesselJ: _special("jv"),
    classes.BesselK: _special("kv"),
    classes.BesselY: _special("yv"),
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Indexed: lambda tensor, index: tensor[index],
}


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
    with deep_stack(key):
        return remove_complex_nodes(expand_derivatives(shallow(expression, key)))


class Pointwise:
    """A scalar expression in some variables, and in terminals whose values are given with them."""

    def __init__(self, expression: classes.Expr, variables: Sequence[Any], key: str) -> None:
        with deep_stack(key):
            self.expression, self.variables, self.key = expand_indices(expression), variables, key
        self._nodes = list(unique_post_traversal(self.expression))
        self._derivatives: dict[int, Pointwise] = {}
        for node in self._nodes:
            if not isinstance(node, classes.Terminal) and type(node) not in OPERATIONS:
                raise InputError(
                    f"{key}: {type(node).__name__} is not supported here. Use u, its first "
                    "derivatives, a and x, with arithmetic and UFL's elementary functions."
                )

    @property
    def is_zero(self) -> bool:
        """Whether UFL has reduced the expression to zero."""
        return isinstance(self.expression, classes.Zero)

    @property
    def terminals(self) -> list[Any]:
        """What it depends on besides its variables, such as x."""
        fixed, own = (classes.ConstantValue, classes.MultiIndex), set(self.variables)
        leaves = [node for node in self._nodes if isinstance(node, classes.Terminal)]
        return [node for node in leaves if not isinstance(node, fixed) and node not in own]

    def constant_parts(self) -> list["Pointwise"]:
        """Its largest parts that depend on other terminals, and not on the variables."""
        varies, moves = set(self.variables), set(self.terminals)
        parts = []
        for node in self._nodes:
            if varies.intersection(node.ufl_operands):
                varies.add(node)
                parts += [o for o in node.ufl_operands if o in moves and o not in varies]
            elif moves.intersection(node.ufl_operands):
                moves.add(node)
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
        """Its total degree in the variables at some positions; infinite if it is no polynomial."""
        degrees: dict[Any, float] = {self.variables[k]: 1 for k in variables}
        for node in self._nodes:
            parts = [degrees[operand] for operand in node.ufl_operands]
            if not any(parts):
                degrees.setdefault(node, 0)
            elif isinstance(node, classes.Product):
                degrees[node] = sum(parts)
            elif isinstance(node, classes.Sum | classes.Conditional):
                degrees[node] = max(parts)
            elif isinstance(node, classes.Division) and not parts[1]:
                degrees[node] = parts[0]
            elif isinstance(node, classes.Power) and _is_natural(node.ufl_operands[1]):
                degrees[node] = parts[0] * float(node.ufl_operands[1])
            else:
                degrees[node] = math.inf
        return degrees[self.expression]

    def vanishes(self, variables: Sequence[int]) -> bool:
        """Whether UFL can tell that it is zero wherever the variables at some positions are."""
        zeros = {self.variables[k]: classes.Zero() for k in variables}
        with deep_stack(self.key):
            return isinstance(ufl.replace(self.expression, zeros), classes.Zero)

    def evaluate(self, known: dict[Any, Any]) -> Any:
        """Its value, given those of its terminals. Partial results are added to ``known``."""
        with np.errstate(all="ignore"):
            for node in self._nodes:
                if node in known:
                    continue
                if isinstance(node, classes.MultiIndex):
                    known[node] = tuple(map(int, node))
                elif isinstance(node, classes.Terminal):
                    known[node] = float(node)
                else:
                    known[node] = OPERATIONS[type(node)](*(known[o] for o in node.ufl_operands))
        return known[self.expression]

    def at(
        self, values: Sequence[Any], terminals: Mapping[Any, Any] | None = None
    ) -> dict[Any, Any]:
        """What :meth:`evaluate` needs: the variables' values and those of the other terminals."""
        return dict(zip(self.variables, values, strict=True)) | dict(terminals or {})

    def slope(self, variable: int, known: dict[Any, Any]) -> Any:
        """The value of a derivative; zero at a kink such as that of sqrt(s²), where it has none."""
        value = self.derivative(variable).evaluate(known)
        with np.errstate(all="ignore"):
            return value if np.isfinite(np.sum(value)) else np.where(np.isfinite(value), value, 0.0)


def _is_natural(exponent: classes.Expr) -> bool:
    return isinstance(exponent, classes.RealValue) and float(exponent) > 0 == float(exponent) % 1
