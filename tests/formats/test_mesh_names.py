"""A name or a number selects what it stands for in the mesh file, and nothing else."""

import meshio
import numpy as np
import pytest

from goafem_dolfinx._support import hdf5
from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import look_up
from goafem_dolfinx.formats.reading import read_arrays
from tests.support.random_meshes import lines

# Three unit squares in a row, with nodes and cells counted from 1.
X = np.array([(i, j, 0.0) for j in range(2) for i in range(4)])
QUADS = np.array([(i, i + 1, i + 5, i + 4) for i in (1, 2, 3)])
LEFT, RIGHT, TOP = [1, 5], [4, 8], [5, 6, 7, 8]
STRIP = "*Node\n" + lines(((i, *x) for i, x in enumerate(X, 1)), ", ")
STRIP += "*Element, type=DC2D4\n" + lines(((i, *q) for i, q in enumerate(QUADS, 1)), ", ")


def nodes_of(arrays, name):
    tags = arrays.boundaries.get(name, name)
    x = arrays.x[np.unique(arrays.facets[np.isin(arrays.facet_tags, tags)])]
    return sorted((1 + x @ [1, 4]).astype(int).tolist())


def cells_of(arrays, name):
    cells = arrays.cells[np.isin(arrays.cell_tags, arrays.materials.get(name, name))]
    return np.unique(1 + arrays.x[cells, 0].mean(axis=1).astype(int)).tolist()


def abaqus(folder, text):
    (folder / "a.inp").write_text(text)
    return read_arrays(folder / "a.inp")[0]


@pytest.mark.parametrize("shift", ["0., 5., 0.", ", 5.", " , 5.D0, ,"])
def test_a_blank_in_the_shift_of_an_instance_is_zero(tmp_path, shift):
    instance = f"*Assembly\n*Instance, name=a, part=p\n{shift}\n*End Instance\n*End Assembly\n"
    arrays = abaqus(tmp_path, f"*Part, name=p\n{STRIP}*End Part\n{instance}")
    np.testing.assert_array_equal(arrays.x, X[:, :2] + [0, 5])


def test_node_sets_of_exodus_keep_their_ids(tmp_path):
    """The side set 7, named right, is the right side."""
    sets = [("left", 3, LEFT), ("top", 1, TOP), ("right", 2, RIGHT), ("", 7, [1, 2]), ("w", 8, [2])]
    with hdf5.File(tmp_path / "a.e", "w") as file:
        file.update(coord=X.T[:2], connect1=QUADS, elem_ss1=[3], side_ss1=[2], ss_prop1=[7])
        file["connect1"].attrs["elem_type"] = np.bytes_("QUAD4")
        file["ss_names"] = np.array(["right"], "S33").view("S1").reshape(-1, 33)
        file["ns_names"] = np.array([own[0] for own in sets], "S33").view("S1").reshape(-1, 33)
        file["ns_prop1"] = [own[1] for own in sets]
        file.update({f"node_ns{i}": own[2] for i, own in enumerate(sets, 1)})
    arrays, notices = read_arrays(tmp_path / "a.e")
    expected = {3: LEFT, "left": LEFT, 1: TOP, "top": TOP, 2: RIGHT, "right": RIGHT, 7: RIGHT}
    expected |= {"nodes 7": [1, 2], 8: []}
    assert {name: nodes_of(arrays, name) for name in expected} == expected
    assert sum("is both" in notice for notice in notices) == 1


def test_groups_of_nodes_of_ideas_keep_their_numbers(tmp_path):
    nodes = lines((i, 1, 1, 11, *x) for i, x in enumerate(X, 1))
    cells = lines((i, 44, 1, 1, 7, 4, *quad) for i, quad in enumerate(QUADS, 1))
    groups = "".join(
        lines([(number, *[0] * 6, 2), [name], (7, a, 0, 0, 7, b, 0, 0)])
        for number, name, (a, b) in [(2, "left", LEFT), (1, "right", RIGHT)]
    )
    sets = {2411: nodes, 2412: cells, 2467: groups}
    text = "".join(f"    -1\n{number}\n{body}    -1\n" for number, body in sets.items())
    (tmp_path / "a.unv").write_text(text)
    arrays = read_arrays(tmp_path / "a.unv")[0]
    assert [nodes_of(arrays, name) for name in (2, "left", 1)] == [LEFT, LEFT, RIGHT]
    (tmp_path / "a.unv").write_text(text.replace(" 44 ", " 84 "))
    assert read_arrays(tmp_path / "a.unv")[0].axisymmetric and not arrays.axisymmetric


def test_names_that_are_numbers_are_their_own_tags(tmp_path):
    sets = "*Elset, elset=2\n1\n*Elset, elset=1\n2\n*Nset, nset=5\n1, 5\n*Nset, nset=4\n4, 8\n"
    arrays = abaqus(tmp_path, STRIP + sets)
    assert [cells_of(arrays, 2), cells_of(arrays, 1), nodes_of(arrays, 5)] == [[1], [2], LEFT]
    mesh = meshio.Mesh(X, [("quad", QUADS - 1)], cell_data={"cell_tags": [[-1, -2, -3]]})
    mesh.cell_tags = {-1: ["2"], -2: ["5"], -3: ["clay"]}
    mesh.write(tmp_path / "a.med")
    arrays = read_arrays(tmp_path / "a.med")[0]
    assert [cells_of(arrays, name) for name in (2, 5, "clay")] == [[1], [2], [3]]
    with hdf5.File(tmp_path / "a.med", "r+") as file:
        file["ENS_MAA/mesh"].attrs["REP"] = 1
    with pytest.raises(InputError, match="cylindrical"):
        read_arrays(tmp_path / "a.med")


def test_a_set_and_a_material_of_one_name(tmp_path):
    text = STRIP + "*Elset, elset=Steel\n1\n*Elset, elset=bolt\n2\n*Elset, elset=foam\n3\n"
    for name, material in [("steel", "STEEL"), ("bolt", "steel"), ("foam", "foam")]:
        text += f"*Solid Section, elset={name}, material={material}\n"
    arrays = abaqus(tmp_path, text)
    expected = {"Steel (set)": [1], "Steel (material)": [1, 2], "foam": [3]}
    assert {name: cells_of(arrays, name) for name in expected} == expected
    with pytest.raises(InputError, match=r"ambiguous.*Steel \(set\).*Steel \(material\)"):
        look_up("steel", arrays.materials, "key", "material")


def test_sets_of_an_assembly_are_not_those_of_its_parts(tmp_path):
    arrays = abaqus(
        tmp_path,
        f"*Part, name=P\n{STRIP}*Nset, nset=Set-1\n1, 5\n*Elset, elset=Set-1\n1\n*End Part\n"
        "*Assembly, name=A\n*Instance, name=P-1, part=P\n*End Instance\n"
        "*Nset, nset=Set-1, instance=P-1\n4, 8\n*Elset, elset=Set-1, instance=P-1\n3\n"
        "*Elset, elset=_top_S3, internal, instance=P-1, generate\n1, 3, 1\n"
        "*Surface, type=ELEMENT, name=top\n_top_S3, S3\n*End Assembly\n",
    )
    assert [nodes_of(arrays, name) for name in ("P-1.Set-1", "Set-1", "top")] == [LEFT, RIGHT, TOP]
    assert [cells_of(arrays, name) for name in ("P-1.Set-1", "Set-1")] == [[1], [3]]


@pytest.mark.parametrize("name", ["mesh/deep/b.inp", "deep/b.inp", r"mesh\deep\b.inp"])
def test_nested_includes(tmp_path, name):
    (tmp_path / "mesh/deep").mkdir(parents=True)
    (tmp_path / "mesh/all.inp").write_text(f"*Include, input={name}")
    (tmp_path / "mesh/deep/b.inp").write_text(STRIP)
    text = "*Include, input=mesh/all.inp\n*Nset, nset=left\n1, 5"
    assert nodes_of(abaqus(tmp_path, text), "left") == LEFT
    (tmp_path / "mesh/deep/b.inp").write_text(text)
    with pytest.raises(InputError, match="within itself"):
        abaqus(tmp_path, text)


def test_nested_includes_of_xdmf(tmp_path):
    meshio.Mesh(X, [("quad", QUADS - 1)]).write(tmp_path / "0.xdmf", data_format="XML")
    for i in (1, 2):
        (tmp_path / f"{i}.xdmf").write_text(
            '<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>'
            f'<xi:include href="{i - 1}.xdmf" xpointer="element(/1/1/1)"/></Domain></Xdmf>'
        )
    np.testing.assert_array_equal(read_arrays(tmp_path / "2.xdmf")[0].x, X[:, :2])
