"""One goal on one sampled level: its value, and the three parts of its bar.

For any cheap model m, with q_h the plain solve on the mesh and q the true quantity,

    E[G(q)] = E[G(m)] + E[G(q_h) - G(m)] + E[G(q) - G(q_h)].

Many samples of the model give the first term, plain solves at fresh points the second, and the
mesh's error bar at a few points bounds the third. docs/internals/estimator.md gives the reasoning.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.adaptivity import costs
from goafem_dolfinx.adaptivity.sampled.state import Allocation
from goafem_dolfinx.adaptivity.state import Parts
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos import proposals
from goafem_dolfinx.chaos.joint import germs_at, has_jumps
from goafem_dolfinx.chaos.marginals import TABLE_ERROR, Tabulated
from goafem_dolfinx.chaos.scores import effective_size
from goafem_dolfinx.goals.binding import BoundGoal
from goafem_dolfinx.goals.discontinuities import Kind
from goafem_dolfinx.reduced.solution import ReducedSolution
from goafem_dolfinx.sampling.bubbles import Bubbles
from goafem_dolfinx.sampling.cloud import CONFIDENCE, GoalSamples, SamplingRule, in_chunks
from goafem_dolfinx.sampling.mesh_error import Estimates, MeshError
from goafem_dolfinx.sampling.model_error import model_error
from goafem_dolfinx.sampling.probes import Probes
from goafem_dolfinx.sampling.statistics import SampledGoal

#: The relative rounding of the goal's sum over all samples, and of each sample's quantities. The
#: check by fluxes measures that of the solves.
_ROUNDING = 1e-13, 1e-15


class Tools(NamedTuple):
    """What the goals of a level share. ``name`` gives the name of a parameter."""

    solution: ReducedSolution
    bubbles: Bubbles
    comm: MPI.Comm
    phase: Callable[[str], None]
    name: Callable[[int], str]


class Measurement:
    """What a level has measured of a goal. Making it is collective.

    Args:
        goal: The goal.
        chosen: Its basic quantities among the model's.
        tools: The level's model and solvers.
        allocation: What to spend.
        seed: Seeds all samples.

    Attributes:
        allocation: What was spent, with what has been learnt.
        cloud: The goal on the model.
        model: The model's error.
        mesh: The mesh's error at the probes.
        mesh_bar: The mesh's part of the bar.
        parts: All parts of the bar, which are the same on every rank.
        is_coarse: Whether the mesh's errors are so large that their bars are in doubt.
        margin: The factor on the mesh's part with which the bar must meet the tolerance.
        guide: The probes that this level has checked by fluxes, if any, and their estimates.
    """

    def __init__(
        self,
        goal: BoundGoal,
        chosen: Sequence[int],
        tools: Tools,
        allocation: Allocation,
        seed: list[int],
    ) -> None:
        solution, bubbles, comm, phase, _ = tools
        rng = np.random.default_rng(seed)
        kinds = {
            discontinuity.kind for leaf in goal.leaves for discontinuity in leaf.discontinuities
        }
        is_rough = kinds & {Kind.JUMP, Kind.KINK} or goal.has_quantile
        if solution.density:
            proposal, rule = None, SamplingRule(solution.density, False)
        else:
            phase("looking for the tails")
            proposal = comm.bcast(_proposal(goal, chosen, tools, allocation, rng))
            rule = SamplingRule.of(proposal, not (is_rough or has_jumps(solution.model.laws)))
        cloud = GoalSamples(
            goal, solution.model, chosen, rule, allocation.log2_size, seed, comm, phase
        )
        solves, expected = allocation.solves, allocation.model_error
        self.model = model_error(cloud, bubbles.solver, chosen, solves, expected, rng, comm, phase)
        phase("estimating the mesh's error")
        probes, expected = allocation.probes, allocation.mesh_error
        self.mesh = MeshError(cloud, solution, bubbles, chosen, probes, expected, rng, comm)
        self.allocation = allocation._replace(
            proposal=proposal,
            model_error=self.model.relative,
            mesh_error=self.mesh.relative,
            levels=allocation.levels + 1,
            doubts=allocation.doubts + 1 if cloud.whole.lost else 0,
        )
        self.cloud, self._comm, self._dofs = cloud, comm, bubbles.solver.dofs
        self._has_tables = any(isinstance(law, Tabulated) for law in solution.model.laws)
        self.guide: tuple[Probes, Estimates] | None = None
        self._sum_up()

    def check(self, count: int, allows: Callable[[float], bool]) -> None:
        """Check the mesh's part by fluxes, at ``count`` probes. Collective."""
        check, self.guide = self.mesh.checked(count, allows)
        self.allocation = self.allocation._replace(check=check, is_checked=True)
        self._sum_up()

    def _sum_up(self) -> None:
        """The bar is mesh + √(sampling² + model²) + the model's remainder.

        The two confidence intervals are independent, so they add in squares.
        """
        check, cloud = self.allocation.check, self.cloud
        self.mesh_bar = self.mesh.bar(check)
        both = np.hypot(cloud.half_width, self.model.half_width)
        share = (cloud.half_width / both) ** 2 if 0 < both < np.inf else 0.5
        parts = (
            self.mesh_bar.limit + self.rounding,
            (1 - share) * both + self.model.remainder + cloud.left_out(),
            share * both + self.unseen,
        )
        mesh, model, sampling = np.nan_to_num(parts, nan=np.inf, posinf=np.inf).tolist()
        counts = len(cloud.whole.weights), self.allocation.solves
        is_coarse = bool((check and check.is_coarse) or self.mesh_bar.is_extrapolated)
        # As in the Galerkin method, a bar from a tiny or a coarse mesh must be far inside. The
        # doubt is about the quantities' errors, and a probability grows faster than those do.
        margin = (
            CALIBRATION.estimator.untested_margin
            if is_coarse or self._dofs < CALIBRATION.estimator.tested_dofs
            else 1.0
        )
        if margin > 1 and 0 < mesh < np.inf:
            margin = float(np.clip(self.mesh.bar(check, margin).limit / mesh, margin, 1e100))
        summary = Parts("sampling", mesh, model, sampling, *counts), is_coarse, margin
        self.parts, self.is_coarse, self.margin = self._comm.bcast(summary)

    @property
    def is_misled(self) -> bool:
        """Whether bubbles fall short by more than fluxes cost, so that these must steer the mesh.

        Fluxes cannot place the error of a cross point.
        """
        check = self.allocation.check
        return bool(check and check.ratio > costs.CHECK and self.mesh.crossing is None)

    @property
    def value(self) -> float:
        """The goal on the model, corrected by the plain solves."""
        return self.cloud.whole.value + self.model.correction

    @property
    def size(self) -> float:
        """The goal's natural size, which its rounding errors scale with."""
        return self.mesh.size + abs(np.nan_to_num(self.value))

    @property
    def rounding(self) -> float:
        """What the last places of the samples, their sums and a law's table leave in the goal."""
        tables = TABLE_ERROR * self._has_tables * self.mesh.size
        return float(np.dot(_ROUNDING, [abs(np.nan_to_num(self.value)), self.mesh.size]) + tables)

    @property
    def unseen(self) -> float:
        """For a goal that is flat short of a condition, the probability that a search can miss."""
        whole = self.cloud.whole
        missed = proposals.UNSEEN
        if whole.goal.is_posterior:  # There is no search, so this is the limit for no hit at all.
            missed = -np.log(1 - CONFIDENCE) / effective_size(whole.weights)
        return missed * bool(whole.arguments and not whole.influence.any())


def _proposal(
    goal: BoundGoal,
    chosen: Sequence[int],
    tools: Tools,
    allocation: Allocation,
    rng: np.random.Generator,
) -> proposals.Proposal:
    model = tools.solution.model

    def at_scores(scores: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return model.values(germs_at(model.laws, scores), chosen)

    def judge(values: np.ndarray, weights: np.ndarray) -> proposals.Judged:
        sampled = SampledGoal(goal, values, weights)
        influence = np.where(sampled.overflows, np.inf, np.abs(sampled.influence))
        return proposals.Judged(influence, sampled.thresholds)

    samples = CALIBRATION.sampling.replicates * 2**allocation.log2_size
    evaluate = partial(in_chunks, tools.comm, at_scores)
    proposal, divergent = proposals.fit(
        evaluate, judge, model.laws, allocation.proposal, rng, samples
    )
    if (divergent := tools.comm.bcast(divergent)) is not None:
        key = (
            "goal.transform" if any(f.degree > f.statistic.degree for f in goal.leaves) else "goal"
        )
        raise InputError(
            f"{key}: the statistic is infinite, or rests on values of {tools.name(divergent)} that "
            "are too rare for any sample. It grows faster in that tail than the probability falls. "
            "Give the parameter a range, or ask for a probability or for the mean of a logarithm."
        )
    return proposal
