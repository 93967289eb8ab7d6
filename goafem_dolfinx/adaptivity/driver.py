"""The driver of an adaptive run: it chooses the method, and keeps the goals and the limits.

Several goals share each level. A goal that stops *retires*: its value and its error bar stay those
of that level. The methods are in ``algorithm.py``, ``sampled.py`` and ``measured.py``.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from goafem_dolfinx.adaptivity import stopping
from goafem_dolfinx.adaptivity.algorithm import Galerkin
from goafem_dolfinx.adaptivity.eigenmodes import Eigenmodes
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.adaptivity.measured import MeasuredGalerkin
from goafem_dolfinx.adaptivity.memory import Memory
from goafem_dolfinx.adaptivity.method import Context, Method
from goafem_dolfinx.adaptivity.refitting import Fits
from goafem_dolfinx.adaptivity.sampled import Sampling
from goafem_dolfinx.adaptivity.sampled_state import SampledState
from goafem_dolfinx.adaptivity.state import State, Track
from goafem_dolfinx.adaptivity.targets import Target
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.goals.functional import Functional
from goafem_dolfinx.problem.settings import Adaptivity
from goafem_dolfinx.reduced.equation import Equation
from goafem_dolfinx.reduced.solution import ReducedSolution


@dataclass(frozen=True, eq=False)
class Step:
    """A finished level.

    Attributes:
        state: What it started from, with any Galerkin solution as the guess.
        level: Its record, with the first goal's latest answer.
        tracks: Each goal's course, up to and including this level.
        marked: The indices that it marked.
        stop: Why it is the last, if it is.
        targets: The goals, bound to its initial mesh.
        functionals: Each goal on its forest, if the Galerkin method bounds its own error.
        reduced: Otherwise, the reduced solution with its equation.
    """

    state: State | SampledState
    level: Level
    tracks: tuple[Track, ...]
    marked: Indices
    stop: stopping.Stop | None
    targets: Sequence[Target]
    functionals: Sequence[Functional | None]
    reduced: tuple[Equation, ReducedSolution] | None


def adapt(
    state: State | SampledState,
    targets: Sequence[Target],
    settings: Adaptivity,
    began: float,
    phase: Callable[[str], None] = lambda _: None,
) -> Iterator[Step]:
    """Yield each level, timed from ``began``, and tell ``phase`` what is under way. Collective."""
    comm = state.problem.mesh.comm
    context = Context(comm, targets, settings, began, phase, Memory(comm), Fits())
    eigenmodes = Eigenmodes(context)
    while True:
        with _kind(state)(context) as method:
            while _kind(state) is type(method):
                active = [k for k, track in enumerate(state.tracks) if not track.stop]
                state, visits = eigenmodes.visit(method, state, active)
                level = visits[active[-1]].track.history[-1]
                if steering := {k: visit for k, visit in visits.items() if not visit.track.stop}:
                    plan = method.plan(state, steering)
                    limit = stopping.limit(
                        settings, level.dofs, plan.dofs, context.memory, plan.cells
                    )
                    for k, visit in steering.items() if limit else ():
                        need = stopping.forecast(targets[k].settings, visit.track.history)
                        visits[k] = visit.stopped(stopping.Stop(False, f"{limit} {need}"))
                tracks = tuple(
                    visits[k].track if k in visits else t for k, t in enumerate(state.tracks)
                )
                stops = {
                    goal.name: t.stop for goal, t in zip(targets, tracks, strict=True) if t.stop
                }
                stop = stopping.of_all(stops) if len(stops) == len(targets) else None
                level = level.with_answer(tracks[0].history[-1])
                found = context.targets, method.functionals, method.reduced
                yield Step(state, level, tracks, method.marked, stop, *found)
                if stop:
                    return
                phase("refining")
                state = plan.state(replace(state, tracks=tracks, history=(*state.history, level)))
                del plan, found


def _kind(state: State | SampledState) -> type[Method]:
    if isinstance(state, State):
        return Galerkin
    return MeasuredGalerkin if state.polynomial else Sampling
