"""The driver of an adaptive run: it chooses the method, and keeps the goals and the limits.

Several goals share each level. A goal that stops *retires*: its value and its error bar stay those
of that level. The methods are in ``algorithm.py`` and in ``sampled/``.
"""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, replace

from goafem_dolfinx.adaptivity import stopping
from goafem_dolfinx.adaptivity.algorithm import Galerkin
from goafem_dolfinx.adaptivity.eigenmodes import Eigenmodes
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.adaptivity.level_indicators import LevelIndicators
from goafem_dolfinx.adaptivity.memory import Memory
from goafem_dolfinx.adaptivity.method import Context, Method, Plan, Visit
from goafem_dolfinx.adaptivity.refitting import Fits
from goafem_dolfinx.adaptivity.sampled.measured_galerkin import MeasuredGalerkin
from goafem_dolfinx.adaptivity.sampled.method import Sampling
from goafem_dolfinx.adaptivity.sampled.multilevel import Multilevel
from goafem_dolfinx.adaptivity.sampled.state import SampledState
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
        state: What the level started from, with any Galerkin solution as the guess.
        level: The level's record, with the first goal's latest answer.
        tracks: Each goal's course, up to and including this level.
        marked: The indices that it marked.
        stop: Why it is the last, if it is.
        targets: The goals, bound to its initial mesh.
        functionals: Each goal on its forest, if the Galerkin method bounds its own error.
        reduced: Otherwise, the reduced solution with its equation.
        indicators: The indicators of each goal that it estimated, if the run keeps them.
    """

    state: State | SampledState
    level: Level
    tracks: tuple[Track, ...]
    marked: Indices
    stop: stopping.Stop | None
    targets: Sequence[Target]
    functionals: Sequence[Functional | None]
    reduced: tuple[Equation, ReducedSolution] | None
    indicators: Mapping[int, LevelIndicators] | None


def adapt(
    state: State | SampledState,
    targets: Sequence[Target],
    settings: Adaptivity,
    began: float,
    phase: Callable[[str], None] = lambda _: None,
    keeps_indicators: bool = False,
) -> Generator[Step, None, None]:
    """Yield each level, timed from ``began``, and tell ``phase`` what is under way. Collective."""
    comm = state.problem.mesh.comm
    kept: dict[int, LevelIndicators] | None = {} if keeps_indicators else None
    context = Context(comm, targets, settings, began, phase, Memory(comm), Fits(), kept)
    eigenmodes = Eigenmodes(context)
    while True:
        with _kind(state)(context) as method:
            while _kind(state) is type(method):
                active = [k for k, track in enumerate(state.tracks) if not track.stop]
                state, visits = eigenmodes.visit(method, state, active)
                level = visits[active[-1]].track.history[-1]
                if steering := {k: visit for k, visit in visits.items() if not visit.track.stop}:
                    plan = method.plan(state, steering)
                    visits |= _limited(context, steering, level, plan)
                tracks = tuple(
                    visits[k].track if k in visits else t for k, t in enumerate(state.tracks)
                )
                stops = {g.name: t.stop for g, t in zip(targets, tracks, strict=True) if t.stop}
                stop = stopping.of_all(stops) if len(stops) == len(targets) else None
                level = level.with_answer(tracks[0].history[-1])
                models = context.targets, method.functionals, method.reduced
                indicators = None if kept is None else {k: kept.pop(k) for k in list(kept)}
                yield Step(state, level, tracks, method.marked, stop, *models, indicators)
                if stop:
                    return
                phase("refining")
                state = plan.state(replace(state, tracks=tracks, history=(*state.history, level)))
                del plan, models, indicators


def _limited(
    context: Context, visits: Mapping[int, Visit], level: Level, plan: Plan
) -> dict[int, Visit]:
    """The visits with a reason to stop if the next level would pass a limit, and else none."""
    limit = stopping.limit(context.settings, level.dofs, plan.dofs, context.memory, plan.cells)
    stopped = {}
    for k, visit in visits.items() if limit else ():
        need = stopping.forecast(context.targets[k].settings, visit.track.history)
        stopped[k] = visit.stopped(stopping.Stop(False, f"{limit} {need}"))
    return stopped


def _kind(state: State | SampledState) -> type[Method]:
    if isinstance(state, State):
        return Galerkin
    if state.problem.field.whole:
        return Multilevel
    return MeasuredGalerkin if state.polynomial else Sampling
