"""A run of the adaptive loop: where it starts, and what its steps are as results."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.adaptivity import handover
from goafem_dolfinx.adaptivity.driver import Step
from goafem_dolfinx.adaptivity.sampled.state import SampledState
from goafem_dolfinx.adaptivity.state import State
from goafem_dolfinx.adaptivity.targets import Target, rebound, targets
from goafem_dolfinx.api import comparing, polygons, reading_off
from goafem_dolfinx.api.budget import budget
from goafem_dolfinx.api.resuming import Resumed, require_resumable
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.indicators import Trace
from goafem_dolfinx.estimators.quantities import Findings
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.functional import Functional
from goafem_dolfinx.meshes.notices import notify
from goafem_dolfinx.output import fingerprint
from goafem_dolfinx.output.checkpoint import Checkpoint
from goafem_dolfinx.output.folder import write_result
from goafem_dolfinx.problem.binding import bind, bind_on
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.problem.published import require_published
from goafem_dolfinx.problem.settings import STORED_FUNCTION, Adaptivity
from goafem_dolfinx.problem.statement import Problem
from goafem_dolfinx.results.inputs import GermLaws
from goafem_dolfinx.results.polynomial_quantity import PolynomialQuantity
from goafem_dolfinx.results.projected import Projected
from goafem_dolfinx.results.record import GoalRecord, Record, describe, sampled_data
from goafem_dolfinx.results.result import Deferred, Result
from goafem_dolfinx.results.solution import SolutionData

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
        self._resumed: Resumed | None = None
        self._retired: dict[int, _Quantity] = {}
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
        return self._resumed.record.history[-1].seconds if self._resumed else 0.0

    def start(self, checkpoint: Checkpoint | None) -> State | SampledState:
        """The state of level 0, or that from which a checkpoint's level is solved again.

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
        problem = self._bound, self.targets, self._settings
        unproven = require_resumable(
            checkpoint, *problem, self._identity, self._laws, self._inputs.named
        )
        self._resumed = Resumed(checkpoint.record, *problem, unproven)
        self._retired = {
            k: cache(partial(stored_quantity, checkpoint.quantities.get(k)))
            for k, track in enumerate(self._resumed.tracks)
            if track.stop
        }
        return self._resumed.state(checkpoint, state)

    def require_unchanged(self) -> None:
        """Refuse to go on if a Python function of the problem now gives other values."""
        if not self._has_callables:
            return
        now = comparing.numbers_of(self._bound, self.targets)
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
        if self._resumed:
            history = self._resumed.history(history, goals[0])
        solution, space, quantities = self._solution(step, goals)
        dofs = tuple(space.dofs.tolist()) if space else (step.level.dofs,) * len(solution.indices)
        design = state.design if isinstance(state, SampledState) else None
        remarks = [*self._description.remarks, polygons.remark(step) if step.stop else None]
        description = replace(self._description, remarks=[text for text in remarks if text])
        record = Record(
            description, self._settings, history, dofs, step.marked, step.stop, goals, design
        )
        is_restatable = design is None and comparing.is_restatable(self._problem, self._bound)
        misled = [has_misled(track.traces) for track in step.tracks] if is_restatable else None
        settings = self._settings
        flows = cache(partial(budget, self._bound, solution, settings.degree, settings.seed))
        deferred = Deferred(
            lambda: self._problem, quantities, self._identity, write_result, misled, flows
        )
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
            traces = [track.traces for track in step.tracks]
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
        """A goal's record."""
        target, before, track = self.targets[k], step.state.tracks[k], step.tracks[k]
        if self._resumed:
            track = self._resumed.track(k, target, track, self._bound)
        learnt = before.accuracy, before.traces, track.parts
        return GoalRecord(target.name, target.settings, track.history, track.stop, *learnt)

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
        estimated = PolynomialQuantity.of(functional, space, u, findings)
        return reading_off.spot_checked(estimated, space, goal, self._settings)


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
