"""The sections of a gmsh file, and the views of data among them."""

import re
from dataclasses import dataclass, field

import numpy as np

from goafem_dolfinx.formats.contents import Arrays, Unreadable
from goafem_dolfinx.formats.parsing import Labels, Stream, columns, decoded, integers, numbers

_HEADER = re.compile(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])[ \t\r]*\n?")
_START = re.compile(rb"\$(\w+)[ \t\r]*\n")
_FORMAT_1 = {"NOD": "Nodes", "ELM": "Elements"}


@dataclass
class Sections:
    """The sections of a file, each as often as it stands there."""

    version: int
    order: str = ""
    size: int = 8
    bodies: dict[str, list[bytes]] = field(default_factory=dict)

    def __getitem__(self, name: str) -> list[bytes]:
        return self.bodies.get(name, [])

    def add(self, other: "Sections") -> None:
        for name, bodies in other.bodies.items():
            self.bodies.setdefault(name, []).extend(bodies)

    def stream(self, body: bytes) -> Stream:
        return Stream(body, self.order, self.size)


def sections(data: bytes) -> Sections:
    """The sections in the bytes of a file, which must have nodes and elements."""
    header = _HEADER.search(data)
    if re.match(rb"\s*\$NOD\s", data):
        file = Sections(1)
    elif re.match(rb"\s*\(\d", data):
        raise Unreadable("is a mesh of ANSYS Fluent, not of gmsh. Export it as Exodus or VTU.")
    elif header is None or not re.fullmatch(rb"2(\.\d*)?|4\.10*", header[1]):
        fault = "has no gmsh header" if header is None else f"has format {decoded(header[1])}"
        raise Unreadable(f"{fault}. Save it from gmsh in format 4.1 or 2.2.")
    else:
        order = "" if header[2] == b"0" else "<" if data[header.end()] == 1 else ">"
        file = Sections(int(header[1][:1]), order, int(header[3]))
    at = 0
    while start := _START.search(data, at):
        name = start[1].decode()
        mark = b"$END" + start[1] if name in _FORMAT_1 else b"$End" + start[1]
        if (end := data.find(mark, start.end())) < 0:
            raise ValueError(f"{mark.decode()} is missing")
        file.bodies.setdefault(_FORMAT_1.get(name, name), []).append(data[start.end() : end])
        at = end + len(mark)
    if b"$" in data[at:]:
        raise ValueError("its last section does not end")
    if file["ParametricNodes"]:
        raise Unreadable("has parametric nodes. Save it in format 4.1, or without them.")
    for name in ("Nodes", "Elements"):
        if not file[name]:
            raise ValueError(f"${name} is missing")
    return file


def records(file: Sections, body: bytes, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The labels and the values of records that each have one label and some real numbers."""
    if file.order:
        record = np.dtype([("label", file.order + "i4"), ("values", file.order + "f8", (width,))])
        if body[count * record.itemsize :].strip():
            raise ValueError("a section has more numbers than it announces")
        rows = np.frombuffer(body, record, count)
        return rows["label"].astype(np.int64), rows["values"].astype(np.float64)
    stream = file.stream(body)
    table = stream.take("real", count * (1 + width)).reshape(count, 1 + width)
    stream.finish()
    return integers(table[:, 0]), table[:, 1:]


def views(file: Sections, kind: str, notices: list[str]) -> dict[str, tuple[Labels, np.ndarray]]:
    """The labels and the values of the first time step of each view."""
    parts_of: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    steps: dict[str, int] = {}
    for body in file[kind]:
        tags = []
        for _ in range(3):  # of text, of real numbers, and of integers
            count, body = body.lstrip().split(b"\n", 1)
            *lines, body = body.split(b"\n", int(count))
            tags.append(lines)
        name = decoded(tags[0][0]).strip('"') if tags[0] else ""
        step, width, length = integers(numbers(b" ".join(tags[2][:3]))).tolist()
        if steps.setdefault(name, step) != step:
            notices.append("of its time steps, the first is read.")
        elif length:
            parts_of.setdefault(name, []).append(records(file, body, length, width))
    whole = {
        name: [*map(np.concatenate, zip(*parts, strict=True))] for name, parts in parts_of.items()
    }
    return {
        name: (Labels(labels, "value"), columns(v, len(v))) for name, (labels, v) in whole.items()
    }


def values_at(views: dict[str, tuple[Labels, np.ndarray]], labels: np.ndarray) -> Arrays:
    """The values at the nodes or the elements with these labels; NaN where a view has none."""
    arrays = {}
    for name, (given, values) in views.items():
        has_value = given.has(labels)
        arrays[name] = np.full((len(labels), *values.shape[1:]), np.nan)
        arrays[name][has_value] = values[given.rows(labels[has_value])]
    return arrays
