"""The most goals, wells and parameters that a problem may have."""

import math
from collections.abc import Mapping

from goafem_dolfinx._support.errors import InputError

_FIELD = "Keep the largest, or use an expansion."
#: By problem-file key: the limit, what it counts, and what to do instead.
_LIMITS = {
    "goals": (10_000, "goals", "Divide them among several runs."),
    "parameters": (10_000, "parameters", "Describe many similar ones as a random field."),
    "coefficient.modes": (10_000, "modes", _FIELD),
    "source.modes": (10_000, "modes", _FIELD),
    "source.points": (100_000, "point sources", "Spread their rates in source.value."),
}


def require_few(key: str, entries: object) -> None:
    """Refuse a list or a table with more entries than its key allows. Anything else passes."""
    most, kind, advice = _LIMITS.get(key, (math.inf, "", ""))
    if isinstance(entries, list | tuple | Mapping) and len(entries) > most:
        raise InputError(
            f"{key}: there are {len(entries):,} {kind}, and the limit is {most:,}. {advice}"
        )
