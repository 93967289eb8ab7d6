"""Named parameters, and the values that name them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, folded
from goafem_dolfinx.chaos.parameters import Parameter
from goafem_dolfinx.fields import linear
from goafem_dolfinx.fields.data import CoefficientFunction, datum
from goafem_dolfinx.fields.expressions import FUNCTIONS, parse
from goafem_dolfinx.fields.probing import Dependent
from goafem_dolfinx.fields.syntax import TYPESET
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


def affine_datum(
    value: Any,
    mesh: InitialMesh,
    key: str,
    missing: float | None = None,
    facets: np.ndarray | None = None,
    named: Named | None = None,
) -> CoefficientFunction:
    """Like ``datum``, for a value that may be text, and may name parameters. Collective.

    The result has a mode for each parameter that acts on it, by its position in ``named``.
    """
    named = named or {}
    if isinstance(value, CoefficientFunction):
        return value
    if isinstance(value, Keyed):
        value, key = value.value, value.key

    def split(entry: Any, place: str, material: Any = None) -> Mapping[str | None, Any]:
        if isinstance(entry, str):
            return linear.split(parse(entry, "xyz"[: mesh.dim], place, named=named), named, place)
        if function := Dependent.of(entry, named, place):
            whole = np.ones(len(mesh.cells), dtype=bool)
            cells = whole if material is None else mesh.material(material, key)
            return function.split(named, mesh, place, cells, facets)
        return {None: entry}

    if isinstance(value, Mapping):
        # Equal entries get the same pieces, so that their materials may still overlap.
        known: dict[Any, Any] = {}
        found = {
            name: known.setdefault(
                v if isinstance(v, str) else id(v), split(v, f"{key}.{name}", name)
            )
            for name, v in value.items()
        }
        pieces: Mapping[str | None, Any] = {
            part: {name: entry.get(part, 0.0) for name, entry in found.items()}
            for part in {None}.union(*found.values())
        }
    else:
        pieces = split(value, key)
    base = datum(pieces[None], mesh, key, missing, facets)
    modes = {
        m: datum(pieces[n], mesh, key, 0.0, facets) for m, n in enumerate(named) if n in pieces
    }
    modes = {m: mode for m, mode in modes.items() if not mode.is_zero}
    return replace(base, modes=modes) if modes else base


def certain_datum(
    value: Any, mesh: InitialMesh, key: str, missing: float | None, named: Named | None
) -> CoefficientFunction:
    """A mode, or the size of some, which must not name a parameter. Collective."""
    found = affine_datum(value, mesh, key, missing, named=named)
    if named and found.modes:
        raise InputError(
            f"{found.key}: this is multiplied by a parameter of its own, so with "
            f"{list(named)[min(found.modes)]} in it the problem is not affine in the parameters. "
            "Give a value that names none."
        )
    return found
