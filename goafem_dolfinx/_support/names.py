"""Finding what a user's spelling of a name refers to."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from goafem_dolfinx._support.errors import InputError

_LISTED = 30


def folded(name: object) -> str:
    """A name without regard to letter case, outer blanks, or how its accents are encoded."""
    return unicodedata.normalize("NFKC", str(name)).strip().casefold()


def plain(word: object) -> str:
    """A key or a choice without case, accents or separators: "L-shape" is "lshape"."""
    return re.sub(r"[-_\s–\u0300-\u036f]", "", unicodedata.normalize("NFD", folded(word)))


def look_up[T](name: object, known: Iterable[T], key: str, kind: str) -> T:
    """The entry of ``known`` that is ``name``, or else the only one spelt like it in any case.

    Args:
        name: What the user wrote.
        known: What exists.
        key: The problem-file key that starts the message of an error.
        kind: What the entries are, such as "material".

    Raises:
        InputError: If there is no such entry. It suggests the nearest and lists the others.
    """
    entries = list(known)
    for entry in entries:
        if entry == name:
            return entry
    alike = [entry for entry in entries if folded(entry) == folded(name)]
    if len(alike) == 1:
        return alike[0]
    if alike:
        raise InputError(f"{key}: {name!r} could be any of {listing(alike)}. Write it exactly.")
    kinds = [entry for entry in entries if folded(entry).startswith(f"{folded(name)} (")]
    if len(kinds) > 1:
        raise InputError(f"{key}: {name!r} is ambiguous. Write one of: {listing(kinds)}.")
    spellings = {folded(entry): entry for entry in entries}
    near = difflib.get_close_matches(folded(name)[:100], spellings, n=1)
    hint = f" Did you mean {spellings[near[0]]!r}?" if near else ""
    choices = f"Choose from: {listing(entries)}." if entries else "None is defined."
    raise InputError(f"{key}: there is no {kind} {brief(name)}.{hint} {choices}")


def near_file(path: Path, pattern: str = "*") -> str:
    """A sentence that suggests an existing file with a name like that of a missing one."""
    names = {other.name.lower(): other.name for other in path.parent.glob(pattern)}
    near = difflib.get_close_matches(path.name.lower(), names, n=1, cutoff=0.75)
    return f" Did you mean {names[near[0]]!r}?" if near else ""


def listing(names: Iterable[object]) -> str:
    """The names in one line, or the first few of very many."""
    words = [str(name) for name in names]
    rest = f" and {len(words) - _LISTED} more" if len(words) > _LISTED else ""
    return ", ".join(words[:_LISTED]) + rest


def brief(value: object) -> str:
    """A value as a message quotes it: cut short if it is long."""
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def unit_of(given: object, key: str) -> str | None:
    """A unit as one line of text, or None if none is given."""
    if given is not None and not (isinstance(given, str) and " ".join(given.split()).isprintable()):
        raise InputError(f'{key}: give a text such as "W/(m K)", not {brief(given)}.')
    return " ".join((given or "").split()) or None


def group_name(label: object) -> str:
    """A material or a part as a reader sees it: its name, or else its tag."""
    return label if isinstance(label, str) else f"tag {label}"
