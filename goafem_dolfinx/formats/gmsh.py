"""gmsh's formats 1, 2 and 4.1, as text or binary, and as Netgen writes them.

meshio 5.3.5 drops all sections of elements but one, fails on partitioned meshes, on incomplete
elements and on ``Mesh.SaveAll``, and accepts some files that are cut off. gmsh's own library keeps
global state, and runs any file that it takes for a script.
"""

import re
from dataclasses import dataclass, field, replace
from functools import cache
from math import comb
from pathlib import Path

import numpy as np

from goafem_dolfinx.formats import freefem
from goafem_dolfinx.formats.contents import (
    SHAPES,
    UNTAGGED,
    CellBlock,
    Contents,
    Unreadable,
    elements,
    periodic,
    placed,
    unknown_cells,
)
from goafem_dolfinx.formats.gmsh_sections import Sections, records, sections, values_at, views
from goafem_dolfinx.formats.parsing import (
    Labels,
    Stream,
    companion,
    decoded,
    tables,
    text_of,
    unused_nodes,
)

_BINARY = re.compile(rb"\$MeshFormat\s+\S+\s+1\s")
# By shape: gmsh's numbers of the Lagrange elements of order p = 1, 2, ..., and their nodes.
_COMPLETE = {
    "vertex": ([15], lambda p: 1),
    "line": ([1, 8, 26, 27, 28, *range(62, 67)], lambda p: p + 1),
    "triangle": ([2, 9, 21, 23, 25, *range(42, 47)], lambda p: comb(p + 2, 2)),
    "quad": ([3, 10, 36, 37, 38, *range(47, 52)], lambda p: (p + 1) ** 2),
    "tetra": ([4, 11, 29, 30, 31, *range(71, 76)], lambda p: comb(p + 3, 3)),
    "hexahedron": ([5, 12, *range(92, 99)], lambda p: (p + 1) ** 3),
    "wedge": ([6, 13, 90, 91, *range(106, 111)], lambda p: (p + 1) * comb(p + 2, 2)),
    "pyramid": ([7, 14, *range(118, 125)], lambda p: comb(p + 3, 3) + comb(p + 2, 3)),
}
# By shape: the numbers of the elements with 1, 2, ... nodes in each edge and none further inside,
# and how many edges they have.
_INCOMPLETE = {
    "triangle": ([9, 20, 22, 24, *range(52, 57)], 3),
    "quad": ([16, 39, 40, 41, *range(57, 62)], 4),
    "tetra": ([11, 137, 32, 33, *range(79, 84)], 6),
    "hexahedron": ([17, *range(99, 106)], 12),
    "wedge": ([18, *range(111, 118)], 9),
    "pyramid": ([19, *range(125, 132)], 8),
}


@dataclass
class _Entities:
    """The physical tags of each (dimension, entity), and how the mesh is partitioned."""

    groups: dict[tuple[int, int], list[int]] = field(default_factory=dict)
    partitions: int = 0
    homes: dict[tuple[int, int], set[int]] = field(default_factory=dict)


# For each block: the labels of its elements, the block, and the partitions that they lie in.
type _Listed = list[tuple[np.ndarray, CellBlock, set[int]]]


def read(path: Path) -> Contents:
    """The nodes, elements, physical groups and views of a .msh file."""
    data = text_of(path, _BINARY)
    if re.match(rb"\s*\d+[ \t]+\d+[ \t]+\d+[ \t]*[\r\n]", data):
        return freefem.read(path)
    file, notices = sections(data), list[str]()
    entities, listed = _elements(file)
    if others := _other_partitions(path, entities, listed):
        for other in others:
            file.add(sections(text_of(companion(path, other), _BINARY)))
        notices.append(f"it is one of {len(others) + 1} files of a mesh; all are read.")
        entities, listed = _elements(file)

    read_nodes = _nodes_4 if file.version == 4 else _nodes_2
    labels, x = map(np.concatenate, zip(*(read_nodes(file, b) for b in file["Nodes"]), strict=True))
    nodes = Labels(labels, "node")
    nodes.check(x)
    _check_not_periodic(file, nodes, x)
    on_cells = views(file, "ElementData", notices)
    blocks = [
        replace(b, nodes=nodes.rows(b.nodes), data={**b.data, **values_at(on_cells, cell_labels)})
        for cell_labels, b, _ in listed
    ]
    names = _names(b"\n".join(file["PhysicalNames"]))
    if names and all((block.tags == UNTAGGED).all() for block in blocks):
        notices.append(
            "no element is in a physical group. Mesh.SaveAll drops them in format 2.2; use 4.1."
        )
    else:
        declared = {(dim, tag) for (dim, _), tags in entities.groups.items() for tag in tags}
        _check_groups_filled(declared | set(names), blocks, len(x))
    return Contents(x, blocks, names, notices, values_at(views(file, "NodeData", notices), labels))


def _other_partitions(path: Path, entities: _Entities, listed: _Listed) -> list[str]:
    """The names of the other files, if ``Mesh.PartitionSplitMeshFiles`` wrote this one."""
    dim = max((block.dim for _, block, _ in listed), default=0)
    present = {number for _, block, homes in listed if block.dim == dim for number in homes}
    if len(present) != 1:
        return []
    (partition,), (stem, _, number) = present, path.stem.rpartition("_")
    count = max(entities.partitions, partition)
    if number != str(partition):
        if entities.partitions > 1:
            raise Unreadable(f"holds one of {count} partitions. Save it from gmsh in one file.")
        return []
    # Format 2 does not tell how many there are.
    while not entities.partitions and path.with_stem(f"{stem}_{count + 1}").is_file():
        count += 1
    return [f"{stem}_{i}{path.suffix}" for i in range(1, count + 1) if i != partition]


def _elements(file: Sections) -> tuple[_Entities, _Listed]:
    entities = _entities(file)
    if file.version == 4:
        return entities, _elements_4(file, entities)
    listed, offset = [], 0
    for body in file["Elements"]:
        listed += _elements_2(file, body, offset)
        offset += len(body)
    return entities, listed


def _check_groups_filled(groups: set[tuple[int, int]], blocks: list[CellBlock], nodes: int) -> None:
    """A file that is cut off between two sections of elements leaves a group and nodes unused."""
    dim = max((block.dim for block in blocks), default=0)
    filled = {tag for block in blocks if block.dim == dim for tag in np.unique(block.tags).tolist()}
    empty = {tag for d, tag in groups if d == dim} - filled
    if dim > 1 and empty and unused_nodes(nodes, blocks):
        raise ValueError(f"physical group {min(empty)} has no elements, and some nodes are in none")


def _names(body: bytes) -> dict[tuple[int, int], str]:
    lines = re.findall(rb'(?m)^[ \t]*(\d)[ \t]+(\d+)[ \t]+"?([^"\r\n]+)', body)
    return {(int(dim), int(tag)): decoded(name) for dim, tag, name in lines}


@cache
def _shape(element_type: int) -> tuple[str, int]:
    """The shape of one of gmsh's types of element, and its number of nodes."""
    for shape, (types, nodes) in _COMPLETE.items():
        if element_type in types:
            return shape, nodes(1 + types.index(element_type))
    for shape, (types, edges) in _INCOMPLETE.items():
        if element_type in types:
            return shape, SHAPES[shape][1] + edges * (1 + types.index(element_type))
    raise unknown_cells(f"{element_type} (gmsh's number)")


def _entities(file: Sections) -> _Entities:
    result = _Entities()
    for name in ("Entities", "PartitionedEntities"):
        for stream in map(file.stream, file[name]):
            if partitioned := name != "Entities":
                result.partitions = stream.one("size")
                stream.take("int", 2 * stream.one("size"))
            for dim, count in enumerate(stream.take("size", 4)):
                for _ in range(count):
                    entity, parent_dim = stream.one("int"), dim
                    if partitioned:
                        parent_dim = stream.take("int", 2)[0]
                        homes = stream.take("int", stream.one("size"))
                        result.homes[dim, entity] = set(homes.tolist())
                    stream.take("real", 6 if dim else 3)
                    tags = np.abs(stream.take("int", stream.one("size"))).tolist()
                    # The seam between two partitions may inherit the groups of what it cuts.
                    result.groups[dim, entity] = tags if parent_dim == dim else []
                    if dim:
                        stream.take("int", stream.one("size"))
    return result


def _nodes_4(file: Sections, body: bytes) -> tuple[np.ndarray, np.ndarray]:
    stream, labels, x = file.stream(body), [np.zeros(0, dtype=np.int64)], [np.zeros((0, 3))]
    for _ in range(stream.take("size", 4)[0]):
        dim, _entity, parametric = stream.take("int", 3)
        count, width = stream.one("size"), 3 + dim * parametric
        labels.append(stream.take("size", count))
        x.append(stream.take("real", count * width).reshape(count, width)[:, :3])
    stream.finish()
    return np.concatenate(labels), np.concatenate(x)


def _elements_4(file: Sections, entities: _Entities) -> _Listed:
    blocks = []
    for stream in map(file.stream, file["Elements"]):
        for _ in range(stream.take("size", 4)[0]):
            dim, entity, element_type = stream.take("int", 3)
            count, (shape, width) = stream.one("size"), _shape(element_type)
            table = stream.take("size", count * (width + 1)).reshape(count, width + 1)
            tags = entities.groups.get((dim, entity)) or [UNTAGGED]
            homes = entities.homes.get((dim, entity), set())
            blocks += [(table[:, 0], elements(shape, table[:, 1:], tag), homes) for tag in tags]
        stream.finish()
    return blocks


def _nodes_2(file: Sections, body: bytes) -> tuple[np.ndarray, np.ndarray]:
    count, body = body.lstrip().split(b"\n", 1)
    return records(file, body, int(count), 3)


def _elements_2(file: Sections, body: bytes, offset: int) -> _Listed:
    def layout(rest: np.ndarray) -> tuple[int, slice]:
        if file.order:  # several elements share a header, and each starts with its own number
            return 3 + rest[1] * (1 + rest[2] + _shape(rest[0])[1]), slice(0, 3)
        if file.version == 1:
            return 5 + _shape(rest[1])[1], slice(1, 2)
        return 3 + rest[2] + _shape(rest[1])[1], slice(1, 3)

    count, body = body.lstrip().split(b"\n", 1)
    blocks = []
    for starts, table in tables(file.stream(body).rest(), layout):
        shape, width = _shape(table[0, 0 if file.order else 1])
        if file.order:
            starts = (starts[:, None] + np.arange(table[0, 1])).ravel()
            table = table[:, 3:].reshape(-1, 1 + table[0, 2] + width)
        tags = table[:, 1 if file.order else 2 if file.version == 1 else 3 : -width]
        homes = set(np.unique(tags[:, 3:4]).tolist()) if file.version == 2 else set()
        tags = np.abs(tags[:, 0]) if tags.size else np.zeros(len(table), dtype=np.int64)
        block = CellBlock(shape, table[:, -width:], np.where(tags == 0, UNTAGGED, tags))
        block = placed(block, offset + starts)
        blocks.append((table[:, 0], block, {home for home in homes if home > 0}))
    if sum(len(labels) for labels, _, _ in blocks) < int(count):
        raise ValueError("it has fewer elements than it announces")
    return blocks


def _check_not_periodic(file: Sections, nodes: Labels, x: np.ndarray) -> None:
    for body in file["Periodic"]:
        # Format 2 has this section as text even in a binary file.
        text = re.sub(rb"Affine[^\n]*", b"", body)
        stream = file.stream(body) if file.version == 4 else Stream(text)
        if not (ties := stream.one("size")):
            continue
        for _ in range(ties):
            stream.take("int", 3)
            if file.version == 4:
                stream.take("real", stream.one("size"))
            pairs = stream.take("size", 2 * stream.one("size")).reshape(-1, 2)
            if len(pairs := pairs[nodes.has(pairs).all(axis=1)]):
                raise periodic(list(x[nodes.rows(pairs[0]), : 3 if np.ptp(x[:, 2]) else 2]))
        raise periodic([])
