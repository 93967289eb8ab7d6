"""Numbers, choices, lists and tables, as a problem file or a Python program may write them.

Each function takes what was written, and the problem-file key that starts the message of an error.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, folded, look_up, plain
from goafem_dolfinx.expressions.scope import telling_the_equation
from goafem_dolfinx.expressions.syntax import names_in
from goafem_dolfinx.expressions.text import parse
from goafem_dolfinx.fields.arguments import is_finite
from goafem_dolfinx.fields.multipliers import Named

type Table = dict[str, Any]


def choice(word: object, known: Iterable[str], key: str, kind: str) -> str:
    """The word of a fixed set that the user means."""
    spellings = {plain(entry): entry for entry in known}
    return spellings.get(plain(word)) or look_up(word, spellings.values(), key, kind)


def table(raw: object, key: str) -> Mapping[Any, Any]:
    """A table with any keys."""
    if not isinstance(raw, Mapping):
        raise InputError(f"{key}: give a table of name = value entries, not {brief(raw)}.")
    return raw


def keyed(raw: object, known: Collection[str], path: str, is_physics: bool = False) -> Table:
    """A table with fixed keys, spelt as in ``known``. An empty ``path`` is a whole file.

    If it ``is_physics``, an unknown key may ask for another equation, and is told ours.
    """
    result = {}
    for written, value in table(raw, path).items():
        key = f"{path}.{written!s:.80}".removeprefix(".")
        with telling_the_equation(written, always=is_physics):
            name = choice(written, known, key, "key" if path else "section")
        if name in result:
            raise InputError(f"{key}: this is given twice, in two spellings. Remove one.")
        result[name] = value
    return result


def only(section: Table, allowed: Collection[str], path: str, reason: str) -> None:
    """Refuse the keys of a table that have no meaning beside its others."""
    for name in section:
        if name not in allowed:
            raise InputError(f"{path}.{name}: this has no meaning {reason}. Remove it.")


def require(section: Table, needed: Iterable[str], path: str, owner: str) -> None:
    """Insist on the keys of a table that ``owner`` calls for."""
    for name in needed:
        if name not in section:
            raise InputError(f"{path}.{name}: this is missing, and {owner} needs it. Add it.")


def entries(raw: Any, key: str) -> list[tuple[Any, str]]:
    """The entries of a list, each with its key. They count from 1, as the parameters do."""
    if not (isinstance(raw, list | tuple) or (isinstance(raw, np.ndarray) and raw.ndim == 1)):
        raise InputError(f"{key}: give a list in square brackets, not {brief(raw)}.")
    return [(entry, f"{key}[{m}]") for m, entry in enumerate(raw, start=1)]


def flag(raw: object, key: str) -> bool:
    """True or false, also in quotes."""
    if folded(raw) not in ("true", "false"):
        raise InputError(f"{key}: give true or false, not {brief(raw)}.")
    return folded(raw) == "true"


def number(raw: object, key: str, fixed: Mapping[str, float] | None = None) -> float:
    """A finite number, also in quotes or as a constant expression, which may name fixed values."""
    if isinstance(raw, str):
        raw = parse(raw, (), key, fixed=fixed).tree
    if isinstance(raw, bool) or not isinstance(raw, Real):
        raise InputError(f"{key}: give a number, not {brief(raw)}.")
    if not is_finite(raw):
        raise InputError(f"{key}: give a finite number. This one is not finite.")
    return float(raw)


def whole(raw: object, key: str) -> int:
    """A whole number, also written as 1e6."""
    result = number(raw, key)
    if not result.is_integer():
        raise InputError(f"{key}: give a whole number, not {brief(raw)}.")
    return int(result)


def numbers(raw: object, key: str, read: Callable[[object, str], Any] = number) -> Any:
    """A number, or a list of numbers or of such lists."""
    if isinstance(raw, list | tuple):
        return [numbers(entry, place, read) for entry, place in entries(raw, key)]
    return read(raw, key)


def require_certain(raw: object, key: str, named: Collection[str], advice: str = "") -> None:
    """Refuse a parameter's name anywhere in an entry that cannot be uncertain."""
    if isinstance(raw, list | tuple | Mapping):
        for entry in raw.values() if isinstance(raw, Mapping) else raw:
            require_certain(entry, key, named, advice)
    elif isinstance(raw, str) and (names := names_in(raw, named)):
        raise InputError(
            f"{key}: this cannot be uncertain, but it names the parameter {names[0]}. "
            + (advice or "Give a number in its place.")
        )


def certain(raw: object, key: str, named: Named) -> Any:
    """Numbers that cannot be uncertain, with each text that names a fixed value worked out."""

    def read(entry: object, place: str) -> Any:
        is_fixed = isinstance(entry, str) and names_in(entry, named.fixed)
        return number(entry, place, named.fixed) if is_fixed else entry

    require_certain(raw, key, named)
    return numbers(raw, key, read)
