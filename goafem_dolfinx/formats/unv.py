"""I-DEAS universal files, as Salome, gmsh and NX write them: data sets between lines of -1.

meshio 5.3.5 has no reader for them. pyuff 2.5.8 skips the groups that gmsh writes, and accepts a
file that is cut off.
"""

import itertools
import re
from pathlib import Path

import numpy as np

from goafem_dolfinx.formats.contents import (
    SHAPES,
    CellBlock,
    Contents,
    Sets,
    Unreadable,
    elements,
    placed,
    unknown_cells,
    with_kinds,
)
from goafem_dolfinx.formats.labelled import Labelled, names_of
from goafem_dolfinx.formats.parsing import (
    Labels,
    alike,
    decoded,
    integers,
    numbers,
    record_starts,
    text_of,
)

# The descriptors of plane elements and of shells differ in their tens only.
_PLANE = {1: "triangle", 2: "triangle", 3: "triangle", 4: "quad", 5: "quad", 6: "quad"}
_AXISYMMETRIC = {81: "triangle", 82: "triangle", 84: "quad", 85: "quad"}
_SHAPES = {
    **dict.fromkeys([11, 21, 22, 23, 24, 25, 31, 32], "line"),
    **{tens + unit: shape for tens in (40, 50, 70, 90) for unit, shape in _PLANE.items()},
    **{61: "triangle", 62: "triangle", 63: "triangle", 64: "quad", 65: "quad", 66: "quad"},
    **_AXISYMMETRIC,
    **{71: "quad", 74: "triangle"},
    **{111: "tetra", 118: "tetra", 112: "wedge", 113: "wedge", 115: "hexahedron"},
    **{116: "hexahedron", 119: "pyramid", 312: "pyramid", 161: "vertex"},
}
# Where the corners stand among the nodes of a higher order, which go round each face in turn.
_CORNERS = {
    "vertex": {1: [0]},
    "line": {2: [0, 1], 3: [0, 2]},
    "triangle": {3: [0, 1, 2], 6: [0, 2, 4], 9: [0, 3, 6]},
    "quad": {4: [0, 1, 2, 3], 8: [0, 2, 4, 6], 9: [0, 2, 4, 6], 12: [0, 3, 6, 9]},
    "tetra": {4: [0, 1, 2, 3], 10: [0, 2, 4, 9]},
    "pyramid": {5: [*range(5)], 13: [0, 2, 4, 6, 12]},
    "wedge": {6: [*range(6)], 15: [0, 2, 4, 9, 11, 13]},
    "hexahedron": {8: [*range(8)], 20: [0, 2, 4, 6, 12, 14, 16, 18]},
}
# The numbers for each member in each data set of groups.
_GROUPS = {2417: 2, 2429: 2, 2430: 2, 2432: 2, 2435: 4, 2452: 4, 2467: 4, 2477: 4}
_NODE, _ELEMENT = 7, 8
_DELIMITER = re.compile(rb"\n[ \t]*-1[ \t]*(?=\n)")


def read(path: Path) -> Contents:
    """The nodes and the elements of a file, with their groups."""
    pieces = _DELIMITER.split(b"\n" + text_of(path) + b"\n")
    if len(pieces) % 2 == 0 or any(piece.strip() for piece in pieces[2::2]):
        raise ValueError("its last data set does not end")
    sets: dict[int, list[bytes]] = {}
    for piece in pieces[1::2]:
        title, _, body = piece.lstrip().partition(b"\n")
        sets.setdefault(int(title.split()[0].rstrip(b"b")), []).append(body)
    if old := sorted({15, 71, 780} & set(sets)):
        raise Unreadable(f"has the obsolete data set {old[0]}. Export it with 2411 and 2412.")
    if 2412 not in sets or not (nodes := [*sets.get(2411, []), *sets.get(781, [])]):
        raise ValueError("it lacks its nodes or its elements")
    table = numbers(b" ".join(nodes).translate(bytes.maketrans(b"Dd", b"ee"))).reshape(-1, 7)
    labels, x = Labels(integers(table[:, 0]), "node"), table[:, 4:]
    labels.check(x)
    labelled, types = _elements(integers(numbers(b" ".join(sets[2412]))), labels)

    blocks, names = list(labelled.blocks), dict[tuple[int, int], str]()
    node_sets: Sets = {}
    tags: dict[tuple[int, str], int] = {}
    groups = [g for kind in _GROUPS for body in sets.get(kind, []) for g in _groups(body, kind)]
    fresh = itertools.count(max((number for number, _, _ in groups), default=0) + 1)
    for number, name, members in groups:
        # gmsh gives groups of different dimensions the same number.
        group = labelled.members(members[members[:, 0] == _ELEMENT, 1], 0)
        for block in group:
            taken = [tag for (dim, _), tag in tags.items() if dim == block.dim]
            tag = tags.setdefault((block.dim, name), next(fresh) if number in taken else number)
            blocks.append(elements(block.shape, block.nodes, tag))
            names |= names_of(blocks[-1:], name)
        if (members[:, 0] == _NODE).any():
            rows = labels.rows(members[members[:, 0] == _NODE, 1])
            node_sets[name, number] = np.append(node_sets.get((name, number), rows[:0]), rows)
    solid = [number in _AXISYMMETRIC for number in types if SHAPES[_SHAPES[number]][0] > 1]
    return with_kinds(Contents(x, blocks, names, node_sets=node_sets), solid)


def _elements(values: np.ndarray, nodes: Labels) -> tuple[Labelled, set[int]]:
    """The elements of data set 2412, and the numbers of their types.

    A record has six numbers, the last its count of nodes; three more for a beam; and the nodes.
    """
    types, sizes = np.roll(values, -1), np.roll(values, -5)
    headers = np.where(types <= 32, 9, 6)
    starts = record_starts(headers + sizes)
    kinds = [starts[rows] for rows in alike(types[starts], sizes[starts])]
    blocks: list[CellBlock] = []
    for records in kinds:
        number, size = int(types[records[0]]), int(sizes[records[0]])
        if (corners := _CORNERS.get(_SHAPES.get(number, ""), {}).get(size)) is None:
            raise unknown_cells(f"{number} (the number in I-DEAS) with {size} nodes")
        order = corners + [i for i in range(size) if i not in corners]
        table = values[(records + headers[records])[:, None] + order]
        blocks.append(placed(elements(_SHAPES[number], nodes.rows(table)), records))
    return Labelled(blocks, values[np.concatenate([starts[:0], *kinds])]), {*types[starts].tolist()}


def _groups(body: bytes, kind: int) -> list[tuple[int, str, np.ndarray]]:
    """The number, the name, and the (type, label) of the members, of each group."""
    lines, at, groups = [line for line in body.split(b"\n") if line.strip()], 0, []
    while at < len(lines):
        header = integers(numbers(lines[at]))
        end = at + 2 + -(-header[-1] * _GROUPS[kind] // 8)
        members = integers(numbers(b" ".join(lines[at + 2 : end])))
        members = members.reshape(header[-1], _GROUPS[kind])[:, :2]
        groups.append((int(header[0]), decoded(lines[at + 1]), members))
        at = end
    return groups
