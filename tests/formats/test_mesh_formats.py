"""A random mesh comes back whole from every format and encoding, or not at all."""

import numpy as np
import pytest

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.formats.reading import read_arrays
from tests.support.random_meshes import (
    WRITERS,
    assert_cells,
    assert_whole,
    random_box,
)

pytestmark = pytest.mark.long


def in_file_order(box, name):
    """The cells as the writer of a file lists them."""
    if name == "pieces.pvtu":
        return box.cells[::2] + box.cells[1::2]
    if name.endswith(".exo"):
        return sorted(box.cells, key=lambda cell: (cell[0], cell[2]))
    shapes = [shape for shape, *_ in box.blocks()]
    if name[:3] in ("2.2", "4.1"):
        return sorted(box.cells, key=lambda cell: (shapes.index(cell[0]), cell[2]))
    if name.startswith(("meshio", "medit", "salome")) or name.endswith(".xdmf"):
        return sorted(box.cells, key=lambda cell: shapes.index(cell[0]))
    return box.cells


@pytest.mark.parametrize("name", WRITERS)
def test_a_random_mesh_comes_back(tmp_path, name):
    path = tmp_path / name
    for i, (dim, mixed) in enumerate([(2, False), (2, True), (3, False), (3, True)]):
        box = random_box([i, *name.encode()], dim, mixed and name != "freefem.msh")
        WRITERS[name](box, path)
        arrays = read_arrays(path)[0]
        assert_whole(arrays, box, path.suffix)
        if name != "pieces.pvtu":
            rows, length = arrays.point_rows
            np.testing.assert_allclose(box.x[rows, :dim], arrays.x, atol=1e-14)
            assert length == len(box.x)
        if mixed and name == "salome.med" and len(box.blocks(box.cells)) > 1:
            assert arrays.cell_rows is None
        else:
            rows, length = arrays.cell_rows
            cells = in_file_order(box, name)
            corners = box.x[np.array([np.resize(cell[1], 8) for cell in cells])][rows, :, :dim]
            # Each simplex has its vertices among the corners of the cell that it is traced to.
            gaps = np.abs(arrays.x[arrays.cells][:, :, None] - corners[:, None]).max(axis=3)
            assert (length, gaps.min(axis=2).max()) == (len(cells), pytest.approx(0))


@pytest.mark.parametrize("name", [name for name in WRITERS if "_64" not in name])
def test_a_file_that_is_cut_off_is_refused(tmp_path, name):
    """Legacy VTK and UNV have no end mark: cut between two arrays or sets, they are valid files."""
    path, box = tmp_path / name, random_box(1, 2, name != "freefem.msh", (2, 1))
    WRITERS[name](box, path)
    whole = path.read_bytes()
    breaks = [i + 1 for i, byte in enumerate(whole[:3000]) if byte == 10]
    anywhere = np.random.default_rng(0).integers(0, len(whole), 40).tolist()
    for length in {*breaks, *anywhere, *range(len(whole) - 12, len(whole))} - {len(whole)}:
        path.write_bytes(whole[:length])
        try:
            arrays, notices = read_arrays(path)
        except InputError as error:
            assert str(error).startswith("mesh.file: ")
            continue
        rest = whole[length:].split()
        if rest and not any("taken to be whole" in notice for notice in notices):
            assert rest[0] in (b"CELL_DATA", b"POINT_DATA", b"FIELD", b"SCALARS", b"-1"), length
        assert_cells(arrays, box)
