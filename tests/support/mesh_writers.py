"""Small meshes, and gmsh files of them written from the format's description."""

import struct

from mpi4py import MPI

import numpy as np
from scipy.spatial import Delaunay

GMSH_TYPES = {(0, 1): 15, (1, 2): 1, (2, 3): 2, (2, 4): 3, (2, 6): 9, (3, 4): 4, (3, 8): 5}
GMSH_TYPES |= {(3, 6): 6, (3, 5): 7}


def once(write, *args, **kwargs):
    """Write on one rank, while none reads."""
    MPI.COMM_WORLD.barrier()
    if MPI.COMM_WORLD.rank == 0:
        write(*args, **kwargs)
    MPI.COMM_WORLD.barrier()


def two_layers(dim):
    """Points, cells below and above the middle of the last axis, and the facets at x = 0.

    The unit square or cube is cut into two layers of unstructured cells in 2D, and of six
    tetrahedra in 3D.
    """
    if dim == 2:
        frame = [(x, y) for y in (0, 0.5, 1) for x in (0, 0.5, 1)]
        x = np.array([*frame, (0.3, 0.2), (0.7, 0.8)], dtype=float)
        cells = Delaunay(x).simplices
    else:
        x = np.array([(i, j, k / 2) for k in range(3) for j in (0, 1) for i in (0, 1)])
        paths = np.array([(0, a, b, 7) for a in (1, 2, 4) for b in (3, 5, 6) if a & b])
        cells = np.concatenate([paths, paths + 4])
    lower = x[cells, -1].mean(axis=1) < 0.5
    inlet = [cell[x[cell, 0] == 0] for cell in cells if (x[cell, 0] == 0).sum() == dim]
    return np.pad(x, ((0, 0), (0, 3 - dim))), cells[lower], cells[~lower], np.array(inlet)


def gmsh_bytes(x, entities, names=(), version="4.1", binary=False, labels=None):
    """A .msh file of entities (dim, elements, physical tags) and names (dim, tag, name)."""
    labels = np.arange(1, len(x) + 1) if labels is None else labels

    def row(kinds, *values):
        if binary:
            return struct.pack("=" + kinds, *values)
        return " ".join(str(value) for value in values).encode() + b"\n"

    def section(name, body):
        return b"$%b\n%b%b$End%b\n" % (name, body, b"\n" * (binary and body[-1:] != b"\n"), name)

    marker = struct.pack("=i", 1) if binary else b""
    data = section(b"MeshFormat", f"{version} {int(binary)} 8\n".encode() + marker)
    if names:
        lines = "".join(f'{dim} {tag} "{name}"\n' for dim, tag, name in names)
        data += section(b"PhysicalNames", f"{len(names)}\n{lines}".encode())
    entities = sorted(entities, key=lambda entity: entity[0])
    elements, count = b"", 0

    if version == "2.2":
        nodes = b"".join(row("iddd", label, *point) for label, point in zip(labels, x, strict=True))
        for number, (dim, cells, tags) in enumerate(entities, start=1):
            for cell, tag in ((cell, tag) for cell in cells for tag in tags or [0]):
                count, kind = count + 1, GMSH_TYPES[dim, len(cell)]
                start = (kind, 1, 2, count) if binary else (count, kind, 2)
                elements += row("i" * (6 + len(cell)), *start, tag, number, *labels[list(cell)])
        data += section(b"Nodes", b"%d\n" % len(x) + nodes)
        return data + section(b"Elements", b"%d\n" % count + elements)

    table = row("QQQQ", *(sum(entity[0] == dim for entity in entities) for dim in range(4)))
    for number, (dim, cells, tags) in enumerate(entities, start=1):
        box, bounds = ([0] * 6, [0]) if dim else ([0] * 3, [])
        kinds = "i" + "d" * len(box) + "Q" + "i" * len(tags) + "Q" * len(bounds)
        table += row(kinds, number, *box, len(tags), *tags, *bounds)
        elements += row("iiiQ", dim, number, GMSH_TYPES[dim, len(cells[0])], len(cells))
        for cell in cells:
            count += 1
            elements += row("Q" * (1 + len(cell)), count, *labels[list(cell)])
    nodes = row("QQQQ", 1, len(x), min(labels), max(labels)) + row("iiiQ", 2, 1, 0, len(x))
    nodes += b"".join(row("Q", label) for label in labels) + b"".join(row("ddd", *p) for p in x)
    data += section(b"Entities", table) + section(b"Nodes", nodes)
    return data + section(b"Elements", row("QQQQ", len(entities), count, 1, count) + elements)


def layered_gmsh(dim=2, names=("Clay", "Sand", "Inlet"), **options):
    """A .msh file of two named layers and a named side."""
    x, lower, upper, inlet = two_layers(dim)
    entities = [(dim, lower, [1]), (dim, upper, [2]), (dim - 1, inlet, [1])]
    return gmsh_bytes(
        x, entities, list(zip((dim, dim, dim - 1), (1, 2, 1), names, strict=True)), **options
    )
