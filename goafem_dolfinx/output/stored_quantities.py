"""The quantities of a run's goals as the arrays of one archive."""

from collections.abc import Iterable, Mapping

import numpy as np

from goafem_dolfinx._support.files import Arrays
from goafem_dolfinx.results.goal import GoalResult

type Stored = dict[int, dict[str, np.ndarray]]


def quantity_arrays(goals: Iterable[tuple[int, GoalResult]], bare: bool = False) -> Arrays:
    """The arrays of each goal's quantities, named goalK/... for goal K. Collective.

    With ``bare``, the names of the first goal's have no such prefix.
    """
    return [
        (name if bare and k == 0 else f"goal{k}/{name}", array)
        for k, goal in goals
        if goal._polynomial is not None
        for name, array in goal._polynomial.to_arrays().items()
    ]


def stored_quantities(arrays: Mapping[str, np.ndarray], bare: bool = False) -> Stored:
    """The arrays that :func:`quantity_arrays` wrote, by goal."""
    result: Stored = {}
    for path in arrays:
        folder, _, name = path.rpartition("/")
        if folder.startswith("goal") or (bare and not folder):
            result.setdefault(int(folder.removeprefix("goal") or 0), {})[name] = arrays[path]
    return result
