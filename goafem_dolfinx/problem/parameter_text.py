"""Reading the text in the named parameters and their correlation."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import plain
from goafem_dolfinx.chaos.correlation import pairs
from goafem_dolfinx.fields import text
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.fields.named import declared
from goafem_dolfinx.problem.limits import require_few


def read_parameters(given: Any, correlation: Any = None) -> Named:
    """The named parameters, of which each may be a table with text for its numbers."""
    require_few("parameters", given)
    if not isinstance(given, Mapping):
        return declared(given, correlation)
    certain = {name: raw for name, raw in given.items() if isinstance(raw, Real | str)}
    names = [str(name) for name in given if name not in certain]
    for name, raw in certain.items():
        text.require_certain(raw, f"parameters.{name}", names, "Write it where the name is used.")
    fixed = declared(certain).fixed

    def number(raw: Any, key: str) -> Any:
        text.require_certain(raw, key, names)
        return text.number(raw, key, fixed) if isinstance(raw, str) else raw

    def read(raw: Any, key: str) -> Any:
        if not isinstance(raw, Mapping):
            return raw
        words = {word for word in raw if plain(word) in ("distribution", "unit")}
        words |= {word for word in raw if plain(word) == "values" and isinstance(raw[word], str)}
        return {
            w: v if w in words else text.numbers(v, f"{key}.{w}", number) for w, v in raw.items()
        }

    entries = pairs({} if correlation is None else correlation)
    by_pair: dict[Any, Any] = {}
    for first, second, raw in entries:
        value = number(raw, f"correlation.{first}.{second}")
        if by_pair.setdefault((first, second), value) != value:
            raise InputError(f"correlation.{first}.{second}: this is given twice. Remove one.")
    return declared({n: read(raw, f"parameters.{n}") for n, raw in given.items()}, by_pair)
