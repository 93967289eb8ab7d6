"""MFEM's own format, version 1, for conforming meshes. meshio 5.3.5 has no reader for it."""

import re

import numpy as np

from goafem_dolfinx.formats.contents import (
    SHAPES,
    CellBlock,
    Contents,
    Unreadable,
    placed,
    unknown_cells,
)
from goafem_dolfinx.formats.endings import check_table
from goafem_dolfinx.formats.parsing import decoded, integers, numbers, tables

_SHAPES = ("vertex", "line", "triangle", "quad", "tetra", "hexahedron", "wedge", "pyramid")
_NODES = re.compile(
    rb"FiniteElementSpace\s+FiniteElementCollection:\s*(\S+)\s+VDim:\s*(\d)\s+Ordering:\s*([01])"
)
_ADVICE = "Export it from MFEM with PrintVTK or PrintVTU."


def read(text: bytes) -> Contents:
    """The elements and boundary elements. Their attributes become tags."""
    title, text = text.lstrip().split(b"\n", 1)
    if title.split() != [b"MFEM", b"mesh", b"v1.0"]:
        raise Unreadable(f"is an {decoded(title)}, and only MFEM mesh v1.0 is read. {_ADVICE}")
    notices = check_table(text)
    keywords = rb"\b(dimension|elements|boundary|vertices|nodes)\b"
    pieces = re.split(keywords, re.sub(rb"#[^\n]*", b"", text))
    sections = dict(zip(pieces[1::2], pieces[2::2], strict=True))
    if len(sections) < len(pieces[1::2]):
        raise Unreadable("is a mesh of MFEM in which a section stands twice. Export it again.")

    def layout(rest: np.ndarray) -> tuple[int, slice]:
        if not 0 <= rest[1] < len(_SHAPES):
            raise unknown_cells(f"{rest[1]} (MFEM's number)")
        return 2 + SHAPES[_SHAPES[rest[1]]][1], slice(1, 2)

    blocks = []
    for keyword in (b"elements", b"boundary"):
        values = integers(numbers(sections[keyword]))
        by_shape = tables(values[1:], layout)
        if sum(len(table) for _, table in by_shape) != values[0]:
            raise ValueError(f"its table of {keyword.decode()} is incomplete")
        blocks += [placed(CellBlock(_SHAPES[t[0, 1]], t[:, 2:], t[:, 0]), at) for at, t in by_shape]

    values = numbers(sections[b"vertices"])
    count = int(values[0])
    if b"nodes" not in sections:
        return Contents(values[2:].reshape(count, int(values[1])), blocks, notices=notices)
    if (space := _NODES.search(sections[b"nodes"])) is None:
        raise ValueError("its nodes are incomplete")
    if not re.fullmatch(rb"Linear|H1_\dD_P1", space[1]):
        raise Unreadable(
            f"is a curved or periodic mesh of MFEM, with nodes in {decoded(space[1])}. {_ADVICE}"
        )
    x = numbers(sections[b"nodes"][space.end() :])
    x = x.reshape(count, int(space[2]), order="F" if space[3] == b"0" else "C")
    return Contents(x, blocks, notices=notices)
