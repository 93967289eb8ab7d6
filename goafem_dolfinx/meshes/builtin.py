"""The model domains: square, L-shape, slit and cube."""

import itertools
import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.memory import free_addresses, free_bytes
from goafem_dolfinx._support.names import brief, look_up
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.meshes.distribute import MeshArrays, distribute
from goafem_dolfinx.meshes.domain import Domain
from goafem_dolfinx.meshes.simplices import facet_corners, kuhn_simplices, row_numbers

DOMAINS = ("square", "lshape", "slit", "cube")
_SLIT_OPENING = 0.005  # As in the paper's experiments, section 5.
_MAX_DIVISIONS = {2: 2048, 3: 128}  # About ten million cells, all of which every rank holds.
#: The least bytes that the first level takes for each cell: on every rank, and shared among them.
_BYTES = {2: (550, 850), 3: (700, 1500)}
_SIDES = {
    2: ("left", "right", "bottom", "top"),
    3: ("left", "right", "front", "back", "bottom", "top"),
}


def builtin_domain(
    name: str,
    divisions: int | Sequence[int] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    size: float | Sequence[float] | None = None,
) -> Domain:
    """A uniform mesh of a model domain, with named sides. Collective.

    In 2D, ``left`` and ``right`` are the ends of the x axis, ``bottom`` and ``top`` those of y.
    The cube has ``left`` and ``right`` on x, ``front`` and ``back`` on y, and ``bottom`` and
    ``top`` on z. The rest of the L-shape's and the slit's boundary is ``notch``.

    Args:
        name: ``"square"`` is (0, 1)² and ``"cube"`` is (0, 1)³. ``"lshape"`` is (-1, 1)²
            without (-1, 0]². ``"slit"`` is (-1, 1)² without a wedge from the origin to
            (-1, ±0.005).
        divisions: Squares along a side of the bounding box: 16 by default, and 4 for the cube.
            The square and the cube also take a number for each axis.
        comm: The ranks to distribute the mesh over.
        size: The extent of the square or the cube along each axis, from the origin.
    """
    name = look_up(name, DOMAINS, "mesh.domain", "domain")
    dim = 3 if name == "cube" else 2
    centred = name in ("lshape", "slit")
    n = _divisions({2: 16, 3: 4}[dim] if divisions is None else divisions, dim)
    if centred and size is not None:
        raise InputError(f"mesh.size: the {name} has a fixed size. Remove this key.")
    if centred and n[0] != n[1]:
        raise InputError(f"mesh.divisions: the {name} needs one number for both axes.")
    if centred and n[0] % 2:
        raise InputError(f"mesh.divisions: the {name} needs an even number. Try {n[0] + 1}.")
    extent = _size(1.0 if size is None else size, dim)
    count = math.factorial(dim) * n.prod() * (0.75 if name == "lshape" else 1)
    _require_memory(int(count), dim, comm)

    corners = kuhn_simplices(tuple(n)) if dim == 3 else _union_jack(n)
    below = corners.mean(axis=1) < n / 2
    if name == "lshape":
        corners = corners[~below.all(axis=1)]
    side = np.zeros(corners.shape[:2], dtype=int)
    if name == "slit":
        side[:] = np.where(below[:, 1:], -1, 1) * (corners[..., 0] < n[0] // 2)
    nodes = np.dstack([corners, side]).reshape(-1, dim + 1)
    cells = row_numbers(nodes)
    nodes = nodes[np.unique(cells, return_index=True)[1]]
    cells = cells.reshape(-1, dim + 1)

    x = (2 * nodes[:, :dim] - n) / n if centred else nodes[:, :dim] / n * extent
    if name == "slit":
        height = np.abs(x[:, 1])
        wedge = np.maximum(0, np.minimum(1 - 2 * height, -x[:, 0] - height))
        x[:, 1] += nodes[:, 2] * _SLIT_OPENING * wedge

    facets = np.sort(cells, axis=1)[:, facet_corners(dim)].reshape(-1, dim)
    numbers = row_numbers(facets)
    facets = facets[np.bincount(numbers)[numbers] == 1]
    tags = np.full(len(facets), 2 * dim + 1)
    for tag, (axis, end) in enumerate(itertools.product(range(dim), (0, 1)), start=1):
        tags[(nodes[facets, axis] == end * n[axis]).all(axis=1)] = tag
    sides = _SIDES[dim] + ("notch",) * centred
    names: dict[str | int, tuple[int, ...]] = {part: (i + 1,) for i, part in enumerate(sides)}
    return distribute(comm, MeshArrays(x, cells, None, facets, tags, boundaries=names))


def _by_axis(given: Any, dim: int, key: str) -> list[Any]:
    given = given.tolist() if isinstance(given, np.ndarray) else given
    entries = list(given) if isinstance(given, list | tuple) else [given] * dim
    if len(entries) != dim:
        raise InputError(f"{key}: give one number, or {dim} in {dim}D, not {len(entries)}.")
    return entries


def _divisions(given: Any, dim: int) -> np.ndarray:
    entries, most = _by_axis(given, dim, "mesh.divisions"), _MAX_DIVISIONS[dim]
    whole = all(isinstance(n, Integral) and not isinstance(n, bool) for n in entries)
    if not whole or min(entries) < 1 or math.prod(map(int, entries)) > most**dim:
        raise InputError(
            f"mesh.divisions: give a whole number from 1 to {most}, or one for each axis with a "
            f"product of at most {most}^{dim}, not {brief(given)}."
        )
    return np.array(entries, dtype=int)


def _require_memory(cells: int, dim: int, comm: MPI.Comm) -> None:
    """Refuse a mesh on which not even linear elements could be solved once. Collective."""
    on_each, shared = _BYTES[dim]
    each, host = cells * (on_each + shared / comm.size), MPI.Get_processor_name()
    here = each * comm.allgather(host).count(host)
    demands = [(limit, here, free) for limit, _, free in free_bytes()]
    demands.append(("the limit on address space (ulimit -v)", each, free_addresses()))
    with together(comm):
        for limit, needed, free in demands:
            if needed > free:
                raise InputError(
                    f"mesh.divisions: the mesh would have {cells:,} cells, and solving on it takes "
                    f"at least {needed / 1e9:.3g} GB of memory, but {limit} leaves "
                    f"{max(free, 0) / 1e9:.3g} GB. Give fewer divisions: the run refines the mesh "
                    "where the goal needs it."
                )


def _size(given: Any, dim: int) -> np.ndarray:
    entries = _by_axis(given, dim, "mesh.size")
    real = all(isinstance(s, Real) and not isinstance(s, bool) for s in entries)
    if not real or not all(1e-30 <= s <= 1e30 for s in entries):
        raise InputError(
            f"mesh.size: give positive lengths, from 1e-30 to 1e30, not {brief(given)}."
        )
    return np.array(entries, dtype=float)


def _union_jack(n: np.ndarray) -> np.ndarray:
    """Grid corners of triangles that cut each square between its corners with i + j even."""
    squares = np.indices(tuple(n)).reshape(2, -1).T
    rising = [[(0, 0), (1, 0), (1, 1)], [(0, 0), (0, 1), (1, 1)]]
    falling = [[(0, 0), (1, 0), (0, 1)], [(1, 1), (1, 0), (0, 1)]]
    offsets = np.array([rising, falling])[squares.sum(axis=1) % 2]
    return (squares[:, None, None] + offsets).reshape(-1, 3, 2)
