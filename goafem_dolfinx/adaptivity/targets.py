"""The goals that a run steers toward, each with its own tolerance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from goafem_dolfinx.goals.binding import BoundGoal, bind_goal
from goafem_dolfinx.meshes.notices import silence
from goafem_dolfinx.problem.binding import BoundProblem
from goafem_dolfinx.problem.settings import Adaptivity


@dataclass(frozen=True, eq=False)
class Target:
    """One goal of a run.

    Attributes:
        name: None unless the problem names its goals.
        goal: None for the energy norm.
        settings: Those of the run, with this goal's tolerance.
    """

    name: str | None
    goal: BoundGoal | None
    settings: Adaptivity


def targets(
    problem: BoundProblem, settings: Adaptivity, override: bool = False
) -> tuple[Target, ...]:
    """A problem's goals, of which there is at least one. Collective.

    A goal's own tolerance replaces both of the settings', unless those are to ``override`` it.
    """
    if not problem.goals:
        return (Target(None, bind_goal(problem), settings),)
    result = []
    for name, named in problem.goals.items():
        is_own = not override and (named.tol, named.rtol) != (None, None)
        own = replace(settings, tol=named.tol, rtol=named.rtol) if is_own else settings
        result.append(Target(name, bind_goal(problem, named.goal), own))
    return tuple(result)


def rebound(problem: BoundProblem, old: Sequence[Target]) -> tuple[Target, ...]:
    """The same targets on another mesh. Collective."""
    with silence():
        new = targets(problem, old[0].settings)
    return tuple(replace(a, goal=b.goal) for a, b in zip(old, new, strict=True))
