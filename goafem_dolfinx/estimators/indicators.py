"""What an estimator hands to the stopping rule and to marking."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.meshes.dofmap import DofMap, VertexSets
from goafem_dolfinx.solvers.primal_dual import Accuracy, Solution

#: Edges shorter than this fraction of the domain are not bisected: their lengths' ties would drown.
_FINEST = 1e-9


class Marked(NamedTuple):
    """New vertices for the mesh of each index, and new indices."""

    vertices: VertexSets
    indices: Indices
    size: int


class Choices:
    """What can be marked: some Lagrange nodes of the meshes, and the detail indices.

    An array over the choices has this rank's nodes first, and then its part of the details.
    """

    def __init__(
        self, dofmap: DofMap, which: np.ndarray, indices: Indices, details: Indices, cost: int
    ) -> None:
        self.dofmap, self.details, comm = dofmap, details, dofmap.forest.comm
        self._at = np.flatnonzero(which & dofmap.owned)
        self._dealt = np.arange(comm.rank, len(details), comm.size)
        keys = dofmap.forest.trees.key[dofmap.vertices[self._at]].view(np.int64)
        keys = np.concatenate(
            [keys + indices.keys[dofmap.meshes[self._at]], details.keys[self._dealt]]
        )
        costs = np.repeat(np.array([1, cost], dtype=np.int32), [len(self._at), len(self._dealt)])
        self.comm, self.keys, self.costs = comm, keys & np.iinfo(np.int64).max, costs

    def join(self, at_points: np.ndarray, at_details: np.ndarray) -> np.ndarray:
        """Values at all nodes and at all details, as one array over the choices."""
        return np.concatenate([at_points[self._at], at_details[self._dealt]])

    def at_points(self, values: np.ndarray) -> np.ndarray:
        """An array over the choices, at all nodes. It is zero at those that are no choice."""
        return np.bincount(self._at, values[: len(self._at)], len(self.dofmap))

    @property
    def is_detail(self) -> np.ndarray:
        """Which choices are detail indices."""
        return np.arange(len(self.keys)) >= len(self._at)

    @cached_property
    def is_finest(self) -> np.ndarray:
        """Which choices are edges that are too short to be bisected."""
        dofmap, trees, x = self.dofmap, self.dofmap.forest.trees, self.dofmap.forest.mesh.x
        size, result = np.ptp(x, axis=0).max(), np.zeros(len(self.keys), dtype=bool)
        least = max(_FINEST * size, 1e-13 * np.abs(x).max())
        # A cell with such an edge has no more volume than this, and most meshes have none.
        if (dofmap.leaf_meshes.volumes <= least * size ** (dofmap.forest.dim - 1)).any():
            ends = trees.x[trees.ends[dofmap.vertices[self._at]]]
            result[: len(ends)] = np.abs(ends[:, 0] - ends[:, 1]).max(axis=1) <= least
        return result

    def sum(self, values: np.ndarray) -> float:
        """The sum of an array over the choices of all ranks. Collective."""
        return self.comm.allreduce(float(values.sum()))

    def split(self, marked: np.ndarray) -> Marked:
        """A mask over the choices, as vertices and indices. Collective."""
        dofmap, comm = self.dofmap, self.comm
        at = self._at[(marked & ~self.is_finest)[: len(self._at)]]
        details = np.sort(np.concatenate(comm.allgather(self._dealt[marked[len(self._at) :]])))
        vertices = VertexSets.of(dofmap.meshes[at], dofmap.vertices[at], len(dofmap.leaf_meshes))
        return Marked(vertices, self.details[details], comm.allreduce(len(at)) + len(details))


class Trace(NamedTuple):
    """What an estimator remembers of a level: a value, and its own model of that value's error."""

    value: float  #: The goal, or for the default estimator without one the squared energy.
    model: float  #: For the default estimator, η(spatial) + η(parametric) of ``bar.error_bar``.
    understated: float = 1.0  #: The estimate from fluxes over that from bubbles, if both ran.
    marked: float = 0.0  #: The fraction of the local indicators that the level marked, if known.


@dataclass(frozen=True, eq=False)
class Estimate:
    """The error of one level.

    Attributes:
        value: The estimate of the error in the goal.
        mu: The estimate of the primal solution's error in energy.
        zeta: The estimate of the dual solution's error in energy.
        margin: The tolerance must be this many times the estimate for the run to stop here.
        floor: The part of the estimate that refinement will not reduce.
        trace: What later levels should know.
        accuracy: What the next level should work to.
        choices: What can be marked.
        primal2: The squared primal indicators, μ² of the paper's (36).
        dual2: The squared dual indicators.
        combined2: The squared indicators of both problems, μ² + ζ² of its (37). The default
            estimator gives C² μ² + ζ², with C the goal's curvature.
        local: The local indicators of the estimate itself, up to a common factor, plus ``guide``.
        caveat: Why the estimate cannot be vouched for, if so. The run then does not converge.
        provisional: Whether a surer estimate would follow if this one met the tolerance.
        layered: Whether each detail hides others, which are seen only once it is active.
        guide: The part of ``local`` that must fall before the estimate is trusted.
        guess: The best guess of the goal's error, with its sign.
        parametric: The part of the estimate that the details and the rules in the parameters make.
        negligible: A goal and an estimate that are both below this are zero, to rounding.
        finest: The fraction of the error that lies on edges too short to be bisected.
    """

    value: float
    mu: float
    zeta: float
    margin: float
    floor: float
    trace: Trace
    accuracy: Accuracy
    choices: Choices
    primal2: np.ndarray
    dual2: np.ndarray
    combined2: np.ndarray
    local: np.ndarray
    caveat: str | None = None
    provisional: bool = False
    layered: bool = False
    guide: np.ndarray | None = None
    guess: float = 0.0
    parametric: float = 0.0
    negligible: float = 0.0
    finest: float = 0.0


def accuracy_after(
    solution: Solution, mu: float, zeta: float, error: float, rule_error: float = 0.0
) -> Accuracy:
    """What the next level must work to, given the goal's error and its quadrature's part of it."""
    c, error = CALIBRATION.estimator, error if np.isfinite(error) else 0.0
    good = c.solver_fraction * error
    primal = min(c.solver_energy_fraction * mu, good / (solution.norms[1] or 1.0))
    # The dual of a point value has an error of size one.
    dual = min(c.solver_energy_fraction * zeta, good / (mu or 1.0))
    quadrature = max(c.quadrature_fraction * error, rule_error / c.rule_fall)
    return Accuracy(primal, dual, quadrature if error else None)


class Estimator(Protocol):
    """An estimator on one discretisation."""

    def estimates(self, solution: Solution, earlier: Sequence[Trace]) -> Iterator[Estimate]:
        """Estimates of a level's error, each dearer and surer than the last. Collective."""
