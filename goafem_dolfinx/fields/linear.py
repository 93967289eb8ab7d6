"""Taking apart an expression that is affine in some parameters, exactly, by its tree."""

from collections.abc import Mapping
from typing import NoReturn

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx.chaos.parameters import Parameter
from goafem_dolfinx.fields.expressions import Expression, simplified
from goafem_dolfinx.fields.syntax import CONDITIONS, Operation, Tree

ADVICE = (
    "A value must be a sum of parameters, each times a function of the place. Make the whole "
    "term a parameter of its own."
)


def split(
    expression: Expression, named: Mapping[str, Parameter], key: str
) -> dict[str | None, float | Expression]:
    """What the multiplier of each parameter multiplies, and under None the rest.

    With p = offset + scale ξ, these are scale times the derivative by p, and the value at the
    offsets.

    Raises:
        InputError: Starting with ``key``, if it is not affine in the parameters.
    """

    def refuse(cause: str) -> NoReturn:
        raise InputError(
            f"{key}: {brief(expression.text)} is not affine in the parameters, because {cause}. "
            + ADVICE
        )

    def derivatives(tree: Tree) -> dict[str, Tree]:
        if not isinstance(tree, Operation):
            return {tree: 1.0} if isinstance(tree, str) and tree in named else {}
        parts = [derivatives(operand) for operand in tree.operands]
        names, (first, *_, last) = [name for part in parts for name in part], parts * 2
        if not names:
            return {}
        if tree.name == "*" and len(factors := list(filter(None, parts))) > 1:
            refuse(f"it multiplies {min(factors[0])} by {max(factors[1])}")
        if tree.name == "/" and last:
            refuse(f"it divides by {min(last)}")
        if tree.name in CONDITIONS or (tree.name == "where" and first):
            refuse(f"a condition depends on {names[0]}")
        if tree.name == "**":
            refuse(f"{names[0]} stands in a power")
        if tree.name not in ("+", "negative", "*", "/", "where"):
            refuse(f"{names[0]} stands inside {tree.name}(...)")
        return {name: _linear(tree, parts, name) for name in dict.fromkeys(names)}

    def at_offsets(tree: Tree) -> Tree:
        if isinstance(tree, Operation):
            return Operation(tree.name, tuple(map(at_offsets, tree.operands)))
        return named[tree].offset if isinstance(tree, str) and tree in named else tree

    trees: dict[str | None, Tree] = {
        name: Operation("*", (tree, named[name].scale))
        for name, tree in derivatives(expression.tree).items()
    }
    trees[None] = at_offsets(expression.tree)
    found = {name: simplified(tree, expression.text, key) for name, tree in trees.items()}
    return {
        name: tree if isinstance(tree, float) else Expression(expression.text, tree, False)
        for name, tree in found.items()
    }


def _linear(tree: Operation, parts: list[dict[str, Tree]], name: str) -> Tree:
    """The derivative of an operation that is linear in those operands that hold parameters."""
    if tree.name == "+":
        return Operation("+", tuple(part[name] for part in parts if name in part))
    if tree.name == "where":
        return Operation("where", (tree.operands[0], *(part.get(name, 0.0) for part in parts[1:])))
    pairs = zip(parts, tree.operands, strict=True)
    return Operation(tree.name, tuple(part.get(name, operand) for part, operand in pairs))
