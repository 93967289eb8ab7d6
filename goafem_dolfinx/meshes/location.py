"""A point of the domain, and the forest nodes that hold it."""

from typing import Any, NamedTuple

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.meshes.initial import SLACK, InitialMesh
from goafem_dolfinx.meshes.simplices import place


class Location(NamedTuple):
    """A point of the straight cells, one that holds it, and its barycentric coordinates there."""

    x: np.ndarray
    cell: int
    weights: np.ndarray

    def lies_on(self, mesh: InitialMesh, facets: np.ndarray) -> bool:
        """Whether the point is in the closure of one of the facets that a mask selects."""
        return bool(self.lies_in(mesh, mesh.facet_vertices[facets]).any())

    def lies_in(self, mesh: InitialMesh, simplices: np.ndarray) -> np.ndarray:
        """Which cells or facets, given by their vertices, have the point in their closure."""
        carrier = mesh.cells[self.cell, self.weights > 0]
        return np.isin(simplices, carrier).sum(axis=1) == len(carrier)

    def path(self, forest: Forest) -> tuple[np.ndarray, np.ndarray]:
        """A node of each depth that holds the point, and λ there. Empty on the other ranks."""
        trees, nodes, weights = forest.trees, [], [self.weights]
        roots = np.flatnonzero(forest.partition.cells == self.cell)
        node = roots[0] if len(roots) else -1
        while node >= 0:
            nodes.append(node)
            if (node := trees.child[node]) >= 0:
                r, s = divmod(int(trees.half[node]), 4)
                in_child = weights[-1].copy()
                if in_child[r] > in_child[s]:
                    node, r, s = node + 1, s, r
                in_child[s] -= in_child[r]
                in_child[r] *= 2
                weights.append(in_child)
        return np.array(nodes, dtype=np.int32), np.array(weights)[: len(nodes)]


def point_in(point: Any, mesh: InitialMesh, key: str) -> np.ndarray:
    """The coordinates of a user's point, which must lie in the closed domain."""
    try:
        x = np.array(point, dtype=float).ravel()
    except (TypeError, ValueError):
        x = np.empty(0)
    if mesh.plane and mesh.plane.names != "st" and len(x) == 2:
        x = mesh.in_space(x)
    if not mesh.gdim <= len(x) <= 3 or x[mesh.gdim :].any() or not np.isfinite(x).all():
        raise InputError(f"{key}: give {mesh.gdim} coordinates, not {brief(point)}.")
    if not mesh.contains(x):
        box = " × ".join(
            f"[{axis.min():.6g}, {axis.max():.6g}]" for axis in mesh.in_space(mesh.x).T
        )
        where = f", in {mesh.plane}" if mesh.plane else ""
        raise InputError(
            f"{key}: {x[: mesh.gdim].tolist()} lies outside the domain, whose bounding box is "
            f"{box}{where}. Give a point inside it."
        )
    return x[: mesh.gdim]


def locate(point: Any, mesh: InitialMesh, key: str) -> Location:
    """Find a point in the closed domain.

    Raises:
        InputError: Starting with ``key``, if it is no point, is outside, or lies on a crack.
    """
    x = mesh.preimage(given := point_in(point, mesh, key))
    cells, weights = mesh.cells_at(x)
    weights = np.where(weights > SLACK, weights, 0.0)
    leading = mesh.cells[cells[0], weights[0].argmax()]
    if not (mesh.cells[cells] == leading).any(axis=1).all():
        raise InputError(
            f"{key}: {place(given)} lies on a crack or a contact, where u has a value on each "
            "side. Move it a little to one side."
        )
    return Location(x, int(cells[0]), weights[0] / weights[0].sum())
