"""Lagrange functions on a stack of meshes, in a form that depends on no rank and on no forest."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx._support.parallel import Route, total
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.forest import Forest, mix
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes, labels_of, offsets_of
from goafem_dolfinx.meshes.partition import Partition, ranges, shares
from goafem_dolfinx.meshes.polynomials import exponents
from goafem_dolfinx.meshes.skeleton import Skeleton


class Packed(NamedTuple):
    """A stack in blocks of any order, each the part of one mesh in one initial cell.

    Attributes:
        blocks: A row for each: its mesh, its initial cell, and its numbers of cells and dofs.
        depths: The depth of each block's cells, in depth-first order.
        values: A row for each block's dofs, in the order in which its cells first name them.
    """

    blocks: np.ndarray
    depths: np.ndarray
    values: np.ndarray


def pack(dofmap: DofMap, values: np.ndarray) -> Packed:
    """This rank's part of a stack of meshes, with values of shape (dofs, k)."""
    leaf_meshes, cells = dofmap.leaf_meshes, dofmap.forest.partition.cells
    ends = np.flatnonzero(leaf_meshes.walk.closes == 0) + 1
    rows, counts = _rows(dofmap.of_cells, ends, len(dofmap))
    meshes = np.repeat(np.arange(len(leaf_meshes)), len(cells))
    roots = np.tile(cells, len(leaf_meshes))
    blocks = np.column_stack([meshes, roots, np.diff(ends, prepend=0), counts]).astype(np.int32)
    return Packed(blocks, leaf_meshes.walk.depth, values.take(rows, axis=0))


def forest_for(skeleton: Skeleton, blocks: np.ndarray) -> Forest:
    """A new forest that divides the cells of all ranks' blocks evenly. Collective."""
    comm = skeleton.mesh.comm
    weights = np.bincount(blocks[:, 1], blocks[:, 2], len(skeleton.entities)).astype(np.int64)
    return Forest(Partition(skeleton, shares(skeleton.mesh, total(comm, weights))))


def serial_forest(mesh: InitialMesh) -> Forest:
    """A forest of which this rank holds all, so that its meshes live on ``COMM_SELF``."""
    return Forest(Partition(Skeleton(replace(mesh, comm=MPI.COMM_SELF))))


def unpack(forest: Forest, packed: Packed, meshes: int, degree: int) -> tuple[DofMap, np.ndarray]:
    """Rebuild so many meshes and their values, from blocks that any rank may bring. Collective."""
    ranks = forest.partition.rank_of(packed.blocks[:, 1])
    blocks = Route(forest.comm, ranks).send(packed.blocks)
    order = np.lexsort((blocks[:, 1], blocks[:, 0]))

    def delivered(rows: np.ndarray, column: int) -> np.ndarray:
        arrived = Route(forest.comm, np.repeat(ranks, packed.blocks[:, column])).send(rows)
        return arrived[ranges(offsets_of(blocks[:, column])[order], blocks[order, column])]

    depths, values = delivered(packed.depths, 2), delivered(packed.values, 3)
    ends = offsets_of(blocks[order, 2])
    offsets = ends[len(forest.partition.cells) * np.arange(meshes + 1)]
    dofmap = DofMap(LeafMeshes.from_depths(forest, offsets, depths), degree)
    result = np.empty((len(dofmap), values.shape[1]))
    rows = _rows(dofmap.of_cells, ends[1:], len(dofmap))[0]
    if len(rows) == len(values):
        result[rows] = values
    else:
        result[dofmap.of_cells] = values[_merged_rows(dofmap, ends)]
    return dofmap, result


def _merged_rows(dofmap: DofMap, ends: np.ndarray) -> np.ndarray:
    """The row of each cell's dofs, in older blocks that list dofs with equal hash sums once.

    docs/internals/stored-formats.md defines those sums.
    """
    trees, alpha = dofmap.forest.trees, exponents(dofmap.forest.dim, dofmap.degree)
    hashes = cast(Any, mix).py_func(trees.key[trees.cells[dofmap.leaf_meshes.nodes]] + np.uint64(1))
    sums = (hashes @ alpha.T.astype(np.uint64)).view(np.int64).ravel()
    names = np.column_stack([labels_of(ends).repeat(len(alpha)), sums])
    _, first, inverse = np.unique(names, return_index=True, return_inverse=True, axis=0)
    return np.argsort(np.argsort(first))[inverse].reshape(dofmap.of_cells.shape)


@kernel
def _rows(of_cells: np.ndarray, ends: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct dofs of each block of cells, and how many each block has."""
    rows, counts = np.empty(of_cells.size, dtype=np.int32), np.zeros(len(ends), dtype=np.int64)
    seen, size, start = np.full(points, -1, dtype=np.int32), 0, 0
    for block, end in enumerate(ends):
        for cell in range(start, end):
            for point in of_cells[cell]:
                if seen[point] != block:
                    seen[point], rows[size] = block, point
                    size += 1
                    counts[block] += 1
        start = end
    return rows[:size], counts
