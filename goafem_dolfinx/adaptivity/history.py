"""The record of a run's levels, and how a user names one of their multi-indices."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, listing


@dataclass(frozen=True)
class Level:
    """A pass of the adaptive loop.

    Attributes:
        level: The level's number, from 0.
        dofs: The number of unknowns; Dirichlet vertices do not count.
        indices: The number of active multi-indices.
        parameters: The number of parameters that they depend on.
        goal: The goal, or the energy norm if there is none.
        mu: The estimate of the primal solution's error in energy.
        zeta: The estimate of the dual solution's error; equal to mu if there is no goal.
        estimate: The estimate of the goal's error.
        seconds: The time since the solve began.
        iterations: The linear solver's iterations in the primal solve.
    """

    level: int
    dofs: int
    indices: int
    parameters: int
    goal: float
    mu: float
    zeta: float
    estimate: float
    seconds: float
    iterations: int

    def with_answer(self, other: "Level") -> "Level":
        """This level's sizes and times, with the goal and the estimates of another."""
        return replace(self, goal=other.goal, mu=other.mu, zeta=other.zeta, estimate=other.estimate)


def degrees_of(index: Sequence[int]) -> tuple[int, ...]:
    """A user's multi-index, checked and without trailing zeros."""
    degrees = list(index) if np.iterable(index) else [None]
    if not all(isinstance(d, int | np.integer) and d >= 0 for d in degrees):
        raise InputError(f"index: give a sequence of degrees, such as (0, 2), not {brief(index)}.")
    while degrees and degrees[-1] == 0:
        degrees.pop()
    return tuple(degrees)


def active_index(index: Sequence[int], active: Collection[tuple[int, ...]]) -> tuple[int, ...]:
    """A user's multi-index without trailing zeros, which must be among the active ones."""
    if (degrees := degrees_of(index)) not in active:
        raise InputError(
            f"index: {brief(index)} is not active, so its coefficient is zero. "
            f"Choose from: {listing(active)}."
        )
    return degrees
