"""Named parameters, and the values that name them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, folded
from goafem_dolfinx.chaos.parameters import Parameter
from goafem_dolfinx.expressions.formula import Formula, lifted, node
from goafem_dolfinx.expressions.operations import CONDITIONS
from goafem_dolfinx.expressions.separation import affine_coefficients, first_nonlinear
from goafem_dolfinx.expressions.syntax import FUNCTIONS, TYPESET
from goafem_dolfinx.expressions.text import Expression, parse, simplified
from goafem_dolfinx.fields.data import CoefficientFunction, bind_value
from goafem_dolfinx.fields.probing import ADVICE, ParametricFunction
from goafem_dolfinx.meshes.initial import InitialMesh

type Named = Mapping[str, Parameter]

#: What an expression already means by some names, in any letter case.
_TAKEN = {
    "[xyz]": "a coordinate",
    "u(_[xyz])?": "the solution",
    "a": "the coefficient",
    "q": "the goal's quantity",
    r"y_?\d+": "the parameter of a mode",
    "pi|e|nan|inf|infinity": "a constant",
    "and|or|not": "an operator",
    "|".join(FUNCTIONS): "a function",
}


@dataclass(frozen=True)
class Keyed:
    """A value that was given under another key than the usual one, for messages to name."""

    value: Any
    key: str


def declared(given: Any) -> dict[str, Parameter]:
    """A problem's parameters, with their names checked."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"parameters: give a dict from names to parameters, not {brief(given)}.")
    given = given or {}
    seen: dict[str, str] = {}
    for name in given:
        if not (isinstance(name, str) and name.isidentifier() and name == name.translate(TYPESET)):
            raise InputError(
                f"parameters: {brief(name)} cannot stand in an expression. Choose a name of "
                "letters, digits and _, which starts with a letter."
            )
        for pattern, meaning in _TAKEN.items():
            if re.fullmatch(pattern, folded(name)):
                raise InputError(
                    f"parameters.{name}: in expressions this name is {meaning}, in any letter "
                    f"case. Choose another, such as {name}_in."
                )
        if seen.setdefault(folded(name), name) != name:
            raise InputError(
                f"parameters.{name}: expressions ignore letter case, so this cannot be told from "
                f"{seen[folded(name)]}. Rename one of them."
            )
    return {name: Parameter.from_dict(given[name], f"parameters.{name}") for name in given}


def bind_affine(
    value: Any,
    mesh: InitialMesh,
    key: str,
    missing: float | None = None,
    facets: np.ndarray | None = None,
    named: Named | None = None,
) -> CoefficientFunction:
    """Tie a value that may be text, and may name parameters, to the mesh. Collective.

    The result has a mode for each parameter that acts on it, by its position in ``named``. The
    other arguments are those of ``bind_value`` in fields/data.py.
    """
    named = named or {}
    if isinstance(value, CoefficientFunction):
        return value
    if isinstance(value, Keyed):
        value, key = value.value, value.key

    def split(entry: Any, place: str, material: Any = None) -> Mapping[str | None, Any]:
        if isinstance(entry, str):
            return _affine_pieces(parse(entry, "xyz"[: mesh.dim], place, named=named), named, place)
        if function := ParametricFunction.of(entry, named, place):
            whole = np.ones(len(mesh.cells), dtype=bool)
            cells = whole if material is None else mesh.material(material, key)
            return function.split(named, mesh, place, cells, facets)
        return {None: entry}

    if isinstance(value, Mapping):
        # Equal entries get the same pieces, so that their materials may still overlap.
        distinct: dict[Any, Any] = {}
        by_material = {
            name: distinct.setdefault(
                v if isinstance(v, str) else id(v), split(v, f"{key}.{name}", name)
            )
            for name, v in value.items()
        }
        pieces: Mapping[str | None, Any] = {
            part: {name: entry.get(part, 0.0) for name, entry in by_material.items()}
            for part in {None}.union(*by_material.values())
        }
    else:
        pieces = split(value, key)
    base = bind_value(pieces[None], mesh, key, missing, facets)
    modes = {
        m: bind_value(pieces[n], mesh, key, 0.0, facets) for m, n in enumerate(named) if n in pieces
    }
    modes = {m: mode for m, mode in modes.items() if not mode.is_zero}
    return replace(base, modes=modes) if modes else base


def bind_certain(
    value: Any, mesh: InitialMesh, key: str, missing: float | None, named: Named | None
) -> CoefficientFunction:
    """Tie a field's mode or spread, which must not name a parameter, to the mesh. Collective."""
    data = bind_affine(value, mesh, key, missing, named=named)
    if named and data.modes:
        raise InputError(
            f"{data.key}: this is multiplied by a parameter of its own, so with "
            f"{list(named)[min(data.modes)]} in it the problem is not affine in the parameters. "
            "Give a value that names none."
        )
    return data


def _affine_pieces(
    expression: Expression, named: Named, key: str
) -> dict[str | None, float | Expression]:
    """What the multiplier of each parameter multiplies in a text, and under None the rest.

    With p = offset + scale ξ, these are scale times the coefficient of p, and the value at the
    offsets.
    """
    text, formula = expression.text, expression.formula
    if (coefficients := affine_coefficients(formula)) is None:
        raise InputError(
            f"{key}: {brief(text)} is not affine in the parameters, because "
            f"{_cause(first_nonlinear(formula))}. {ADVICE}"
        )
    pieces: dict[str | None, Formula] = {
        name: simplified(node("multiply", coefficient, lifted(named[name].scale)), text, key)
        for name, coefficient in coefficients.items()
    }
    pieces[None] = simplified(formula, text, key, {name: p.offset for name, p in named.items()})
    return {
        name: Expression(text, piece, False) if piece.number is None else piece.number
        for name, piece in pieces.items()
    }


def _cause(operation: Formula) -> str:
    """Why an operation on affine operands is not affine, as a clause."""
    names = [operand.variables for operand in operation.operands if operand.variables]
    if operation.name == "multiply":
        return f"it multiplies {min(names[0])} by {max(names[1])}"
    if operation.name == "divide":
        return f"it divides by {min(names[-1])}"
    if operation.name in (*CONDITIONS, "where"):
        return f"a condition depends on {names[0][0]}"
    if operation.name == "pow":
        return f"{names[0][0]} stands in a power"
    function = next(word for word, name in FUNCTIONS.items() if name == operation.name)
    return f"{names[0][0]} stands inside {function}(...)"
