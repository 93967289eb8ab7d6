"""What a goal that is not quadratic costs, against a quadratic one on the same space."""

import dataclasses
import time

import ufl

import goafem_dolfinx as goafem
from goafem_dolfinx.adaptivity.driver import Step, adapt
from goafem_dolfinx.adaptivity.state import State
from goafem_dolfinx.adaptivity.targets import targets
from goafem_dolfinx.problem.binding import bind

_U = goafem.Integral(lambda u, x: u)
GOALS = {
    "Mean of ∫ u²": goafem.Mean(goafem.Integral(lambda u, x: u**2)),
    "Mean of ∫ exp(20 u)": goafem.Mean(goafem.Integral(lambda u, x: ufl.exp(20 * u))),
    "Variance of ∫ u²": goafem.Variance(goafem.Integral(lambda u, x: u**2)),
    "Probability that ∫ u > 0.038": goafem.Mean(
        goafem.Transform(_U, lambda q: (1 + ufl.tanh((q - 0.038) / 0.002)) / 2)
    ),
}


def seconds(goal: goafem.Goal, dofs: int = 100_000) -> tuple[int, float, float]:
    """A goal's run ends with so many unknowns; the seconds of that level, and of a quadratic one.

    Both start from the level's solution, with the accuracy that their own estimate asks for.
    """
    problem = goafem.Problem(goafem.builtin_domain("square"), goafem.FourierField(2), 1.0, goal)
    bound, settings = bind(problem), goafem.Adaptivity(method="galerkin", rtol=1e-9, max_dofs=dofs)
    *_, last = adapt(State.initial(bound, settings), targets(bound, settings), settings, 0.0)

    def again(step: Step, other: goafem.Goal) -> float:
        once = goafem.Adaptivity(method="galerkin", rtol=1e-9, max_levels=1)
        goals = targets(dataclasses.replace(bound, goal=other), once)
        began = time.perf_counter()
        list(adapt(step.state, goals, once, began))
        return time.perf_counter() - began

    quadratic = next(iter(GOALS.values()))
    return last.level.dofs, *(min(again(last, g) for _ in range(2)) for g in (goal, quadratic))
