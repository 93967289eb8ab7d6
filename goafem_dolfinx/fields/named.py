"""Named parameters, and the values that name them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, folded
from goafem_dolfinx.chaos.correlation import correlation_matrix
from goafem_dolfinx.chaos.parameters import Parameter
from goafem_dolfinx.expressions.formula import Formula, lifted, node, table
from goafem_dolfinx.expressions.syntax import FUNCTIONS, RESERVED, TYPESET
from goafem_dolfinx.expressions.text import Expression, parse
from goafem_dolfinx.fields.data import CoefficientFunction, bind_value
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.fields.probing import ParametricFunction
from goafem_dolfinx.fields.separating import MIXED, Pieces, separated
from goafem_dolfinx.fields.table_rows import Place
from goafem_dolfinx.fields.text import number
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.quadrature.rules import physical

#: What an expression already means by some names, in any letter case.
_TAKEN = {
    r"y_?\d+": "the parameter of a mode",
    "pi|nan|inf|infinity": "a constant",
    "and|or|not": "an operator",
    "|".join(FUNCTIONS): "a function",
}


@dataclass(frozen=True)
class Keyed:
    """A value that was given under another key than the usual one, for messages to name."""

    value: Any
    key: str


def declared(given: Any, correlation: Any = None) -> Named:
    """A problem's parameters and fixed values, with their names and their correlation checked."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"parameters: give a dict from names to parameters, not {brief(given)}.")
    fixed, parameters = dict[str, float](), dict[str, Parameter]()
    for name, entry in (given or {}).items():
        _require_free(name)
        if isinstance(entry, Real | str) and not isinstance(entry, bool):
            fixed[name] = number(entry, f"parameters.{name}", fixed)
        else:
            parameters[name] = Parameter.from_dict(entry, f"parameters.{name}")
    return Named(parameters, fixed, correlation_matrix(correlation, list(parameters), fixed))


def _require_free(name: object) -> None:
    if not (isinstance(name, str) and name.isidentifier() and name == name.translate(TYPESET)):
        raise InputError(
            f"parameters: {brief(name)} cannot stand in an expression. Choose a name of "
            "letters, digits and _, which starts with a letter."
        )
    if name in RESERVED:
        raise InputError(
            f"parameters.{name}: in expressions this name is {RESERVED[name]}. Choose another, "
            f"such as {name.upper()} or {name}_in."
        )
    for pattern, meaning in _TAKEN.items():
        if re.fullmatch(pattern, folded(name)):
            raise InputError(
                f"parameters.{name}: in expressions this name is {meaning}, in any letter "
                f"case. Choose another, such as {name}_in."
            )


def bind_affine(
    value: Any,
    mesh: InitialMesh,
    key: str,
    missing: float | None = None,
    facets: np.ndarray | None = None,
    named: Named | None = None,
    reciprocal: bool = False,
) -> CoefficientFunction:
    """Tie a value that may be text, and may name parameters, or its ``reciprocal``. Collective.

    The result has a mode for each multiplier that acts on it, by its number in ``named``, which
    gains any new factors. The other arguments are those of ``bind_value`` in fields/data.py.
    """
    named = Named() if named is None else named
    if isinstance(value, CoefficientFunction):
        return value
    if isinstance(value, Keyed):
        value, key = value.value, value.key

    def split(entry: Any, label: str, *materials: Any) -> Pieces:
        function = None if isinstance(entry, str) else ParametricFunction.of(entry, named, label)
        if not (function or isinstance(entry, str)):
            return {None: _over(entry, mesh, label, facets) if reciprocal else entry}
        masks = [mesh.material(name, key) for name in materials]
        place = Place(mesh, np.any(masks or [np.ones(len(mesh.cells))], axis=0), facets)
        if function:
            pieces = (function.reciprocal() if reciprocal else function).split(named, label, place)
        else:
            expression = parse(entry, "xyz"[: mesh.gdim], label, named=named, fixed=named.fixed)
            if reciprocal:
                expression = Expression(f"1 / ({entry})", _inverted(expression.formula), False)
            pieces = separated(expression, named, label, place)
        if MIXED in pieces:
            mixed.append(node("where", table(place.cells), pieces.pop(MIXED), lifted(0)))
        return pieces

    mixed: list[Formula] = []
    if isinstance(value, Mapping):
        # Equal entries get the same pieces, so that their materials may still overlap.
        groups: dict[Any, list[Any]] = {}
        for name, entry in value.items():
            groups.setdefault(entry if isinstance(entry, str) else id(entry), []).append(name)
        by_material = {name: dict[Any, Any]() for name in value}
        for names in groups.values():
            by_material |= dict.fromkeys(names, split(value[names[0]], f"{key}.{names[0]}", *names))
        pieces = {
            part: {name: entry.get(part, 0.0) for name, entry in by_material.items()}
            for part in {None}.union(*by_material.values())
        }
    else:
        pieces = split(value, key)
    base = bind_value(pieces[None], mesh, key, missing, facets)
    numbers = sorted(m for m in pieces if m is not None)
    modes = {m: bind_value(pieces[m], mesh, key, 0.0, facets) for m in numbers}
    modes = {m: mode for m, mode in modes.items() if not mode.is_zero}
    if mixed:
        base = replace(base, mixed=node("add", lifted(0), *mixed))
    return replace(base, modes=modes) if modes else base


def _over(
    value: Any, mesh: InitialMesh, key: str, facets: np.ndarray | None
) -> CoefficientFunction:
    """One over a certain value, which must be positive."""
    data = bind_value(value, mesh, key, facets=facets)

    def rule(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        if (values := data(x, cells)).min() <= 0:
            raise InputError(
                f"{key}: the resistance must be positive, but is {values.min():g}. A perfect "
                "contact needs no condition."
            )
        return 1 / values

    if data.formula.number is not None:
        return bind_value(rule(physical(mesh.x[mesh.cells[0, :1]]), np.zeros(1, int))[0], mesh, key)
    return CoefficientFunction(key, rule, _inverted(data.formula))


def _inverted(formula: Formula) -> Formula:
    """One over a formula. That of a quotient is one again, so 1 / (1 / h) is affine in h."""
    pair = formula.operands[::-1] if formula.name == "divide" else (lifted(1), formula)
    return node("divide", *pair)


def bind_certain(
    value: Any, mesh: InitialMesh, key: str, missing: float | None, named: Named | None
) -> CoefficientFunction:
    """Tie a field's mode or spread, which must not name a parameter, to the mesh. Collective."""
    data = bind_affine(value, mesh, key, missing, named=named)
    if named and data.modes:
        raise InputError(
            f"{data.key}: this is multiplied by a parameter of its own, and cannot name "
            f"{named.names(data.modes)[0]} too. Give a value that names none, or state the whole "
            "term with named parameters."
        )
    return data
