"""A mesh of forest nodes as a DOLFINx mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from goafem_dolfinx._support.parallel import before
from goafem_dolfinx.meshes.dofmap import DofMap


@dataclass(frozen=True, eq=False)
class Exported:
    """A DOLFINx mesh, and where its parts are in a stack that holds just this mesh.

    Attributes:
        mesh: The mesh. Each cell is on the rank that holds it in the forest, and has no ghost.
        cells: The stack's cell for each of the mesh's cells; vertices keep their local order.
    """

    mesh: dolfinx.mesh.Mesh
    cells: np.ndarray


@cache
def coordinate_element(
    dim: int, degree: int = 1, gdim: int | None = None
) -> basix.ufl._ElementBase:
    """The coordinate element of straight triangles or tetrahedra, or of curved ones."""
    cell = ("triangle", "tetrahedron")[dim - 2]
    return basix.ufl.element("Lagrange", cell, degree, shape=(gdim or dim,))


def in_place(comm: MPI.Comm, cells: int) -> Callable[..., object]:
    """A partitioner for ``dolfinx.mesh.create_mesh`` that leaves this rank's cells on it."""
    ranks = dolfinx.graph.adjacencylist(np.full((cells, 1), comm.rank, dtype=np.int32))
    return lambda *_: ranks._cpp_object


def export(dofmap: DofMap, in_space: bool = False) -> Exported:
    """Build the DOLFINx mesh of a stack of one mesh, from its points. Collective.

    Those of degree 1 give the straight cells, and those of degree 2 the body's curved ones. A
    section has the coordinates of its plane, unless it is put ``in_space``.
    It holds several MPI communicators, so keep few alive, and drop them on all ranks alike.
    """
    forest, comm = dofmap.forest, dofmap.forest.comm
    owned = int(dofmap.owned.sum())
    numbers = np.zeros(len(dofmap), dtype=np.int64)
    numbers[dofmap.owned] = before(comm, owned) + np.arange(owned)
    cells = dofmap.combine(numbers)[dofmap.of_cells]
    x = (dofmap.coordinates() if dofmap.degree == 1 else dofmap.in_the_body())[dofmap.owned]
    partitioner = in_place(comm, len(cells)) if comm.size > 1 else None
    x = forest.mesh.in_space(x) if in_space else x
    element = coordinate_element(forest.dim, dofmap.degree, x.shape[1])
    msh = dolfinx.mesh.create_mesh(comm, cells, element, x, partitioner)
    return Exported(msh, msh.topology.original_cell_index - before(comm, len(cells)))
