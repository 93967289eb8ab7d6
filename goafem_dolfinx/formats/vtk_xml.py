"""VTK's XML files: grids of any kind and polygonal data, whole or in pieces.

meshio 5.3.5 reads only .vtu. It drops triangle strips, voxels and all pieces but one, and fails on
LZ4, pixels and the files of DOLFINx. VTK's own readers come in a package of over 500 MB.
"""

import base64
import itertools
import lzma
import os
import re
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element

import lz4.block
import numpy as np

from goafem_dolfinx.formats import vtk_cells
from goafem_dolfinx.formats.contents import Arrays, Contents, Unreadable
from goafem_dolfinx.formats.parsing import columns, companion, integers, numbers, xml_root, xml_text

_RAW = re.compile(rb"<AppendedData[^>]*raw")
_GRIDS = ("ImageData", "RectilinearGrid", "StructuredGrid")
_DECOMPRESS = {
    "vtkZLibDataCompressor": lambda block, _: zlib.decompress(block),
    "vtkLZMADataCompressor": lambda block, _: lzma.decompress(block),
    "vtkLZ4DataCompressor": lambda block, size: lz4.block.decompress(block, size),
}


def read(path: Path) -> Contents:
    """The mesh of a file, or of all the pieces that one such as a .pvtu, .vtm or .pvd lists."""
    _check_whole(path)
    notices: list[str] = []
    contents = vtk_cells.assembled(_pieces(path, notices))
    contents.notices.extend(notices)
    return contents


def _check_whole(path: Path) -> None:
    """Refuse one of the pieces of a file nearby. Nothing in a piece need show what it is."""
    folder = path.parent.resolve()
    for index in [*folder.glob("*.pvt[uprsi]"), *folder.parent.glob("*.pvt[uprsi]")]:
        try:
            sources = re.findall(r"""Source\s*=\s*(["'])(.*?)\1""", xml_text(index.read_bytes()))
        except OSError:
            continue
        pieces = (os.path.normpath(index.parent / name.replace("\\", "/")) for _, name in sources)
        if len(sources) > 1 and str(folder / path.name) in pieces:
            raise Unreadable(
                f"is one of {len(sources)} pieces of a mesh. Name {index.name}, which lists them, "
                "or copy the piece under another name to solve on it alone."
            )


def _pieces(path: Path, notices: list[str], outer: Arrays | None = None) -> list[Contents]:
    """The pieces in a file or listed in it. ``outer`` is the frame of the image that lists it."""
    file = _XmlFile(path)
    kind = file.root.get("type", "")
    if kind in ("UnstructuredGrid", "PolyData"):
        return [_piece(file, piece) for piece in file.root.iter("Piece")]
    frame = outer or {
        key.lower(): numbers(value)
        for grid in file.root.iterfind(kind or "none")
        for key, value in grid.items()
        if key in ("Origin", "Spacing", "Direction")
    }
    if kind in _GRIDS:
        return [_grid(file, kind, piece, frame) for piece in file.root.iter("Piece")]
    if kind.removeprefix("P") in ("UnstructuredGrid", "PolyData", *_GRIDS):
        names = [piece.attrib["Source"] for piece in file.root.iter("Piece")]
    elif kind in ("Collection", "vtkMultiBlockDataSet", "vtkPartitionedDataSet"):
        sets = [entry for entry in file.root.iter("DataSet") if entry.get("file")]
        names = [s.attrib["file"] for s in sets if s.get("timestep") == sets[0].get("timestep")]
        if len(names) < len(sets):
            notices.append("of its time steps, the first is read.")
    else:
        raise Unreadable(
            f"holds VTK data of type {kind!r}. Save it as an unstructured grid; in ParaView, "
            "after Append Datasets."
        )
    return [piece for name in names for piece in _pieces(companion(path, name), notices, frame)]


def _grid(file: "_XmlFile", kind: str, piece: Element, frame: Arrays) -> Contents:
    extent = integers(numbers(piece.attrib["Extent"])).reshape(3, 2)
    if not (count := (np.diff(extent) + 1).clip(0).prod()):
        return Contents(np.zeros((0, 3)), [])
    if kind == "ImageData":
        x = vtk_cells.image_points(extent, frame)
    elif kind == "RectilinearGrid":
        x = vtk_cells.lattice_points([*map(file.array, piece.iterfind("Coordinates/DataArray"))])
    else:
        x = file.array(piece.findall("Points/DataArray")[0])
    return file.piece(piece, x.reshape(count, 3), vtk_cells.lattice(extent))


def _piece(file: "_XmlFile", piece: Element) -> Contents:
    count = int(piece.attrib["NumberOfPoints"])
    points = piece.find("Points/DataArray")
    x = np.zeros(0) if points is None else file.array(points)
    lists = [[np.zeros(0, dtype=np.int64)] * 3]
    for tag in ("Cells", *(name.title() for name in vtk_cells.POLY_TYPES)):
        if not (announced := int(piece.get(f"NumberOf{tag}", 0))):
            continue
        items = {item.get("Name"): item for item in piece.iterfind(f"{tag}/DataArray")}
        nodes, ends = (integers(file.array(items[name])) for name in ("connectivity", "offsets"))
        if len(ends) != announced:
            raise ValueError(f"it has {len(ends)} cells, and announces {announced}")
        if tag == "Cells":
            types = integers(file.array(items["types"]))
        else:
            types = np.full(announced, vtk_cells.POLY_TYPES[tag.lower()])
        sizes = np.diff(ends, prepend=0)
        if (solids := types == vtk_cells.POLYHEDRON).any():
            lengths, faces = _face_lists(file, items, solids)
            others = nodes[np.repeat(~solids, sizes)]
            sizes[solids] = lengths
            nodes, is_face_list = np.empty(sizes.sum(), dtype=np.int64), np.repeat(solids, sizes)
            nodes[is_face_list], nodes[~is_face_list] = faces, others
        lists.append([types, sizes, nodes])
    types, sizes, nodes = map(np.concatenate, zip(*lists, strict=True))
    if not count and not len(types):
        return Contents(np.zeros((0, 3)), [])
    return file.piece(piece, x.reshape(count, -1), (types, sizes, nodes))


def _face_lists(
    file: "_XmlFile", items: dict[str | None, Element], solids: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The lengths of the lists of faces of the polyhedra, and those lists end to end."""

    def array(name: str) -> np.ndarray:
        return integers(file.array(items[name]))

    if "faceoffsets" in items:
        return np.diff(array("faceoffsets")[solids], prepend=0), array("faces")
    # From version 2.3 on, the faces stand in a table, and each polyhedron lists their numbers.
    ends, chosen = array("face_offsets"), array("polyhedron_to_faces")
    sizes = np.diff(ends, prepend=0)[chosen]
    stops = np.cumsum(sizes)
    nodes = array("face_connectivity")[
        np.repeat(ends[chosen] - stops, sizes) + np.arange(stops[-1])
    ]
    counts = np.diff(array("polyhedron_offsets"), prepend=0)[solids]
    first = np.cumsum(counts) - counts
    lengths = np.add.reduceat(sizes + 1, first)
    faces = np.insert(nodes, stops - sizes, sizes)
    return lengths + 1, np.insert(faces, np.cumsum(lengths) - lengths, counts)


class _XmlFile:
    """The XML of a file, and the arrays in it or appended to it."""

    def __init__(self, path: Path) -> None:
        data, self._appended, self._raw = path.read_bytes(), b"", False
        if not _RAW.search(data):
            data = xml_text(data).encode()
        if start := re.search(rb"<AppendedData([^>]*)>\s*_", data):
            end = data.rfind(b"</AppendedData>")
            if end < 0:
                raise ValueError("its appended data does not end")
            self._appended, self._raw = data[start.end() : end], b"raw" in start[1]
            data = data[: start.end()] + data[end:]
        self.root = xml_root(data)
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        offsets = {int(item.attrib["offset"]) for item in self.root.iterfind(".//*[@offset]")}
        self._ends = dict(itertools.pairwise([*sorted(offsets), len(self._appended)]))

    def piece(self, piece: Element, x: np.ndarray, cells: tuple[np.ndarray, ...]) -> Contents:
        """The points and cells of a piece, with its data."""
        on_cells = self._data(piece, "CellData", len(cells[0]))
        return vtk_cells.piece(x, cells, on_cells, self._data(piece, "PointData", len(x)))

    def _data(self, piece: Element, tag: str, count: int) -> Arrays:
        """The arrays of numbers on the points or the cells of a piece."""
        return {
            item.get("Name", ""): columns(self.array(item), count)
            for item in piece.iterfind(f"{tag}/DataArray")
            if count and item.get("type") not in ("String", "Bit")
        }

    def array(self, item: Element) -> np.ndarray:
        dtype = np.dtype(item.attrib["type"].lower())
        text = " ".join([item.text or "", *(child.tail or "" for child in item)])
        if item.get("format", "ascii") == "ascii":
            values = numbers(text)
        else:
            if item.get("format") == "appended":
                start = int(item.attrib["offset"])
                stream = self._appended[start : self._ends[start]]
                stream = stream if self._raw else _from_base64(stream)
            else:
                stream = _from_base64(text.encode())
            values = np.frombuffer(self._payload(stream), self._order + dtype.char)
        return values.astype(np.float64) if dtype.kind == "f" else integers(values)

    def _payload(self, stream: bytes) -> bytes:
        """The bytes of an array, from a header of sizes and the blocks that follow it."""
        word = np.dtype(self.root.get("header_type", "UInt32").lower())
        word = np.dtype(self._order + word.char)
        first = int(np.frombuffer(stream, word, 1)[0])
        if not (compressor := self.root.get("compressor")):
            if len(stream) < word.itemsize + first:
                raise ValueError("an array is shorter than it announces")
            return stream[word.itemsize : word.itemsize + first]
        if compressor not in _DECOMPRESS:
            raise Unreadable(f"is compressed by {compressor}. Save it with zlib, LZ4 or LZMA.")
        _, size, _, *lengths = np.frombuffer(stream, word, 3 + first).tolist()
        bounds = itertools.accumulate(lengths, initial=(3 + first) * word.itemsize)
        blocks = (stream[start:end] for start, end in itertools.pairwise(bounds))
        return b"".join(_DECOMPRESS[compressor](block, size) for block in blocks)


def _from_base64(text: bytes) -> bytes:
    """The header and the data may be encoded one after the other, each with its own padding."""
    parts = b"".join(text.split()).split(b"=")
    return b"".join(base64.b64decode(part + b"=" * (-len(part) % 4)) for part in parts)
