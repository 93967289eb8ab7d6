"""A last line needs no line feed, but one that shows a cut is refused."""

import pytest

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.formats.reading import read_arrays
from tests.formats.test_mesh_names import STRIP
from tests.support.random_meshes import WRITERS, assert_whole, random_box

TEXTS = ["ascii.vtu", "42_ASCII.vtk", "51_ASCII.vtk", "2.2_False.msh", "4.1_False.msh", "XML.xdmf"]
TEXTS += ["medit.mesh", "abaqus.inp", "ideas.unv", "mfem.mesh", "freefem.msh"]
GRID = "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 4 3 1\n"
GRID += "ORIGIN 0 0 0\nSPACING 1 1 1\nCELL_DATA 6\nSCALARS k float\nLOOKUP_TABLE default\n"
FREEFEM = "4 2 3\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n1 2 3 0\n1 3 4 0\n1 2 12\n2 3 12\n3 4 12"


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-be"])
def test_a_last_line_without_a_line_feed(tmp_path, name, encoding):
    path, box = tmp_path / name, random_box(1, 2, False)
    WRITERS[name](box, path)
    path.write_bytes(path.read_text().rstrip().encode(encoding))
    assert_whole(read_arrays(path)[0], box, path.suffix)


@pytest.mark.parametrize(
    ("name", "text", "lost"),
    [
        ("a.vtk", GRID + "1 1 1 25 25 25", 1),
        ("a.vtk", GRID + "1.5e-03 2.5e-03 3.5e-03 4.5e-03 5.5e-03 6.5e-03", 6),
        ("a.vtk", GRID + "1 2 3 4 5 6\nMETADATA\nINFORMATION 0", 0),
        ("a.msh", FREEFEM, 3),
        ("a.inp", STRIP + "*Heading", 0),
        ("a.inp", STRIP + "*Nset, nset=a\n1, 5\n** A comment", 0),
        ("a.inp", STRIP + "*Elset, elset=a, generate\n1, 3, 1", 0),
        ("a.inp", STRIP + "*Node\n9, 0, 0.75\n10, 1, 0.75\n11, 2, 0.75", 2),
        ("a.inp", STRIP.rstrip(), 6),
    ],
)
def test_cuts_within_the_last_line(tmp_path, name, text, lost):
    (tmp_path / name).write_text(text)
    assert len(read_arrays(tmp_path / name)[0].cells) in (2, 6, 12)
    for length in range(len(text) - lost, len(text)):
        (tmp_path / name).write_text(text[:length])
        with pytest.raises(InputError, match="cut off"):
            read_arrays(tmp_path / name)


@pytest.mark.parametrize("end", ["*", "*Els", "*Include, inp", "*Nset, nset=a\n1,"])
def test_cuts_in_the_syntax_of_abaqus(tmp_path, end):
    (tmp_path / "a.inp").write_text(STRIP + end)
    with pytest.raises(InputError, match="cut off"):
        read_arrays(tmp_path / "a.inp")


def test_a_last_number_that_may_be_cut_draws_a_notice(tmp_path):
    (tmp_path / "a.vtk").write_text(GRID + "1 2 3 4 5 6")
    arrays, notices = read_arrays(tmp_path / "a.vtk")
    assert arrays.cell_data["k"].max() == 6 and "no line feed" in notices[0]
