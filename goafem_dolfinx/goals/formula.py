"""A transform or an integrand as plain data, so that a stored result can evaluate it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from goafem_dolfinx.goals.binding import Leaf
from goafem_dolfinx.goals.pointwise import OPERATIONS, Pointwise

#: Steps, the last of which is the result: ``["quantity", k]``, ``["number", value]``, or the name
#: of an operation and the positions of its operands. Stored results hold these names.
type Formula = list[list[Any]]

_BY_NAME = {kind.__name__: operation for kind, operation in OPERATIONS.items()}


def formula_of(variable: Pointwise, given: Sequence[Any] = ()) -> Formula:
    """The steps of an expression. Some ``given`` parts of it count as further variables."""
    quantities = {symbol: k for k, symbol in enumerate([*variable.variables, *given])}
    nodes, needed = list(unique_post_traversal(variable.expression)), {variable.expression}
    for node in reversed(nodes):
        if node in needed and node not in quantities:
            needed.update(node.ufl_operands)
    positions: dict[Any, int] = {}
    steps: Formula = []
    for node in filter(needed.__contains__, nodes):
        positions[node] = len(steps)
        if node in quantities:
            steps.append(["quantity", quantities[node]])
        elif isinstance(node, classes.Terminal):
            steps.append(["number", float(node)])
        else:
            steps.append([type(node).__name__, *(positions[o] for o in node.ufl_operands)])
    return steps


def formulas_of(leaves: Sequence[Leaf]) -> list[Formula]:
    """Those of the distinct quantities of a goal's statistics, in their order."""
    formulas: list[Formula] = []
    for variable in (variable for leaf in leaves for variable in leaf.variables):
        if (formula := formula_of(variable)) not in formulas:
            formulas.append(formula)
    return formulas


def is_smooth(formula: Formula) -> bool:
    """Whether it has neither a condition nor a kink."""
    return not {step[0] for step in formula} & {"Conditional", "MinValue", "MaxValue", "Abs"}


def operands(formula: Formula) -> list[int]:
    """The quantities that a formula depends on."""
    return sorted(step[1] for step in formula if step[0] == "quantity")


def evaluate(formula: Formula, quantities: Any) -> np.ndarray:
    """Its values, given those of the quantities along the first axis."""
    values: list[Any] = []
    with np.errstate(all="ignore"):
        for name, *arguments in formula:
            if name in ("quantity", "number"):
                values.append(quantities[arguments[0]] if name == "quantity" else arguments[0])
            else:
                values.append(_BY_NAME[name](*(values[k] for k in arguments)))
    shape = np.broadcast_shapes(*map(np.shape, quantities))
    return np.array(np.broadcast_to(values[-1], shape), dtype=float)


def slopes(formula: Formula, count: int) -> np.ndarray | None:
    """Its derivative by each of so many quantities, or None unless it just adds and scales them."""
    found: list[np.ndarray] = []
    for name, *arguments in formula:
        parts = [] if name in ("quantity", "number") else [found[k] for k in arguments]
        varies = [bool(part.any()) for part in parts]
        if name == "quantity":
            found.append(np.eye(count)[arguments[0]])
        elif name == "Sum" or not any(varies):
            found.append(sum(parts, np.zeros(count)))
        elif (name == "Product" and not all(varies)) or (name == "Division" and not varies[1]):
            fixed = arguments[varies.index(False)]
            factor = evaluate(formula[: fixed + 1], np.zeros(count))
            found.append(parts[varies.index(True)] * (factor if name == "Product" else 1 / factor))
        else:
            return None
    return found[-1]
