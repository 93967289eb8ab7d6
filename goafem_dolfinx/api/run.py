"""A run of the adaptive loop: where it starts, and what its steps are as results."""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache, partial

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import listing
from goafem_dolfinx.adaptivity import handover
from goafem_dolfinx.adaptivity.driver import Step
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.adaptivity.sampled.state import Design, SampledState
from goafem_dolfinx.adaptivity.state import State, Track
from goafem_dolfinx.adaptivity.stopping import tolerance
from goafem_dolfinx.adaptivity.targets import Target, rebound, targets
from goafem_dolfinx.api import comparing, reading_off
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.indicators import Trace
from goafem_dolfinx.estimators.quantities import Findings
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.binding import BoundRobinOutflow
from goafem_dolfinx.goals.functional import Functional
from goafem_dolfinx.meshes.notices import notify
from goafem_dolfinx.output import fingerprint
from goafem_dolfinx.output.checkpoint import Checkpoint
from goafem_dolfinx.output.folder import write_result
from goafem_dolfinx.output.signature import key_of
from goafem_dolfinx.output.tables import stored_settings
from goafem_dolfinx.problem.binding import BoundProblem, bind, bind_on
from goafem_dolfinx.problem.published import require_published
from goafem_dolfinx.problem.settings import STORED_FUNCTION, Adaptivity
from goafem_dolfinx.problem.statement import Problem
from goafem_dolfinx.results.inputs import GermLaws
from goafem_dolfinx.results.polynomial_quantity import PolynomialQuantity
from goafem_dolfinx.results.projected import Projected
from goafem_dolfinx.results.record import GoalRecord, Record, describe, sampled_data
from goafem_dolfinx.results.result import Deferred, Result
from goafem_dolfinx.results.solution import SolutionData

#: The settings that a resumed run must keep. A tolerance or a limit may change.
_PATH = ("degree", "estimator", "theta", "marking", "new_parameters")
_ADVICE = "Undo that to resume, or start again: in another folder, or with overwrite."
_TRACEABLE = "To rule that out, write the function with NumPy's own functions and np.where."
#: The distributions of so many parameters of an endless expansion are stored. The last serves all.
_ENDLESS = 1024

type _Quantity = Callable[[], PolynomialQuantity | None]


class Run:
    """A problem, checked and ready to be solved with some settings. Collective.

    With ``override``, their tolerance replaces those that goals have of their own.
    """

    def __init__(self, problem: Problem, settings: Adaptivity, override: bool = False) -> None:
        self._problem, self._settings = problem, settings
        self._stored: Record | None = None
        self._retired: dict[int, _Quantity] = {}
        self._unproven: set[int] = set()  # The goals whose stored answers may be for others.
        bound = bind(problem, cut=settings.estimator != "paper")
        if settings.estimator == "paper":
            require_published(bound)
        self._has_callables = bound.has_callables
        self._use(bound, targets(bound, settings, override))
        if sampled := sampled_data(self._bound, self.targets):
            notify(self._bound.mesh.comm, f"{sampled}. {_TRACEABLE}")

    def _use(self, bound: BoundProblem, goals: Sequence[Target]) -> None:
        self._bound, self.targets = bound, goals
        self._identity = cache(partial(comparing.identity, self._problem, bound, goals))
        if self._has_callables:  # Later they may give other values.
            self._identity()
        self._description = describe(self._problem, bound, self.targets)
        count = self._description.parameters
        count = _ENDLESS if count is None else max(count, 1)
        self._laws = GermLaws.of(bound.laws(count))
        self._inputs = self._description.inputs(self._laws)

    @property
    def seconds(self) -> float:
        """The time that was spent before the run was resumed."""
        return self._stored.history[-1].seconds if self._stored else 0.0

    def start(self, checkpoint: Checkpoint | None) -> State | SampledState:
        """The state of level 0, or that from which a checkpoint's level is solved again.

        A Galerkin level that sampling is now to follow stays as it is, and all its goals go on.
        No answer is kept for a goal that cannot be shown to be the stored one.

        Raises:
            InputError: If the checkpoint is of another problem, or of another way to solve it.
        """
        if self._settings.marking == STORED_FUNCTION:
            raise InputError(
                f'adaptivity.marking: "{STORED_FUNCTION}" is how a result records a Python '
                "function. Give the function itself, or the name of a built-in marking."
            )
        if checkpoint is not None:
            bound = bind_on(self._bound, checkpoint.mesh)
            if bound is not self._bound:
                self._use(bound, rebound(bound, self.targets))
        state = self.initial()
        if checkpoint is None:
            return handover.started(state, self.targets, self._settings)
        changes, unproven = self._changes(checkpoint)
        if changes:
            raise InputError(f"resume: since the checkpoint, {'; '.join(changes)}. {_ADVICE}")
        self._stored = record = checkpoint.record
        self._require_marking(record.settings)
        self._unproven = self._affected(unproven)
        tracks = tuple(
            _resumed(record, k, target.settings, k not in self._unproven)
            for k, target in enumerate(self.targets)
        )
        if woken := [k for k in record.retired if k in self._unproven]:
            notify(
                self._bound.mesh.comm,
                f"resume: {comparing.unproven_clause(unproven)}, so the answer of "
                f"{listing(key_of(self.targets[k]) for k in woken)} is computed again.",
            )
        self._retired = {
            k: cache(partial(stored_quantity, checkpoint.quantities.get(k)))
            for k, track in enumerate(tracks)
            if track.stop
        }
        if checkpoint.has_polynomial:
            state = state.restored(checkpoint.indices, checkpoint.packed)
        state = dataclasses.replace(state, tracks=tracks, history=record.history[:-1])
        if record.design:
            polynomial = state if checkpoint.has_polynomial else None
            design = _unlearnt(record.design, woken)
            return SampledState(self._bound, design, tracks, state.history, polynomial)
        if (started := handover.started(state, self.targets, self._settings)) is state:
            return state
        tracks = tuple(Track(goal.history) for goal in record.goals)
        return dataclasses.replace(started, tracks=tracks, history=record.history)

    def require_unchanged(self) -> None:
        """Refuse to go on if a Python function of the problem now gives other values."""
        if not self._has_callables:
            return
        now = fingerprint.take(self._bound, self.targets[0].goal)
        keys = fingerprint.differences(self._identity().fingerprint, now)
        if keys := self._bound.mesh.comm.bcast(keys):
            raise InputError(
                f"{keys[0]}: its function gives other values than on the last level. Leave all "
                "that it reads as it is until the run ends."
            )

    def initial(self) -> State:
        """The first state of the Galerkin method."""
        return State.initial(self._bound, self._settings)

    def result(self, step: Step) -> Result:
        """A step as a result. Each must be passed, in order."""
        if (state := step.state).problem is not self._bound:
            self._use(state.problem, step.targets)
        goals = tuple(self._goal(k, step) for k in range(len(self.targets)))
        history = (*state.history, step.level)
        if self._stored:
            *kept, last = self._stored.history
            answer = [level for level in goals[0].history if level.level <= last.level][-1]
            history = (*kept, last.with_answer(answer), *history[last.level + 1 :])
        solution, space, quantities = self._solution(step, goals)
        dofs = tuple(space.dofs.tolist()) if space else (step.level.dofs,) * len(solution.indices)
        design = state.design if isinstance(state, SampledState) else None
        record = Record(
            self._description, self._settings, history, dofs, step.marked, step.stop, goals, design
        )
        is_restatable = design is None and comparing.is_restatable(self._problem, self._bound)
        misled = [has_misled(track.traces) for track in step.tracks] if is_restatable else None
        deferred = Deferred(lambda: self._problem, quantities, self._identity, write_result, misled)
        return Result(solution, record, deferred, space, step.indicators)

    def _solution(
        self, step: Step, goals: Sequence[GoalRecord]
    ) -> tuple[SolutionData, Space | None, list[_Quantity]]:
        """A step's solution, its Galerkin space if any, and each goal's polynomial quantity."""
        state: State | SampledState | None = step.state
        quantities: list[_Quantity] = [lambda: None] * len(goals)
        if isinstance(step.state, SampledState):
            source, state = reading_off.of_samples(step, self._settings), step.state.polynomial
        if not isinstance(state, State):
            return Projected(self._bound.mesh, self._inputs, source), None, quantities
        space, u = state.space, state.guess[:, 0].copy()
        if state is step.state:
            traces = [trace for track in step.tracks for trace in track.traces]
            source = reading_off.of_polynomial(space, u, self.targets, traces, self._settings)
            for k, (goal, functional) in enumerate(zip(goals, step.functionals, strict=True)):
                known = goal, has_misled(step.tracks[k].traces), functional
                quantity: _Quantity = partial(self.quantity, k, space, u, *known)
                quantities[k] = (
                    self._retired.setdefault(k, _once(quantity)) if goal.stop else quantity
                )
        solution = SolutionData(space.indices, space.dofmap, state.guess, self._inputs, source)
        return solution, space, quantities

    def _goal(self, k: int, step: Step) -> GoalRecord:
        """A goal's record. The level that the run was resumed on keeps the one that it had."""
        target, before, track = self.targets[k], step.state.tracks[k], step.tracks[k]
        history, parts = list(track.history), track.parts
        if self._stored:
            stored = self._stored.goals[k]
            at, then = len(stored.history) - 1, stored.history[-1]
            if then.level == self._stored.history[-1].level:
                now, history[at] = history[at], then
                # The stored level may have had the eigenfunctions of another grid.
                field = self._bound.field
                is_regridded = field.splines is not None and (
                    k not in self._unproven or field is not field.as_bound
                )
                if not (had_merged_points := then.dofs != now.dofs) and not is_regridded:
                    _require_same(target, then, now)
                # The stored estimate may be unchecked, and so no bar to end on.
                is_met, was_met = (bool(s and s.converged) for s in (track.stop, stored.stop))
                is_outdated = had_merged_points or is_met > was_met or now.estimate == math.inf
                is_outdated |= (is_regridded or k in self._unproven) and not _repeats(then, now)
                if at == len(history) - 1 and is_outdated:
                    history[at] = then.with_answer(now)
                elif at == len(history) - 1:
                    parts = stored.parts
        learnt = before.accuracy, before.traces, parts
        return GoalRecord(target.name, target.settings, tuple(history), track.stop, *learnt)

    def quantity(
        self,
        k: int,
        space: Space,
        u: np.ndarray,
        record: GoalRecord,
        misled: bool,
        functional: Functional | None = None,
    ) -> PolynomialQuantity | None:
        """Goal k's quantity as a function of the parameters, at the solution of its last level."""
        if (goal := self.targets[k].goal) is None:
            return None
        functional = functional or Functional(goal, space.discretisation)
        bar = record.history[-1].estimate if record.parts else None
        findings = Findings(record.accuracy.goal, misled, bar)
        return PolynomialQuantity.of(functional, space, u, findings)

    def _affected(self, keys: Collection[str]) -> set[int]:
        """The goals that depend on some parts of the problem."""
        goals = [key_of(target) for target in self.targets]
        return {k for k, key in enumerate(goals) if key in keys or not {*keys} <= {*goals}}

    def _require_marking(self, stored: Adaptivity) -> None:
        """A run whose function is gone goes on only with a marking that the user has chosen."""
        if stored.marking != STORED_FUNCTION or callable(marking := self._settings.marking):
            return
        text = "resume: this run was marked by a Python function, which is not stored."
        if marking is None:
            raise InputError(
                f"{text} Pass it again as marking=, or go on with a built-in marking, such as "
                "--marking local."
            )
        notify(self._bound.mesh.comm, f'{text} It goes on with the marking "{marking}".')

    def _changes(self, checkpoint: Checkpoint) -> tuple[list[str], list[str]]:
        """What has changed since a checkpoint, in words, and the keys of what may have."""
        if not self._bound.mesh.has_cells_of(checkpoint.mesh):
            cut = "" if self._bound.uncut is None else ", or an interface that it is cut along"
            return [f"the mesh has changed{cut}"], []
        names = [goal.name for goal in checkpoint.record.goals]
        if names != [target.name for target in self.targets]:
            return ["the names or the order of the goals have changed"], []
        keys, unproven = comparing.compare(
            checkpoint.identity, self._identity(), checkpoint.record, checkpoint.mesh
        )
        named = {m: f"parameters.{name}" for m, name in enumerate(self._inputs.named)}
        for m in checkpoint.laws.differences(self._laws)[:1]:
            keys.append(named.get(m, "coefficient.distribution"))
        changes = [f"{key} has changed" for key in dict.fromkeys(keys)]
        before, now = map(stored_settings, (checkpoint.record.settings, self._settings))
        for key in _PATH + ("method", "seed") * bool(checkpoint.record.design):
            if before[key] not in (now[key], STORED_FUNCTION):
                old, new = ("its default" if s[key] is None else s[key] for s in (before, now))
                changes.append(f"adaptivity.{key} has changed from {old} to {new}")
        return changes, unproven


def has_misled(traces: Sequence[Trace]) -> bool:
    """Whether fluxes have overruled the bubbles on any of some levels."""
    return any(trace.understated > CALIBRATION.estimator.disagreement for trace in traces)


def stored_quantity(arrays: Mapping[str, np.ndarray] | None) -> PolynomialQuantity | None:
    """The quantity that some arrays hold, if there are any."""
    return None if arrays is None else PolynomialQuantity.from_arrays(arrays)


def _once(quantity: _Quantity) -> _Quantity:
    """A quantity that is computed at the first call, and then lets go of the level it needs."""
    pending = [quantity]

    @cache
    def computed() -> PolynomialQuantity | None:
        value = pending[0]()
        pending.clear()
        return value

    return computed


def _resumed(record: Record, k: int, settings: Adaptivity, is_same: bool) -> Track:
    """A goal's course before a stored level.

    A goal that had stopped is refined further if it is not known to be the same goal, or if its
    tolerance is tighter now. So is one that gave up, unless the run was just interrupted.
    """
    goal, stop = record.goals[k], None
    if is_same and k in record.retired and goal.stop:
        old, new = (tolerance(s, goal.history[-1].goal) for s in (goal.settings, settings))
        if new >= old if goal.stop.converged else new == old and record.stop is None:
            stop = goal.stop
    history = tuple(level for level in goal.history if level.level < record.history[-1].level)
    return Track(history, goal.traces, goal.accuracy, stop, goal.parts)


def _unlearnt(design: Design, goals: Collection[int]) -> Design:
    """A design without the tails that were found for some goals, and their checks by fluxes."""
    efforts = (
        old._replace(proposal=None, check=None, is_checked=False) if k in goals else old
        for k, old in enumerate(design.efforts)
    )
    return design._replace(efforts=tuple(efforts))


def _repeats(stored: Level, again: Level) -> bool:
    """Whether a level that was solved again has its answer and its bar, as nearly as solvers do."""
    is_close = math.isclose(again.estimate, stored.estimate, rel_tol=1e-4)
    return is_close and abs(again.goal - stored.goal) <= 1e-6 * stored.estimate


def _require_same(target: Target, stored: Level, again: Level) -> None:
    """Catch a change that lies between the fingerprint's points, yet matters.

    A stored goal may be of a Robin outflow with more than the active indices. So that of the same
    solution may differ by both errors.
    """
    is_robin = target.goal and any(isinstance(q, BoundRobinOutflow) for q in target.goal.quantities)
    allowed = stored.estimate + (again.estimate if is_robin else 0.0)
    if abs(again.goal - stored.goal) > allowed + 1e-8 * abs(stored.goal):
        name = "" if target.name is None else f" {target.name}"
        raise InputError(
            f"resume: the problem has changed: the goal{name} on level {stored.level} was "
            f"{stored.goal:.8g}, and is now {again.goal:.8g}. {_ADVICE}"
        )
