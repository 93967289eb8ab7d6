"""Named parameters, and the values that name them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, folded
from goafem_dolfinx.chaos.parameters import Parameter
from goafem_dolfinx.expressions.syntax import FUNCTIONS, TYPESET
from goafem_dolfinx.expressions.text import parse
from goafem_dolfinx.fields.data import CoefficientFunction, bind_value
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.fields.probing import ParametricFunction
from goafem_dolfinx.fields.separating import separated
from goafem_dolfinx.meshes.initial import InitialMesh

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


def declared(given: Any) -> Named:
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
    return Named({name: Parameter.from_dict(given[name], f"parameters.{name}") for name in given})


def bind_affine(
    value: Any,
    mesh: InitialMesh,
    key: str,
    missing: float | None = None,
    facets: np.ndarray | None = None,
    named: Named | None = None,
) -> CoefficientFunction:
    """Tie a value that may be text, and may name parameters, to the mesh. Collective.

    The result has a mode for each multiplier that acts on it, by its number in ``named``, which
    gains any new factors. The other arguments are those of ``bind_value`` in fields/data.py.
    """
    named = named or Named()
    if isinstance(value, CoefficientFunction):
        return value
    if isinstance(value, Keyed):
        value, key = value.value, value.key

    def split(entry: Any, place: str, material: Any = None) -> Mapping[int | None, Any]:
        if isinstance(entry, str):
            return separated(parse(entry, "xyz"[: mesh.dim], place, named=named), named, place)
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
        pieces: Mapping[int | None, Any] = {
            part: {name: entry.get(part, 0.0) for name, entry in by_material.items()}
            for part in {None}.union(*by_material.values())
        }
    else:
        pieces = split(value, key)
    base = bind_value(pieces[None], mesh, key, missing, facets)
    numbers = sorted(m for m in pieces if m is not None)
    modes = {m: bind_value(pieces[m], mesh, key, 0.0, facets) for m in numbers}
    modes = {m: mode for m, mode in modes.items() if not mode.is_zero}
    return replace(base, modes=modes) if modes else base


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
