"""A transform or an integrand as plain data, so that a stored result can evaluate it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from goafem_dolfinx.expressions import formula as graph
from goafem_dolfinx.expressions.from_ufl import UFL_OPERATIONS
from goafem_dolfinx.expressions.separation import affine_coefficients

if TYPE_CHECKING:  # A pickled surrogate loads this module, and must not load MPI.
    from goafem_dolfinx.goals.binding import Leaf
    from goafem_dolfinx.goals.pointwise import Pointwise

#: Steps, the last of which is the result: ``["quantity", k]``, ``["number", value]``, or the name
#: of a UFL class and the positions of its operands. Stored results hold these names.
type StoredFormula = list[list[Any]]


def formula_of(variable: Pointwise, given: Sequence[Any] = ()) -> StoredFormula:
    """The steps of an expression. Some ``given`` parts of it count as further variables."""
    quantities = {symbol: k for k, symbol in enumerate([*variable.variables, *given])}
    nodes, needed = list(unique_post_traversal(variable.expression)), {variable.expression}
    for node in reversed(nodes):
        if node in needed and node not in quantities:
            needed.update(node.ufl_operands)
    positions: dict[Any, int] = {}
    steps: StoredFormula = []
    for node in filter(needed.__contains__, nodes):
        positions[node] = len(steps)
        if node in quantities:
            steps.append(["quantity", quantities[node]])
        elif isinstance(node, classes.Terminal):
            steps.append(["number", float(node)])
        else:
            steps.append([type(node).__name__, *(positions[o] for o in node.ufl_operands)])
    return steps


def formulas_of(leaves: Sequence[Leaf]) -> list[StoredFormula]:
    """The steps of each distinct random variable that a goal takes a statistic of, in order."""
    formulas: list[StoredFormula] = []
    for variable in (variable for leaf in leaves for variable in leaf.variables):
        if (formula := formula_of(variable)) not in formulas:
            formulas.append(formula)
    return formulas


def is_smooth(formula: StoredFormula) -> bool:
    """Whether some steps have neither a condition nor a kink."""
    return not {step[0] for step in formula} & {"Conditional", "MinValue", "MaxValue", "Abs"}


def operands(formula: StoredFormula) -> list[int]:
    """The quantities that some steps depend on."""
    return sorted(step[1] for step in formula if step[0] == "quantity")


def evaluate(formula: StoredFormula, quantities: Any) -> np.ndarray:
    """The values of some steps, given those of the quantities along the first axis."""
    values = _graph(*map(tuple, formula)).values(quantities)
    shape = np.broadcast_shapes(*map(np.shape, quantities))
    return np.array(np.broadcast_to(values, shape), dtype=float)


def gradient(formula: StoredFormula, count: int) -> np.ndarray | None:
    """The gradient of some steps in so many quantities, or None unless they are affine."""
    if (coefficients := affine_coefficients(_graph(*map(tuple, formula)))) is None:
        return None
    return np.array([coefficients[k].number if k in coefficients else 0.0 for k in range(count)])


@lru_cache
def _graph(*steps: tuple) -> graph.Formula:
    """The graph of some steps, whose variables have the quantities' positions as their keys."""
    nodes: list[graph.Formula] = []
    for name, *arguments in steps:
        if name == "quantity":
            nodes.append(graph.node("variable", detail=arguments[0]))
        elif name == "number":
            nodes.append(graph.lifted(arguments[0]))
        else:
            nodes.append(graph.node(UFL_OPERATIONS[name], *(nodes[k] for k in arguments)))
    return nodes[-1]
