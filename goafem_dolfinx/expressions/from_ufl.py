"""The formula of a scalar UFL expression."""

from collections.abc import Callable

from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_post_traversal

from goafem_dolfinx.expressions.formula import Formula, lifted, node
from goafem_dolfinx.expressions.nesting import deep_stack, shallow

#: The operation of each of UFL's classes. Stored results hold the names of these classes.
UFL_OPERATIONS = {
    **{"Sum": "add", "Product": "multiply", "Division": "divide", "Power": "pow"},
    **{"Abs": "absolute", "MinValue": "minimum", "MaxValue": "maximum", "Ln": "log"},
    **{n: n.lower() for n in ("Sqrt", "Exp", "Erf", "Sin", "Cos", "Tan", "Sinh", "Cosh", "Tanh")},
    **{"A" + n: "arc" + n for n in ("sin", "cos", "tan", "tan2")},
    **{"Bessel" + kind: kind.lower() + "v" for kind in "IJKY"},
    **{"LT": "less", "LE": "less_equal", "GT": "greater", "GE": "greater_equal"},
    **{"EQ": "equal", "NE": "not_equal", "Conditional": "where"},
    **{n + "Condition": "logical_" + n.lower() for n in ("And", "Or", "Not")},
}


def differentiated(expression: classes.Expr, key: str) -> classes.Expr:
    """An expression with its derivatives applied, and its tensor algebra in index notation."""
    with deep_stack(key):
        return remove_complex_nodes(expand_derivatives(shallow(expression, key)))


def from_ufl(expression: classes.Expr, leaf: Callable[[classes.Expr], Formula]) -> Formula:
    """The formula of an expression whose derivatives and indices have been expanded.

    Args:
        expression: The expression.
        leaf: Gives the formula of a part that is neither a number nor in ``UFL_OPERATIONS``, such
            as x[0], or refuses it.
    """
    formulas: dict[classes.Expr, Formula] = {}

    def formula(part: classes.Expr) -> Formula:
        if part not in formulas:
            is_number = isinstance(part, classes.ScalarValue | classes.Zero)
            formulas[part] = lifted(part) if is_number else leaf(part)
        return formulas[part]

    for part in unique_post_traversal(expression):
        if name := UFL_OPERATIONS.get(type(part).__name__):
            formulas[part] = node(name, *map(formula, part.ufl_operands))
    return formula(expression)
