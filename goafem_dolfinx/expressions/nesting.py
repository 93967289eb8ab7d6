"""Keeping UFL's recursive algorithms within Python's stack.

UFL holds a sum of n terms as n nested sums of two, and likewise a product, a maximum or a
conjunction. Regrouped by halves, such a chain is nested log n deep.
"""

import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.expressions.operations import MAX_DEPTH, chained

#: The associative operation that a node is a link of.
_CHAINS: dict[type, Any] = {
    **{kind: kind for kind in (classes.Sum, classes.MinValue, classes.MaxValue)},
    **{kind: kind for kind in (classes.AndCondition, classes.OrCondition)},
    **dict.fromkeys((classes.Product, classes.Division), classes.Product),
}
_DEEPEST = 3 * MAX_DEPTH  # Some operations of a text, such as sign, are several in UFL.
_FRAMES = 20_000  # UFL finds the shape of a sum by recursion through all its terms.


@contextmanager
def deep_stack(key: str) -> Iterator[None]:
    """Let UFL recurse deeply in the block. An overflow is an input error under the key."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, _FRAMES))
    try:
        yield
    except RecursionError:
        raise _too_deep(key) from None
    finally:
        sys.setrecursionlimit(limit)


def shallow(expression: classes.Expr, key: str) -> classes.Expr:
    """An expression, regrouped if it is deeply nested, and refused if that does not help."""
    if _depth(expression) > MAX_DEPTH:
        expression = _regrouped(expression)
        if _depth(expression) > _DEEPEST:
            raise _too_deep(key)
    return expression


def _regrouped(expression: classes.Expr) -> classes.Expr:
    nodes = list(unique_post_traversal(expression))
    uses = Counter(operand for node in nodes for operand in node.ufl_operands)
    inner = {
        operand
        for node in nodes
        for operand in node.ufl_operands[: 1 if isinstance(node, classes.Division) else None]
        if uses[operand] == 1 and _CHAINS.get(type(operand), 0) is _CHAINS.get(type(node))
    }
    new: dict[Any, Any] = {}
    for node in nodes:
        operands = [new[operand] for operand in node.ufl_operands]
        if (join := _CHAINS.get(type(node))) is None:
            new[node] = node._ufl_expr_reconstruct_(*operands) if operands else node
            continue
        if isinstance(node, classes.Division):
            operands[1] = 1 / operands[1]
        # UFL sorts operands. In the order that they were given, partial products stay in range.
        runs = sorted((o if isinstance(o, list) else [o] for o in operands), key=len, reverse=True)
        links = runs[0] + runs[1]
        new[node] = links if node in inner else chained(join, links, run=2)
        for operand in inner.intersection(node.ufl_operands):
            del new[operand]
    return new[expression]


def _depth(expression: classes.Expr) -> int:
    depths: dict[Any, int] = {}
    for node in unique_post_traversal(expression):
        depths[node] = max((1 + depths[operand] for operand in node.ufl_operands), default=0)
    return depths[expression]


def _too_deep(key: str) -> InputError:
    return InputError(
        f"{key}: the expression is nested too deeply. Write it with fewer functions inside one "
        "another, and add up many thousands of terms in groups."
    )
