"""gmsh's formats 1, 2 and 4.1, as text or binary, and as Netgen writes them.

meshio cannot read a file saved with ``Mesh.SaveAll``, and loses the second group of an entity.
gmsh's own library keeps global state, and runs any file that it takes for a script.
"""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type

from goafem_dolfinx.formats import freefem
from goafem_dolfinx.formats.contents import (
    UNTAGGED,
    CellBlock,
    Contents,
    Unreadable,
    elements,
    periodic,
    placed,
    shape_of,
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
# The numbers of nodes of the types that meshio lacks: those without inner nodes, and pyramids.
_MORE_TYPES = {
    "triangle": {20: 9, 22: 12, 24: 15} | {52 + i: 18 + 3 * i for i in range(5)},
    "quad": {39: 12, 40: 16, 41: 20} | {57 + i: 24 + 4 * i for i in range(5)},
    "tetra": {137: 16, 32: 22, 33: 28} | {79 + i: 34 + 6 * i for i in range(5)},
    "hexahedron": {99 + i: 32 + 12 * i for i in range(7)},
    "wedge": {111 + i: 24 + 9 * i for i in range(7)},
    "pyramid": dict(enumerate([30, 55, 91, 140, 204, 285, 385, *range(21, 70, 8)], 118)),
}
_TYPES = gmsh_to_meshio_type | {
    number: f"{shape}{nodes}" for shape, own in _MORE_TYPES.items() for number, nodes in own.items()
}


@dataclass
class _Entities:
    """The physical tags of each (dimension, entity), and how the mesh is partitioned."""

    groups: dict[tuple[int, int], list[int]] = field(default_factory=dict)
    partitions: int = 0
    homes: dict[tuple[int, int], set[int]] = field(default_factory=dict)


# Elements after their labels, and the partitions that they lie in.
type _Found = list[tuple[np.ndarray, CellBlock, set[int]]]


def read(path: Path) -> Contents:
    """The nodes, elements, physical groups and views of a .msh file."""
    data = text_of(path, _BINARY)
    if re.match(rb"\s*\d+[ \t]+\d+[ \t]+\d+[ \t]*[\r\n]", data):
        return freefem.read(path)
    file, notices = sections(data), list[str]()
    entities, found = _elements(file)
    if others := _other_partitions(path, entities, found):
        for other in others:
            file.add(sections(text_of(companion(path, other), _BINARY)))
        notices.append(f"it is one of {len(others) + 1} files of a mesh; all are read.")
        entities, found = _elements(file)

    read_nodes = _nodes_4 if file.version == 4 else _nodes_2
    labels, x = map(np.concatenate, zip(*(read_nodes(file, b) for b in file["Nodes"]), strict=True))
    nodes = Labels(labels, "node")
    nodes.check(x)
    _check_not_periodic(file, nodes, x)
    on_cells = views(file, "ElementData", notices)
    blocks = [
        replace(b, nodes=nodes.rows(b.nodes), data={**b.data, **values_at(on_cells, own)})
        for own, b, _ in found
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


def _other_partitions(path: Path, entities: _Entities, found: _Found) -> list[str]:
    """The names of the other files, if ``Mesh.PartitionSplitMeshFiles`` wrote this one."""
    dim = max((block.dim for _, block, _ in found), default=0)
    present = {number for _, block, homes in found if block.dim == dim for number in homes}
    if len(present) != 1:
        return []
    (own,), (stem, _, number) = present, path.stem.rpartition("_")
    count = max(entities.partitions, own)
    if number != str(own):
        if entities.partitions > 1:
            raise Unreadable(f"holds one of {count} partitions. Save it from gmsh in one file.")
        return []
    # Format 2 does not tell how many there are.
    while not entities.partitions and path.with_stem(f"{stem}_{count + 1}").is_file():
        count += 1
    return [f"{stem}_{i}{path.suffix}" for i in range(1, count + 1) if i != own]


def _elements(file: Sections) -> tuple[_Entities, _Found]:
    entities = _entities(file)
    if file.version == 4:
        return entities, _elements_4(file, entities)
    found, offset = [], 0
    for body in file["Elements"]:
        found += _elements_2(file, body, offset)
        offset += len(body)
    return entities, found


def _check_groups_filled(groups: set[tuple[int, int]], blocks: list[CellBlock], nodes: int) -> None:
    """A file that is cut off between two sections of elements leaves a group and nodes unused."""
    dim = max((block.dim for block in blocks), default=0)
    found = {tag for block in blocks if block.dim == dim for tag in np.unique(block.tags).tolist()}
    empty = {tag for d, tag in groups if d == dim} - found
    if dim > 1 and empty and unused_nodes(nodes, blocks):
        raise ValueError(f"physical group {min(empty)} has no elements, and some nodes are in none")


def _names(body: bytes) -> dict[tuple[int, int], str]:
    lines = re.findall(rb'(?m)^[ \t]*(\d)[ \t]+(\d+)[ \t]+"?([^"\r\n]+)', body)
    return {(int(dim), int(tag)): decoded(name) for dim, tag, name in lines}


def _shape(element_type: int) -> tuple[str, int]:
    return shape_of(_TYPES.get(int(element_type), f"{element_type} (gmsh's number)"))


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


def _elements_4(file: Sections, entities: _Entities) -> _Found:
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


def _elements_2(file: Sections, body: bytes, offset: int) -> _Found:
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
        if not (links := stream.one("size")):
            continue
        for _ in range(links):
            stream.take("int", 3)
            if file.version == 4:
                stream.take("real", stream.one("size"))
            pairs = stream.take("size", 2 * stream.one("size")).reshape(-1, 2)
            if len(pairs := pairs[nodes.has(pairs).all(axis=1)]):
                raise periodic(list(x[nodes.rows(pairs[0]), : 3 if np.ptp(x[:, 2]) else 2]))
        raise periodic([])
