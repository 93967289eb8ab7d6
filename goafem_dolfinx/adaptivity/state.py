"""Where the adaptive loop stands between two levels."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.adaptivity.stopping import Stop
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.estimators.indicators import Trace
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.space import Enrichment, Space
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.packing import Packed, forest_for, pack, unpack
from goafem_dolfinx.meshes.partition import Partition, busiest, shares
from goafem_dolfinx.meshes.skeleton import Skeleton
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.problem.settings import Adaptivity
from goafem_dolfinx.solvers.primal_dual import Accuracy

#: Cells move when that takes this fraction off the busiest rank. Moving costs half a level, and
#: as each level is some 1.4 times the last, smaller gains would seldom repay it before the end.
_IMBALANCE = 0.12


class Parts(NamedTuple):
    """How a goal's bar divides. The three parts sum to it.

    Attributes:
        method: ``"galerkin"`` or ``"sampling"``: the one that gave the answer.
        mesh: The part from the meshes, with quadrature and rounding.
        model: The part from the polynomials that are left out, or from the reduced basis.
        sampling: The part from the finite number of samples.
        samples: The number of samples of the reduced model, if the bar was measured.
        solves: The plain solves that measured the model's error.
        basis: The size of the reduced basis.
    """

    method: str
    mesh: float
    model: float
    sampling: float = 0.0
    samples: int = 0
    solves: int = 0
    basis: int = 0


@dataclass(frozen=True)
class Track:
    """The course of one goal.

    Attributes:
        history: The levels on which it was estimated.
        traces: What the estimator remembers of those levels.
        accuracy: What to solve to.
        stop: Why it has retired, if it has. Its answer is then that of its last level.
        parts: How the bar of its last level divides, unless that is the published estimate.
    """

    history: tuple[Level, ...] = ()
    traces: tuple[Trace, ...] = ()
    accuracy: Accuracy = Accuracy()  # noqa: RUF009
    stop: Stop | None = None
    parts: Parts | None = None

    def with_share(self, marked: float) -> "Track":
        """This track, remembering what fraction of the indicators its last level has marked."""
        return replace(self, traces=(*self.traces[:-1], self.traces[-1]._replace(marked=marked)))


@dataclass(frozen=True, eq=False)
class State:
    """All that a level starts from. With its solution as the guess, it restarts that level.

    Attributes:
        space: The level's space.
        guess: u and each goal's z to start from, shape (points, 1 + goals).
        tracks: The course of each goal.
        history: The levels before it, each with the first goal's latest answer.
    """

    space: Space
    guess: np.ndarray
    tracks: tuple[Track, ...]
    history: tuple[Level, ...] = ()

    @classmethod
    def initial(cls, problem: BoundProblem, settings: Adaptivity) -> "State":
        """The mean alone, on the initial mesh."""
        forest = Forest(Partition(Skeleton(problem.mesh)))
        test_degree = settings.degree + (settings.estimator != "paper")
        space = Space.initial(Discretisation(problem, forest, settings.degree, test_degree))
        goals = max(1, len(problem.goals))
        return cls(space, np.zeros((len(space.dofmap), 1 + goals)), (Track(),) * goals)

    @property
    def problem(self) -> BoundProblem:
        """The problem, on its initial mesh."""
        return self.space.discretisation.problem

    def restored(self, indices: Indices, packed: Packed) -> "State":
        """This state with a stored space and guess, evenly divided among the ranks. Collective."""
        old = self.space.discretisation
        forest = forest_for(old.forest.skeleton, packed.blocks)
        dofmap, guess = unpack(forest, packed, len(indices), old.element.degree)
        space = Space(old.on(forest), indices, dofmap)
        return replace(self, space=space, guess=guess)

    def moved(self, problem: BoundProblem, settings: Adaptivity, new: Indices) -> "State":
        """This state with more indices, and all of them on the initial mesh of another binding."""
        discretisation = State.initial(problem, settings).space.discretisation
        indices = self.space.indices.joined(new)
        space = Space.on(
            discretisation, indices, LeafMeshes.initial(discretisation.forest, len(indices))
        )
        return replace(self, space=space, guess=np.zeros((len(space.dofmap), self.guess.shape[1])))

    def refined(self, enrichment: Enrichment) -> "State":
        """This state, with its guess interpolated into a larger space. Collective."""
        space = self.space.refined(enrichment)
        return replace(self, space=space, guess=self.space.embed(self.guess, space))

    def rebalanced(self) -> "State":
        """This state, on a new forest if the ranks' loads have drifted apart. Collective."""
        space, forest = self.space, self.space.dofmap.forest
        if forest.comm.size == 1:
            return self
        cells = total(
            forest.comm, np.bincount(space.leaf_meshes.roots, minlength=len(forest.mesh.cells))
        )
        best = busiest(cells, shares(forest.mesh, cells))
        if best > (1 - _IMBALANCE) * busiest(cells, forest.partition.bounds):
            return self
        return self.restored(space.indices, pack(space.dofmap, self.guess))
