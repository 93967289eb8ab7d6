"""The quantities of a run's goals as the arrays of one archive."""

from collections.abc import Iterable, Mapping

import numpy as np

from goafem_dolfinx._support.files import Arrays
from goafem_dolfinx.results.goal import GoalResult
from goafem_dolfinx.results.result import Result

type Stored = dict[int, dict[str, np.ndarray]]

#: The array that stands in for quantities which are left to the reader; see ``Deferred``.
MISLED = "deferred/misled"


def final_arrays(result: Result, fields: bool) -> Arrays:
    """The arrays of a result's quantities, for its folder. Collective.

    A quantity and its error cost about a level. Without ``fields`` nothing else needs them, so
    those that ``load`` can compute are stored only if they are at hand.
    """
    goals, misled = list(enumerate(result._goals)), result._deferred.misled
    if fields or misled is None or not result._description.has_goal:
        return quantity_arrays(goals, bare=True)
    at_hand = [(k, goal) for k, goal in goals if "_polynomial" in vars(goal)]
    return [*quantity_arrays(at_hand, bare=True), (MISLED, np.array(misled))]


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
