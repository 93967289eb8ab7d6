"""Salome's MED, an HDF5 file. Each element has a family, and each family lists its groups.

meshio 5.3.5 lacks polygons and five types of curved cell, such as QU9 and H27, and takes
cylindrical coordinates for Cartesian ones.
"""

from pathlib import Path
from typing import Any

import numpy as np

from goafem_dolfinx._support import hdf5
from goafem_dolfinx._support.names import listing
from goafem_dolfinx.formats.contents import (
    SHAPES,
    UNTAGGED,
    Arrays,
    CellBlock,
    Contents,
    Sets,
    Unreadable,
    elements,
    periodic,
    placed,
    shape_of,
    unknown_cells,
)
from goafem_dolfinx.formats.labelled import counted
from goafem_dolfinx.formats.parsing import alike, columns, decoded, integers

# MED's solids are mirror images of VTK's, which leaves their faces the same.
_CELL_TYPES = {
    **{"PO1": "vertex", "SE2": "line", "SE3": "line3", "SE4": "line4"},
    **{"TR3": "triangle", "TR6": "triangle6", "TR7": "triangle7"},
    **{"QU4": "quad", "QU8": "quad8", "QU9": "quad9", "TE4": "tetra", "T10": "tetra10"},
    **{"PY5": "pyramid", "P13": "pyramid13", "PE6": "wedge", "P15": "wedge15", "P18": "wedge18"},
    **{"HE8": "hexahedron", "H20": "hexahedron20", "H27": "hexahedron27"},
}


def read(path: Path) -> Contents:
    """The one mesh of a file, with its groups and the first time step of its fields."""
    with hdf5.File(path, "r") as file:
        if len(meshes := list(file.get("ENS_MAA", []))) != 1:
            raise Unreadable(
                f"holds {len(meshes)} meshes{': ' * bool(meshes)}{listing(meshes)}. Export one; "
                "in Salome, Build Compound joins several."
            )
        return _mesh(file, meshes[0])


def _mesh(file: Any, name: str) -> Contents:
    mesh = file["ENS_MAA"][name]
    if mesh.attrs.get("TYP", 0):
        raise Unreadable("holds a structured grid. Export it as an unstructured mesh.")
    if mesh.attrs.get("REP", 0) in (1, 2):
        raise Unreadable(
            "has cylindrical or spherical coordinates, as for an axisymmetric body, which would be "
            "taken for Cartesian ones. Export it in those."
        )
    if len(file.get(f"EQS/{name}", [])):
        raise periodic([])
    step = mesh if "NOE" in mesh else next(s for s in mesh.values() if "NOE" in s)
    families = _families(mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{name}", {}))
    x = step["NOE/COO"][()].reshape(int(mesh.attrs.get("ESP", mesh.attrs["DIM"])), -1).T
    if "FAC" in step or "ARE" in step:
        raise Unreadable("lists its cells by their faces or edges. Export it with nodal cells.")

    # Groups have names only, and their tags are counted. Without any, the families are the tags.
    groups = counted(sorted({group for listed in families.values() for group in listed}))
    blocks, names = [], {}
    for kind, cells in step.get("MAI", {}).items():
        data = _fields(file, f"MAI.{kind}")
        for rows, shape, nodes in _cells(kind, cells):
            family = cells["FAM"][()][rows] if "FAM" in cells else np.zeros(len(rows), dtype=int)
            on_cells = {key: values[rows] for key, values in data.items()}
            tags = np.full(len(rows), UNTAGGED) if groups or not family.any() else integers(family)
            # Each type has its own table, so the cells of several are in no one order.
            alone = sum(_dimension(other) == _dimension(kind) for other in step["MAI"]) == 1
            blocks.append(
                placed(CellBlock(shape, nodes, tags, on_cells), np.where(alone, rows, np.nan))
            )
            for number in np.unique(family).tolist():
                for group in families.get(number, []):
                    blocks.append(elements(shape, nodes[family == number], groups[group]))
                    names[blocks[-1].dim, groups[group]] = group

    node_sets: Sets = {}
    family = step["NOE/FAM"][()] if "FAM" in step["NOE"] else np.zeros(0)
    for group in groups:
        numbers = [number for number, listed in families.items() if group in listed]
        if len(nodes := np.flatnonzero(np.isin(family, numbers))):
            node_sets[group, None] = nodes
    point_data = _fields(file, "NOE")
    return Contents(x.astype(np.float64), blocks, names, point_data=point_data, node_sets=node_sets)


def _dimension(kind: str) -> int:
    return SHAPES[shape_of(_CELL_TYPES.get(kind, "polygon"))[0]][0]


def _cells(kind: str, cells: Any) -> list[tuple[np.ndarray, str, np.ndarray]]:
    """The rows, the shape and the nodes of the cells of a type, for each number of nodes."""
    if kind not in _CELL_TYPES and kind != "POG":
        raise unknown_cells("polyhedron" if kind == "POE" else kind)
    nodes = integers(cells["NOD"][()]) - 1
    if kind == "POG":
        starts = integers(cells["INN"][()]) - 1
        sizes = np.diff(starts)
        places = [(rows, starts[rows, None] + np.arange(sizes[rows[0]])) for rows in alike(sizes)]
        return [(rows, "polygon", nodes[table]) for rows, table in places]
    shape, width = shape_of(_CELL_TYPES[kind])
    return [(np.arange(len(nodes) // width), shape, nodes.reshape(width, -1).T)]


def _families(parent: Any) -> dict[int, list[str]]:
    """The names of the groups of each family."""
    families: dict[int, list[str]] = {}
    for child in parent.values():
        if "NUM" not in child.attrs:
            families |= _families(child)
        elif "GRO/NOM" in child:
            text = child["GRO/NOM"][()].tobytes()
            names = (decoded(text[i : i + 80]) for i in range(0, len(text), 80))
            families[int(child.attrs["NUM"])] = [name for name in names if name]
    return families


def _fields(file: Any, support: str) -> Arrays:
    """The fields that have one value on each node, or on each cell of a type."""
    arrays = {}
    for name, field in file.get("CHA", {}).items():
        first = field[min(field)] if len(field) else {}
        entry = first.get(f"{support}/MED_NO_PROFILE_INTERNAL")
        if entry is not None and entry.attrs.get("NGA", 1) == 1:
            values = entry["CO"][()].reshape(int(field.attrs["NCO"]), -1).T
            arrays[name] = columns(values.astype(np.float64), len(values))
    return arrays
