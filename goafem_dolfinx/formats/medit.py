"""Medit's format, as text or binary: keywords, each followed by a count and a table.

meshio 5.3.5 wants one layout of the lines, and accepts some files of both kinds that are cut off.
"""

import re
from pathlib import Path

import numpy as np

from goafem_dolfinx.formats import mfem
from goafem_dolfinx.formats.contents import (
    CellBlock,
    Contents,
    Unreadable,
    periodic,
    shape_of,
    unknown_cells,
)
from goafem_dolfinx.formats.endings import check_table
from goafem_dolfinx.formats.parsing import integers, numbers, text_of, unused_nodes

# The keyword, the code in binary files, and the shape with its nodes of each type of element.
_ELEMENTS = [
    ("edges", 5, "line"),
    ("edgesp2", 25, "line3"),
    ("triangles", 6, "triangle"),
    ("trianglesp2", 24, "triangle6"),
    ("quadrilaterals", 7, "quad"),
    ("quadrilateralsq2", 27, "quad9"),
    ("tetrahedra", 8, "tetra"),
    ("tetrahedrap2", 30, "tetra10"),
    ("pyramids", 49, "pyramid"),
    ("prisms", 9, "wedge"),
    ("hexahedra", 10, "hexahedron"),
    ("hexahedraq2", 33, "hexahedron27"),
]
_CELL_TYPES = {keyword: cell_type for keyword, _, cell_type in _ELEMENTS} | {
    "quadrangles": "quad",
    "pentahedra": "wedge",
    "tetraedra": "tetra",
    "hexaedra": "hexahedron",
}
_CODES = {code: cell_type for _, code, cell_type in _ELEMENTS}
_DIMENSION, _VERTICES, _END = 3, 4, 54
# Corners, ridges, normals, tangents and the like, which say nothing of the cells.
_REMARK_CODES = {*range(13, 22), 50, 55, 59, 60, 61, 62}
_REMARKS = re.compile(
    "meshversionformatted|corners|ridges|required.*|normal.*|tangen.*|solat.*|identifier|"
    "geometry|subdomain.*|.*ongeometric.*|.*onsupport.*|meshsupport.*|identityof.*|angleof.*|"
    "boundingbox|time|iterations|hvertices|metricvertices|parallel.*"
)


def read(path: Path) -> Contents:
    """The vertices and elements of a .mesh file. Their references become tags."""
    text = text_of(path)
    if text.lstrip().startswith(b"MFEM"):
        return mfem.read(text)
    text = re.sub(rb'#[^\n]*|"[^"\n]*"', b"", text)
    pieces = re.split(rb"\s(?!nan|inf)([a-z]\w*)", b" " + text.lower())
    keywords = [keyword.decode() for keyword in pieces[1::2]]
    if "end" in keywords[:-1]:
        raise Unreadable("goes on after its End. If it holds several meshes, export them as one.")

    dim, vertices, blocks = 3, [], []
    for keyword, body in zip(keywords, pieces[2::2], strict=True):
        if keyword == "dimension":
            dim = int(body)
        elif keyword == "vertices":
            vertices.append(_table(keyword, body, dim)[:, :-1])
        elif keyword in _CELL_TYPES:
            shape, width = shape_of(_CELL_TYPES[keyword])
            blocks.append(_block(shape, _table(keyword, body, width)))
        elif keyword.startswith(("periodic", "equivalen")):
            raise periodic([])
        elif keyword != "end" and not _REMARKS.fullmatch(keyword):
            if not body.strip():
                raise ValueError(f"it ends with {keyword!r}")
            if body.split()[0] != b"0":
                raise unknown_cells(repr(keyword))
    contents = _contents(vertices, blocks)
    if keywords[-1] != "end":
        contents.notices.extend(check_table(text))
        dim = max((block.dim for block in blocks), default=0)
        if unused_nodes(len(contents.x), [block for block in blocks if block.dim == dim]):
            raise ValueError("it has no End, and vertices that are in no cell")
        contents.notices.append("it has no End, and is taken to be whole.")
    return contents


def read_binary(path: Path) -> Contents:
    """The vertices and elements of a .meshb file, where each keyword points to the next."""
    data = path.read_bytes()
    order = "<" if data[0] == 1 else ">"
    mark, version = np.frombuffer(data, order + "i4", 2)
    if mark != 1 or not 1 <= version <= 4:
        raise ValueError("it does not start as a binary Medit file")
    real, offset = order + ("f8" if version > 1 else "f4"), order + ("i8" if version > 2 else "i4")
    whole = np.dtype(order + ("i8" if version > 3 else "i4"))
    header = np.dtype([("code", order + "i4"), ("next", offset)])
    at, dim, vertices, blocks = 8, 3, list[np.ndarray](), list[CellBlock]()
    while True:
        code, following = np.frombuffer(data, header, 1, at)[0].tolist()
        at += header.itemsize
        if code == _END:
            return _contents(vertices, blocks)
        if code == _DIMENSION:
            dim = int(np.frombuffer(data, order + "i4", 1, at)[0])
            following = at + 4
        elif code == _VERTICES or code in _CODES:
            shape, width = shape_of(_CODES.get(code, "vertex"))
            record = [("x", real, dim), ("tag", whole)] if code == _VERTICES else (whole, width + 1)
            count = int(np.frombuffer(data, whole, 1, at)[0])
            table = np.frombuffer(data, np.dtype(record), count, at + whole.itemsize)
            following = at + whole.itemsize + table.nbytes
            if code == _VERTICES:
                vertices.append(table["x"].astype(np.float64))
            else:
                blocks.append(_block(shape, table))
        elif code not in _REMARK_CODES:
            raise unknown_cells(f"{code} (Medit's number)")
        if following < at:
            raise ValueError("its keywords are out of order")
        at = following


def _table(keyword: str, body: bytes, width: int) -> np.ndarray:
    values = numbers(body)
    if not len(values) or len(values) != 1 + values[0] * (width + 1):
        raise ValueError(f"its table of {keyword} is incomplete")
    return values[1:].reshape(-1, width + 1)


def _block(shape: str, table: np.ndarray) -> CellBlock:
    table = integers(table)
    return CellBlock(shape, table[:, :-1] - 1, table[:, -1])


def _contents(vertices: list[np.ndarray], blocks: list[CellBlock]) -> Contents:
    if not vertices:
        raise ValueError("it has no vertices")
    if len(vertices) > 1:
        raise Unreadable(
            f"has {len(vertices)} sections of vertices, so the numbers in its elements are "
            "ambiguous. Export it with one."
        )
    return Contents(vertices[0], blocks)
