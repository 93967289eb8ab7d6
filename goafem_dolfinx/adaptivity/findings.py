"""One goal on one sampled level: its value, and the three parts of its bar.

For any cheap model m, with q_h the plain solve on the mesh and q the true quantity,

    E[G(q)] = E[G(m)] + E[G(q_h) - G(m)] + E[G(q) - G(q_h)].

Many samples of the model give the first term, plain solves at fresh points the second, and the
mesh's error bar at a few points bounds the third. docs/error-bar.md gives the reasoning.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.parallel import dealt
from goafem_dolfinx.adaptivity.sampled_state import Allocation
from goafem_dolfinx.adaptivity.state import Parts
from goafem_dolfinx.chaos import proposals
from goafem_dolfinx.chaos.scores import germs_at
from goafem_dolfinx.goals.binding import BoundGoal
from goafem_dolfinx.goals.switches import Kind
from goafem_dolfinx.reduced.solution import ReducedSolution
from goafem_dolfinx.sampling.bubbles import Bubbles
from goafem_dolfinx.sampling.cloud import REPLICATES, Cloud, SamplingRule
from goafem_dolfinx.sampling.mesh_error import Check, Estimates, MeshError
from goafem_dolfinx.sampling.model_error import ModelError, astray_points, model_error
from goafem_dolfinx.sampling.probes import Probes
from goafem_dolfinx.sampling.statistics import SampledGoal

#: Of the goal itself, and of its quantities' values. The check by fluxes measures the solves' own.
_ROUNDING = 1e-13, 1e-15
#: A checked estimate costs about six quick ones, so it steers once it is that much larger.
_MISLEADING = 6.0
_CHUNK = 256  # The pilot points that one rank takes at a time.


class Tools(NamedTuple):
    """What the goals of a level share. ``name`` gives that of a parameter."""

    solution: ReducedSolution
    bubbles: Bubbles
    comm: MPI.Comm
    phase: Callable[[str], None]
    name: Callable[[int], str]


@dataclass(eq=False)
class Finding:
    """What a level has measured of a goal. Making it is collective.

    Attributes:
        effort: What was spent, with what has been learnt.
        cloud: The goal on the model.
        is_lattice: Whether the cloud's points are lattices.
        sampling: The half width of the cloud's confidence interval.
        model: The model's error.
        mesh: The mesh's.
        is_astray: Whether the model leaves the goal's domain where plain solves do not.
        guide: The points that this level has checked by fluxes, if any, and their estimates.
    """

    effort: Allocation
    cloud: Cloud
    is_lattice: bool
    sampling: float
    model: ModelError
    mesh: MeshError
    is_astray: bool
    guide: tuple[Probes, Estimates] | None = None

    @classmethod
    def of(
        cls,
        goal: BoundGoal,
        chosen: Sequence[int],
        tools: Tools,
        effort: Allocation,
        seed: list[int],
    ) -> "Finding":
        """Measure a goal whose basic quantities are some of the model's."""
        solution, bubbles, comm, phase, _ = tools
        rng = np.random.default_rng(seed)
        phase("looking for the tails")
        proposal = comm.bcast(_proposal(goal, chosen, tools, effort, rng))
        kinds = {switch.kind for leaf in goal.leaves for switch in leaf.switches}
        design = SamplingRule.of(proposal, not kinds & {Kind.JUMP, Kind.KINK})
        cloud = Cloud(goal, solution.model, chosen, design, effort.log2_size, seed, comm, phase)
        solves, expected = effort.solves, effort.model_error
        error = model_error(cloud, bubbles.solver, chosen, solves, expected, rng, comm, phase)
        if (astray := astray_points(cloud, bubbles.solver, chosen, rng, comm)).size:
            error = error._replace(worst=np.hstack([astray, error.worst]))
        phase("estimating the mesh's error")
        mesh = MeshError(
            cloud,
            solution,
            bubbles,
            chosen,
            effort.probes,
            effort.mesh_error,
            rng,
            comm,
        )
        effort = effort._replace(
            proposal=proposal,
            model_error=error.relative,
            mesh_error=mesh.relative,
            levels=effort.levels + 1,
            doubts=effort.doubts + 1 if cloud.whole.lost else 0,
        )
        return cls(
            effort,
            cloud,
            design.is_lattice,
            cloud.half_width(),
            error,
            mesh,
            bool(astray.size),
        )

    def check(self, count: int, allows: Callable[[float], bool]) -> Check:
        """Check the mesh's part by fluxes, at so many points. Collective."""
        check, self.guide = self.mesh.checked(count, allows)
        self.effort = self.effort._replace(check=check, is_checked=True)
        return check

    @property
    def is_misled(self) -> bool:
        """Whether fluxes must steer the mesh. They cannot place the error of a cross point."""
        check = self.effort.check
        return bool(check and check.ratio > _MISLEADING and self.mesh.crossing is None)

    @property
    def value(self) -> float:
        """The goal."""
        return self.cloud.whole.value + self.model.correction

    @property
    def size(self) -> float:
        """The goal's natural size, which its rounding errors scale with."""
        return self.mesh.size + abs(np.nan_to_num(self.value))

    @property
    def rounding(self) -> float:
        """What the last places of the samples and of their sums leave in the goal."""
        return float(np.dot(_ROUNDING, [abs(np.nan_to_num(self.value)), self.mesh.size]))

    def parts(self) -> Parts:
        """The bar. The two confidence intervals are independent, and add in squares."""
        both = np.hypot(self.sampling, self.model.half_width)
        share = (self.sampling / both) ** 2 if 0 < both < np.inf else 0.5
        parts = (
            self.mesh.bar(self.effort.check).limit + self.rounding,
            (1 - share) * both + self.model.remainder + self.cloud.left_out(),
            share * both + self.unseen,
        )
        counts = len(self.cloud.whole.weights), self.effort.solves
        mesh, model, sampling = np.nan_to_num(parts, nan=np.inf, posinf=np.inf).tolist()
        return Parts("sampling", mesh, model, sampling, *counts)

    @property
    def unseen(self) -> float:
        """For a goal that is flat short of a condition, the probability that a search can miss."""
        whole = self.cloud.whole
        return proposals.UNSEEN * bool(whole.arguments and not whole.influence.any())


def _proposal(
    goal: BoundGoal,
    chosen: Sequence[int],
    tools: Tools,
    effort: Allocation,
    rng: np.random.Generator,
) -> proposals.Proposal:
    model = tools.solution.model

    def part(scores: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return model.values(germs_at(model.laws, scores), chosen)

    def evaluate(scores: np.ndarray) -> np.ndarray:
        chunks = np.array_split(scores, -(-scores.shape[1] // _CHUNK), axis=1)
        return np.hstack(dealt(tools.comm, part, chunks))

    def judge(values: np.ndarray, weights: np.ndarray) -> proposals.Judged:
        sampled = SampledGoal(goal, values, weights)
        influence = np.where(sampled.overflows, np.inf, np.abs(sampled.influence))
        return proposals.Judged(influence, [argument for _, argument in sampled.arguments])

    samples = REPLICATES * 2**effort.log2_size
    proposal, divergent = proposals.fit(evaluate, judge, model.laws, effort.proposal, rng, samples)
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
