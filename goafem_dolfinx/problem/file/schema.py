"""The keys of a problem file, and the kinds of value that they take."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from dataclasses import fields
from typing import Any

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, folded, look_up
from goafem_dolfinx.fields.expressions import Expression, parse
from goafem_dolfinx.fields.scope import telling_the_equation
from goafem_dolfinx.fields.syntax import names_in
from goafem_dolfinx.problem.settings import Adaptivity

type Table = dict[str, Any]

# The keys of each section. One without any has the user's own names.
SECTIONS = {
    "mesh": ("domain", "divisions", "size", "file", "facets", "merge"),
    "parameters": (),
    "coefficient": (
        *("mean", "modes", "distribution", "expansion", "decay", "amplitude", "terms"),
        *("covariance", "std", "length", "captured", "smoothness"),
        *("value", "anisotropy", "reaction", "median", "log_std", "log10_std"),
    ),
    "source": ("value", "flux", "modes", "points"),
    "boundary": ("dirichlet", "neumann", "robin", "parts"),
    "goal": (
        *("integrand", "region", "boundary", "average", "point", "radius", "outflow"),
        *("transform", "statistic", "scale"),
    ),
    "goals": (),
    "adaptivity": tuple(field.name for field in fields(Adaptivity)),
}
# The tables in which a key for another equation would stand. The first is the whole file.
_PHYSICS = ("", "coefficient", "source", "boundary")


def plain(word: object) -> str:
    """A key or a choice without case, accents or separators: "L-shape" is "lshape"."""
    return re.sub(r"[-_\s–\u0300-\u036f]", "", unicodedata.normalize("NFD", folded(word)))


def choice(word: object, known: Iterable[str], key: str, kind: str) -> str:
    """The one of a fixed set of words that the user means."""
    spellings = {plain(entry): entry for entry in known}
    return spellings.get(plain(word)) or look_up(word, spellings.values(), key, kind)


def sections(tables: Table) -> dict[str, Table]:
    """The sections of a problem file, with all their keys known and spelt as the reference does."""
    return {
        name: keyed(section, SECTIONS[name], name) if SECTIONS[name] else table(section, name)
        for name, section in keyed(tables, SECTIONS, "").items()
    }


def keyed(raw: object, known: Iterable[str], path: str) -> Table:
    """A table with fixed keys. ``path`` is its own key, and empty for the whole file."""
    result = {}
    for written, value in table(raw, path).items():
        key = f"{path}.{written[:80]}" if path else written[:80]
        homes = [
            f"[{name}]" for name, keys in SECTIONS.items() if plain(written) in map(plain, keys)
        ]
        if homes and "." not in path and plain(written) not in map(plain, known):
            raise InputError(f"{key}: this key is out of place. Move it to {' or '.join(homes)}.")
        with telling_the_equation(written, always=path in _PHYSICS):
            name = choice(written, known, key, "key" if path else "section")
        if name in result:
            raise InputError(f"{key}: this is given twice, in two spellings. Remove one.")
        result[name] = value
    return result


def only(section: Table, allowed: Iterable[str], path: str, reason: str) -> None:
    """Refuse the keys that have no meaning beside the others."""
    for name in section:
        if name not in allowed:
            raise InputError(f"{path}.{name}: this has no meaning {reason}. Remove it.")


def require(section: Table, needed: Iterable[str], path: str, owner: str) -> None:
    """Insist on the keys that another calls for."""
    for name in needed:
        if name not in section:
            raise InputError(f"{path}.{name}: this is missing, and {owner} needs it. Add it.")


def table(raw: object, key: str) -> Table:
    """A table with any keys."""
    if not isinstance(raw, dict):
        raise InputError(f"{key}: give a table of name = value entries, not {brief(raw)}.")
    return raw


def entries(raw: object, key: str) -> list[tuple[Any, str]]:
    """The entries of a list, each with its key. They count from 1, as the parameters do."""
    if not isinstance(raw, list):
        raise InputError(f"{key}: give a list in square brackets, not {brief(raw)}.")
    return [(entry, f"{key}[{m}]") for m, entry in enumerate(raw, start=1)]


def flag(raw: object, key: str) -> bool:
    """True or false, also in quotes."""
    if folded(raw) not in ("true", "false"):
        raise InputError(f"{key}: give true or false, not {brief(raw)}.")
    return folded(raw) == "true"


def number(raw: object, key: str) -> float:
    """A finite number, also in quotes or as a constant expression."""
    if isinstance(raw, str):
        raw = parse(raw, (), key).tree
    if isinstance(raw, bool) or not isinstance(raw, int | float):
        raise InputError(f"{key}: give a number, not {brief(raw)}.")
    if not abs(raw) < 1e308:
        raise InputError(f"{key}: the number is not finite. Give one that is.")
    return float(raw)


def numbers(raw: object, key: str, read: Callable[[object, str], Any] = number) -> Any:
    """A number, or a list of numbers or of such lists."""
    if isinstance(raw, list):
        return [numbers(entry, place, read) for entry, place in entries(raw, key)]
    return read(raw, key)


def whole(raw: object, key: str) -> int:
    """A whole number, also written as 1e6."""
    result = number(raw, key)
    if not result.is_integer():
        raise InputError(f"{key}: give a whole number, not {brief(raw)}.")
    return int(result)


def name(raw: object, key: str) -> str | int:
    """The name or the number of a material or a boundary part."""
    if isinstance(raw, bool) or not isinstance(raw, str | int):
        raise InputError(f"{key}: give one name in quotes, or a tag, not {brief(raw)}.")
    return raw


def point(raw: object, key: str, dim: int) -> tuple[float, ...]:
    """The coordinates of a point."""
    x = tuple(number(*entry) for entry in entries(raw, key))
    if len(x) != dim:
        raise InputError(
            f"{key}: give {dim} coordinates in {dim}D, with decimal points, not {len(x)}."
        )
    return x


def scalar(
    raw: object, key: str, dim: int, named: Collection[str] = ()
) -> float | Expression | str:
    """A number, or an expression in the coordinates. One that names parameters stays text."""
    if isinstance(raw, list | dict):
        raise InputError(f"{key}: give one number or expression, not {brief(raw)}.")
    if not isinstance(raw, str):
        return number(raw, key)
    expression = parse(raw, tuple("xyz"[:dim]), key, named=named)
    if names_in(raw, named):
        return raw
    return expression.tree if isinstance(expression.tree, float) else expression


def certain(raw: object, key: str, named: Collection[str], advice: str = "") -> None:
    """Refuse a parameter anywhere in an entry that cannot be uncertain."""
    if isinstance(raw, list | dict):
        for entry in raw.values() if isinstance(raw, dict) else raw:
            certain(entry, key, named, advice)
    elif isinstance(raw, str) and (found := names_in(raw, named)):
        raise InputError(
            f"{key}: this cannot be uncertain, but it names the parameter {found[0]}. "
            + (advice or "Give a number in its place.")
        )


def condition(raw: object, key: str, dim: int) -> Any:
    """A predicate on a (3, n) array of points."""
    expression = parse(raw, tuple("xyz"[:dim]), key) if isinstance(raw, str) else None
    if expression is None or not expression.is_condition:
        raise InputError(f'{key}: give a condition such as "x < 0.5", not {brief(raw)}.')
    return expression.holds
