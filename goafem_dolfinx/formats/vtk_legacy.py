"""VTK's legacy format up to version 5.1, as text or binary.

meshio 5.3.5 fails on FloPy's polyhedra, on hidden points and on several of the structured grids
that VTK writes, and accepts some files that are cut off.
"""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from goafem_dolfinx.formats import vtk_cells
from goafem_dolfinx.formats.contents import Arrays, Contents, Unreadable
from goafem_dolfinx.formats.endings import check_ending, open_rows
from goafem_dolfinx.formats.parsing import (
    columns,
    decoded,
    integers,
    numbers,
    record_starts,
    text_of,
)

_HEADER = re.compile(
    rb"(?i)\W*#\s*vtk\s+DataFile\s+Version\s+(\d+)[^\r\n]*(?:\r\n?|\n).*?[\r\n]\s*(ASCII|BINARY)\s",
    re.DOTALL,
)
_BINARY = re.compile(rb"(?i)\A.{0,1000}?[\r\n]\s*BINARY\s+(?:DATASET|FIELD)\s", re.DOTALL)
_TYPES = {
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"},
    **{f"unsigned_{name}": f"u{2**i}" for i, name in enumerate(["char", "short", "int", "long"])},
    **{f"vtktype{u}int{8 * 2**i}": f"{u or 'i'}{2**i}" for u in ("", "u") for i in range(4)},
    **{"vtkidtype": "i4", "float": "f4", "double": "f8"},
    **{"vtktypefloat32": "f4", "vtktypefloat64": "f8"},
}
_LISTS = {"vertices": "verts", "lines": "lines", "polygons": "polys", "triangle_strips": "strips"}
_WIDTHS = {"vectors": 3, "normals": 3, "tensors": 9, "tensors6": 6}
_WIDTHS |= dict.fromkeys(["global_ids", "pedigree_ids", "edge_flags"], 1)
_LATTICE = ("dataset", "dimensions", "extent", "origin", "spacing", "aspect_ratio")
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_WORD = re.compile(rb"\n[ \t]*(?!(?:nan|inf)\s)[^\s\d+.-]", re.IGNORECASE)


class _LegacyFile:
    """Lines of keywords, and the arrays between them."""

    def __init__(self, data: bytes) -> None:
        if (header := _HEADER.match(data)) is None:
            raise ValueError("it has no header of a legacy VTK file")
        self.version, self.binary = int(header[1]), header[2].upper() == b"BINARY"
        self._data, self._at = data[header.end() :], 0
        rows = [] if self.binary else open_rows(self._data)
        self.notices = check_ending(self._data, [number for row in rows for number in row])
        if not self.binary:  # a blank line ends metadata
            self._data += b"\n\n"

    def line(self) -> list[str]:
        """The words of the next line that is not blank or about an array's metadata."""
        match = _LINE.match(self._data, self._at)
        assert match is not None
        self._at, words = match.end(), decoded(match[1]).split()
        if words != ["METADATA"]:
            return words
        if (end := re.compile(rb"\n[ \t\r]*\n").search(self._data, self._at - 1)) is None:
            raise ValueError("its metadata does not end")
        self._at = end.end()
        return self.line()

    def skip(self, keyword: bytes) -> None:
        if match := re.compile(rb"(?i)\s*%b[^\n]*\n" % keyword).match(self._data, self._at):
            self._at = match.end()

    def array(self, count: int, kind: str) -> np.ndarray:
        if kind.lower() not in _TYPES:
            raise Unreadable(f"has an array of type {kind}. Save it as .vtu, or without that.")
        dtype = np.dtype(">" + _TYPES[kind.lower()])
        if self.binary:
            values = np.frombuffer(self._data, dtype, count, self._at)
            self._at += values.nbytes
        else:
            word = _WORD.search(self._data, self._at - 1)
            end = word.start() + 1 if word else len(self._data)
            values, self._at = numbers(self._data[self._at : end]), end
            if len(values) != count:
                raise ValueError(f"an array has {len(values)} numbers, and announces {count}")
        return values.astype(np.float64) if dtype.kind == "f" else integers(values)

    def skip_strings(self, count: int) -> None:
        for _ in range(count):
            if self.binary:  # the first two bits tell how many bytes the length takes
                size = 8 >> (self._data[self._at] >> 6)
                length = int.from_bytes(self._data[self._at : self._at + size])
                self._at += size + length % 2 ** (8 * size - 2)
            else:
                self._at = self._data.index(b"\n", self._at) + 1

    def cells(self, first: int, second: int) -> tuple[np.ndarray, np.ndarray]:
        """The sizes of the cells in a list, and their nodes end to end."""
        if self.version >= 5:
            offsets = self.array(first, self.line()[1])
            return np.diff(offsets), self.array(second, self.line()[1])
        values = self.array(second, "int")
        starts = record_starts(values + 1)
        if len(starts) != first:
            raise ValueError(f"it has {len(starts)} cells, and announces {first}")
        return values[starts], np.delete(values, starts)

    def attribute(self, words: list[str], count: int) -> Arrays:
        """The arrays of numbers that a line announces, for ``count`` points or cells."""
        keyword, name = words[0].lower(), unquote(words[1])
        if keyword == "field":
            arrays = {}
            for _ in range(int(words[2])):
                if (entry := self.line()) == ["NULL_ARRAY"]:
                    continue
                title, width, length, kind = entry
                if kind.lower().endswith("string"):
                    self.skip_strings(int(width) * int(length))
                else:
                    arrays[unquote(title)] = self.array(int(width) * int(length), kind)
            return arrays
        if keyword in ("lookup_table", "color_scalars"):
            size = int(words[2]) * (4 if keyword == "lookup_table" else count)
            self.array(size, "unsigned_char" if self.binary else "float")
            return {}
        if keyword == "scalars":
            self.skip(b"LOOKUP_TABLE")
            return {name: self.array(count * int((*words, "1")[3]), words[2])}
        if keyword == "texture_coordinates":
            return {name: self.array(count * int(words[2]), words[3])}
        if keyword not in _WIDTHS:
            raise ValueError(f"{words[0]!r} is no keyword")
        return {name: self.array(count * _WIDTHS[keyword], words[2])}


def read(path: Path) -> Contents:
    """An unstructured or structured grid, or polygonal data, with its arrays."""
    file = _LegacyFile(text_of(path, _BINARY))
    sections: Arrays = {}
    lists: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    data: dict[str, Arrays] = {"point_data": {}, "cell_data": {}, "": {}}
    owner, count, announced = "", 0, False
    while words := file.line():
        keyword = words[0].lower()
        if keyword in sections or _LISTS.get(keyword, keyword) in lists:
            raise Unreadable(f"has {words[0]} twice. If it holds several meshes, save them as one.")
        if keyword in _LATTICE:
            values = "" if keyword == "dataset" else " ".join(words[1:])
            sections[keyword.replace("aspect_ratio", "spacing")] = numbers(values)
        elif keyword in ("points", "x_coordinates", "y_coordinates", "z_coordinates"):
            sections[keyword] = file.array(
                int(words[1]) * (3 if keyword == "points" else 1), words[2]
            )
        elif keyword == "blanking":  # of older versions: 0 for a hidden point
            data["point_data"]["vtkGhostType"] = 2 * (file.array(int(words[1]), words[2]) == 0)
        elif keyword == "cell_types":
            sections[keyword] = file.array(int(words[1]), "int")
        elif keyword == "cells" or keyword in _LISTS:
            lists[_LISTS.get(keyword, keyword)] = file.cells(int(words[1]), int(words[2]))
        elif keyword in data:
            owner, count = keyword, int(words[1])
        else:
            arrays = file.attribute(words, count)
            data[owner] |= {name: columns(v, count) for name, v in arrays.items() if count}
        announced = keyword in data
    if announced and count:
        raise ValueError(f"it ends with {owner.upper()}")

    if "dimensions" in sections:
        sections.setdefault("extent", np.column_stack([np.zeros(3), sections["dimensions"] - 1]))
    if "extent" in sections:
        sections["extent"] = integers(sections["extent"]).reshape(3, 2)
        types, sizes, nodes = vtk_cells.lattice(sections["extent"])
    elif "cells" in lists:
        types, (sizes, nodes) = sections["cell_types"], lists["cells"]
    elif kinds := [kind for kind in vtk_cells.POLY_TYPES if kind in lists]:
        sizes, nodes = (np.concatenate([lists[kind][i] for kind in kinds]) for i in (0, 1))
        types = np.concatenate([np.full(len(lists[k][0]), vtk_cells.POLY_TYPES[k]) for k in kinds])
    else:
        raise ValueError("it has no cells")
    cells = types, sizes, nodes
    piece = vtk_cells.piece(_points(sections), cells, data["cell_data"], data["point_data"])
    piece.notices.extend(file.notices)
    return vtk_cells.assembled([piece])


def _points(sections: Arrays) -> np.ndarray:
    if "x_coordinates" in sections:
        x = vtk_cells.lattice_points([sections[f"{axis}_coordinates"] for axis in "xyz"])
    elif "extent" in sections and "spacing" in sections:
        x = vtk_cells.image_points(sections["extent"], sections)
    else:
        x = sections["points"].reshape(-1, 3)
    if "extent" in sections and len(x) != (np.diff(sections["extent"]) + 1).prod():
        raise ValueError("its points do not fill its grid")
    return x
