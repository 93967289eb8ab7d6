"""Exodus II. Element blocks become materials, and side sets and node sets become parts.

meshio 5.3.5 reads neither the side sets nor the names of the blocks.
"""

import re
from pathlib import Path

import numpy as np

from goafem_dolfinx.formats import netcdf
from goafem_dolfinx.formats.contents import CellBlock, Contents, Sets, Unreadable, unknown_cells
from goafem_dolfinx.formats.labelled import EXODUS_SIDES, Labelled, names_of
from goafem_dolfinx.formats.parsing import decoded, integers

_SHAPES = {
    "vertex": "SPH|CIR|POI",
    "line": "BAR|BEA|TRU|EDG|ROD|LIN",
    "triangle": "TRI",
    "quad": "QUA",
    "tetra": "TET",
    "pyramid": "PYR",
    "wedge": "WED",
    "hexahedron": "HEX",
}
_SHELLS = {2: "line", 3: "triangle", 6: "triangle", 7: "triangle"}
_NONE = np.zeros((0, 0))


def read(path: Path) -> Contents:
    """The mesh of a file, with its attributes and the first time step of its variables."""
    file = netcdf.variables(path)
    arrays = {name: variable.values for name, variable in file.items()}
    if "int_n_stat" in arrays:
        raise Unreadable("is one piece of a mesh that was divided. Join the pieces with epu.")
    axes = [arrays[name] for name in ("coordx", "coordy", "coordz") if name in arrays]
    x = np.transpose(axes or arrays["coord"]).astype(np.float64)

    def texts(name: str) -> list[str]:
        return [decoded(row.tobytes()) for row in arrays.get(name, [])]

    def groups(kind: str, members: str) -> list[tuple[int, int, str]]:
        """The position, the id and the name of each block or set that is not empty."""
        places = sorted(
            int(m[1]) for name in arrays if (m := re.fullmatch(members + r"(\d+)", name))
        )
        ids, names = arrays.get(f"{kind}_prop1"), dict(enumerate(texts(f"{kind}_names"), 1))
        return [(i, i if ids is None else int(ids[i - 1]), names.get(i, "")) for i in places]

    blocks, names, shells = [], dict[tuple[int, int], str](), list[bool]()
    for i, tag, name in groups("eb", "connect"):
        kind = decoded(file[f"connect{i}"].attributes["elem_type"]).upper()
        nodes = integers(arrays[f"connect{i}"]) - 1
        shape = _shape(kind, nodes.shape[-1])
        attributes = arrays.get(f"attrib{i}", _NONE).T
        data = {n: v for n, v in zip(texts(f"attrib_name{i}"), attributes, strict=False) if n}
        for j, variable in enumerate(texts("name_elem_var"), 1):
            if len(steps := arrays.get(f"vals_elem_var{j}eb{i}", _NONE)):
                data[variable] = steps[0]
        data = {key: values.astype(np.float64) for key, values in data.items()}
        blocks.append(CellBlock(shape, nodes, np.full(len(nodes), tag), data))
        names |= names_of(blocks[-1:], name)
        # Exodus takes a triangle in space for a shell, but not a quadrilateral.
        in_space = shape == "triangle" and x.shape[1] == 3
        shells.append(blocks[-1].dim == 2 and ("SHE" in kind or in_space))
    if any(name.startswith("facconn") for name in arrays):
        raise unknown_cells("polyhedron")

    is_shell = np.repeat(shells, [len(block.nodes) for block in blocks]).astype(bool)
    labelled, sides = Labelled(blocks, np.arange(1, len(is_shell) + 1)), []
    flat = all(block.dim < 3 for block in blocks)
    for i, tag, name in groups("ss", "elem_ss"):
        cells, numbers = integers(arrays[f"elem_ss{i}"]), integers(arrays[f"side_ss{i}"])
        # Sides 1 and 2 of a shell are its faces, and its edges follow.
        numbers = np.where(is_shell[cells - 1], np.maximum(numbers - 2, 0), numbers)
        if flat and (numbers == 0).any():
            raise Unreadable(
                f"has the faces of shells in its side set {name or tag}, where edges are needed. "
                "Export the mesh with two coordinates; in Cubit, with 'dimension 2'."
            )
        group = labelled.members(cells[numbers == 0], tag)
        for side in np.unique(numbers[numbers != 0]).tolist():
            group += labelled.sides(cells[numbers == side], side, tag, EXODUS_SIDES)
        sides += group
        names |= names_of(group, name)

    point_data = {}
    for j, variable in enumerate(texts("name_nod_var"), 1):
        together = arrays.get("vals_nod_var")
        steps = arrays.get(f"vals_nod_var{j}", _NONE) if together is None else together[:, j - 1]
        if len(steps):
            point_data[variable] = steps[0].astype(np.float64)
    node_sets: Sets = {
        (name, tag): integers(arrays[f"node_ns{i}"]) - 1 for i, tag, name in groups("ns", "node_ns")
    }
    notices = []
    if [name.lower() for name in texts("coor_names")] == ["r", "z"]:
        notices.append(
            "its coordinates are named r and z, but are taken as x and y in a plane. For an "
            "axisymmetric problem, set mesh.axisymmetric."
        )
    return Contents(x, blocks + sides, names, notices, point_data, node_sets)


def _shape(kind: str, width: int) -> str:
    if kind.startswith("SHE"):
        return _SHELLS.get(width, "quad")
    for shape, pattern in _SHAPES.items():
        if re.match(pattern, kind):
            return shape
    raise unknown_cells(kind)
