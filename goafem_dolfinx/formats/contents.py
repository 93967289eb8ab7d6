"""What a mesh file holds, whatever its format."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from goafem_dolfinx._support.names import listing
from goafem_dolfinx.meshes.simplices import place

type Arrays = dict[str, np.ndarray]
# Nodes by the name of their set, which may be empty, and its number, if it has one.
type Sets = dict[tuple[str, int | None], np.ndarray]

UNTAGGED = np.iinfo(np.int64).min
# Cell data that ascends along the file, from readers whose blocks are in another order.
POSITION = "\0position"
# The dimension and the least number of corners of each shape. Corners are in the order of VTK.
SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "polygon": (2, 3),
    "strip": (2, 3),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
    "prism": (3, 10),
}
_TAG_NAMES = (
    *("gmsh:physical", "medit:ref", "materialids", "materialid", "materials", "material"),
    *("cell_tags", "facet_tags", "name_to_read", "cellentityids", "mat_id", "subdomains"),
)
_NOT_TAGS = re.compile("gmsh:geometrical|vtk.*|bulk_.*|.*(cell|element|elem)_?ids?|rank|partition")


class Unreadable(Exception):
    """A mesh file cannot be used. The message says why, and what to do."""


@dataclass(frozen=True, eq=False)
class CellBlock:
    """Elements of one shape. An element in two groups is listed twice.

    Attributes:
        shape: A key of ``SHAPES``.
        nodes: Rows of the file's coordinates for each element, corners first.
        tags: The group of each element, or ``UNTAGGED``.
        data: Named arrays with a row for each element.
    """

    shape: str
    nodes: np.ndarray
    tags: np.ndarray
    data: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.nodes.shape[1] < SHAPES[self.shape][1]:
            raise ValueError(f"a {self.shape} has {self.nodes.shape[1]} nodes")
        if any(len(values) != len(self.nodes) for values in [self.tags, *self.data.values()]):
            raise ValueError("an array does not have a value for each cell")

    @property
    def dim(self) -> int:
        return SHAPES[self.shape][0]

    @property
    def corners(self) -> np.ndarray:
        any_number = self.shape in ("polygon", "strip", "prism")
        return self.nodes if any_number else self.nodes[:, : SHAPES[self.shape][1]]

    def take(self, rows: np.ndarray) -> "CellBlock":
        """The elements in the given rows, with their tags and data."""
        data = {name: values[rows] for name, values in self.data.items()}
        return CellBlock(self.shape, self.nodes[rows], self.tags[rows], data)


@dataclass(frozen=True, eq=False)
class Contents:
    """A mesh as a file has it.

    Attributes:
        x: The coordinates of the nodes.
        blocks: The elements of all dimensions.
        names: The name of each (dimension, tag).
        notices: What the user should know about how it was read.
        point_data: Named arrays with a row for each node.
        node_sets: The nodes of each set that may stand for a part.
        pieces: The piece of each node, if the pieces have own copies of the nodes between them.
        axisymmetric: Whether its elements are those of a body of revolution.
    """

    x: np.ndarray
    blocks: list[CellBlock]
    names: Mapping[tuple[int, int], str] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    point_data: Mapping[str, np.ndarray] = field(default_factory=dict)
    node_sets: Sets = field(default_factory=dict)
    pieces: np.ndarray | None = None
    axisymmetric: bool = False

    def __post_init__(self) -> None:
        if self.x.ndim != 2 or not 1 <= self.x.shape[1] <= 3:
            raise ValueError("its coordinates do not form a table")
        if any(len(values) != len(self.x) for values in self.point_data.values()):
            raise ValueError("an array does not have a value for each node")

    def check_nodes(self) -> None:
        """Refuse node numbers beyond the coordinates."""
        for nodes in [*(block.nodes for block in self.blocks), *self.node_sets.values()]:
            if nodes.size and (nodes.min() < 0 or nodes.max() >= len(self.x)):
                raise Unreadable("has an element with a node that does not exist. Export it again.")


def elements(shape: str, nodes: np.ndarray, tag: int = UNTAGGED) -> CellBlock:
    """A block whose elements are all in one group, or in none."""
    return CellBlock(shape, nodes, np.full(len(nodes), tag, dtype=np.int64))


def unknown_cells(cell_type: object) -> Unreadable:
    """The refusal of a type of cell."""
    return Unreadable(
        f"has cells of type {cell_type}, which cannot be read. Mesh it with triangles, "
        "quadrilaterals, tetrahedra, hexahedra, prisms or pyramids."
    )


def with_kinds(contents: Contents, is_axisymmetric: Sequence[bool]) -> Contents:
    """The contents as a body of revolution if its cells are, as told for each type."""
    if not any(is_axisymmetric):
        return contents
    if not all(is_axisymmetric):
        raise Unreadable(
            "has axisymmetric elements beside plane or solid ones. Give them all one kind."
        )
    contents.notices.append("its elements are axisymmetric, so x is taken as the radius.")
    return replace(contents, axisymmetric=True)


def periodic(points: Sequence[np.ndarray]) -> Unreadable:
    """The refusal of a mesh that ties nodes, such as those at the given points, to each other."""
    where = f", which ties {' to '.join(map(place, points))}" if len(points) else ""
    return Unreadable(
        f"has a periodic section{where}. Periodic conditions are not supported, and those sides "
        "would not be joined. If the section only serves to mesh them alike, delete it, or mesh "
        "it without Periodic."
    )


def shape_of(cell_type: str) -> tuple[str, int]:
    """The shape and the number of nodes of a type of cell, such as "triangle6"."""
    shape = cell_type.rstrip("0123456789")
    if shape not in SHAPES:
        raise unknown_cells(cell_type)
    return shape, int(cell_type[len(shape) :] or SHAPES[shape][1])


def stacked(tables: Sequence[Mapping[str, np.ndarray]], lengths: Sequence[int]) -> Arrays:
    """The arrays of each name end to end, with NaN where a table lacks one."""
    widths = {name: values.shape[1:] for table in tables for name, values in table.items()}
    return {
        name: np.concatenate(
            [
                table[name] if name in table else np.full((length, *width), np.nan)
                for table, length in zip(tables, lengths, strict=True)
            ]
        )
        for name, width in widths.items()
    }


def concatenated(blocks: list[CellBlock]) -> CellBlock:
    """Blocks of one shape and number of nodes as one."""
    return CellBlock(
        blocks[0].shape,
        np.concatenate([block.nodes for block in blocks]),
        np.concatenate([block.tags for block in blocks]),
        stacked([block.data for block in blocks], [len(block.nodes) for block in blocks]),
    )


def joined(pieces: Sequence[Contents]) -> Contents:
    """The pieces of one mesh, each with its own nodes, as one."""
    if len(pieces) == 1:
        return pieces[0]
    if not pieces:
        raise Unreadable("holds no mesh. Name the file with its nodes and cells.")
    lengths = [len(piece.x) for piece in pieces]
    blocks: list[CellBlock] = []
    sets: Sets = {}
    for piece, start in zip(pieces, np.cumsum([0, *lengths]), strict=False):
        piece.check_nodes()
        blocks += [replace(b, nodes=b.nodes + start) for b in following(blocks, piece.blocks)]
        for name, nodes in piece.node_sets.items():
            sets[name] = np.concatenate([sets.get(name, nodes[:0]), nodes + start])
    return Contents(
        np.concatenate([in_space(piece.x) for piece in pieces]),
        blocks,
        {key: name for piece in pieces for key, name in piece.names.items()},
        [notice for piece in pieces for notice in piece.notices],
        stacked([piece.point_data for piece in pieces], lengths),
        sets,
        np.repeat(np.arange(len(pieces)), lengths),
    )


def following(earlier: list[CellBlock], blocks: list[CellBlock]) -> list[CellBlock]:
    """The blocks, with positions after those of the earlier ones."""
    end = max((b.data[POSITION].max(initial=0) for b in earlier if POSITION in b.data), default=0)
    return [placed(b, end + 1 + b.data[POSITION]) if POSITION in b.data else b for b in blocks]


def placed(block: CellBlock, positions: np.ndarray) -> CellBlock:
    """The block with the positions of its elements in the file."""
    return replace(block, data={**block.data, POSITION: positions.astype(np.float64)})


def in_space(x: np.ndarray) -> np.ndarray:
    """Three coordinates for each point."""
    return np.pad(x.astype(np.float64), ((0, 0), (0, 3 - x.shape[1])))


def tagged_by_data(contents: Contents) -> Contents:
    """Take the tags from cell data, for a format that has no other place for them."""
    candidates: dict[int, dict[str, list[np.ndarray]]] = {}
    for block in contents.blocks:
        for name, values in block.data.items():
            candidates.setdefault(block.dim, {}).setdefault(name, []).append(values)
    chosen = {
        dim: _tag_array({name: np.concatenate(v) for name, v in arrays.items()}, contents.notices)
        for dim, arrays in candidates.items()
    }
    blocks = [
        replace(block, tags=block.data[best].astype(np.int64))
        if (best := chosen.get(block.dim)) is not None and best in block.data
        else block
        for block in contents.blocks
    ]
    return replace(contents, blocks=blocks)


def _tag_array(arrays: Arrays, notices: list[str]) -> str | None:
    """Which of a file's arrays of cell data holds the tags, if any does."""
    by_name = {name.lower().replace(" ", "_"): name for name in arrays}
    whole = {
        lower: name
        for lower, name in by_name.items()
        if arrays[name].ndim == 1 and np.all(arrays[name] % 1 == 0)
    }
    for lower in _TAG_NAMES:
        if lower in whole:
            return whole[lower]
    others = [
        name
        for lower, name in whole.items()
        if arrays[name].dtype.kind in "iu" and not _NOT_TAGS.fullmatch(lower)
    ]
    if len(others) > 1:
        notices.append(f"the tags are taken from {others[0]!r}, the first of: {listing(others)}.")
    return others[0] if others else None
