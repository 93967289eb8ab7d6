"""Structured grids, hidden points, polyhedra and cells of high order, as others write them."""

import numpy as np
import pytest
from meshio.gmsh import gmsh_to_meshio_type

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.formats import gmsh
from goafem_dolfinx.formats.contents import shape_of
from goafem_dolfinx.formats.reading import read_arrays
from goafem_dolfinx.meshes.simplices import signed_volumes
from goafem_dolfinx.meshes.validity import boundary_facets
from tests.support.random_meshes import (
    CUBE,
    VTK_TYPES,
    assert_cells,
    head,
    lines,
    random_box,
    vtk_grid,
    vtk_module,
    vtk_write,
)

KINDS = {"ImageData": "vti", "RectilinearGrid": "vtr", "StructuredGrid": "vts"}


def to_vtk(values, name=None):
    array = vtk_module("util.numpy_support").numpy_to_vtk(np.array(values), deep=True)
    array.SetName(name)
    return array


def volumes(arrays):
    return np.abs(signed_volumes(arrays.x[arrays.cells]))


def structured(kind, dim):
    """A grid whose extent does not start at zero, with each cell's number as data."""
    grid = getattr(vtk_module("vtkCommonDataModel"), f"vtk{kind}")()
    grid.SetExtent(2, 6, -1, 2, 0, 2 * (dim - 2))
    axes = [np.arange(5.0) ** 2, np.arange(4.0) / 2, np.arange(2.0 * dim - 3)]
    if kind == "ImageData":
        grid.SetOrigin(1, 2, 0)
        grid.SetSpacing(0.5, 2, 3)
        grid.SetDirectionMatrix(0.6, -0.8, 0, 0.8, 0.6, 0, 0, 0, 1)
    elif kind == "RectilinearGrid":
        for name, axis in zip("XYZ", axes, strict=True):
            getattr(grid, f"Set{name}Coordinates")(to_vtk(axis))
    else:
        grid.SetPoints(vtk_module("vtkCommonCore").vtkPoints())
        x = [(x + y, y, z) for z in axes[2] for y in axes[1] for x in axes[0]]
        grid.GetPoints().SetData(to_vtk(x))
    x = np.array([grid.GetPoint(i) for i in range(grid.GetNumberOfPoints())])
    grid.GetPointData().AddArray(to_vtk(head(x), "head"))
    grid.GetCellData().AddArray(to_vtk(np.arange(grid.GetNumberOfCells(), dtype=float), "k"))
    return grid


def assert_like(arrays, grid, visible=None):
    """Each of the cells lies where VTK has the one of its number."""
    numbers = arrays.cell_data["k"].astype(int)
    assert set(numbers) == set(visible or range(grid.GetNumberOfCells()))
    for number in set(numbers):
        points, own = grid.GetCell(number).GetPoints(), arrays.cells[numbers == number]
        corners = [points.GetPoint(i) for i in range(points.GetNumberOfPoints())]
        found, dim = arrays.x[np.unique(own)], arrays.x.shape[1]
        assert sorted(found.round(9).tolist()) == sorted(np.round(corners, 9)[:, :dim].tolist())
    np.testing.assert_allclose(arrays.point_data["head"], head(arrays.x), atol=1e-9)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_structured_grids(tmp_path, kind, dim):
    grid, path = structured(kind, dim), tmp_path / f"a.{KINDS[kind]}"
    for settings in (["DataModeToAscii"], ["DataModeToAppended", "EncodeAppendedData 0"]):
        vtk_write(grid, path, *settings)
        assert_like(read_arrays(path)[0], grid)
    assert_like(read_arrays(path.rename(tmp_path / "xml.vtk"))[0], grid)

    if kind == "ImageData":  # the legacy format has no direction
        grid.SetDirectionMatrix(*np.eye(3).ravel())
        x = np.array([grid.GetPoint(i) for i in range(grid.GetNumberOfPoints())])
        grid.GetPointData().AddArray(to_vtk(head(x), "head"))
    writer = getattr(
        vtk_module("vtkIOLegacy"), f"vtk{kind.replace('ImageData', 'StructuredPoints')}Writer"
    )()
    writer.SetInputData(grid)
    writer.SetFileName(str(tmp_path / "legacy.vtk"))
    writer.WriteExtentOn()
    assert writer.Write() and "EXTENT" in (tmp_path / "legacy.vtk").read_text()
    assert_like(read_arrays(tmp_path / "legacy.vtk")[0], grid)


def test_an_image_in_pieces(tmp_path):
    source = vtk_module("vtkImagingCore").vtkRTAnalyticSource()
    source.SetWholeExtent(0, 4, 0, 3, 0, 0)
    writer = vtk_module("vtkIOParallelXML").vtkXMLPImageDataWriter()
    writer.SetInputConnection(source.GetOutputPort())
    writer.SetFileName(str(tmp_path / "a.pvti"))
    writer.SetNumberOfPieces(3)
    writer.SetEndPiece(2)
    assert writer.Write()
    arrays = read_arrays(tmp_path / "a.pvti")[0]
    assert (len(arrays.x), volumes(arrays).sum()) == (20, 12)
    with pytest.raises(InputError, match="one of 3 pieces"):
        read_arrays(tmp_path / "a_1.vti")


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", ["a.vtk", "a.vts"])
def test_a_hidden_point_hides_its_cells(tmp_path, name, dim):
    grid = structured("StructuredGrid", dim)
    grid.BlankPoint(6)
    grid.BlankCell(11)
    vtk_write(grid, tmp_path / name)
    visible = [i for i in range(grid.GetNumberOfCells()) if grid.IsCellVisible(i)]
    assert len(visible) == grid.GetNumberOfCells() - 5
    assert_like(read_arrays(tmp_path / name)[0], grid, visible)


def add_polyhedron(grid, faces):
    stream = [len(faces), *(n for face in faces for n in (len(face), *face))]
    ids = vtk_module("vtkCommonCore").vtkIdList()
    for number in stream:
        ids.InsertNextId(int(number))
    grid.InsertNextCell(42, ids)


def empty_grid(x):
    grid = vtk_module("vtkCommonDataModel").vtkUnstructuredGrid()
    grid.SetPoints(vtk_module("vtkCommonCore").vtkPoints())
    grid.GetPoints().SetData(to_vtk(np.array(x, dtype=float)))
    return grid


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("name", ["a.vtu", "42.vtk", "51.vtk"])
def test_ordinary_cells_written_as_polyhedra(tmp_path, name, mixed):
    box, rng = random_box(5, 3, mixed), np.random.default_rng(0)
    plain, grid = vtk_grid(box.x, box.cells), empty_grid(box.x)
    for i, (shape, nodes, *_) in enumerate(box.cells):
        if i % 3 == 0:
            grid.InsertNextCell(VTK_TYPES[shape], len(nodes), nodes.tolist())
            continue
        cell, faces = plain.GetCell(i), []
        for j in rng.permutation(cell.GetNumberOfFaces()):
            face = cell.GetFace(j)
            ring = [face.GetPointId(k) for k in range(face.GetNumberOfPoints())]
            faces.append(np.roll(ring, rng.integers(4))[:: rng.choice([1, -1])])
        add_polyhedron(grid, faces)
    grid.GetCellData().AddArray(plain.GetCellData().GetArray("k"))
    vtk_write(grid, tmp_path / name, *[f"FileVersion {name[:2]}"] * name.endswith("k"))
    arrays = read_arrays(tmp_path / name)[0]
    assert_cells(arrays, box)
    middles = arrays.x[arrays.cells].mean(axis=1)
    home = tuple(np.searchsorted(a, m) - 1 for a, m in zip(box.axes, middles.T, strict=True))
    np.testing.assert_array_equal(arrays.cell_data["k"], box.k[home])


@pytest.mark.parametrize("shared", [False, True])
def test_columns_of_polygonal_prisms(tmp_path, shared):
    """Two layers of a hexagon of area 6 and a square of area 4 with a fifth corner in one side."""
    rings = [
        [(0, 0), (1, -1), (2, 0), (2, 2), (1, 3), (0, 2)],
        [(2, 0), (3, 0), (4, 0), (4, 2), (2, 2)],
    ]
    heights = (0, 1, 2) if shared else (0, 1, 1, 2)
    grid = empty_grid([(*point, z) for ring in rings for z in heights for point in ring])
    for n, first in ((6, 0), (5, 6 * len(heights))):
        sides = [(i, (i + 1) % n, (i + 1) % n + n, i + n) for i in range(n)]
        for start in (first, first + n * (len(heights) - 2)):
            add_polyhedron(grid, [np.add(f, start) for f in (range(n), range(n, 2 * n), *sides)])
    vtk_write(grid, tmp_path / "a.vtu")
    arrays = read_arrays(tmp_path / "a.vtu")[0]
    assert volumes(arrays).sum() == pytest.approx(20)
    assert len(boundary_facets(arrays.x, arrays.cells, "")) == 2 * 7 + 2 * 2 * 9


def test_polyhedra_in_the_older_xml(tmp_path):
    """The second has as many faces and nodes as a box, but they are not those of one."""
    box = "0123 4567 0154 1265 2376 3047"
    for faces in (box, box.replace("3047", "3046")):
        stream = [6, *(n for face in faces.split() for n in (4, *face))]
        tables = dict(
            connectivity=range(8), offsets=[8], types=[42], faces=stream, faceoffsets=[31]
        )
        cells = (
            f'<DataArray type="Int64" Name="{k}">{lines([v])}</DataArray>'
            for k, v in tables.items()
        )
        (tmp_path / "a.vtu").write_text(
            '<VTKFile type="UnstructuredGrid"><Piece NumberOfPoints="8" NumberOfCells="1"><Points>'
            f'<DataArray type="Float64">{lines(CUBE)}</DataArray></Points>'
            f"<Cells>{''.join(cells)}</Cells></Piece></VTKFile>"
        )
        if faces == box:
            assert volumes(read_arrays(tmp_path / "a.vtu")[0]).sum() == pytest.approx(1)
    with pytest.raises(InputError, match="type polyhedron"):
        read_arrays(tmp_path / "a.vtu")


@pytest.mark.parametrize(
    ("number", "count", "corners", "volume"),
    [
        (20, 9, (1, 2, 3), 1 / 2),
        (39, 12, (1, 2, 3, 4), 1),
        (137, 16, (1, 2, 4, 5), 1 / 6),
        (99, 32, range(1, 9), 1),
        (111, 24, (1, 2, 3, 5, 6, 7), 1 / 2),
        (118, 30, range(1, 6), 1 / 3),
        (126, 29, range(1, 6), 1 / 3),
    ],
)
def test_incomplete_cells_and_higher_pyramids_of_gmsh(tmp_path, number, count, corners, volume):
    nodes = lines((i, *x) for i, x in enumerate([*CUBE, (0.3, 0.3, 0)], 1))
    cell = lines([(1, number, 0, *corners, *[9] * (count - len(corners)))])
    (tmp_path / "a.msh").write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n9\n{nodes}$EndNodes\n"
        f"$Elements\n1\n{cell}$EndElements\n"
    )
    assert volumes(read_arrays(tmp_path / "a.msh")[0]).sum() == pytest.approx(volume)


def test_the_types_of_gmsh_have_the_nodes_that_meshio_gives_them():
    for number, name in gmsh_to_meshio_type.items():
        assert gmsh._shape(number) == shape_of(name)
