"""Meshes that come in pieces, in two files, or with cells that must be split."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.formats.reading import read_arrays, read_mesh
from goafem_dolfinx.meshes.gather import initial_mesh
from goafem_dolfinx.meshes.simplices import signed_volumes
from goafem_dolfinx.meshes.validity import boundary_facets
from tests.support.mesh_writers import gmsh_bytes, once
from tests.support.random_meshes import (
    CUBE,
    Box,
    area,
    assert_cells,
    assert_whole,
    head,
    meshio_mesh,
    random_box,
    vtk_grid,
    vtk_module,
    vtk_write,
)

WORLD = MPI.COMM_WORLD
DIMENSIONS = pytest.mark.parametrize("dim", [2, 3])


def volumes(arrays):
    return np.abs(signed_volumes(arrays.x[arrays.cells]))


def from_vtk(path, x, cells):
    """The arrays of a file of (VTK's type, nodes)."""
    x = np.pad(np.array(x, dtype=float), ((0, 0), (0, 3 - len(x[0]))))
    elements = [(kind, np.array(nodes), 1, i + 0.5) for i, (kind, nodes) in enumerate(cells)]
    vtk_write(vtk_grid(x, elements), path / "a.vtu")
    return read_arrays(path / "a.vtu")[0]


def apart(box, key, noise=0):
    """The box with a copy of all nodes for each value that ``key`` gives its elements."""
    copies = {}
    for own in (box.cells, box.facets):
        for i, (shape, nodes, tag, k) in enumerate(own):
            copy = copies.setdefault(key(own is box.cells, i, tag), len(copies))
            own[i] = (shape, nodes + copy * len(box.x), tag, k)
    box.x = np.tile(box.x, (len(copies), 1))
    box.x[:, 1] += noise * np.random.default_rng(0).random(len(box.x))
    return box


@DIMENSIONS
@pytest.mark.parametrize("noise", [0, 1e-15])
def test_cells_that_share_no_node_are_glued(tmp_path, dim, noise):
    box = apart(random_box(2, dim, True), lambda *element: element, noise)
    mesh = meshio_mesh(box)
    mesh.point_data |= {"steps": np.zeros(len(box.x)), "rough": np.arange(len(box.x)) / 2}
    for _, nodes, _, k in box.cells:
        mesh.point_data["steps"][nodes] = k
    mesh.write(tmp_path / "a.vtu")
    arrays, notices = read_arrays(tmp_path / "a.vtu")
    assert_whole(arrays, box, ".vtu")
    np.testing.assert_array_equal(arrays.cell_data["steps"], arrays.cell_data["k"])
    assert list(arrays.point_data) == ["head"]
    assert any("'rough' jumps" in notice for notice in notices)


@DIMENSIONS
def test_bodies_are_glued_only_by_merge(tmp_path, dim):
    box = apart(random_box(3, dim, True), lambda _, __, tag: tag, 1e-15)
    meshio_mesh(box).write(tmp_path / "a.vtu")
    cracked, merged = (read_arrays(tmp_path / "a.vtu", merge=merge)[0] for merge in (False, True))
    assert_whole(merged, box, ".vtu")
    assert len(cracked.x) > len(merged.x)
    with pytest.raises(InputError, match=r"^mesh\.merge: give true or false"):
        read_mesh(tmp_path / "a.vtu", merge="no")


@pytest.mark.parametrize("source", ['"parts/{}.vtu"', "'./parts/{}.vtu'", r'"parts\{}.vtu"'])
def test_a_piece_is_known_however_its_path_is_written(tmp_path, monkeypatch, source):
    (tmp_path / "parts").mkdir()
    meshio_mesh(random_box(0, 2, False)).write(tmp_path / "parts" / "0.vtu")
    pieces = "".join(f"<Piece Source={source.format(k)}/>" for k in range(2))
    (tmp_path / "a.pvtu").write_text(f'<VTKFile type="PUnstructuredGrid">{pieces}</VTKFile>')
    monkeypatch.chdir(tmp_path / "parts")
    with pytest.raises(InputError, match="is one of 2 pieces"):
        read_mesh("0.vtu")


def test_a_crack_stays_open_where_it_crosses_from_piece_to_piece(tmp_path):
    grid = [(i, j, 0.0) for j in (-1, 0, 1) for i in range(4)]
    x = np.array([*grid, (0, 0, 0), (1, 0, 0)])
    lower = [(i, i + 1, i + 5, i + 4) for i in range(3)]
    upper = [(12, 13, 9, 8), (13, 6, 10, 9), (6, 7, 11, 10)]
    for i, quads in enumerate([[lower[0], upper[0]], lower[1:] + upper[1:]]):
        grid = vtk_grid(x, [("quad", np.array(quad), 1, 0.5) for quad in quads])
        vtk_write(grid, tmp_path / f"{i}.vtu")
    pieces = '<Piece Source="0.vtu"/><Piece Source="1.vtu"/>'
    (tmp_path / "a.pvtu").write_text(f'<VTKFile type="PUnstructuredGrid">{pieces}</VTKFile>')
    arrays = read_arrays(tmp_path / "a.pvtu")[0]
    assert (len(arrays.x), len(boundary_facets(arrays.x, arrays.cells, ""))) == (14, 14)
    with pytest.raises(InputError, match=r"one of 2 pieces.*a\.pvtu"):
        read_arrays(tmp_path / "0.vtu")
    (tmp_path / "1.vtu").unlink()
    with pytest.raises(InputError, match=r"needs the file 1\.vtu"):
        read_arrays(tmp_path / "a.pvtu")


def test_a_ghost_cell_without_its_owner(tmp_path):
    box = random_box(0, 2, False)
    vtk_write(vtk_grid(box.x, box.cells, np.arange(len(box.cells)) == 0), tmp_path / "a.vtu")
    with pytest.raises(InputError, match="only a piece"):
        read_arrays(tmp_path / "a.vtu")


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize(
    ("name", "element"),
    [
        ("a.pvd", ("P", 1)),
        ("a.pvd", ("P", 2)),
        ("a.pvd", ("DG", 0)),
        ("a.pvd", ("DG", 1)),
        ("a.xdmf", ("P", 1)),
        ("a.xdmf", ("DG", 0)),
    ],
)
def test_functions_as_dolfinx_writes_them(shared_path, cell, name, element):
    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    msh = create(WORLD, *[2] * dim, dolfinx.mesh.CellType[cell])
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(msh, element), name="u")
    u.interpolate(lambda x: head(x.T) if element[1] else 1.5 + (x[0] > 0.5))
    opener = dolfinx.io.VTKFile if name == "a.pvd" else dolfinx.io.XDMFFile
    with opener(WORLD, shared_path / name, "w") as file:
        if name == "a.xdmf":
            file.write_mesh(msh)
        for time in (0.0, 1.0):
            file.write_function(u, time)
            u.x.array[:] = 0
    WORLD.barrier()
    arrays = read_arrays(shared_path / name)[0]
    assert (len(arrays.x), volumes(arrays).sum()) == (3**dim, pytest.approx(1))
    if element[1]:
        np.testing.assert_allclose(arrays.point_data["u"], head(arrays.x), atol=1e-12)
    else:
        middles = arrays.x[arrays.cells, 0].mean(axis=1)
        np.testing.assert_array_equal(arrays.cell_data["u"], 1.5 + (middles > 0.5))


@DIMENSIONS
@pytest.mark.parametrize("own_nodes", [False, True])
def test_facets_in_a_second_file(shared_path, dim, own_nodes):
    box = random_box(4, dim, True)
    box = apart(box, lambda is_cell, *_: is_cell or not own_nodes)
    cells, facets = (meshio_mesh(box, "name_to_read", own) for own in (box.cells, box.facets))
    if own_nodes:
        cells.points = box.x[: len(box.x) // 2]
        cells.point_data["head"] = head(cells.points)
    paths = shared_path / "cells.xdmf", shared_path / "facets.xdmf"
    once(cells.write, paths[0])
    once(facets.write, paths[1])
    assert_whole(read_arrays(*paths)[0], box, ".xdmf")
    mesh = initial_mesh(read_mesh(paths[0], facets=paths[1]))
    assert (mesh.x[mesh.facet_vertices[mesh.part(12, "key")], 0] == box.axes[0][-1]).all()
    with pytest.raises(InputError, match=r"^mesh\.facets: .*has no tagged"):
        read_mesh(paths[0], facets=paths[0])
    facets.points = facets.points + 0.01
    once(facets.write, paths[1])
    with pytest.raises(InputError, match="match no side of a cell"):
        read_mesh(paths[0], facets=paths[1])


def test_facets_that_dolfinx_wrote_without_their_mesh(shared_path):
    msh = dolfinx.mesh.create_unit_square(WORLD, 3, 3)
    msh.topology.create_connectivity(1, 2)
    left = dolfinx.mesh.locate_entities(msh, 1, lambda x: x[0] < 0.01)
    with dolfinx.io.XDMFFile(WORLD, shared_path / "a.xdmf", "w") as file:
        file.write_mesh(msh)
    with dolfinx.io.XDMFFile(WORLD, shared_path / "b.xdmf", "w") as file:
        file.write_meshtags(dolfinx.mesh.meshtags(msh, 1, left, 8), msh.geometry)
    WORLD.barrier()
    arrays = read_arrays(shared_path / "a.xdmf", shared_path / "b.xdmf")[0]
    assert (arrays.facet_tags.tolist(), arrays.x[arrays.facets, 0].max()) == ([8] * 3, 0)


def test_polygons_strips_and_pixels(tmp_path):
    comb = [(0, 0), (1, 0), (2, 0), (3, 0), (3, 2), (2, 2), (2, 1), (1, 1), (1, 2), (0, 2)]
    for start in range(10):
        ring = np.roll(np.arange(10), start)[:: (-1) ** start]
        arrays = from_vtk(tmp_path, comb, [(7, ring), (8, (7, 6, 8, 5))])
        assert np.bincount(arrays.cell_data["k"].astype(int), volumes(arrays)) == pytest.approx(
            [5, 1]
        )
        assert len(boundary_facets(arrays.x, arrays.cells, "")) == 8
    assert volumes(from_vtk(tmp_path, comb, [(6, (0, 9, 1, 1, 8, 2, 5))])).sum() == pytest.approx(3)
    with pytest.raises(InputError, match="sides cross"):
        from_vtk(tmp_path, comb, [(9, (0, 3, 9, 5))])


def test_voxels_and_collapsed_hexahedra(tmp_path):
    for cell, volume in [
        ((11, (0, 1, 3, 2, 4, 5, 7, 6)), 1),
        ((12, (0, 1, 2, 2, 4, 5, 6, 6)), 1 / 2),
        ((12, (0, 1, 2, 3, 4, 4, 4, 4)), 1 / 3),
    ]:
        assert volumes(from_vtk(tmp_path, CUBE, [cell])).sum() == pytest.approx(volume)
    with pytest.raises(InputError, match="type convex point set"):
        from_vtk(tmp_path, CUBE, [(10, (0, 1, 2, 4)), (41, range(8))])


@pytest.mark.parametrize("shift", [(0.3, 0.3, 0.3), (0.3, -0.3, 0.2), (0.4, 0.4, 0.4)])
def test_warped_hexahedra_fill_their_box(tmp_path, shift):
    """The last is too warped to be split without a node in its centre."""
    x = np.array(list(np.ndindex(3, 3, 3)), dtype=float)
    x[13] += shift
    cells = [("hexahedron", np.add(at, CUBE) @ [9, 3, 1], 1, 0.5) for at in np.ndindex(2, 2, 2)]
    box = Box([np.arange(3)] * 3, None, None, x, cells, [])
    meshio_mesh(box).write(tmp_path / "a.vtu")
    arrays = read_arrays(tmp_path / "a.vtu")[0]
    assert_cells(arrays, box)
    np.testing.assert_allclose(arrays.point_data["head"], head(arrays.x), atol=1e-14)
    assert len(arrays.x) == 27 + (min(shift) == 0.4)


def test_a_structured_legacy_file(tmp_path):
    image = vtk_module("vtkCommonDataModel").vtkImageData()
    image.SetDimensions(4, 3, 2)
    image.SetSpacing(1, 2, 3)
    image.GetCellData().SetScalars(vtk_module("util.numpy_support").numpy_to_vtk(np.arange(6.0), 1))
    vtk_write(image, tmp_path / "a.vtk")
    arrays = read_arrays(tmp_path / "a.vtk")[0]
    i, j, _ = (arrays.x[arrays.cells].mean(axis=1) // [1, 2, 3]).T
    assert volumes(arrays).sum() == pytest.approx(36)
    np.testing.assert_array_equal(arrays.cell_data["scalars"], i + 3 * j)


@DIMENSIONS
@pytest.mark.parametrize("mixed", [False, True])
def test_sets_of_nodes(tmp_path, dim, mixed):
    """A set on all walls takes no corner of the lid, and none of the edges across a corner."""
    box = random_box(8, dim, mixed, (3, 3, 3))
    ends = [np.isin(box.x[:, i], axis[[0, -1]]) for i, axis in enumerate(box.axes)]
    sets = {"walls": ends[0] | ends[1], "river": box.x[:, 0] == box.axes[0][1]}
    sets |= {"all": box.x[:, 0] > 0, "well": np.arange(len(box.x)) == 0}
    types = dict(triangle="CPS3", quad="CPS4", tetra="C3D4", pyramid="C3D5", wedge="C3D6")
    text = "*NODE\n" + "".join(f"{i}, {x}, {y}, {z}\n" for i, (x, y, z) in enumerate(box.x))
    for i, (shape, nodes, *_) in enumerate(box.cells):
        text += f"*ELEMENT, TYPE={types.get(shape, 'C3D8')}\n{i}, {', '.join(map(str, nodes))}\n"
    for name, mask in sets.items():
        text += f"*NSET, NSET={name}\n{', '.join(map(str, np.flatnonzero(mask)))}\n"
    (tmp_path / "a.inp").write_text(text)
    arrays, notices = read_arrays(tmp_path / "a.inp")
    a, b, c = [*map(np.ptp, box.axes), 1][:3]
    for name, expected in (("walls", 2 * (a + b) * c), ("river", b * c)):
        part = arrays.facets[np.isin(arrays.facet_tags, arrays.boundaries[name])]
        assert area(arrays.x, part) == pytest.approx(expected)
    assert notices[-1].endswith("are not parts: all, well.")


SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
NODES = "$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes\n"
GMSH = "$MeshFormat\n2.000000 0 8\n$EndMeshFormat\n" + NODES
HALVES = [f"$Elements\n1\n{i} 2 4 {i} 1 1 {i} 1 {i + 1} {i + 2}\n$EndElements\n" for i in (1, 2)]
MEDIT = "MeshVersionFormatted 2\nDimension 2\nVertices 4 0 0 0 1 0 0 1 1 0 0 1 0\n"
MEDIT += "Triangles 1 1 2 3 1\n"
ABAQUS = "*Node\n1, 0\n2, 1\n3, 1, 1\n4,, 1\n*Element, type=CPS3, elset=a\n1, 1, 2, 3\n"


@pytest.mark.parametrize(
    "files",
    [
        {"a.msh": GMSH + "".join(HALVES)},
        {"a_2.msh": GMSH + HALVES[1], "a_1.msh": GMSH + HALVES[0]},
        {
            "a.msh": NODES.replace("Nodes", "NOD").replace("End", "END")
            + "$ELM\n2\n1 2 1 1 3 1 2 3\n2 2 2 1 3 1 3 4\n$ENDELM\n"
        },
        {"a.mesh": MEDIT + "Corners 1 1\nTriangles 1 1 3 4 2\nEnd"},
        {
            "a.inp": ABAQUS + "*Elset, elset=b, generate\n2, 9\n*Include, input=b.inp\n",
            "b.inp": "*element,\n type=S3\n2, 1, 3, 4\n",
        },
    ],
)
def test_every_section_is_read(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    arrays = read_arrays(tmp_path / next(iter(files)))[0]
    assert (arrays.cell_tags.tolist(), volumes(arrays).tolist()) == ([1, 2], [0.5, 0.5])


def test_views_of_gmsh(tmp_path):
    view = '$%sData\n1\n"%s"\n1\n0.0\n3\n%d\n1\n2\n2 %g\n1 7\n$End%sData\n'
    steps = [("Element", "k", 0, 3), ("Element", "k", 1, 4), ("Node", "h", 0, 5)]
    text = GMSH + "".join(HALVES) + "".join(view % (*step, step[0]) for step in steps)
    (tmp_path / "a.msh").write_text(text)
    arrays = read_arrays(tmp_path / "a.msh")[0]
    np.testing.assert_array_equal(arrays.cell_data["k"], [7, 3])
    np.testing.assert_array_equal(arrays.point_data["h"], [7, 5, np.nan, np.nan])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        (
            "a.msh",
            GMSH + HALVES[0] + "$Periodic\n1\n1 1 2\n1\n2 1\n$EndPeriodic\n",
            r"periodic section, which ties \(1, 0\) to \(0, 0\)",
        ),
        ("a.msh", GMSH + NODES.replace("2 1 0", "2 5 0") + HALVES[0], "node 2 twice"),
        ("a.msh", GMSH + HALVES[0].replace("1 2 4", "1 34 4"), "type 34"),
        (
            "a.msh",
            gmsh_bytes(SQUARE, [(2, [(0, 1, 2)], [1])], [(2, 1, "a"), (2, 2, "b")]).decode(),
            "cut off.*group 2 has no elements",
        ),
        (
            "a.msh",
            gmsh_bytes(SQUARE, [(2, [(0, 1, 2), (0, 2, 3)], []), (1, [(1, 3)], [5])]).decode(),
            r"match no side of a cell.*tag 5, is at \(0.5, 0.5\).*BooleanFragments",
        ),
        ("a.msh", '(0 "Grid")\n(2 2)\n', "Fluent"),
        ("a.mesh", MEDIT + "TrianglesP3 1 1 2 3 4 1 2 3 4 1 2 0\nEnd", "type 'trianglesp3'"),
        ("a.mesh", MEDIT + "End\n" + MEDIT + "End", "after its End"),
        ("a.mesh", MEDIT, "cut off"),
        ("a.mesh", "MFEM NURBS mesh v1.0\n", "is an MFEM NURBS mesh"),
        ("a.inp", ABAQUS, "cut off"),
        ("a.inp", ABAQUS + "*Element, type=U1\n2, 1, 3, 4\n", "type U1"),
        ("a.inp", ABAQUS + "*Element, type=DCAX3\n2, 1, 3, 4\n", "axisymmetric"),
        ("a.inp", ABAQUS + "*Elgen\n1, 2\n", "ELGEN"),
        ("a.inp", ABAQUS + "*Equation\n2\n1, 11, 1., 2, 11, -1.\n", "periodic"),
    ],
)
def test_files_that_are_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_arrays(tmp_path / name)


def test_xdmf_in_the_layout_of_opengeosys(tmp_path):
    """Flat items, a hyperslab, a selection after the dataset's name, and includes by position."""
    meshio.Mesh(np.array(SQUARE, float), [("quad", [range(4)])]).write(tmp_path / "a.xdmf")
    columns = "".join(
        f'<DataItem ItemType="HyperSlab" Dimensions="4"><DataItem Dimensions="3 2">0 {i} 1 1 4 1'
        '</DataItem><DataItem Dimensions="4 3" Format="HDF">a.h5:/data0</DataItem></DataItem>'
        for i in range(3)
    )
    (tmp_path / "a.xdmf").write_text(
        f"""<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>
        <Geometry Type="X_Y_Z">{columns}</Geometry>
        <Grid GridType="Collection" CollectionType="Temporal"><Grid>
        <xi:include xpointer="element(/1/1/1)"/>
        <Topology Type="Mixed" Dimensions="2">
        <DataItem DataType="Int" Dimensions="9">4 0 1 2 3 3 0 2 3</DataItem></Topology>
        <Attribute Name="y"><DataItem Dimensions="4" Format="HDF">a.h5:/data0|0 1:1 1:4 1:4 3
        </DataItem></Attribute>
        <Set SetType="Cell" Name="clay"><DataItem DataType="Int" Dimensions="1">1</DataItem></Set>
        </Grid><Grid/></Grid></Domain></Xdmf>"""
    )
    arrays = read_arrays(tmp_path / "a.xdmf")[0]
    assert volumes(arrays).tolist() == [0.5, 0.5]
    assert np.isin(arrays.cell_tags, arrays.materials["clay"]).tolist() == [False, True]
    np.testing.assert_array_equal(arrays.point_data["y"], arrays.x[:, 1])
