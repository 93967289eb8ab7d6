"""Resuming a run: whether a checkpoint is of this problem, and what is kept of it."""

import dataclasses
import math
from collections.abc import Callable, Collection, Iterable, Sequence

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import listing
from goafem_dolfinx.adaptivity import handover
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.adaptivity.sampled.state import Design, SampledState
from goafem_dolfinx.adaptivity.state import State, Track
from goafem_dolfinx.adaptivity.stopping import tolerance
from goafem_dolfinx.adaptivity.targets import Target
from goafem_dolfinx.api import comparing
from goafem_dolfinx.goals.binding import BoundRobinOutflow
from goafem_dolfinx.meshes.notices import notify
from goafem_dolfinx.output.checkpoint import Checkpoint
from goafem_dolfinx.output.signature import key_of
from goafem_dolfinx.output.tables import stored_settings
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.problem.settings import STORED_FUNCTION, Adaptivity
from goafem_dolfinx.results.inputs import GermLaws
from goafem_dolfinx.results.record import GoalRecord, Identity, Record

#: The settings that a resumed run must keep. A tolerance or a limit may change.
_PATH = ("degree", "estimator", "theta", "marking", "new_parameters")
_ADVICE = "Undo that to resume, or start again: in another folder, or with overwrite."


def require_resumable(
    checkpoint: Checkpoint,
    bound: BoundProblem,
    targets: Sequence[Target],
    settings: Adaptivity,
    identity: Callable[[], Identity],
    laws: GermLaws,
    names: Iterable[str],
) -> list[str]:
    """The keys of what may have changed since a checkpoint. ``names`` are the parameters'.

    Raises:
        InputError: If something is known to have changed.
    """
    if not bound.mesh.has_cells_of(checkpoint.mesh):
        cut = "" if bound.uncut is None else ", or an interface that it is cut along"
        raise _refusal([f"the mesh has changed{cut}"])
    record = checkpoint.record
    if [goal.name for goal in record.goals] != [target.name for target in targets]:
        raise _refusal(["the names or the order of the goals have changed"])
    keys, unproven = comparing.compare(checkpoint.identity, identity(), record, checkpoint.mesh)
    named = {m: f"parameters.{name}" for m, name in enumerate(names)}
    for m in checkpoint.laws.differences(laws)[:1]:
        keys.append(named.get(m, "coefficient.distribution"))
    changes = [f"{key} has changed" for key in dict.fromkeys(keys)]
    before, now = map(stored_settings, (record.settings, settings))
    for key in _PATH + ("method", "seed") * bool(record.design):
        if before[key] not in (now[key], STORED_FUNCTION):
            old, new = ("its default" if s[key] is None else s[key] for s in (before, now))
            changes.append(f"adaptivity.{key} has changed from {old} to {new}")
    if changes:
        raise _refusal(changes)
    _require_marking(record.settings, settings, bound)
    return unproven


class Resumed:
    """A stored run that goes on. The level that it is resumed on keeps the record that it had.

    No answer is kept for a goal that depends on the ``unproven`` keys, which may have changed.
    """

    def __init__(
        self,
        record: Record,
        bound: BoundProblem,
        targets: Sequence[Target],
        settings: Adaptivity,
        unproven: list[str],
    ) -> None:
        self.record, self._targets, self._settings = record, targets, settings
        self._unproven = _affected(targets, unproven)
        self.tracks = tuple(
            _resumed(record, k, target.settings, k not in self._unproven)
            for k, target in enumerate(targets)
        )
        self._woken = [k for k in record.retired if k in self._unproven]
        if self._woken:
            notify(
                bound.mesh.comm,
                f"resume: {comparing.unproven_clause(unproven)}, so the answer of "
                f"{listing(key_of(targets[k]) for k in self._woken)} is computed again.",
            )

    def state(self, checkpoint: Checkpoint, state: State) -> State | SampledState:
        """The state from which the stored level is solved again, given that of level 0.

        A Galerkin level that sampling is now to follow stays as it is, and all its goals go on.
        """
        record, bound = self.record, state.problem
        if checkpoint.has_polynomial:
            state = state.restored(checkpoint.indices, checkpoint.packed)
        state = dataclasses.replace(state, tracks=self.tracks, history=record.history[:-1])
        if record.design:
            polynomial = state if checkpoint.has_polynomial else None
            design = _unlearnt(record.design, self._woken)
            return SampledState(bound, design, self.tracks, state.history, polynomial)
        if (started := handover.started(state, self._targets, self._settings)) is state:
            return state
        tracks = tuple(Track(goal.history) for goal in record.goals)
        return dataclasses.replace(started, tracks=tracks, history=record.history)

    def history(self, levels: tuple[Level, ...], first: GoalRecord) -> tuple[Level, ...]:
        """The run's levels, with the stored ones in their places and the first goal's answer."""
        *kept, last = self.record.history
        answer = [level for level in first.history if level.level <= last.level][-1]
        return (*kept, last.with_answer(answer), *levels[last.level + 1 :])

    def track(self, k: int, target: Target, track: Track, bound: BoundProblem) -> Track:
        """Goal k's course, with the stored level in its place."""
        stored, history, parts = self.record.goals[k], list(track.history), track.parts
        at, then = len(stored.history) - 1, stored.history[-1]
        if then.level != self.record.history[-1].level:
            return track
        now, history[at] = history[at], then
        # The stored level may have had the eigenfunctions of another grid.
        field = bound.field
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
        return dataclasses.replace(track, history=tuple(history), parts=parts)


def _refusal(changes: list[str]) -> InputError:
    return InputError(f"resume: since the checkpoint, {'; '.join(changes)}. {_ADVICE}")


def _require_marking(stored: Adaptivity, settings: Adaptivity, bound: BoundProblem) -> None:
    """A run whose function is gone goes on only with a marking that the user has chosen."""
    if stored.marking != STORED_FUNCTION or callable(marking := settings.marking):
        return
    text = "resume: this run was marked by a Python function, which is not stored."
    if marking is None:
        raise InputError(
            f"{text} Pass it again as marking=, or go on with a built-in marking, such as "
            "--marking local."
        )
    notify(bound.mesh.comm, f'{text} It goes on with the marking "{marking}".')


def _affected(targets: Sequence[Target], keys: Collection[str]) -> set[int]:
    """The goals that depend on some parts of the problem."""
    goals = [key_of(target) for target in targets]
    return {k for k, key in enumerate(goals) if key in keys or not {*keys} <= {*goals}}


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
