"""Random meshes of a box, writers of them in every format, and checks of what is read back."""

import itertools
from dataclasses import dataclass
from functools import partial

import meshio
import numpy as np
import pytest
from scipy.io import netcdf_file

from goafem_dolfinx._support import hdf5
from goafem_dolfinx.meshes.simplices import facet_corners, facet_normals, signed_volumes
from goafem_dolfinx.meshes.validity import boundary_facets
from tests.support.mesh_writers import gmsh_bytes

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
CUBE = [(*corner, k) for k in (0, 1) for corner in SQUARE]
CUBE_FACES = [(0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)]
# The cells in a box. Its node 8 is the centre.
FILLINGS = {
    "triangle": [(0, 1, 2), (0, 2, 3)],
    "quad": [range(4)],
    "tetra": [(0, a, b, 6) for a, b in itertools.pairwise([1, 2, 3, 7, 4, 5, 1])],
    "pyramid": [(*face, 8) for face in CUBE_FACES],
    "wedge": [(0, 1, 2, 4, 5, 6), (0, 2, 3, 4, 6, 7)],
    "hexahedron": [range(8)],
}
VTK_TYPES = dict(line=3, triangle=5, quad=9, tetra=10, hexahedron=12, wedge=13, pyramid=14)
NAMES = {1: "clay", 2: "sand", 11: "left", 12: "right"}


def head(x):
    return 1 + x[:, 0] - 2 * x[:, 1]


@dataclass
class Box:
    """A grid with a material and a value k in each box. An element is (shape, nodes, tag, k)."""

    axes: list
    materials: np.ndarray
    k: np.ndarray
    x: np.ndarray
    cells: list
    facets: list

    @property
    def dim(self):
        return len(self.axes)

    def blocks(self, elements=None):
        """(shape, nodes, tags, k) for each shape."""
        elements = self.facets + self.cells if elements is None else elements
        return [
            (shape, *map(np.array, zip(*(e[1:] for e in elements if e[0] == shape), strict=True)))
            for shape in dict.fromkeys(element[0] for element in elements)
        ]

    def side(self, tag):
        return np.flatnonzero(self.x[:, 0] == self.axes[0][0 if tag == 11 else -1])


def random_box(seed, dim, mixed, counts=(3, 2, 2)):
    """Simplices or a mix of all shapes, with nodes and cells shuffled."""
    rng, counts = np.random.default_rng(seed), counts[:dim]
    axes = [np.cumsum(rng.integers(1, 9, count + 1)) / 8 for count in counts]
    materials = 1 + rng.permutation(np.prod(counts)).reshape(counts) % 2
    k = rng.integers(1, 999, counts) / 64 + 1 / 128
    prisms, number, cells, facets = rng.random(counts[:2]) < 0.3, {}, [], []
    for box in np.ndindex(*counts):
        corners = np.add(box, SQUARE if dim == 2 else CUBE)
        points = np.column_stack([axis[i] for axis, i in zip(axes, corners.T, strict=True)])
        points = np.vstack([points, points.mean(axis=0)])
        shape = "triangle" if dim == 2 else "tetra"
        if mixed and dim == 2:
            shape = rng.choice(["triangle", "quad"])
        elif mixed:
            shape = "wedge" if prisms[box[:2]] else rng.choice(["hexahedron", "pyramid"])
        for own in (points[list(local)] for local in FILLINGS[shape]):
            nodes = np.array([number.setdefault(tuple(point), len(number)) for point in own])
            cells.append((str(shape), nodes, materials[box], k[box]))
            for tag, end in ((11, axes[0][0]), (12, axes[0][-1])):
                if (on := own[:, 0] == end).sum() >= dim:
                    offsets = own[on, -2:] - own[on, -2:].mean(axis=0)
                    ring = nodes[on][np.argsort(np.arctan2(*offsets.T))]
                    facets.append((("line", "triangle", "quad")[len(ring) - 2], ring, tag, 0.5))
    new = rng.permutation(len(number))
    x = np.zeros((len(number), 3))
    x[new, :dim] = list(number)
    cells, facets = (
        [(own[i][0], new[own[i][1]], *own[i][2:]) for i in rng.permutation(len(own))]
        for own in (cells, facets)
    )
    return Box(axes, materials, k, x, cells, facets)


def meshio_mesh(box, tag_name="MaterialIDs", elements=None, data=True):
    shapes, nodes, tags, k = zip(*box.blocks(elements), strict=True)
    cell_data = {tag_name: [t.astype(np.int32) for t in tags]} | ({"k": list(k)} if data else {})
    point_data = {"head": head(box.x)} if data else {}
    return meshio.Mesh(box.x, list(zip(shapes, nodes, strict=True)), point_data, cell_data)


def with_meshio(box, path, tag_name="MaterialIDs", **options):
    meshio_mesh(box, tag_name, data=tag_name != "medit:ref").write(path, **options)


def med(box, path):
    mesh = meshio_mesh(box, "cell_tags")
    mesh.cell_data["cell_tags"] = [-tags for tags in mesh.cell_data["cell_tags"]]
    mesh.cell_tags = {-tag: [name] for tag, name in NAMES.items()}
    mesh.write(path)


def gmsh(box, path, **options):
    entities = [
        (box.dim - (tag > 10), nodes[tags == tag], [tag])
        for _, nodes, tags, _ in box.blocks()
        for tag in np.unique(tags).tolist()
    ]
    names = [(box.dim - (tag > 10), tag, name) for tag, name in NAMES.items()]
    labels = 3 * np.random.default_rng(0).permutation(len(box.x)) + 2
    path.write_bytes(gmsh_bytes(box.x, entities, names, labels=labels, **options))


def vtk_module(name):
    return pytest.importorskip(f"vtkmodules.{name}")


def vtk_grid(x, elements, ghosts=None):
    """VTK's grid of some elements, with only their points."""
    convert = vtk_module("util.numpy_support").numpy_to_vtk
    used = np.unique(np.concatenate([nodes for _, nodes, *_ in elements]))
    grid = vtk_module("vtkCommonDataModel").vtkUnstructuredGrid()
    grid.SetPoints(vtk_module("vtkCommonCore").vtkPoints())
    grid.GetPoints().SetData(convert(x[used], deep=True))
    for shape, nodes, *_ in elements:
        number = VTK_TYPES.get(shape, shape)
        grid.InsertNextCell(number, len(nodes), np.searchsorted(used, nodes).tolist())
    arrays = {"MaterialIDs": np.int32([e[2] for e in elements]), "k": [e[3] for e in elements]}
    arrays |= {} if ghosts is None else {"vtkGhostType": np.uint8(ghosts)}
    for name, values in [*arrays.items(), ("head", head(x[used]))]:
        array = convert(np.array(values), deep=True)
        array.SetName(name)
        (grid.GetPointData() if name == "head" else grid.GetCellData()).AddArray(array)
    return grid


def vtk_write(grid, path, *settings):
    """Write with VTK, after calling the methods ``Set...`` that the settings name."""
    if path.suffix == ".vtk":
        writer = vtk_module("vtkIOLegacy").vtkDataSetWriter()
    else:
        writer = vtk_module("vtkIOXML").vtkXMLDataSetWriter()
        if path.suffix == ".vtu":
            writer = vtk_module("vtkIOXML").vtkXMLUnstructuredGridWriter()
    for name, *values in (setting.split() for setting in settings):
        getattr(writer, "Set" + name)(*map(int, values))
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    assert writer.Write()


def with_vtk(box, path, settings=()):
    vtk_write(vtk_grid(box.x, box.cells + box.facets), path, *settings)


def pvtu(box, path):
    """Two pieces of cells, each with a ghost of the other's, and one piece of facets."""
    halves = box.cells[::2], box.cells[1::2]
    for i, (own, other) in enumerate([halves, halves[::-1], (box.facets, [])]):
        grid = vtk_grid(box.x, own + other[:1], [0] * len(own) + [1] * len(other[:1]))
        vtk_write(grid, path.with_name(f"piece_{i}.vtu"))
    pieces = "".join(f'<Piece Source="piece_{i}.vtu"/>' for i in range(3))
    grid = f"<PUnstructuredGrid>{pieces}</PUnstructuredGrid>"
    path.write_text(f'<VTKFile type="PUnstructuredGrid">{grid}</VTKFile>')


def lines(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def sides(box, tag, tables):
    """The (cell's number, side's number) of the cells' sides that lie in a part."""
    on = set(box.side(tag))
    return [
        (i, j)
        for i, (shape, nodes, *_) in enumerate(box.cells, 1)
        for j, side in enumerate(tables[shape].split(), 1)
        if on >= {nodes[int(corner) - 1] for corner in side}
    ]


PLANE_SIDES = {"triangle": "12 23 31", "quad": "12 23 34 41"}


def abaqus(box, path):
    """A part that an instance shifts and turns into place, with a node set and a surface."""
    types = dict(triangle="DC2D3", quad="CPE4R", tetra="C3D4", wedge="DC3D6", hexahedron="C3D8R")
    faces = PLANE_SIDES | {"tetra": "123 142 243 341", "pyramid": "1234 152 253 354 451"}
    faces |= {"wedge": "123 465 1452 2563 3641", "hexahedron": "1234 5876 1562 2673 3784 4851"}
    own = box.x[:, [1, 0, 2]] * [1, -1, 1] - [4, 0, 0]
    text = "*Heading\n** A comment\n*Part, name=Site\n*Node\n"
    text += lines(((2 * i + 1, *point[: box.dim]) for i, point in enumerate(own)), ", ")
    for i, (shape, nodes, tag, _) in enumerate(box.cells, 1):
        text += f"*Element, type={types.get(shape, 'C3D5')}, elset={NAMES[tag]}\n"
        text += f"{i}, {2 * nodes[0] + 1},\n" + lines([2 * nodes[1:] + 1], ", ")
    text += "*End Part\n*Assembly, name=A\n*Instance, name=Site-1, part=SITE\n"
    text += "4., 0., 0.\n0., 0., 0., 0., 0., 1., 90.\n*End Instance\n"
    text += "*Nset, nset=left, instance=Site-1\n" + lines([2 * box.side(11) + 1], ", ")
    text += "*Surface, type=ELEMENT, name=right\n"
    text += lines(((f"Site-1.{i}", f"S{j}") for i, j in sides(box, 12, faces)), ", ")
    path.write_text(text + "*End Assembly")


def unv(box, path):
    types = dict(line=11, triangle=41, quad=44, tetra=111, wedge=112, hexahedron=115, pyramid=312)
    nodes = "".join(
        lines([(i + 1, 1, 1, 11), [f"{value:25.16E}".replace("E", "D") for value in point]])
        for i, point in enumerate(box.x)
    )
    elements, groups, everything = "", "", box.cells + box.facets
    for i, (shape, own, *_) in enumerate(everything, 1):
        beam = [(0, 1, 1)] * (shape == "line")
        elements += lines([(i, types[shape], 2, 1, 7, len(own)), *beam, own + 1])
    for tag, name in NAMES.items():
        members = [(8, i, 0, 0) for i, element in enumerate(everything, 1) if element[2] == tag]
        members = [(7, i + 1, 0, 0) for i in box.side(tag)] if tag == 12 else members
        rows = itertools.batched(itertools.chain(*members), 8)
        groups += lines([(tag, 0, 0, 0, 0, 0, 0, len(members)), [name], *rows])
    sets = {164: "1 SI 2\n", 2411: nodes, 2412: elements, 2467: groups}
    path.write_text("".join(f"    -1\n{n:6}\n{body}    -1\n" for n, body in sets.items()))


def exodus(box, path, version):
    """In classic netCDF of version 1 or 2, or in HDF5."""
    faces = PLANE_SIDES | {"tetra": "124 234 143 132", "pyramid": "125 235 345 415 1432"}
    faces |= {"wedge": "1254 2365 1463 132 456", "hexahedron": "1265 2376 3487 1584 1432 5678"}

    def texts(*names):
        return np.array(names, dtype="S33").view("S1").reshape(-1, 33)

    cells = sorted(box.cells, key=lambda cell: (cell[0], cell[2]))
    groups = [list(own) for _, own in itertools.groupby(cells, lambda cell: (cell[0], cell[2]))]
    right = sides(Box(box.axes, None, None, box.x, cells, []), 12, faces)
    arrays = {f"coord{axis}": box.x[:, i] for i, axis in enumerate("xyz"[: box.dim])}
    arrays |= {"eb_prop1": np.arange(len(groups)) + 10, "ss_prop1": [12], "ns_prop1": [11]}
    arrays |= {"eb_names": texts(*(NAMES[own[0][2]] for own in groups))}
    arrays |= {"ss_names": texts("right"), "ns_names": texts("left"), "node_ns1": box.side(11) + 1}
    arrays |= dict(zip(("elem_ss1", "side_ss1"), np.transpose(right), strict=True))
    arrays |= {"name_elem_var": texts("k"), "name_nod_var": texts("head")}
    arrays["vals_nod_var1"] = [head(box.x), 0 * head(box.x)]
    for i, own in enumerate(groups, 1):
        arrays[f"connect{i}"] = [cell[1] + 1 for cell in own]
        arrays[f"vals_elem_var1eb{i}"] = [[cell[3] for cell in own], [0] * len(own)]
    types = {f"connect{i}": own[0][0].upper() for i, own in enumerate(groups, 1)}
    arrays = {name: np.array(values) for name, values in arrays.items()}
    if version == "hdf5":
        with hdf5.File(path, "w") as file:
            file.update(arrays)
            for name, kind in types.items():
                file[name].attrs["elem_type"] = np.bytes_(kind)
        return
    with netcdf_file(path, "w", version=version) as file:
        file.createDimension("time_step", None)
        for name, values in arrays.items():
            dimensions = [f"n{length}" for length in values.shape]
            for dimension in set(dimensions) - set(file.dimensions):
                file.createDimension(dimension, int(dimension[1:]))
            dimensions[0] = "time_step" if name.startswith("vals") else dimensions[0]
            kind = {"i": "i", "f": "d", "S": "c"}[values.dtype.kind]
            file.createVariable(name, kind, dimensions)[:] = values
        for name, kind in types.items():
            file.variables[name].elem_type = kind


def mfem(box, path):
    types = dict(line=1, triangle=2, quad=3, tetra=4, hexahedron=5, wedge=6, pyramid=7)
    text = f"MFEM mesh v1.0\n\n# elements\ndimension\n{box.dim}\n"
    for keyword, own in (("elements", box.cells), ("boundary", box.facets)):
        text += f"\n{keyword}\n{len(own)}\n" + lines((e[2], types[e[0]], *e[1]) for e in own)
    path.write_text(f"{text}\nvertices\n{len(box.x)}\n{box.dim}\n{lines(box.x[:, : box.dim])}")


def freefem(box, path):
    rows = [(len(box.x), len(box.cells), len(box.facets)), *((*p[: box.dim], 0) for p in box.x)]
    path.write_text(lines([*rows, *((*(e[1] + 1), e[2]) for e in box.cells + box.facets)]))


XML_MODES = {
    "base64": ["DataModeToBinary"],
    "appended": ["DataModeToAppended"],
    "raw": ["DataModeToAppended", "EncodeAppendedData 0", "ByteOrderToBigEndian"],
}
# The writer of each file. Formats in NAMED give names to the tags, and those in WITH_DATA have k.
WRITERS = {
    "ascii.vtu": partial(with_vtk, settings=["DataModeToAscii"]),
    **{
        f"{mode}_{packer}_{bits}.vtu": partial(
            with_vtk,
            settings=[
                *own,
                f"CompressorTypeTo{packer}",
                f"HeaderTypeToUInt{bits}",
                "BlockSize 256",
            ],
        )
        for mode, own in XML_MODES.items()
        for packer in ("None", "ZLib", "LZ4", "LZMA")
        for bits in (32, 64)
    },
    **{
        f"{version}_{kind}.vtk": partial(
            with_vtk, settings=[f"FileVersion {version}", f"FileTypeTo{kind}"]
        )
        for version in (42, 51)
        for kind in ("ASCII", "Binary")
    },
    **{
        f"{version}_{binary}.msh": partial(gmsh, version=version, binary=binary)
        for version in ("2.2", "4.1")
        for binary in (False, True)
    },
    **{f"{kind}.xdmf": partial(with_meshio, data_format=kind) for kind in ("XML", "HDF", "Binary")},
    **{f"{version}.exo": partial(exodus, version=version) for version in (1, 2, "hdf5")},
    "meshio.vtu": with_meshio,
    "meshio_plain.vtu": partial(with_meshio, compression=None),
    "meshio.vtk": with_meshio,
    "medit.mesh": partial(with_meshio, tag_name="medit:ref"),
    "medit.meshb": partial(with_meshio, tag_name="medit:ref"),
    "pieces.pvtu": pvtu,
    "salome.med": med,
    "abaqus.inp": abaqus,
    "ideas.unv": unv,
    "mfem.mesh": mfem,
    "freefem.msh": freefem,
}
NAMED = (".med", ".inp", ".unv", ".exo")
WITH_DATA = (".vtu", ".pvtu", ".vtk", ".xdmf", ".med", ".exo")


def area(x, facets):
    return np.linalg.norm(facet_normals(x[facets]), axis=1).sum()


def assert_cells(arrays, box):
    """The cells fill the box, and meet face to face."""
    x, lengths = arrays.x, np.array([np.ptp(axis) for axis in box.axes])
    assert np.abs(signed_volumes(x[arrays.cells])).sum() == pytest.approx(lengths.prod())
    cell, opposite = boundary_facets(x, arrays.cells, "mesh").T
    outer = arrays.cells[cell[:, None], facet_corners(box.dim)[opposite]]
    assert area(x, outer) == pytest.approx(2 * (lengths.prod() / lengths).sum())


def assert_whole(arrays, box, suffix):
    assert_cells(arrays, box)
    x, middles = arrays.x, arrays.x[arrays.cells].mean(axis=1)
    home = tuple(np.searchsorted(a, m) - 1 for a, m in zip(box.axes, middles.T, strict=True))
    for tag in (1, 2):
        tags = arrays.materials[NAMES[tag]] if suffix in NAMED else tag
        np.testing.assert_array_equal(np.isin(arrays.cell_tags, tags), box.materials[home] == tag)
    for tag, end in ((11, 0), (12, -1)):
        tags = arrays.boundaries[NAMES[tag]] if suffix in NAMED else tag
        part = arrays.facets[np.isin(arrays.facet_tags, tags)]
        np.testing.assert_allclose(x[part, 0], box.axes[0][end])
        assert area(x, part) == pytest.approx(np.prod([np.ptp(axis) for axis in box.axes[1:]]))
    if suffix in WITH_DATA:
        np.testing.assert_array_equal(arrays.cell_data["k"], box.k[home])
        np.testing.assert_allclose(arrays.point_data["head"], head(x), atol=1e-14)
