"""The bulges of the edges of a file's second-order elements, whatever the order of their nodes."""

from typing import Any

import numpy as np

from goafem_dolfinx.formats.contents import CellBlock
from goafem_dolfinx.meshes.distribute import Bulges

#: The edges of each shape, whose corners are in the order of VTK.
_EDGES = {
    "triangle": "01 12 02",
    "quad": "01 12 23 03",
    "tetra": "01 12 02 03 13 23",
    "pyramid": "01 12 23 03 04 14 24 34",
    "wedge": "01 12 02 34 45 35 03 14 25",
    "hexahedron": "01 12 23 03 45 56 67 47 04 15 26 37",
}
#: The corners of their quadrilaterals, in turn. Splitting may make an edge of either diagonal.
_QUADS = {
    "quad": "0123",
    "pyramid": "0123",
    "wedge": "0143 1254 0253",
    "hexahedron": "0123 4567 0154 1265 2376 0374",
}
#: The numbers of nodes that their second-order elements have.
_NODES = {
    **{"triangle": (6, 7), "quad": (8, 9), "tetra": (10,)},
    **{"pyramid": (13, 14), "wedge": (15, 18), "hexahedron": (20, 27)},
}


def is_second_order(block: CellBlock) -> bool:
    """Whether its elements have one node on each edge."""
    return block.nodes.shape[1] in _NODES.get(block.shape, ())


def bulges_of(blocks: list[CellBlock], x: np.ndarray) -> Bulges | None:
    """Those of all edges and diagonals of the second-order elements, if there are any."""
    parts = [part for block in blocks if is_second_order(block) for part in _bulges(block, x)]
    return Bulges(*map(np.concatenate, zip(*parts, strict=True))) if parts else None


def _bulges(block: CellBlock, x: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Formats order the nodes differently, so each edge takes the column that is nearest to it.

    A diagonal gets what the serendipity element has at its middle: of each edge's bulge, a half
    on a quadrilateral, and a quarter in a hexahedron.
    """
    corners, others = block.corners, block.nodes[:, block.corners.shape[1] :]
    some = np.s_[:: 1 + len(corners) // 1000]
    edges = {}
    for i, j in _numbers(_EDGES[block.shape]):
        middles = (x[corners[:, i]] + x[corners[:, j]]) / 2
        distances = np.linalg.norm(x[others[some]] - middles[some, None], axis=2)
        column = np.bincount(distances.argmin(axis=1)).argmax()
        edges[i, j] = x[others[:, column]] - middles
    diagonals: dict[tuple[int, ...], Any] = {}
    for quad in _numbers(_QUADS.get(block.shape, "")):
        bulge = sum(b for edge, b in edges.items() if {*edge} <= {*quad}) / 2
        diagonals |= {quad[::2]: bulge, quad[1::2]: bulge}
    if block.shape == "hexahedron":
        diagonals |= dict.fromkeys(_numbers("06 17 24 35"), sum(edges.values()) / 4)
    return [(corners[:, ends], bulge) for ends, bulge in (edges | diagonals).items()]


def _numbers(words: str) -> list[tuple[int, ...]]:
    return [tuple(map(int, word)) for word in words.split()]
