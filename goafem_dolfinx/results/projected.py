"""The modes of a sampled result: the reduced solution, projected on some polynomials."""

from functools import cached_property

import numpy as np

from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.packing import forest_for
from goafem_dolfinx.meshes.skeleton import Skeleton
from goafem_dolfinx.reduced.solution import leading_indices
from goafem_dolfinx.results.inputs import Inputs
from goafem_dolfinx.results.solution import SolutionData, Source


class Projected(SolutionData):
    """All indices share the samples' mesh. The modes are computed when they are first needed."""

    def __init__(self, initial: InitialMesh, inputs: Inputs, source: Source) -> None:
        assert source.level is not None
        is_expanded = inputs.count != 0 and source.level.is_of_the_prior
        count = len(source.level.model.laws) if is_expanded else 0
        self._begin(initial, leading_indices(count), inputs, source)

    @cached_property
    def forest(self) -> Forest:  # type: ignore[override]
        """A forest that divides the mesh evenly among the ranks. Collective at first use."""
        assert self.source.level is not None
        blocks = self.source.level.packed.blocks
        return forest_for(Skeleton(self.initial), blocks[: 0 if self.comm.rank else None])

    @cached_property
    def dofmap(self) -> DofMap:  # type: ignore[override]
        """The points of a copy of the mesh for each index."""
        copies = self.common.leaf_meshes.select(np.zeros(len(self.indices), int))
        return DofMap(copies, self.common.degree)

    @cached_property
    def values(self) -> np.ndarray:  # type: ignore[override]
        """The modes of u and of the duals at those points. Collective at first use."""
        return self._modes(self.indices)

    def mode(self, degrees: tuple[int, ...]) -> tuple[DofMap, np.ndarray]:
        """The mesh's points, and the projections of u and z on any polynomial at them."""
        assert self.source.level is not None
        if len(degrees) > len(self.source.level.model.laws) * self.source.level.is_of_the_prior:
            return super().mode(degrees)  # It refuses all but the mean of a posterior, too.
        return self.common, self._modes(Indices.of([degrees]))

    def _modes(self, indices: Indices) -> np.ndarray:
        assert self.reduced is not None and self.functions is not None
        modes = self.functions @ self.reduced.chaos(indices)
        return modes.T.reshape(-1, 1 + len(self.reduced.goals))
