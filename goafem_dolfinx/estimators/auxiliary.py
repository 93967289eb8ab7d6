"""Dual problems for the errors that decide whether a kink or a step of the goal is reached.

Where a goal is flat its own dual is zero, and its bar rests on how far a quantity, or u inside an
integrand, may be off. A model of that from the initial mesh fails wherever bubbles do. So each such
error gets a dual of its own, with a load of size one in every index, and is checked like a goal's.
"""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.estimators.amplification import StrengthClasses, amplified_in_space
from goafem_dolfinx.estimators.bar import BarTerms, LevelTerms, first_order_error
from goafem_dolfinx.estimators.parametric import ParametricError
from goafem_dolfinx.galerkin.loads import Load
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.directions import Direction
from goafem_dolfinx.goals.functional import Linearisation
from goafem_dolfinx.solvers.primal_dual import Accuracy, Solution, solve_goals

#: A quantity's position; and None for the quantity, or the order of a derivative in its integrand.
type Key = tuple[int, int | None]


class DualEvidence(NamedTuple):
    """What a dual solution shows of a quantity's spatial error, to first order."""

    least: np.ndarray  #: For each active index, what the error must be taken to be at least.
    cells: np.ndarray  #: Weights that divide an index's error among its cells.
    most: np.ndarray | float = np.inf  #: For each active index, what the error is at most.

    @classmethod
    def of(cls, space: Space, cells: BarTerms) -> "DualEvidence":
        """From the terms on the cells for an auxiliary dual. Collective."""
        cells = amplified_in_space(space, cells)[0]
        return cls(first_order_error(cells.by_index(space)), first_order_error(cells))


def own_evidence(
    space: Space, directions: Sequence[Direction], terms: LevelTerms
) -> dict[Key, DualEvidence]:
    """What the goal's own dual shows: its first-order error over its derivative by a quantity."""
    evidence: dict[Key, DualEvidence] = {}
    for direction in directions:
        errors, cells = first_order_error(terms.active), first_order_error(terms.cells)
        steepest, flattest = direction.weights(space.indices)
        most = np.divide(errors, flattest, out=np.full(len(errors), np.inf), where=flattest > 0)
        evidence[direction.quantity, None] = DualEvidence(errors / steepest, cells, most)
    return evidence


def unit_variable(space: Space, parametric: ParametricError) -> Expansion:
    """±1 at each index. With the signs of a's coefficients, no mode weakens an outflow's dual."""
    classes = StrengthClasses.of(space.discretisation)
    return Expansion(space.indices, classes.signs(space.indices, -parametric.by_class))


def auxiliary_loads(
    solution: Solution, directions: Sequence[Direction], parametric: ParametricError
) -> dict[Key, Load]:
    """The right-hand sides of the auxiliary duals that a goal needs. Collective."""
    space, goal = solution.space, solution.goal
    if goal is None:
        return {}
    unit = unit_variable(space, parametric)
    needed = space.discretisation.comm.bcast([direction.needs_dual for direction in directions])
    loads: dict[Key, Load] = {
        (d.quantity, None): d.derivative(unit) for d in compress(directions, needed)
    }
    for k in goal.kinked:
        loads |= {(k, order): load for order, load in goal.parts[k].near_kinks(unit).items()}
    return loads


def with_duals(solution: Solution, loads: Sequence[Load]) -> Iterator[Solution]:
    """A solution's u, paired with the dual solution for each of some loads. Collective."""
    if loads:
        goals = [lambda *_, load=load: Linearisation.of_load(load) for load in loads]
        guess = np.pad(solution.values[:, :1], ((0, 0), (0, len(loads))))
        yield from solve_goals(solution.space, goals, guess, [Accuracy(primal=np.inf)] * len(loads))
