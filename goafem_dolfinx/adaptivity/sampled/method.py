"""The sampled method: a reduced basis on one mesh, whose errors are measured.

Each level builds the model and measures each goal (``measurement.py``). It then spends on the
mesh, the basis or the samples, whichever lowers the bar most for its cost (``budget.py``).
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from goafem_dolfinx.adaptivity import costs, stopping
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.adaptivity.method import Context, Method, Plan, Visit
from goafem_dolfinx.adaptivity.sampled import budget, grading, refining, stops
from goafem_dolfinx.adaptivity.sampled.measurement import Measurement, Tools
from goafem_dolfinx.adaptivity.sampled.state import Allocation, Design, SampledState
from goafem_dolfinx.adaptivity.state import Parts
from goafem_dolfinx.adaptivity.targets import SampledGoals, rebound
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.joint import germs_at
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.problem.settings import naming_goal
from goafem_dolfinx.reduced.basis import Trainer
from goafem_dolfinx.reduced.equation import Equation
from goafem_dolfinx.reduced.model import ReducedModel
from goafem_dolfinx.reduced.plain import PlainSolver
from goafem_dolfinx.reduced.solution import ReducedSolution, leading_indices
from goafem_dolfinx.sampling.bubbles import Bubbles
from goafem_dolfinx.sampling.posterior import PosteriorSamples, fitted_density

#: A model has at most so many entries, 240 MB on each rank, and so many basis functions.
_MOST_ENTRIES, _MOST_BASIS = 3e7, 600
_DEAR = 1e7  # From this cost of a plain solve, half as many probes are checked by fluxes.
#: A few plain solves can miss a tail in which the model is poor, so a level makes as many as these
#: operations pay for, up to the second number. It makes a quarter as many probes.
_TESTING, _TESTS = 1.5e8, 128


class Sampling(Method):
    """Reduced-basis sampling, with an error bar that is measured.

    Attributes:
        measurements: What the last level has measured of each goal.
        share: The part of each tolerance that it may use.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.measurements, self.share = dict[int, Measurement](), 1.0
        self._problem: BoundProblem | None = None
        self._posterior: PosteriorSamples | None = None
        self._on_mesh, self._depths = self.enter_context(ExitStack()), np.empty(0)

    def visit(
        self, state: SampledState, goals: Sequence[int]
    ) -> tuple[SampledState, dict[int, Visit]]:
        context, design, number = self.context, state.design, len(state.history)
        self._follow(state)
        active = self._goals.quantities_of(goals)
        # The likelihood's dual changes with the residuals, so a basis gains more from further u.
        duals = [] if context.targets[0].observations else active
        model, functions = self._trainer.model(design.training, duals, design.patches)
        solution = ReducedSolution(self._solver.space.dofmap, functions, model)
        if model.likelihood:
            context.phase("finding the posterior")
            density = fitted_density(model, [context.settings.seed, number], context.comm)
            solution, self._posterior = (
                solution._replace(density=density),
                PosteriorSamples(model, density, 0),
            )
        self.reduced = self._equation, solution
        tools = Tools(solution, self._bubbles, context.comm, context.phase, self._name)
        self.measurements, visits, cheap = {}, {}, int(min(_TESTS, _TESTING / self._solve_cost))
        for k in goals:
            with naming_goal(context.targets[k].name):
                seed = [context.settings.seed, number, k]
                allocation = design.efforts[k]._replace(
                    solves=max(design.efforts[k].solves, cheap),
                    probes=max(design.efforts[k].probes, cheap // 4),
                )
                measurement = Measurement(*self._goals[k], tools, allocation, seed)
                self.measurements[k], visits[k] = measurement, self._judged(state, k, measurement)
        return state, visits

    def plan(self, state: SampledState, visits: Mapping[int, Visit], refits: bool = True) -> Plan:
        """Plan the next level, which stays on the same initial mesh unless it ``refits``."""
        context, design = self.context, state.design
        measurements = {k: self.measurements[k] for k in visits}
        prices, patches_limit = self._prices(design, measurements or self.measurements)
        requests = {
            k: budget.request(measurement, self._wanted(k, measurement), prices)
            for k, measurement in measurements.items()
        }
        requests = context.comm.bcast(requests)
        learnt = {k: measurement.allocation for k, measurement in self.measurements.items()}
        learnt |= {k: request.allocation for k, request in requests.items()}
        allocations = tuple(learnt.get(k, before) for k, before in enumerate(design.efforts))
        design = design._replace(efforts=allocations)
        if growth := {k: request.model for k, request in requests.items() if request.model > 1}:
            design = self._with_larger_model(design, growth, patches_limit)
        problem, dofs, cells = state.problem, self._solver.dofs, 0
        leaf_meshes = self._solver.space.leaf_meshes
        if demands := {k: self._demand(k, r) for k, r in requests.items() if r.mesh > 1}:
            finer, is_stuck = refining.refined(
                self._equation, leaf_meshes, [*demands.values()], context, refits
            )
            if isinstance(finer, BoundProblem):
                problem, cells = finer, len(finer.mesh.cells)
                depths = np.zeros(cells, dtype=np.uint8)
                dofs = dofs * cells // len(leaf_meshes.nodes)
            else:
                depths, dofs = finer.walk.depth, int(self._equation.space(finer).dofs[0])
            allocations = tuple(
                a._replace(
                    is_checked=a.is_checked and finer is leaf_meshes,
                    is_stuck=is_stuck if k in demands else a.is_stuck,
                )
                for k, a in enumerate(allocations)
            )
            design = design._replace(depths=depths, efforts=allocations)
        return Plan(dofs, cells, lambda done: replace(done, problem=problem, design=design))

    def _with_larger_model(
        self, design: Design, growth: Mapping[int, float], patches_limit: bool
    ) -> Design:
        """Give a field more patches, or else train at the points where each goal's model is worst.

        The goals' points help each other, so n goals together add √n times what one would.
        """
        if patches_limit:
            return design._replace(patches=int(design.patches * max(2, max(growth.values()) ** 2)))
        share = design.training.shape[1] / math.sqrt(len(growth))
        if self._posterior:  # It is narrow, so few points in it do much, and all goals share them.
            share /= math.sqrt(len(growth))
            growth = {k: min(factor, 1.8) for k, factor in growth.items()}
        counts = {k: max(3, math.ceil(share * (factor - 1))) for k, factor in growth.items()}
        new = [self.measurements[k].model.worst[:, :count] for k, count in counts.items()]
        return design._replace(training=np.hstack([design.training, *new]))

    def _follow(self, state: SampledState) -> None:
        """Set up the equation and its solvers again, if the problem or the mesh has changed."""
        context, depths = self.context, state.design.depths
        if is_new := state.problem is not self._problem:
            if self._problem is not None:
                context.targets = rebound(state.problem, context.targets)
            self._problem, self._goals = state.problem, SampledGoals(context.targets)
            self._equation = Equation(
                state.problem, self._goals.quantities, context.settings.degree
            )
        if is_new or not np.array_equal(depths, self._depths):
            self._on_mesh.close()
            context.phase("assembling")
            equation = self._equation
            leaf_meshes = (
                equation.leaf_meshes(depths) if depths.any() else grading.at_cross_points(equation)
            )
            self._solver = self._on_mesh.enter_context(PlainSolver(self._equation, leaf_meshes))
            self._trainer = Trainer(self._solver, context.comm, context.phase)
            self._bubbles, self._depths = Bubbles(self._solver), depths

    def _judged(self, state: SampledState, k: int, measurement: Measurement) -> Visit:
        """Check the mesh's part by fluxes where that is due, and decide whether to stop."""
        context, allocation, track = self.context, measurement.allocation, state.tracks[k]
        settings, wanted = context.targets[k].settings, self._wanted(k, measurement)
        refusal = stops.refusal(measurement, context.comm)

        def judged() -> tuple[tuple[Level, ...], Parts, stopping.Stop | None]:
            level, shown = self._record(state, k, measurement)
            history = (*track.history, level)
            stop = stops.after_sampling(settings, history, measurement, shown, self.share)
            stop = stops.qualified(stop, measurement)
            if self._posterior:
                stop = stops.in_conflict(
                    stop, measurement, self._posterior, [*state.problem.parameters]
                )
            return context.comm.bcast((history, shown, stop))

        history, shown, stop = judged()
        # A first check shows whether bubbles can be trusted, before many samples are spent.
        is_first = not allocation.check and measurement.margin * measurement.parts.mesh <= wanted
        is_limited = stop and not stop.converged and len(state.history) + 1 == settings.max_levels
        is_due = stop or is_first or allocation.is_stuck or measurement.is_misled
        is_due = is_due and not (allocation.is_checked or is_limited or refusal)
        if context.comm.bcast(bool(is_due)):
            context.phase("checking the mesh's error by fluxes")
            measurement.check(self._checks, context.memory.allows_each)
            history, shown, stop = judged()
        track = replace(track, history=history, parts=shown)
        return Visit(track, not measurement.allocation.is_checked, refusal).stopped(stop)

    def _record(self, state: SampledState, k: int, measurement: Measurement) -> tuple[Level, Parts]:
        """The level's record. Without a goal, the samples were of the squared energy norm."""
        value, parts = measurement.value, measurement.parts
        count = 0 if state.problem.germ_count == 0 else len(self._equation.laws)
        if self.context.targets[k].goal is None:
            value, squares = (
                math.sqrt(abs(value)),
                parts.mesh + parts.model + measurement.model.size,
            )
            mesh = parts.mesh / math.sqrt(squares or 1.0)
            sampling = parts.sampling / (value or 1.0)
            parts = parts._replace(mesh=mesh, model=math.sqrt(squares) - mesh, sampling=sampling)
        sizes = self._solver.dofs, len(leading_indices(0 if self._posterior else count)), count
        mu, zeta = measurement.mesh.quick.energies
        values = float(value), mu, zeta, parts.mesh + parts.model + parts.sampling
        level = Level(len(state.history), *sizes, *values, self.context.seconds, 0)
        return level, parts._replace(basis=self._model.size)

    def _wanted(self, k: int, measurement: Measurement) -> float:
        """The bar that the finding's own goal must reach."""
        target = self.context.targets[k]
        if target.goal is None:
            norm = math.sqrt(abs(measurement.value))
            return (self.share * stopping.tolerance(target.settings, norm)) ** 2
        return self.share * stopping.tolerance(target.settings, measurement.value)

    def _demand(self, k: int, request: budget.Request) -> refining.Demand:
        """What steers the refinement for a goal whose mesh error is to fall."""
        measurement = self.measurements[k]
        mesh, fall = measurement.mesh, request.mesh
        is_small = (
            self._solver.dofs < CALIBRATION.estimator.tested_dofs and not measurement.is_coarse
        )
        needs_size = is_small and fall <= CALIBRATION.estimator.untested_margin
        if measurement.guide and measurement.is_misled:
            probes, checked = measurement.guide
            # So few points promise more than the others get, and another level would be dear.
            first, fall = np.s_[: self._checks // 2], 2 * fall
            probes, bars = probes.take(first), checked.bars[:, first]
            return refining.Demand(probes, checked.local, probes.mean(bars), fall, True, needs_size)
        first = np.s_[: Allocation().probes]  # More probes would only slow the passes down.
        probes, bars = mesh.probes.take(first), mesh.quick.bars[:, first]
        spare = 1.0 if is_small else request.spare
        return refining.Demand(
            probes, mesh.quick.local, probes.mean(bars), fall, False, needs_size, spare
        )

    def _prices(
        self, design: Design, measurements: Mapping[int, Measurement]
    ) -> tuple[budget.Prices, bool]:
        """The prices, and whether a field's patches limit the model more than its basis does.

        The basis is exact at its training points, so the error there is that of the patches, or
        of a nonlinear integral's short rule.
        """
        model, leaf_meshes = self._model, self._solver.space.leaf_meshes
        active = self._goals.quantities_of(list(measurements))
        values, sizes, _ = model.evaluate(germs_at(model.laws, design.training), active)
        with np.errstate(all="ignore"):
            errors = np.nan_to_num(
                np.abs(values - self._trainer.values[active]) / sizes, posinf=0.0
            )
        fresh = max(measurement.model.relative for measurement in measurements.values())
        is_limited = bool(np.sqrt(np.mean(errors**2, axis=1)).max() > fresh / 2)
        has_room = 2 * model.inner.size <= _MOST_ENTRIES and model.size < _MOST_BASIS
        can_divide = model.patches is not None and model.patches.radii.any()
        order = 2 * self.context.settings.degree / leaf_meshes.forest.dim
        can_improve = bool(has_room and (can_divide or not is_limited))
        count = design.training.shape[1]
        prices = budget.Prices(
            costs.model_sample(model), self._solve_cost, count, order, can_improve
        )
        return self.context.comm.bcast((prices, is_limited))

    @property
    def _model(self) -> ReducedModel:
        assert self.reduced is not None
        return self.reduced[1].model

    @property
    def _solve_cost(self) -> float:
        cost, named = (
            costs.plain_solve(self._solver.dofs, self._equation.forest.dim),
            self._equation.problem.parameters,
        )
        if all(sums.is_complete for sums in named.interpolations.values()):
            return cost
        return cost + costs.integration(len(self._solver.space.leaf_meshes.nodes))

    @property
    def _checks(self) -> int:
        is_simple = self._equation.forest.dim == 2 and self._solver.terms[0].pieces
        is_dear = self._solve_cost > _DEAR or not is_simple
        return CALIBRATION.sampling.checked_probes // (1 + is_dear)

    def _name(self, m: int) -> str:
        named = list(self._equation.problem.parameters)
        return named[m] if m < len(named) else f"y{m + 1 - len(named)}"
