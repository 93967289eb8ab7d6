"""Where a sampled run stands between two levels. A level is a function of this and the seed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.adaptivity.state import State, Track
from goafem_dolfinx.chaos.scores import Proposal
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.reduced.equation import sampled_parameters
from goafem_dolfinx.sampling.mesh_error import Check

#: The first basis is trained on two points for each parameter, within these limits.
_FIRST_TRAINING = 6, 16


class Allocation(NamedTuple):
    """What a level spends on one goal, and what earlier levels have learnt of it.

    Attributes:
        log2_size: Each randomisation has 2 to this power of points.
        solves: The plain solves that measure the model's error.
        probes: The points at which the mesh's error is estimated.
        model_error: The last relative error of the quantities in the model.
        mesh_error: The last relative error of the quantities on the mesh.
        levels: How many sampled levels the goal has had.
        doubts: For how many levels in a row some samples have had no value.
        proposal: The density that the last samples were drawn from.
        check: What the last check by fluxes showed.
        is_checked: Whether the last check was on this mesh.
        is_stuck: Whether the mesh could not be refined when that was last tried.
    """

    log2_size: int = 7
    solves: int = 16
    probes: int = 8
    model_error: float = 1e-3
    mesh_error: float = 1e-2
    levels: int = 0
    doubts: int = 0
    proposal: Proposal | None = None
    check: Check | None = None
    is_checked: bool = False
    is_stuck: bool = False


class Design(NamedTuple):
    """The mesh, the basis and the allocations of a level, as data that all ranks share.

    Attributes:
        depths: The depth of each cell in the forest, in order. Zeros stand for the first mesh.
        training: The scores of the points whose solutions make the basis, as columns.
        patches: About how many patches a lognormal field has in the model.
        efforts: The allocation of each goal.
        sizes: For a multilevel run, each tier's samples in a randomisation.
    """

    depths: np.ndarray
    training: np.ndarray
    patches: int
    efforts: tuple[Allocation, ...]
    sizes: Sequence[int] = ()


@dataclass(frozen=True, eq=False)
class SampledState:
    """All that a level starts from.

    Attributes:
        problem: The problem, on its initial mesh.
        design: What the level is to do.
        tracks: The record of each goal.
        history: The levels before it.
        polynomial: The state of the Galerkin method, if the samples are to measure its error.
    """

    problem: BoundProblem
    design: Design
    tracks: tuple[Track, ...]
    history: tuple[Level, ...] = ()
    polynomial: State | None = None

    @classmethod
    def after(cls, state: State, seed: int, keeps_polynomial: bool) -> "SampledState":
        """The first sampled state, on the mean's mesh of a Galerkin state. Collective."""
        leaf_meshes, count = state.space.leaf_meshes, sampled_parameters(state.problem)[0]
        depths = np.concatenate(
            leaf_meshes.forest.comm.allgather(leaf_meshes.walk.depth[leaf_meshes.cells(0)])
        )
        design = Design(
            depths, first_training(count, seed), 128, (Allocation(),) * len(state.tracks)
        )
        polynomial = state if keeps_polynomial else None
        return cls(state.problem, design, state.tracks, state.history, polynomial)


def first_training(parameters: int, seed: int) -> np.ndarray:
    """The medians, and some random points. Among few parameters, half go further into the tails."""
    count = int(np.clip(2 * parameters, *_FIRST_TRAINING))
    points = np.random.default_rng([seed]).standard_normal((parameters, count))
    points[:, ::2] *= 1 + 3 / (parameters + 1)
    return np.pad(points, ((0, 0), (1, 0)))
