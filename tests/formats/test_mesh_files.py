"""Mesh files of every format, tidy and untidy."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.formats.reading import read_mesh
from goafem_dolfinx.meshes.gather import initial_mesh
from tests.support.mesh_writers import gmsh_bytes, layered_gmsh, once, two_layers

WORLD = MPI.COMM_WORLD
VERSIONS = pytest.mark.parametrize("version", ["2.2", "4.1"])
DIMENSIONS = pytest.mark.parametrize("dim", [2, 3])


@pytest.fixture
def read(shared_path):
    def read(data, name="a mesh.msh"):
        once((shared_path / name).write_bytes, data)
        return initial_mesh(read_mesh(shared_path / name))

    return read


def assert_layers(mesh, lower="clay", upper="sand", inlet="inlet"):
    height = mesh.x[mesh.cells, -1].mean(axis=1)
    assert mesh.volumes.sum() == pytest.approx(1)
    np.testing.assert_array_equal(mesh.material(lower, "key"), height < 0.5)
    np.testing.assert_array_equal(mesh.material(upper, "key"), height > 0.5)
    on_inlet = (mesh.x[mesh.facet_vertices, 0] == 0).all(axis=1)
    np.testing.assert_array_equal(mesh.part(inlet, "key"), on_inlet)


def assert_notice(caplog, words):
    assert sum(words in message for message in caplog.messages) == (WORLD.rank == 0)


def meshio_layers(dim, tag_name):
    x, lower, upper, inlet = two_layers(dim)
    cell, facet = ("triangle", "line") if dim == 2 else ("tetra", "triangle")
    tags = [np.full(len(inlet), 5), np.repeat([0, 2], [len(lower), len(upper)])]
    cells = [(facet, inlet), (cell, np.concatenate([lower, upper]))]
    return meshio.Mesh(x, cells, cell_data={tag_name: [t.astype(np.int32) for t in tags]})


@DIMENSIONS
@VERSIONS
@pytest.mark.parametrize("binary", [False, True])
def test_gmsh(read, dim, version, binary):
    mesh = read(layered_gmsh(dim, version=version, binary=binary))
    assert_layers(mesh)
    assert_layers(mesh, 1, 2, 1)


@DIMENSIONS
@pytest.mark.parametrize(
    ("name", "tag_name", "options"),
    [
        ("a.vtu", "MaterialIDs", {}),
        ("a.VTU", "soil", {"binary": False}),
        ("a.xdmf", "name_to_read", {}),
        ("a.xdmf", "soil", {"data_format": "XML"}),
        ("a.mesh", "medit:ref", {}),
        ("a.meshb", "medit:ref", {}),
        ("a.msh", "gmsh:physical", {"file_format": "gmsh22", "binary": True}),
    ],
)
def test_files_from_meshio(shared_path, dim, name, tag_name, options):
    once(meshio_layers(dim, tag_name).write, shared_path / name, **options)
    assert_layers(initial_mesh(read_mesh(shared_path / name)), 0, 2, 5)


@DIMENSIONS
def test_xdmf_from_dolfinx_with_tags_and_a_function(shared_path, dim):
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    msh = create(WORLD, *[2] * dim)
    msh.topology.create_connectivity(dim - 1, dim)
    cells = dolfinx.mesh.locate_entities(msh, dim, lambda x: x[dim - 1] > 0.49)
    facets = dolfinx.mesh.locate_entities(msh, dim - 1, lambda x: x[0] < 0.01)
    with dolfinx.io.XDMFFile(WORLD, shared_path / "a.xdmf", "w") as file:
        file.write_mesh(msh)
        for name, d, entities, tag in (("layers", dim, cells, 3), ("sides", dim - 1, facets, 8)):
            tags = dolfinx.mesh.meshtags(msh, d, entities, tag)
            tags.name = name
            file.write_meshtags(tags, msh.geometry)
        file.write_function(dolfinx.fem.Function(dolfinx.fem.functionspace(msh, ("DG", 0))))
    WORLD.barrier()
    assert_layers(initial_mesh(read_mesh(shared_path / "a.xdmf")), 0, 3, 8)


def test_medit_in_free_format(read):
    text = "MeshVersionFormatted 1 # one\nDimension 2\nVertices 3 0 0 0  2 0 0  0 1E-1 0\n"
    mesh = read((text + "Corners 1 1\nTriangles\n1\n1 2 3 4\n").encode(), "a.mesh")
    assert mesh.volumes[mesh.material(4, "key")] == pytest.approx([0.1], rel=1e-14)


@VERSIONS
def test_no_physical_groups(read, version):
    x, lower, upper, inlet = two_layers(2)
    entities = [(0, [[0]], []), (1, inlet, []), (2, lower, []), (2, upper, [])]
    mesh = read(gmsh_bytes(x, entities, version=version))
    assert (dict(mesh.materials), list(mesh.parts)) == ({}, ["boundary"])
    assert mesh.volumes.sum() == pytest.approx(1)


@DIMENSIONS
@VERSIONS
def test_elements_in_two_groups(read, dim, version):
    x, lower, upper, inlet = two_layers(dim)
    entities = [(dim, lower, [1, 3]), (dim, upper, [3, 2]), (dim - 1, inlet, [4, 5])]
    names = [(dim, 1, "clay"), (dim, 3, "soil"), (dim - 1, 5, "inlet")]
    mesh = read(gmsh_bytes(x, entities, names, version))
    assert_layers(mesh, "clay", 2, "inlet")
    assert_layers(mesh, 1, 2, 4)
    assert mesh.material("soil", "key").all()
    assert set(mesh.materials) == {"clay", "soil", 1, 2, 3}


def test_save_all(read, caplog):
    x, lower, upper, inlet = two_layers(2)
    entities = [(0, [[0]], []), (1, inlet, [1]), (1, [[0, 1]], []), (2, lower, [1]), (2, upper, [])]
    names = [(2, 1, "clay"), (1, 1, "inlet")]
    assert_layers(read(gmsh_bytes(x, entities, names)), upper=0)
    read(gmsh_bytes(x, [(d, cells, []) for d, cells, _ in entities], names, "2.2"))
    assert_notice(caplog, "SaveAll")


@VERSIONS
def test_unused_nodes_gaps_and_flipped_cells(read, version):
    x, lower, upper, inlet = two_layers(2)
    x = np.concatenate([x, [(5, 5, 5)]])
    labels = np.random.default_rng(0).permutation(len(x)) * 10**8 + 7
    entities = [(2, lower[:, ::-1], [1]), (2, upper, [2]), (1, inlet, [1])]
    mesh = read(gmsh_bytes(x, entities, version=version, labels=labels))
    assert_layers(mesh, 1, 2, 1)
    np.testing.assert_array_equal(mesh.cells, read(layered_gmsh()).cells)


@pytest.mark.parametrize(("scale", "shift"), [(1e5, 0), (1e-6, 0), (1, 5e6)])
@DIMENSIONS
def test_large_and_small_coordinates(read, dim, scale, shift):
    x, lower, upper, _ = two_layers(dim)
    mesh = read(gmsh_bytes(scale * x + shift, [(dim, lower, []), (dim, upper, [])]))
    assert mesh.volumes.sum() == pytest.approx(scale**dim, rel=1e-8, abs=0)


def test_second_order_cells_stay_curved(read):
    x = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0.5, 0, 0), (0.7, 0.7, 0), (0, 0.5, 0)]
    mesh = read(gmsh_bytes(x, [(2, [range(6)], [])]))
    assert (len(mesh.x), mesh.volumes.tolist()) == (3, [0.5])
    assert mesh.contains([0.69, 0.69]) and not mesh.contains([0.75, 0.75])


@pytest.mark.parametrize("start", range(4))
def test_a_dart_is_split_through_its_notch(read, caplog, start):
    x = [(0, 0, 0), (1, 5, 0), (0, 4, 0), (-1, 5, 0)]
    mesh = read(gmsh_bytes(np.roll(x, start, axis=0), [(2, [range(4)], [1, 2])]))
    assert mesh.volumes == pytest.approx([2, 2])
    assert_notice(caplog, "quadrilaterals")


def test_pieces_that_are_not_joined(read, caplog):
    x = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 0, 0), (0, 1, 0), (1, 1, 0), (2, 0, 0)]
    read(gmsh_bytes(x, [(2, [(0, 1, 2), (3, 4, 5), (3, 5, 6)], [])]))
    assert_notice(caplog, "crack")


@VERSIONS
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_text_as_windows_saves_it(read, version, encoding):
    text = layered_gmsh(names=("Löss", "fine sand", "inlet"), version=version).decode()
    mesh = read(text.replace("\n", "\r\n").encode(encoding), "Maße é.MSH")
    assert_layers(mesh, "LÖSS", "fine sand")


CUBE = [(i, j, k) for k in (0, 1) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))]


@pytest.mark.parametrize(
    ("x", "entities", "message"),
    [
        (CUBE, [(2, [(0, 1, 2), (0, 1, 5)], [])], "curved surface"),
        (CUBE, [(3, [(0, 1, 2, 3), (0, 1, 2, 4)], [])], "1 of 2 cells are degenerate"),
        (CUBE, [(2, [(0, 1, 2), (0, 0, 3)], [])], "degenerate"),
        (CUBE, [(3, [(0, 1, 2, k) for k in (4, 5, 6)], [])], "overlap"),
        (CUBE, [(3, [(0, 1, 3, 2, 4, 5, 6, 7)], [])], "twisted hexahedron"),
        (CUBE, [(1, [(0, 1)], [1])], "no triangles.*physical group"),
        ([(0, 0, 0), (1, 0, 0), (0, np.nan, 0)], [(2, [range(3)], [])], "not finite"),
    ],
)
def test_meshes_that_are_refused(read, x, entities, message):
    with pytest.raises(InputError, match=rf"^mesh\.file: .*a mesh\.msh.*{message}"):
        read(gmsh_bytes(x, entities))


@pytest.mark.parametrize("name", ["2.2.msh", "4.1.msh", "a.vtu", "a.xdmf", "a.h5", "a.mesh"])
def test_cut_off_files(shared_path, name):
    path = shared_path / name
    opened = path.with_suffix(".xdmf") if name == "a.h5" else path
    if path.suffix == ".msh":
        wholes = [layered_gmsh(version=path.stem, binary=binary) for binary in (False, True)]
    else:
        once(meshio_layers(2, "medit:ref").write, opened)
        wholes = [path.read_bytes()]
    for whole in wholes:
        for share in (0, 0.1, 0.5, 0.7, 0.95):
            once(path.write_bytes, whole[: int(share * len(whole))])
            with pytest.raises(
                InputError, match=r"^mesh\.file: .*(cut off|is empty|no gmsh header)"
            ):
                read_mesh(opened)


def test_missing_and_foreign_files(shared_path, read):
    with pytest.raises(InputError, match=r"format 4\. Save it"):
        read(layered_gmsh().replace(b"4.1 0 8", b"4 0 8"), "site.msh")
    with pytest.raises(InputError, match=r"does not exist\. Did you mean 'site\.msh'"):
        read_mesh(shared_path / "Site.msh2")
    with pytest.raises(InputError, match=r"not in a known format.*\.msh"):
        read(b"Point(1) = {0, 0, 0};", "site.geo")
    once(meshio_layers(2, "soil").write, shared_path / "a.xdmf")
    once((shared_path / "a.h5").unlink)
    with pytest.raises(InputError, match=r"needs the file a\.h5"):
        read_mesh(shared_path / "a.xdmf")
