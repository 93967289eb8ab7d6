"""Numbers, records and labels, as most formats have them."""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from goafem_dolfinx._support.text import decode
from goafem_dolfinx.formats.contents import CellBlock, Unreadable
from goafem_dolfinx.meshes.simplices import row_numbers

# The length of the record that starts an array, and the leading entries that decide it.
type Layout = Callable[[np.ndarray], tuple[int, slice]]

_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([^"']+)""")


def text_of(path: Path, binary: re.Pattern[bytes] | None = None) -> bytes:
    """A text file as UTF-8 with plain line feeds, or its own bytes if they match ``binary``."""
    data = path.read_bytes()
    return data if binary and binary.search(data) else decode(data).encode()


def unused_nodes(count: int, blocks: list[CellBlock]) -> int:
    """How many of ``count`` nodes are in no element: the trace of elements that were cut off."""
    used = [np.zeros(0, dtype=np.int64), *(block.nodes.ravel() for block in blocks)]
    return int(np.isin(np.arange(count), np.concatenate(used), invert=True).sum())


def decoded(name: bytes) -> str:
    """A name without its padding."""
    return decode(name.split(b"\0")[0]).strip()


def numbers(text: bytes | str) -> np.ndarray:
    """The numbers in a text that holds nothing else."""
    if not text or text.isspace():
        return np.zeros(0)
    # Before NumPy 2.3, text that is not a number only draws a warning.
    with warnings.catch_warnings(action="error"):
        try:
            return np.fromstring(text, sep=" ")
        except (ValueError, DeprecationWarning):
            raise ValueError("there is other text among its numbers") from None


def integers(values: np.ndarray) -> np.ndarray:
    """Numbers that must be whole."""
    result = values.astype(np.int64)
    if values.dtype.kind == "f" and (result != values).any():
        raise ValueError(f"{values[result != values][0]:g} stands where a whole number should")
    return result


def columns(values: np.ndarray, count: int) -> np.ndarray:
    """A number, or a row of them, for each of ``count`` nodes or cells."""
    return values.reshape(count) if values.size == count else values.reshape(count, -1)


def xml_text(data: bytes) -> str:
    """The text of an XML file, in the encoding that it declares unless it is valid UTF-8.

    An editor that saves a file as UTF-8 leaves the declaration as it was.
    """
    declared = _DECLARED_ENCODING.match(data)
    if declared and data.decode(errors="ignore").encode() != data:
        with suppress(LookupError, UnicodeError):
            data = data.decode(declared[1].decode()).encode()
    return decode(data)


def xml_root(data: bytes) -> ElementTree.Element:
    """The root element of an XML file."""
    return ElementTree.fromstring(re.sub(r"^<\?xml[^>]*>", "", xml_text(data).strip()))


def companion(path: Path, name: str) -> Path:
    """A file that another one names."""
    other = path.parent / name.replace("\\", "/")
    if not other.is_file():
        raise Unreadable(f"needs the file {name}, which is missing. Copy the two together.")
    return other


class Labels:
    """The numbers that a file gives its nodes or elements, in any order and with gaps."""

    def __init__(self, labels: np.ndarray, kind: str) -> None:
        self._order, self._kind = np.argsort(labels, kind="stable"), kind
        self._sorted = labels[self._order]

    def has(self, labels: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._sorted, labels) < np.searchsorted(self._sorted, labels + 1)

    def rows(self, labels: np.ndarray) -> np.ndarray:
        """Where each label first stands in the file."""
        last = len(self._sorted) - 1
        places = np.minimum(np.searchsorted(self._sorted, labels), last)
        missing = labels[self._sorted[places] != labels] if last >= 0 else labels.ravel()
        if len(missing):
            raise ValueError(f"{self._kind} {missing[0]} is used but not defined")
        return self._order[places]

    def check(self, values: np.ndarray) -> None:
        """Refuse a label that stands twice, with different rows of ``values``."""
        twice = np.flatnonzero(self._sorted[1:] == self._sorted[:-1])
        differ = (values[self._order[twice]] != values[self._order[twice + 1]]).any(axis=1)
        if differ.any():
            raise Unreadable(
                f"defines {self._kind} {self._sorted[twice[differ][0]]} twice, in different "
                "places. If it holds several meshes, join them in the mesher and export one."
            )


class Stream:
    """The numbers in some bytes, in turn. ``order`` is the byte order, and empty for text."""

    def __init__(self, body: bytes, order: str = "", size: int = 8) -> None:
        self._body, self.order, self.at = body, order, 0
        self._types = {"int": "i4", "size": f"i{size}", "real": "f8"}
        self._text = numbers(b"" if order else body)

    def take(self, kind: str, count: int) -> np.ndarray:
        """Numbers of the kind "int", "size" or "real"."""
        if count < 0:
            raise ValueError("a count is negative")
        if self.order:
            values = np.frombuffer(self._body, self.order + self._types[kind], count, self.at)
            self.at += values.nbytes
        else:
            values = self._text[self.at : self.at + count]
            self.at += count
        if len(values) < count:
            raise ValueError("a section has fewer numbers than it announces")
        return values.astype(np.float64) if kind == "real" else integers(values)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def rest(self) -> np.ndarray:
        """The integers that are left."""
        count = (len(self._body) - self.at) // 4 if self.order else len(self._text) - self.at
        return self.take("int", count)

    def finish(self) -> None:
        if len(self.rest()):
            raise ValueError("a section has more numbers than it announces")


def tables(values: np.ndarray, layout: Layout) -> list[tuple[np.ndarray, ...]]:
    """Records of varying length: for each header, where they start and a table of them.

    It takes a run of records with one header at a time. On gmsh's triangles, that needs half
    the time and a third of the memory of :func:`record_starts`.
    """
    runs: dict[bytes, list[tuple[np.ndarray, np.ndarray]]] = {}
    at = 0
    while len(rest := values[at:]):
        length, header = layout(rest)
        if not 0 < length <= len(rest):
            raise ValueError("the last element is incomplete")
        # Looking ahead in doubling steps keeps the work linear, however short the runs are.
        count = 16
        while True:
            run = rest[: min(count, len(rest) // length) * length].reshape(-1, length)
            other = (run[:, header] != run[0, header]).any(axis=1)
            if other.any() or len(run) < count:
                break
            count *= 2
        run = run[: other.argmax()] if other.any() else run
        starts = np.arange(at, at + run.size, length)
        runs.setdefault(rest[header].tobytes(), []).append((starts, run))
        at += run.size
    return [tuple(map(np.concatenate, zip(*parts, strict=True))) for parts in runs.values()]


def alike(*keys: np.ndarray) -> list[np.ndarray]:
    """The positions at which some arrays of integers have each combination of values."""
    kinds = row_numbers(np.column_stack(keys))
    return [np.flatnonzero(kinds == kind) for kind in range(kinds.max(initial=-1) + 1)]


def record_starts(lengths: np.ndarray, known: np.ndarray | bool = True) -> np.ndarray:
    """Where the records of an array start, given the length of one that would start at each entry.

    The walk ends with the first record whose type is not ``known``, for the caller to refuse. Each
    pass doubles both the starts that it has and the stride, so few are needed.
    """
    end = len(lengths)
    # ``end`` follows the last record, and ``end + 1`` one that is incomplete.
    following = np.where(lengths > 0, np.minimum(np.arange(end) + lengths, end + 1), end + 1)
    following = np.append(np.where(known, following, end), [end, end + 1])
    starts = np.zeros(1, dtype=np.int64)
    while starts[-1] < end:
        starts = np.concatenate([starts, following[starts]])
        following = following[following]
    if starts[-1] > end:
        raise ValueError("the last element is incomplete")
    return starts[starts < end]
