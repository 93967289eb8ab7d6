"""The solution as data, and its way into DOLFINx."""

import hashlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

from mpi4py import MPI

import dolfinx
import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import listing
from goafem_dolfinx.adaptivity.history import active_index
from goafem_dolfinx.chaos.expansion import basis
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.export import export
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.polynomials import lagrange, monomials
from goafem_dolfinx.meshes.transfer import combination
from goafem_dolfinx.reduced.table import SampleTable
from goafem_dolfinx.results.inputs import GermLaws, Inputs, columns
from goafem_dolfinx.results.reduced import Reduced

# MPICH has 2,048 communicators, and a mesh holds several. These are the only meshes that the
# package keeps alive; they are dropped in the order of their use, which all ranks share.
_RECENT: deque[dolfinx.mesh.Mesh] = deque(maxlen=4)


@dataclass(frozen=True, eq=False)
class _Layout:
    """A digest of a DOLFINx mesh's forest nodes, and each cell's place and material."""

    digest: bytes
    cells: np.ndarray
    tags: np.ndarray


class Source(NamedTuple):
    """The reduced models of a result.

    Attributes:
        better: Gives the model that quantities and fields are read from, if any. Collective.
        level: The model that the level itself has sampled, if it has.
    """

    better: Callable[[], Reduced | None] = lambda: None
    level: Reduced | None = None


class SolutionData:
    """u(x, y) is the sum over k of (a function on mesh k) times P_nu(y), nu = ``indices[k]``.

    Where a reduced model is better than that sum, values and statistics come from the model.

    Attributes:
        indices: The active multi-indices; the first is the mean.
        dofmap: This rank's Lagrange points of their meshes.
        values: u and each goal's z at the points, shape (points, 1 + goals).
        inputs: The parameters, with their names and distributions.
        source: The reduced models.
        initial: The initial mesh.
        forest: The forest that holds the meshes.
        comm: The ranks that share the solution.
    """

    def __init__(
        self,
        indices: Indices,
        dofmap: DofMap,
        values: np.ndarray,
        inputs: Inputs,
        source: Source = Source(),  # noqa: B008
    ) -> None:
        self._begin(dofmap.forest.mesh, indices, inputs, source)
        self.dofmap, self.values, self.forest = dofmap, values, dofmap.forest

    def _begin(
        self, initial: InitialMesh, indices: Indices, inputs: Inputs, source: Source
    ) -> None:
        self.initial, self.indices, self.inputs, self.source = initial, indices, inputs, source
        self.comm, self._alive = initial.comm, WeakKeyDictionary[dolfinx.mesh.Mesh, _Layout]()

    @cached_property
    def reduced(self) -> Reduced | None:
        """The model that values and statistics come from, if any. Collective at first use."""
        return self.source.better()

    @cached_property
    def _on_common(self) -> tuple[DofMap, np.ndarray | None]:
        if self.reduced:
            return self.reduced.on(self.forest)
        return DofMap(self.dofmap.leaf_meshes.overlay(), self.dofmap.degree), None

    @property
    def functions(self) -> np.ndarray | None:
        """The reduced model's functions of x at the ``common`` points, if there is a model."""
        return self._on_common[1]

    @property
    def distributions(self) -> GermLaws:
        """The distribution of each germ."""
        return self.inputs.distributions

    @property
    def is_posterior(self) -> bool:
        """Whether the problem has observations."""
        return bool(self.source.level and self.source.level.model.likelihood)

    @property
    def table(self) -> SampleTable | None:
        """The solved samples of a field with its whole variance."""
        model: object = self.source.level and self.source.level.model
        return model if isinstance(model, SampleTable) else None

    def require_model(self, key: str) -> None:
        """Refuse what needs the solution as a function of the parameters, if it is not known so."""
        if self.table:
            raise InputError(
                f"{key}: a field with its whole variance has no parameters, so the result holds "
                "only random samples and their statistics. For this, give the field terms."
            )

    def require_prior(self, key: str) -> None:
        """Refuse Sobol indices for a posterior, or where there is no model."""
        self.require_model(key)
        if self.is_posterior:
            raise InputError(
                f"{key}: observations make the parameters depend on each other, so they have no "
                "Sobol indices. Solve without the observations for those of the prior."
            )

    @property
    def omission(self) -> str | None:
        """A warning if there are named parameters that u does not depend on. Collective."""
        active = self.indices.parameters.tolist()
        names = listing(name for m, name in enumerate(self.inputs.named) if m not in active)
        if not names or self.reduced:
            return None
        return (
            f"The computed u does not depend on {names}, since the tolerance did not call for it. "
            "For fields that show every input, make a variance a goal, or solve without a goal."
        )

    @property
    def common(self) -> DofMap:
        """The points of the model's mesh, or of the coarsest that refines those of all indices."""
        return self._on_common[0]

    def mode(self, degrees: tuple[int, ...]) -> tuple[DofMap, np.ndarray]:
        """The points of an active index's mesh, and its coefficients in u and z at them."""
        active = list(self.indices)
        return self.part(active.index(active_index(degrees, active)))

    def part(self, k: int) -> tuple[DofMap, np.ndarray]:
        """The points of mesh k alone, and u and z at them."""
        dofmap = DofMap(self.dofmap.leaf_meshes.select(np.array([k])), self.dofmap.degree)
        return dofmap, self.values[self.dofmap.of_mesh(k)]

    def weights(self, y: np.ndarray) -> np.ndarray:
        """For rows of germs, what multiplies each of the model's functions, or else each mode.

        Germs that are left out are 0.
        """
        if model := self.reduced and self.reduced.model:
            return model.coefficients(columns(y, len(model.laws)))[0]
        active, at = self.indices.parameters, columns(y, self.indices.degrees.shape[1])
        return basis(self.indices, self.distributions, active, at[active])

    def at(self, y: np.ndarray) -> np.ndarray:
        """u at the ``common`` points, for one value of the germs."""
        if self.functions is not None:
            return self.functions @ self.weights(y[None])[:, 0]
        return combination(self.dofmap, self.values[:, 0], self.weights(y[None]), self.common)[:, 0]

    def mesh(self, dofmap: DofMap) -> dolfinx.mesh.Mesh:
        """The DOLFINx mesh of a stack of one mesh. Collective.

        Equal meshes are one object, for as long as that object is in use.
        """
        local = hashlib.sha256(np.ascontiguousarray(dofmap.leaf_meshes.nodes).data).digest()
        digest = b"".join(self.comm.allgather(local))
        equal = [msh for msh, layout in self._alive.items() if layout.digest == digest]
        # The garbage collector may have been quicker on some ranks than on others.
        if self.comm.allreduce(len(equal), op=MPI.MIN):
            msh = equal[0]
        else:
            for stale in equal:
                del self._alive[stale]
            order = 2 if self.initial.warp else 1
            nodes = dofmap if dofmap.degree == order else DofMap(dofmap.leaf_meshes, order)
            exported = export(nodes, in_space=True)
            tags = dofmap.forest.mesh.cell_tags[dofmap.leaf_meshes.roots[exported.cells]]
            msh = exported.mesh
            self._alive[msh] = _Layout(digest, exported.cells, tags)
        if msh in _RECENT:
            _RECENT.remove(msh)
        _RECENT.append(msh)
        return msh

    def cells(self, msh: dolfinx.mesh.Mesh) -> np.ndarray:
        """The dofmap's cell for each cell of a mesh that :meth:`mesh` returned."""
        return self._alive[msh].cells

    def cell_tags(self, msh: dolfinx.mesh.Mesh) -> dolfinx.mesh.MeshTags:
        """The materials on a mesh that :meth:`mesh` returned."""
        if not isinstance(msh, dolfinx.mesh.Mesh) or msh not in self._alive:
            raise InputError("mesh: give a mesh of this result, such as result.mesh(index).")
        values = self._alive[msh].tags.astype(np.int32)
        cells = np.arange(len(values), dtype=np.int32)
        tags = dolfinx.mesh.meshtags(msh, msh.topology.dim, cells, values)
        tags.name = "cell_tags"
        return tags

    def function(
        self, dofmap: DofMap, values: np.ndarray, name: str, degree: int | None = None
    ) -> dolfinx.fem.Function:
        """The Lagrange function with these values at the points of a stack of one mesh.

        Collective. Its element is DOLFINx's default of the points' degree; given another degree,
        it is the interpolant. Where it vanishes on a facet, it does so exactly.
        """
        msh, degree = self.mesh(dofmap), degree or dofmap.degree
        V = dolfinx.fem.functionspace(msh, ("Lagrange", degree))
        function = dolfinx.fem.Function(V, name=name)
        local = values[dofmap.of_cells[self.cells(msh)]]
        if degree > 2 or degree != dofmap.degree:  # From 3 on, its points are not equispaced.
            x = V.element.interpolation_points
            weights = np.column_stack([1 - x.sum(axis=1), x])
            at = monomials(np.where(weights < 1e-12, 0.0, weights), dofmap.degree)
            local = local @ (lagrange(dofmap.forest.dim, dofmap.degree) @ at.T)
        function.x.array[V.dofmap.list.ravel()] = local.ravel()
        return function
