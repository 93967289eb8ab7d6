"""The multilevel Monte Carlo method, for a field that keeps its whole variance.

A level has some samples on each tier (``sampling/hierarchy.py``). The next gets more of them, or
a further tier, or a lowest mesh that is graded toward what the field's median alone makes hard.
"""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from goafem_dolfinx.adaptivity import costs, stopping
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.adaptivity.method import Context, Method, Plan, Visit
from goafem_dolfinx.adaptivity.sampled import refining, tiers
from goafem_dolfinx.adaptivity.sampled.state import SampledState
from goafem_dolfinx.adaptivity.state import Parts
from goafem_dolfinx.adaptivity.targets import SampledGoals
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.problem.settings import naming_goal
from goafem_dolfinx.reduced.equation import Equation
from goafem_dolfinx.sampling.bubbles import Bubbles
from goafem_dolfinx.sampling.hierarchy import Hierarchy
from goafem_dolfinx.sampling.mesh_error import full_estimates, quick_estimates
from goafem_dolfinx.sampling.multilevel import MultilevelGoal

_MOST_SOLVES = 2**21
_AIM = 0.9  # Of the tolerance. A level that falls short loses little, since all samples are kept.
#: The shares of the tolerance that the median's error may have on the highest tier, and the bias
#: that no samples can lower. Past those, the lowest mesh is graded, or a tier is added.
_MEDIAN_SHARE, _BIAS_SHARE = 0.3, 0.5


class Multilevel(Method):
    """Multilevel quasi-Monte Carlo, with the mesh's error from the changes between its tiers."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._goals, self._depths = SampledGoals(context.targets), np.empty(0)
        self._on_mesh = self.enter_context(ExitStack())
        self._sums, self._medians = dict[int, MultilevelGoal](), dict[tuple[int, int], float]()

    def visit(
        self, state: SampledState, goals: Sequence[int]
    ) -> tuple[SampledState, dict[int, Visit]]:
        context, design = self.context, state.design
        if not np.array_equal(design.depths, self._depths):
            self._on_mesh.close()
            context.phase("assembling")
            self._equation = Equation(
                state.problem, self._goals.quantities, context.settings.degree
            )
            base = tiers.lowest(self._equation, design.depths)
            hierarchy = Hierarchy(self._equation, base, context.settings.seed, context.comm)
            self._hierarchy, self._medians = self._on_mesh.enter_context(hierarchy), {}
            self._depths = design.depths
        self._sizes = list(design.sizes or tiers.FIRST_SIZES)
        samples = [self._hierarchy.samples(k, n, context.phase) for k, n in enumerate(self._sizes)]
        self.reduced = self._equation, tiers.tabulated(self._hierarchy, samples)
        assert state.problem.field.whole
        order, visits = min(1.0, 2 * state.problem.field.whole.smoothness), {}
        for k in goals:
            with naming_goal(context.targets[k].name):
                self._sums[k] = MultilevelGoal(*self._goals[k], samples, order)
            visits[k] = self._judged(state, k)
        return state, visits

    def plan(self, state: SampledState, visits: Mapping[int, Visit]) -> Plan:
        context, sizes, solvers = self.context, self._sizes, self._hierarchy.solvers
        dim, base = self._equation.forest.dim, solvers[0].space.leaf_meshes
        if demands := [demand for k in visits if (demand := self._demand(k))]:
            finer, is_stuck = refining.refined(self._equation, base, demands, context, False)
            if not is_stuck and isinstance(finer, type(base)) and finer is not base:
                design = state.design._replace(depths=finer.walk.depth, sizes=())
                dofs = int(self._equation.space(finer).dofs[0]) * 2**dim
                return Plan(dofs, 0, lambda done: replace(done, design=design))
        dofs = [solver.dofs for solver in solvers[: len(sizes)]]
        prices = np.array([costs.plain_solve(n, dim) for n in dofs])
        prices[1:] += prices[:-1].copy()
        is_biased = any(
            self._sums[k].bias(-self._sums[k].widths / 2) > _BIAS_SHARE * self._aim(k) / _AIM
            for k in visits
        )
        if is_biased or not self._is_resolved:
            sizes, dofs = [*sizes, tiers.FIRST_SIZES[1]], [dofs[-1] * 2**dim]
        else:
            aims = [(self._sums[k], self._aim(k)) for k in visits]
            sizes = tiers.grown(sizes, prices, aims)
        design = state.design._replace(sizes=context.comm.bcast(sizes))
        return Plan(dofs[-1], 0, lambda done: replace(done, design=design))

    def _judged(self, state: SampledState, k: int) -> Visit:
        """A goal's record. Before it stops, fluxes check the median's error on the highest tier."""
        context, track, total = self.context, state.tracks[k], self._sums[k]
        top, solves = (
            len(self._sizes) - 1,
            CALIBRATION.sampling.replicates * sum(self._sizes),
        )
        sampling, bias = float(np.linalg.norm(total.widths)), total.bias(total.widths)
        model = self._model_error(k)
        is_due = sampling + bias + model <= self._wanted(k)
        is_due = is_due and self._is_resolved and not total.is_dominated
        if is_due and (k, top) not in self._medians:
            context.phase("checking the mesh's error by fluxes")
            probes, bubbles = (
                tiers.probes(total, self._goals[k][1], self._equation),
                Bubbles(self._hierarchy.solver(top)),
            )
            checked = full_estimates(bubbles, probes, context.comm, context.memory.allows_each)[0]
            self._medians[k, top] = probes.mean(checked.bars)
        mesh = max(bias, self._medians.get((k, top), 0.0))
        sizes = self._hierarchy.solver(top).dofs, 1, len(self._equation.laws)
        level = Level(
            len(state.history),
            *sizes,
            total.value,
            0.0,
            0.0,
            mesh + model + sampling,
            context.seconds,
            0,
        )
        history = (*track.history, level)
        stop = self._stop(k, history, is_due, solves)
        parts = Parts("sampling", mesh, model, sampling, solves)
        history, parts, stop = context.comm.bcast((history, parts, stop))
        return Visit(replace(track, history=history, parts=parts), not is_due).stopped(stop)

    def _stop(
        self, k: int, history: Sequence[Level], is_due: bool, solves: int
    ) -> stopping.Stop | None:
        level, settings = history[-1], self.context.targets[k].settings
        if is_due and level.estimate <= self._wanted(k):
            return stopping.met(level, self._wanted(k))
        if self._model_error(k) > max(0.8 * self._wanted(k), level.estimate / 2):
            return stopping.Stop(
                False,
                "The field's samples have a slightly wrong covariance, whose effect is near the "
                "tolerance or above it. Loosen the tolerance.",
            )
        is_hidden = len(history) >= 4 and all(abs(h.goal) <= h.estimate for h in history[-4:])
        if settings.tol is None and is_hidden and solves >= 2**14:
            return stopping.seems_zero(level)
        if solves >= _MOST_SOLVES:
            return stopping.Stop(
                False,
                f"Stopped at {solves:,} solves, the most that a run takes. Loosen the tolerance, "
                "or ask for a goal that rests less on the tails, such as the mean of a logarithm.",
            )
        return stopping.at_last_level(settings, history)

    def _demand(self, k: int) -> refining.Demand | None:
        """What a goal asks of the lowest mesh, if the median's error there is too large."""
        wanted, total, top = self._wanted(k), self._sums[k], len(self._sizes) - 1
        wanted = max(wanted, float(total.widths[0]) / 16)  # The tolerance may not be known yet.
        probes = tiers.probes(total, self._goals[k][1], self._equation)
        quick = quick_estimates(Bubbles(self._hierarchy.solver(0)), probes, self.context.comm)
        start, checked = probes.mean(quick.bars), self._medians.get((k, top), 0.0)
        fall = self.context.comm.bcast(
            max(start, checked / _MEDIAN_SHARE) / wanted if wanted else 0.0
        )
        if not (fall > 1 and probes.factors.any()):
            return None
        fall = min(refining.ONE_PASS * fall, CALIBRATION.sampling.largest_steps[1])
        return refining.Demand(probes, quick.local, start, fall, False, False)

    @property
    def _is_resolved(self) -> bool:
        return tiers.resolves(self._equation, self._hierarchy.solver(0), len(self._sizes) - 1)

    def _model_error(self, k: int) -> float:
        """What the error in the covariance of the field's samples may change in a goal."""
        return self._sums[k].stretched(self._hierarchy.variance_error(len(self._sizes) - 1))

    def _aim(self, k: int) -> float:
        """What the intervals and the bias are to reach."""
        return _AIM * max(self._wanted(k) - self._model_error(k), 0.2 * self._wanted(k))

    def _wanted(self, k: int) -> float:
        return stopping.tolerance(self.context.targets[k].settings, self._sums[k].value)
