"""Dual problems for the errors that decide whether a switch of the goal is reached.

Where a goal is flat its own dual is zero, and its bar rests on how far a quantity, or u inside an
integrand, may be off. A model of that from the initial mesh fails wherever bubbles do. So each such
error gets a dual of its own, with a load of size one in every index, and is checked like a goal's.
"""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.estimators.details import ParametricError
from goafem_dolfinx.estimators.zones import Zones
from goafem_dolfinx.galerkin.loads import Load
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.directions import Direction
from goafem_dolfinx.goals.functional import Linearisation
from goafem_dolfinx.solvers.primal_dual import Accuracy, Solution, solve_goals

#: A quantity's position; and None for the quantity, or the order of a derivative in its integrand.
type Key = tuple[int, int | None]


class Measured(NamedTuple):
    """The error in space that a dual shows, to first order."""

    sizes: np.ndarray  #: For each active index, what it must be taken to be at least.
    cells: np.ndarray  #: By cell, in proportion to its share of its index's.
    most: np.ndarray | float = np.inf  #: What it is at most.


def unit_variable(space: Space, parametric: ParametricError) -> Expansion:
    """±1 at each index. With the signs of a's coefficients, no mode weakens an outflow's dual."""
    zones = Zones.of(space.discretisation)
    return Expansion(space.indices, zones.signs(space.indices, -parametric.zones))


def auxiliary_loads(
    solution: Solution, directions: Sequence[Direction], parametric: ParametricError
) -> dict[Key, Load]:
    """The loads of those duals. Collective."""
    space, goal = solution.space, solution.goal
    if goal is None:
        return {}
    unit = unit_variable(space, parametric)
    needed = space.discretisation.comm.bcast([direction.needs_dual for direction in directions])
    loads: dict[Key, Load] = {
        (own.quantity, None): own.derivative(unit) for own in compress(directions, needed)
    }
    for k in goal.kinked:
        loads |= {(k, order): load for order, load in goal.parts[k].near_switches(unit).items()}
    return loads


def with_duals(solution: Solution, loads: Sequence[Load]) -> Iterator[Solution]:
    """The same u, with the dual solution for each of some loads. Collective."""
    if loads:
        goals = [lambda *_, load=load: Linearisation.of_load(load) for load in loads]
        guess = np.pad(solution.values[:, :1], ((0, 0), (0, len(loads))))
        yield from solve_goals(solution.space, goals, guess, [Accuracy(primal=np.inf)] * len(loads))
