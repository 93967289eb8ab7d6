"""A problem's observations, each bound like the quantity of a goal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.goals.binding import BoundGoal, bind_goal
from goafem_dolfinx.goals.discontinuities import Kind
from goafem_dolfinx.goals.extreme import BoundExtreme
from goafem_dolfinx.goals.likelihood import Likelihood
from goafem_dolfinx.goals.stored_formula import formulas_of
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.problem.settings import naming


class BoundObservation(NamedTuple):
    """An observation, whose quantity is that of a goal."""

    name: str
    goal: BoundGoal
    observed: float
    noise: float


def bind_observations(problem: BoundProblem) -> tuple[BoundObservation, ...]:
    """A problem's observations. Collective."""
    assert problem.statement is not None
    result = []
    for name, given in (problem.statement.observations or {}).items():
        with naming(key := f"observations.{name}"):
            goal = bind_goal(problem, given.quantity)
        assert goal is not None
        if any(isinstance(q, BoundExtreme) for q in goal.quantities):
            raise InputError(
                f"{key}: a maximum or a minimum cannot be an observation. Give the point at which "
                "it was measured."
            )
        if any(step.kind is Kind.JUMP for step in goal.leaves[0].discontinuities):
            raise InputError(f"{key}.transform: it must not jump, as a condition does.")
        result.append(BoundObservation(name, goal, float(given.observed), float(given.noise)))
    return tuple(result)


def likelihood_of(given: Sequence[BoundObservation], places: Sequence[Sequence[int]]) -> Likelihood:
    """That of some observations, whose basic quantities have some places."""
    names, goals, observed, noise = zip(*given, strict=True)
    parts = sorted({place for own in places for place in own})
    operands = [np.searchsorted(parts, own).tolist() for own in places]
    formulas = [formulas_of(goal.leaves)[0] for goal in goals]
    return Likelihood(names, np.array(observed), np.array(noise), parts, operands, formulas)
