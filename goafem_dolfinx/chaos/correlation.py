"""The correlation matrix of the parameters' normal scores, from the pairs that a user gives."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, listing, look_up

#: Below this eigenvalue, rounding would spoil what is left of a parameter given the others.
_LEAST = 1e-10


def pairs(given: Any) -> Iterator[tuple[str, str, Any]]:
    """The two names and the value of each entry: k1.k2 in a file, or by a pair of names."""
    if not isinstance(given, Mapping):
        raise InputError(f"correlation: give entries such as k1.k2 = 0.7, not {brief(given)}.")
    for first, entry in given.items():
        names = first.split(".") if isinstance(first, str) else np.ravel(first).tolist()
        rows = entry.items() if isinstance(entry, Mapping) else [(None, entry)]
        for second, value in rows:
            both = names if second is None else [*names, second]
            if len(both) != 2:
                raise InputError(f"correlation.{first}: name two parameters, as in k1.k2 = 0.7.")
            yield both[0], both[1], value


def correlation_matrix(
    given: Any, names: Sequence[str], fixed: Collection[str]
) -> np.ndarray | None:
    """The matrix, unless it is the identity. A pair with a ``fixed`` value has no effect.

    Raises:
        InputError: If an entry is no correlation, or if the entries contradict each other.
    """
    known = [*names, *fixed]
    matrix = np.where(np.eye(len(known)), 1.0, np.nan)
    for first, second, value in pairs({} if given is None else given):
        key = f"correlation.{first}.{second}"
        i, j = (known.index(look_up(name, known, key, "parameter")) for name in (first, second))
        if i == j and value != 1:
            raise InputError(f"{key}: name two different parameters.")
        if isinstance(value, bool) or not (isinstance(value, Real) and abs(float(value)) <= 1):
            raise InputError(f"{key}: give a number between -1 and 1, not {brief(value)}.")
        if i != j and abs(value) == 1:
            raise InputError(
                f"{key}: at {value:g}, one of the two fixes the other. Write an expression in "
                f"{known[i]} in place of {known[j]}, or give one such as {0.99 * value:g}."
            )
        if not np.isnan(matrix[i, j]) and matrix[i, j] != value:
            raise InputError(f"{key}: this pair is also given as {matrix[i, j]:g}. Remove one.")
        matrix[i, j] = matrix[j, i] = value
    matrix = np.nan_to_num(matrix[: len(names), : len(names)])
    if (matrix == np.eye(len(names))).all():
        return None
    if not _is_definite(matrix, culprits := list(range(len(names)))):
        for m in range(len(names)):
            if not _is_definite(matrix, rest := [k for k in culprits if k != m]):
                culprits = rest
        raise InputError(
            f"correlation: the matrix is not positive definite, since the correlations among "
            f"{listing(names[m] for m in culprits)} contradict each other. A pair that is left "
            "out counts as 0. Give those pairs too, or weaken the strongest."
        )
    return matrix


def _is_definite(matrix: np.ndarray, rows: list[int]) -> bool:
    return bool(np.linalg.eigvalsh(matrix[np.ix_(rows, rows)])[0] > _LEAST)
