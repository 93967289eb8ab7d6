"""Reading a mesh file of any format."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, listing, near_file
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx._support.text import decode
from goafem_dolfinx.formats import abaqus, exodus, gmsh, med, medit, unv, vtk_legacy, vtk_xml, xdmf
from goafem_dolfinx.formats.contents import (
    POSITION,
    UNTAGGED,
    Contents,
    Unreadable,
    in_space,
    stacked,
)
from goafem_dolfinx.formats.tidying import tidy
from goafem_dolfinx.meshes.distribute import MeshArrays, distribute
from goafem_dolfinx.meshes.domain import Domain
from goafem_dolfinx.meshes.notices import notify


def _vtk(path: Path) -> Contents:
    """A file of VTK, which is XML or legacy whatever its suffix says."""
    with path.open("rb") as file:
        start = decode(file.read(256)).lstrip()
    return (vtk_legacy if start.startswith("#") else vtk_xml).read(path)


_READERS = {
    **dict.fromkeys([".msh", ".msh2", ".gmsh", ".gmsh2"], gmsh.read),
    **dict.fromkeys([".xdmf", ".xmf"], xdmf.read),
    **{f".{parallel}vt{kind}": _vtk for kind in "uprsi" for parallel in ("", "p")},
    **dict.fromkeys([".vtk", ".pvd", ".vtm"], _vtk),
    ".mesh": medit.read,
    ".meshb": medit.read_binary,
    ".inp": abaqus.read,
    ".med": med.read,
    ".unv": unv.read,
    **dict.fromkeys([".e", ".exo", ".ex2", ".exii", ".g", ".gen"], exodus.read),
}
SUFFIXES = tuple(_READERS)


def read_mesh(
    path: str | Path,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facets: str | Path | None = None,
    merge: bool = False,
) -> Domain:
    """Read a mesh with its materials, parts and data. Collective; only rank 0 opens the file.

    Second-order cells stay curved. Other shapes are split into triangles or tetrahedra, with a
    notice in the logger ``goafem_dolfinx``.

    Args:
        path: A file of gmsh, VTK, XDMF, Medit, Abaqus, Salome, I-DEAS, Exodus, MFEM or FreeFEM.
        comm: The ranks to distribute the mesh over.
        facets: A second file with the tagged facets, as meshio writes for FEniCSx.
        merge: Whether to glue nodes that coincide. Otherwise they are the banks of a crack,
            unless they lie between the pieces of a file, or no two cells share a node.

    Raises:
        InputError: On all ranks, if a file is missing or damaged, or its mesh is not valid.
    """
    if not isinstance(merge, bool | np.bool_):
        raise InputError(f"mesh.merge: give true or false, not {brief(merge)}.")
    arrays = None
    with together(comm):
        if comm.rank == 0:
            arrays, notices = read_arrays(Path(path), facets, bool(merge))
            for notice in notices:
                notify(comm, f"{Path(path).name}: {notice}")
    return distribute(comm, comm.bcast(arrays))


def read_arrays(
    path: Path, facets: str | Path | None = None, merge: bool = False
) -> tuple[MeshArrays, list[str]]:
    """The mesh of a file, and what the user should know about how it was read."""
    key = f"mesh.file: {path}"
    with _blaming(key):
        contents = _contents(path)
    nodes = len(contents.x)
    if facets is not None:
        with _blaming(f"mesh.facets: {facets}"):
            contents = _with_facets(contents, _contents(Path(facets)))
        key += f" with the facets of {facets}"
    with _blaming(key), np.errstate(all="ignore"):
        arrays = tidy(contents, key, merge)
    arrays = replace(arrays, axisymmetric=contents.axisymmetric)
    if arrays.point_rows:  # the nodes of the second file do not count
        arrays = replace(arrays, point_rows=arrays.point_rows._replace(length=nodes))
    return arrays, list(dict.fromkeys(contents.notices))


@contextlib.contextmanager
def _blaming(key: str) -> Iterator[None]:
    try:
        yield
    except Unreadable as error:
        raise InputError(f"{key} {error}") from None


def _contents(path: Path) -> Contents:
    try:
        if not path.is_file():
            fault = "is not a file." if path.exists() else f"does not exist.{near_file(path)}"
            raise Unreadable(f"{fault} Check the path; a problem file's is relative to its folder.")
        path.open("rb").close()
    except OSError as error:
        raise Unreadable(f"cannot be opened ({error.strerror}). Check the path.") from None
    if not path.stat().st_size:
        raise Unreadable("is empty. Copy or export it again.")
    if path.suffix.lower() not in _READERS:
        known = ", ".join(_READERS)
        hint = " Netgen exports its meshes as 'Gmsh2 Format'." * (".vol" in path.suffixes)
        raise Unreadable(f"is not in a known format. Convert it to one of: {known}.{hint}")
    try:
        with np.errstate(all="ignore"):
            return _READERS[path.suffix.lower()](path)
    except Unreadable:
        raise
    except Exception as error:  # the parsers of XML, HDF5 and the compressors each have their own
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        reason = f" ({cause[:150]})" if cause else ""
        raise Unreadable(f"is cut off or damaged{reason}. Copy or export it again.") from None


def _with_facets(mesh: Contents, other: Contents) -> Contents:
    """The mesh with the tagged facets of another file, in place of any of its own."""
    dim = max((block.dim for block in mesh.blocks if len(block.nodes)), default=0)
    sides = [block for block in other.blocks if block.dim == dim - 1]
    if all((block.tags == UNTAGGED).all() for block in sides):
        arrays = sorted({name for block in sides for name in block.data} - {POSITION})
        raise Unreadable(
            f"has no tagged {'triangles or quadrilaterals' if dim == 3 else 'lines'}"
            f"{f', only the data {listing(arrays)}' if arrays else ''}. Name the file that has "
            "the facets, with an integer for each."
        )
    if any(block.dim == dim - 1 and (block.tags != UNTAGGED).any() for block in mesh.blocks):
        mesh.notices.append("its own tagged facets give way to those of mesh.facets.")
    mesh.notices.extend(other.notices)
    x, extra = in_space(mesh.x), in_space(other.x)
    if not len(extra) or np.array_equal(x, extra):
        extra = extra[:0]
    else:
        mesh.check_nodes()
        other.check_nodes()
        sides = [replace(block, nodes=block.nodes + len(x)) for block in sides]
    names = {key: name for key, name in mesh.names.items() if key[0] != dim - 1}
    return replace(
        mesh,
        x=np.concatenate([x, extra]),
        blocks=[block for block in mesh.blocks if block.dim != dim - 1] + sides,
        names=names | {key: name for key, name in other.names.items() if key[0] == dim - 1},
        point_data=stacked([mesh.point_data, {}], [len(x), len(extra)]),
        pieces=None if mesh.pieces is None else np.pad(mesh.pieces, (0, len(extra))),
    )
