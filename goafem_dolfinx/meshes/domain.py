"""A DOLFINx mesh with names for its materials and boundary parts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import numpy.typing as npt

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx.meshes.arrays import functions
from goafem_dolfinx.meshes.plane import SectionPlane, has_height
from goafem_dolfinx.meshes.warp import Warp


@dataclass(frozen=True, eq=False)
class Domain:
    """A mesh of triangles or tetrahedra, its tags, and their names.

    A name stands for one tag or for several, so that groups can overlap. A tag needs no name:
    its number selects it too, unless that number is itself listed as a name.

    Attributes:
        mesh: The initial mesh, distributed in any way.
        cell_tags: The materials. Cells without a tag count as material 0, or -1 if 0 is taken.
        facet_tags: The boundary parts, and lines or surfaces inside the domain. The whole boundary
            is always the part ``"boundary"``, unless another part has that name.
        materials: The cell tag, or tags, of each material's name.
        boundaries: The facet tag, or tags, of each boundary part's name.
        data: The cell and point data of a mesh file by name, as piecewise constant and as
            continuous piecewise linear functions on ``mesh``.
        axisymmetric: Whether the mesh is the section of a body of revolution, with x as the radius.
    """

    mesh: dolfinx.mesh.Mesh
    cell_tags: dolfinx.mesh.MeshTags | None = None
    facet_tags: dolfinx.mesh.MeshTags | None = None
    materials: Mapping[str | int, int | Sequence[int]] = field(default_factory=dict)
    boundaries: Mapping[str | int, int | Sequence[int]] = field(default_factory=dict)
    data: Mapping[str, dolfinx.fem.Function] = field(default_factory=dict, kw_only=True)
    axisymmetric: bool = field(default=False, kw_only=True)
    _lengths: Mapping[str, int] = field(default_factory=dict, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.mesh, dolfinx.mesh.Mesh):
            raise InputError(
                f"mesh: {brief(self.mesh)} is not a DOLFINx mesh. Make one with dolfinx.mesh, "
                "or read a file with read_mesh."
            )
        if not isinstance(self.axisymmetric, bool | np.bool_):
            raise InputError(
                f"mesh.axisymmetric: give true or false, not {brief(self.axisymmetric)}."
            )
        tdim = self.mesh.topology.dim
        for key, dim in (("cell_tags", tdim), ("facet_tags", tdim - 1)):
            tags = getattr(self, key)
            if tags is None:
                continue
            if not isinstance(tags, dolfinx.mesh.MeshTags) or tags.dim != dim:
                raise InputError(f"{key}: give DOLFINx MeshTags of dimension {dim}.")
            if tags.topology is not self.mesh.topology._cpp_object:
                raise InputError(f"{key}: the tags belong to another mesh. Make them on this one.")

    def cell_function(self, values: npt.ArrayLike) -> dolfinx.fem.Function:
        """The piecewise constant with a value for each cell of the mesh file, in the file's order.

        Collective; every rank gives the whole array. Only cells of the highest dimension count.

        Raises:
            InputError: If the number of values is wrong, or the file's order is not known.
        """
        return self._function(values, "cell", self.mesh.topology.original_cell_index[:, None])

    def point_function(self, values: npt.ArrayLike) -> dolfinx.fem.Function:
        """The piecewise linear function with a value for each node of the mesh file. Collective."""
        geometry = self.mesh.geometry
        vertices = geometry.dofmaps[0][:, : self.mesh.topology.dim + 1]
        rows = np.asarray(geometry.input_global_indices)[vertices]
        return self._function(values, "point", rows)

    def _function(self, values: npt.ArrayLike, kind: str, rows: np.ndarray) -> dolfinx.fem.Function:
        key, array = f"{kind}_function", np.asarray(values)
        if kind not in self._lengths:
            raise InputError(
                f"{key}: this mesh's {kind}s cannot be traced to the rows of a file. Store the "
                f"array in the mesh file as {kind} data, and take it from the domain's data."
            )
        length = self._lengths[kind]
        if array.dtype.kind not in "biuf" or array.shape not in ((length,), (length, 1)):
            raise InputError(
                f"{key}: give {length} real numbers, one for each {kind} of the mesh file, not an "
                f"array of shape {array.shape} and type {array.dtype}."
            )
        return functions(self.mesh, {key: array}, rows)[key]


@dataclass(frozen=True, eq=False)
class StoredDomain(Domain):
    """The domain of a stored result. It was solved on, so its cells are taken as they are.

    They are the straight ones, and ``warp`` is the map to the body if that is curved. Those of a
    section in 3D are in the coordinates of its ``plane``.
    """

    warp: Warp | None = field(default=None, kw_only=True)
    plane: SectionPlane | None = field(default=None, kw_only=True)


def coordinate_count(domain: Domain) -> int:
    """How many of x, y and z a user's data have: all three for a section in 3D. Collective."""
    msh = domain.mesh
    if isinstance(domain, StoredDomain) or msh.geometry.dim == msh.topology.dim:
        return 3 if getattr(domain, "plane", None) else msh.topology.dim
    x = np.concatenate(msh.comm.allgather(msh.geometry.x))
    return 3 if len(x) and has_height(x) else msh.topology.dim
