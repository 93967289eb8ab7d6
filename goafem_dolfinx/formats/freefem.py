"""FreeFEM's .msh: three counts, and then the vertices, cells and facets, each with a label.

meshio 5.3.5 has no reader for it.
"""

from pathlib import Path

import numpy as np

from goafem_dolfinx.formats.contents import CellBlock, Contents, Unreadable
from goafem_dolfinx.formats.endings import check_table
from goafem_dolfinx.formats.parsing import integers, numbers, text_of


def read(path: Path) -> Contents:
    """A mesh of triangles or of tetrahedra. Its regions and labels become tags."""
    text = text_of(path)
    values = numbers(text)
    counts = integers(values[:3])
    dim = len(text.split(maxsplit=3)[-1].split(b"\n", 1)[0].split()) - 1
    lengths = counts * [dim + 1, dim + 2, dim + 1]
    if dim not in (2, 3) or 3 + lengths.sum() != len(values):
        raise Unreadable(
            "starts as a mesh of FreeFEM, but is cut off, or is not of a plane or a solid. "
            "Save it again with savemesh."
        )
    x, *tables = np.split(values[3:], np.cumsum(lengths[:2]))
    shapes = ("triangle", "line") if dim == 2 else ("tetra", "triangle")
    blocks = []
    for shape, table, width in zip(shapes, tables, (dim + 2, dim + 1), strict=True):
        table = integers(table).reshape(-1, width)
        blocks.append(CellBlock(shape, table[:, :-1] - 1, table[:, -1]))
    return Contents(x.reshape(-1, dim + 1)[:, :-1], blocks, notices=check_table(text))
