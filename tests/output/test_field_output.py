"""The variance and the Sobol indices as fields, and the XDMF files as other programs read them."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from scipy import special

from goafem_dolfinx._support.files import partial
from goafem_dolfinx.output import xdmf
from goafem_dolfinx.output.manifest import Manifest
from tests.support.closed_form import anova, coefficient, rule, solved

COMM = MPI.COMM_WORLD


def integral(form):
    return COMM.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))


@pytest.mark.parametrize("dim", [2, 3])
def test_fields_are_those_of_quadrature_over_samples(dim):
    result = solved(dim)
    degrees = np.max([(*index, 0, 0)[:2] for index in result.indices], axis=0)
    assert len(set(result._record.dofs)) > 2 and degrees.min() > 0
    y, w1, w2 = rule(degrees.max() + 1)
    variance = result.variance()
    quadratic, at_vertices, at_nodes = dolfinx.fem.Function(variance.function_space), [], []
    for point in y.reshape(-1, 2):
        sample = result.sample(point)
        quadratic.interpolate(sample)
        at_vertices.append(sample.x.array.copy())
        at_nodes.append(quadratic.x.array.copy())

    def statistics(samples):
        return anova(np.transpose(samples).reshape(-1, *y.shape[:2]), w1, w2)

    assert variance.function_space.ufl_element().degree == 2
    np.testing.assert_allclose(variance.x.array, statistics(at_nodes)[0], rtol=1e-9, atol=1e-18)
    for fields, exact in zip(result.sobol_fields(), statistics(at_vertices)[1:], strict=True):
        np.testing.assert_allclose([f.x.array for f in fields], exact, atol=1e-9)


def test_fields_match_the_closed_form():
    result, (y, w1, w2) = solved(), rule()
    variance, first, total = anova(1 / coefficient(y), w1, w2)
    # The squared L2 norm of the solution of -Δu = 1, from its Fourier series.
    i, j = np.meshgrid(*[np.arange(1.0, 200, 2)] * 2)
    square = np.sum((8 / np.pi**4 / (i * j * (i**2 + j**2))) ** 2)
    assert integral(result.variance() * ufl.dx) == pytest.approx(variance * square, rel=1e-2)
    for fields, exact in zip(result.sobol_fields(), (first, total), strict=True):
        for field, share in zip(fields, exact, strict=True):
            x = field.function_space.tabulate_dof_coordinates()[:, :2]
            distance = np.minimum(x, 1 - x).min(axis=1)
            assert np.array_equal(np.isnan(field.x.array), distance < 1e-12)
            np.testing.assert_allclose(field.x.array[distance > 0.2], share, atol=1e-2)


def vtk_read(path):
    reader = pytest.importorskip("vtkmodules.vtkIOXdmf2").vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutputDataObject(0)


def volumes(mesh):
    corners = mesh.points[mesh.cells[0].data]
    return np.linalg.det(corners[:, 1:] - corners[:, :1]) / special.factorial(corners.shape[2])


@pytest.mark.parametrize("dim", [2, 3])
def test_meshio_reads_the_functions_that_dolfinx_has(dim, shared_path):
    result = solved(dim)
    names = xdmf.write_fields(result._solution, shared_path)
    assert names[:2] == ["modes/0000_mean.xdmf", "modes/0001_y1.xdmf"]
    cases = [(names[1], "u", result.mode([1])), (names[1], "z", result.dual([1]))]
    cases += [(names[0], "u", result.mode([])), ("statistics.xdmf", "mean", result.mean())]
    cases += [("statistics.xdmf", "sobol_total_y2", result.sobol_fields().total[1])]
    for name, field, function in cases:
        mesh, V = meshio.read(shared_path / name), function.function_space
        assert len(mesh.points) == V.dofmap.index_map.size_global
        assert volumes(mesh).min() > 0 and volumes(mesh).sum() == pytest.approx(1)
        assert len(mesh.cell_data["material"][0]) == len(mesh.cells[0])
        stored = dict(zip(map(tuple, mesh.points.round(9)), mesh.point_data[field], strict=True))
        found = [stored[tuple(x)] for x in V.tabulate_dof_coordinates()[:, :dim].round(9)]
        np.testing.assert_allclose(found, function.x.array, rtol=1e-6, atol=1e-15)


@pytest.mark.parametrize("dim", [2, 3])
def test_vtk_reads_all_indices_as_named_blocks(dim, shared_path):
    written = shared_path / "a: <é> & b"
    names = xdmf.write_fields(solved(dim)._solution, written)
    if COMM.rank == 0:
        written.rename(shared_path / "moved é")
    COMM.barrier()
    folder = shared_path / "moved é"
    blocks = vtk_read(folder / "modes.xdmf")
    assert blocks.GetNumberOfBlocks() == len(names)
    for k, name in enumerate(names):
        assert blocks.GetMetaData(k).Get(blocks.NAME()) == (folder / name).stem
        mesh = meshio.read(folder / name)
        for grid in blocks.GetBlock(k), vtk_read(folder / name):
            assert grid.GetNumberOfCells() == len(mesh.cells[0])
            assert grid.GetCellData().HasArray("material")
            assert np.array_equal(np.array(grid.GetPoints().GetData())[:, :dim], mesh.points)
            for field in "uz":
                assert np.array_equal(grid.GetPointData().GetArray(field), mesh.point_data[field])
    data = vtk_read(folder / "statistics.xdmf").GetPointData()
    assert np.array(data.GetArray("std")) ** 2 == pytest.approx(np.array(data.GetArray("variance")))


def test_names_are_short_and_plain():
    assert xdmf._stem(7, (2, 0, 1)) == "0007_y1p2_y3"
    assert xdmf._stem(1, (0,) * 299 + (1,)) == "0001_y300"
    long = xdmf._stem(12345, (11,) * 300)
    assert len(long) < 64 and long.replace("_", "").isalnum()


def test_files_of_an_earlier_run_go_and_others_stay(shared_path):
    old, own = shared_path / "modes/0099_y7.xdmf", shared_path / "modes/0098_y7.xdmf"
    if COMM.rank == 0:
        old.parent.mkdir()
        Manifest(shared_path).write("modes/0099_y7.xdmf", b"")
        own.touch()
    xdmf.write_fields(solved()._solution, shared_path)
    assert own.exists() and not old.exists()


def test_a_disk_error_reaches_all_ranks(shared_path):
    if COMM.rank == 0:
        partial(shared_path / "modes/0001_y1.h5").mkdir(parents=True)
    with pytest.raises(OSError, match=r"0001_y1\.h5"):
        xdmf.write_fields(solved()._solution, shared_path)
    assert not any(path.is_file() for path in shared_path.rglob("*partial"))
