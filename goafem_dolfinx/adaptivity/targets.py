"""The goals that a run steers toward, each with its own tolerance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from goafem_dolfinx.goals.binding import Basic, BoundGoal, BoundPointValue, bind_goal, statistic_of
from goafem_dolfinx.goals.extreme import BoundExtreme
from goafem_dolfinx.goals.integrand import Integrand
from goafem_dolfinx.meshes.notices import silence
from goafem_dolfinx.problem.binding import BoundProblem
from goafem_dolfinx.problem.settings import Adaptivity, every_goal
from goafem_dolfinx.problem.statistics import Mean


@dataclass(frozen=True, eq=False)
class Target:
    """A goal of a run, bound to its initial mesh.

    Attributes:
        name: None unless the problem names its goals.
        goal: None for the energy norm.
        settings: The run's settings, with this goal's tolerance.
        unit: The goal's unit, if one is stated.
    """

    name: str | None
    goal: BoundGoal | None
    settings: Adaptivity
    unit: str | None = None


def targets(
    problem: BoundProblem, settings: Adaptivity, override: bool = False
) -> tuple[Target, ...]:
    """A problem's goals, of which there is at least one. Collective.

    A goal's own tolerance replaces both of the settings', unless those are to ``override`` it.
    """
    assert problem.statement is not None
    result = []
    for name, named in every_goal(problem.statement.goal).items():
        keeps = not override and (named.tol, named.rtol) != (None, None)
        of_goal = replace(settings, tol=named.tol, rtol=named.rtol) if keeps else settings
        result.append(Target(name, bind_goal(problem, named.goal), of_goal, named.unit))
    return tuple(result)


def rebound(problem: BoundProblem, old: Sequence[Target]) -> tuple[Target, ...]:
    """A run's targets, with their goals bound to another initial mesh. Collective."""
    with silence():
        new = targets(problem, old[0].settings)
    return tuple(replace(a, goal=b.goal) for a, b in zip(old, new, strict=True))


class SampledGoals(list[tuple[BoundGoal, list[int]]]):
    """Each goal, with the places of its basic quantities among the distinct ones of all goals.

    Without a goal, the mean of the energy stands in for one, and its quantity is None.
    """

    def __init__(self, goals: Sequence[Target]) -> None:
        places: dict[object, int] = {}
        self.quantities: list[Basic | None] = []
        for goal in (target.goal or statistic_of(Mean(), None) for target in goals):
            for quantity in goal.quantities:
                if places.setdefault(_identity(quantity), len(places)) == len(self.quantities):
                    self.quantities.append(quantity)
            self.append((goal, [places[_identity(quantity)] for quantity in goal.quantities]))

    def quantities_of(self, goals: Sequence[int]) -> list[int]:
        """The places in ``quantities`` of the basic quantities of some goals."""
        return sorted({place for k in goals for place in self[k][1]})


def _identity(quantity: Basic | None) -> object:
    if quantity is None or isinstance(quantity, Integrand):
        return quantity
    if isinstance(quantity, BoundExtreme):
        mask = quantity.window.per_cell if quantity.facets is None else quantity.facets
        return quantity if mask is None else (quantity.sign, mask.tobytes())
    where = quantity.at.x if isinstance(quantity, BoundPointValue) else quantity.facets
    return type(quantity), where.tobytes()
