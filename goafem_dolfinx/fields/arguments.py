"""Checks of the arguments that values and random fields have in common."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, look_up
from goafem_dolfinx.chaos.distributions import FIELD_KINDS, Distribution
from goafem_dolfinx.expressions.scope import telling_the_equation

type Distributions = Distribution | Sequence[Distribution]


def is_finite(value: Any) -> bool:
    """Whether this is a real number that a float can hold."""
    try:
        return isinstance(value, Real) and math.isfinite(value)
    except OverflowError:
        return False


def same(one: Any, other: Any) -> bool:
    """Whether two values, or tuples of values, are known to be equal."""
    if isinstance(one, tuple) and isinstance(other, tuple):
        return all(map(same, one, other))
    plain = isinstance(one, Real | str) and isinstance(other, Real | str)
    return one is other or (plain and one == other)


def record(given: Any, names: Sequence[str], key: str) -> tuple[Any, ...]:
    """The entries of a dict with just these keys, or of a tuple in their order."""
    if isinstance(given, tuple) and len(given) == len(names):
        return given
    form = ", ".join(f"{name} = ..." for name in names)
    if not isinstance(given, Mapping):
        raise InputError(f"{key}: give a table {{ {form} }}, not {brief(given)}.")
    entries = {}
    for written, value in given.items():
        with telling_the_equation(written):
            entries[look_up(written, names, f"{key}.{written}", "key")] = value
    for name in names:
        if name not in entries:
            raise InputError(f"{key}.{name}: this is missing. Write {{ {form} }}.")
    return tuple(entries[name] for name in names)


def term_count(value: Any, most: int) -> int:
    """The value of ``coefficient.terms``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= int(value) <= most:
        raise InputError(
            f"coefficient.terms: give a whole number from 1 to {most}, not {brief(value)}."
        )
    return int(value)


def distributions(value: Any) -> Distributions:
    """The value of ``coefficient.distribution``: a distribution, or a tuple of them."""
    listed = isinstance(value, list | tuple)
    for entry in value if listed else [value]:
        if not isinstance(entry, FIELD_KINDS):
            raise InputError(
                f"coefficient.distribution: {brief(entry)} is not a distribution. Give Uniform(), "
                "Beta(alpha, beta), TruncatedNormal(sigma), or a list with one per parameter."
            )
    return tuple(value) if listed else value


def one_each(given: Distributions, terms: int, parameters: int) -> tuple[Distribution, ...]:
    """A distribution for each of the coefficient's terms and the source's parameters, or more.

    The last entry also serves all later parameters.
    """
    count = max(terms, parameters, 1)
    if isinstance(given, Distribution):
        return (given,) * count
    if len(given) < count:
        raise InputError(
            f"coefficient.distribution: the list has {len(given)} entries, but the coefficient "
            f"has {terms} modes and the source has {parameters}. List {count}, one per parameter, "
            "or give a single distribution for all."
        )
    return tuple(given)
