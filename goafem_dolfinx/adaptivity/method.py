"""What the driver asks of a method, and what it gives each."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mpi4py import MPI

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.adaptivity import stopping
from goafem_dolfinx.adaptivity.level_indicators import LevelIndicators
from goafem_dolfinx.adaptivity.memory import Memory
from goafem_dolfinx.adaptivity.refitting import Fits
from goafem_dolfinx.adaptivity.state import Track
from goafem_dolfinx.adaptivity.targets import Target
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.goals.functional import Functional
from goafem_dolfinx.problem.settings import Adaptivity
from goafem_dolfinx.reduced.equation import Equation
from goafem_dolfinx.reduced.solution import ReducedSolution


@dataclass(eq=False)
class Context:
    """What all levels of a run share.

    Attributes:
        comm: The ranks.
        targets: The goals, bound to the initial mesh in use.
        settings: The run's settings.
        began: When the run began, by ``time.perf_counter``.
        phase: Is told what is under way.
        memory: Follows the run's memory.
        fits: Finds finer fits of the mesh to curved interfaces.
        indicators: Collects each goal's indicators on a level, if the run is to keep them.
    """

    comm: MPI.Comm
    targets: Sequence[Target]
    settings: Adaptivity
    began: float
    phase: Callable[[str], None]
    memory: Memory
    fits: Fits
    indicators: dict[int, LevelIndicators] | None = None

    @property
    def seconds(self) -> float:
        """The time since the run began. Collective."""
        return self.comm.bcast(time.perf_counter() - self.began)


class Visit(NamedTuple):
    """What a level has found for one goal.

    Attributes:
        track: The goal's course, with this level.
        provisional: Whether its estimate still lacks the check by fluxes.
        refusal: Why the goal must be refused if the run ends here.
    """

    track: Track
    provisional: bool
    refusal: str = ""

    def stopped(self, stop: stopping.Stop | None) -> "Visit":
        """This visit with a reason to stop, and with what must then be said of its estimate."""
        if stop and self.refusal:
            raise InputError(self.refusal)
        if stop and self.provisional:
            stop = stop._replace(reason=f"{stop.reason} {stopping.UNCHECKED}")
        return self._replace(track=replace(self.track, stop=stop))


class Plan(NamedTuple):
    """The next level.

    Attributes:
        dofs: The number of its unknowns.
        cells: The cells of its initial mesh if that is a new one, and else 0.
        state: Makes the state that it starts from, out of the finished one. Collective.
    """

    dofs: int
    cells: int
    state: Callable[[Any], Any]


class Method(ExitStack):
    """A way from one level to the next. All of it is collective; close it after use.

    Attributes:
        marked: The indices that the last level marked.
        functionals: Each goal on the forest of the last level, if that has a Galerkin solution.
        reduced: The equation and the reduced solution of the last level, if it has one.
    """

    marked = Indices.of([])
    functionals: Sequence[Functional | None] = ()
    reduced: tuple[Equation, ReducedSolution] | None = None

    def __init__(self, context: Context) -> None:
        super().__init__()
        self.context = context

    def visit(self, state: Any, goals: Sequence[int]) -> tuple[Any, dict[int, Visit]]:
        """Solve and estimate for some goals. The state comes back with what restarts the level."""
        raise NotImplementedError

    def plan(self, state: Any, visits: Mapping[int, Visit]) -> Plan:
        """Decide what to spend on, for those of the visited goals that go on."""
        raise NotImplementedError
