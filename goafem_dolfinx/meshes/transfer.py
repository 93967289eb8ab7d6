"""Exact transfer of piecewise polynomials between meshes of one forest.

A polynomial's coefficients pass from a cell to a child by a fixed sparse matrix, c_child = P c
(``polynomials.bisections``). Moments pass back by the transpose, m = Σ_children Pᵀ m_child. The
spaces are nested (the paper, section 3.3), so neither loses anything.

Cells come in depth-first order. Kernels therefore keep a work array with the polynomial on the
ancestor of each depth, and each cell costs about two products with P, however deep it is.
"""

from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.jit import constant, helper, kernel, signed, unsigned
from goafem_dolfinx._support.vectors import add_to, load_of, store, zeros
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.forest import Forest, Trees
from goafem_dolfinx.meshes.leaf_meshes import Walk

#: The rows of a work array, one for each depth. Depths are bytes.
DEPTHS = 257


class Prolongation(NamedTuple):
    """The matrices P for polynomials of one degree, and which of them leads to each node."""

    parent: np.ndarray
    half: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    path: np.ndarray  #: Room for the children's codes on the way to a node.

    @classmethod
    def of(cls, forest: Forest, degree: int) -> "Prolongation":
        """The prolongation of a degree, for the nodes that a forest has now."""
        t, matrices = forest.trees, polynomials.bisections(forest.dim, degree)
        return cls(t.parent, t.half, *matrices, np.empty(DEPTHS, dtype=np.uint8))


@helper
def _prolong_row(
    h: Prolongation, half: int, by_depth: np.ndarray, old: int, new: int, n: int, lanes: int
) -> None:
    """Row ``new`` = P × row ``old`` of a work array of shape (rows, n × lanes)."""
    for k in range(n * lanes):
        by_depth[unsigned(new), k] = 0.0
    for e in range(h.values.shape[1]):
        row, column = h.rows[half, e] * unsigned(lanes), h.columns[half, e] * unsigned(lanes)
        for k in range(lanes):
            value = h.values[half, e] * by_depth[unsigned(old), column + unsigned(k)]
            by_depth[unsigned(new), row + unsigned(k)] += value


@helper
def push_down(
    h: Prolongation,
    node: int,
    depth: int,
    known: int,
    by_depth: np.ndarray,
    n: int,
    lanes: tuple[int, ...],
) -> None:
    """c_d = P c_(d-1) on a node's ancestors, for d from ``known`` + 1 to the node's ``depth``.

    The work array has, for each depth, n coefficients of each of some ``lanes`` of polynomials.
    """
    for level in range(depth, known, -1):
        h.path[unsigned(level)], node = h.half[unsigned(node)], h.parent[unsigned(node)]
    for level in range(known + 1, depth + 1):
        half = h.path[unsigned(level)]
        for a in range(n):
            store(by_depth, level * n + a, zeros(lanes))
        for e in range(h.values.shape[1]):
            new, old = level * n + h.rows[half, e], (level - 1) * n + h.columns[half, e]
            add_to(by_depth, new, h.values[half, e] * load_of(by_depth, old, lanes))


@helper
def pull_up(
    h: Prolongation,
    node: int,
    depth: int,
    last: int,
    by_depth: np.ndarray,
    n: int,
    lanes: tuple[int, ...],
) -> None:
    """m_(d-1) += Pᵀ m_d, and then m_d = 0, for d from a node's ``depth`` to ``last`` + 1."""
    for level in range(depth, last, -1):
        half, node = h.half[unsigned(node)], h.parent[unsigned(node)]
        for e in range(h.values.shape[1]):
            old, new = level * n + h.rows[half, e], (level - 1) * n + h.columns[half, e]
            add_to(by_depth, new, h.values[half, e] * load_of(by_depth, old, lanes))
        for a in range(n):
            store(by_depth, level * n + a, zeros(lanes))


def interpolate(
    dofmap: DofMap, values: np.ndarray, target: DofMap, sources: np.ndarray | None = None
) -> np.ndarray:
    """Lagrange functions with these values, shape (dofs, k), at the dofs of finer meshes.

    Mesh j of the target takes the function on mesh ``sources[j]`` (default j), which it must
    refine, or zero if that is negative.
    """
    sources = np.arange(len(target.leaf_meshes)) if sources is None else sources
    forest, result = dofmap.forest, np.zeros((len(target), values.shape[1]))
    basis = polynomials.lagrange(forest.dim, dofmap.degree)
    at = polynomials.monomials(polynomials.lattice(forest.dim, target.degree), dofmap.degree)
    old = dofmap.leaf_meshes.walk, dofmap.of_cells, basis, np.ascontiguousarray(values)
    new = target.leaf_meshes.walk, target.of_cells, at, result
    _interpolate(constant(len(basis)), Prolongation.of(forest, dofmap.degree), sources, *old, *new)
    return result


def combination(
    dofmap: DofMap, values: np.ndarray, mixture: np.ndarray, target: DofMap
) -> np.ndarray:
    """Linear combinations of the functions on all meshes, on one mesh that refines them all.

    Sum j is that of ``mixture[k, j]`` times the function on mesh k. One walk down the forest forms
    them, so the cost is that of the meshes plus the target's, and not the product of the two.
    """
    return _summed(dofmap, values, mixture, target, squared=False)


def sum_of_squares(
    dofmap: DofMap, values: np.ndarray, meshes: np.ndarray, target: DofMap
) -> np.ndarray:
    """Σ_k w_k² for the functions w_k on some meshes, at the dofs of a mesh that refines all."""
    chosen = np.bincount(meshes, minlength=len(dofmap.leaf_meshes))[:, None]
    return _summed(dofmap, values, chosen, target, squared=True)[:, 0].clip(min=0.0)


def _summed(
    dofmap: DofMap, values: np.ndarray, mixture: np.ndarray, target: DofMap, squared: bool
) -> np.ndarray:
    forest, leaf_meshes, p = dofmap.forest, dofmap.leaf_meshes, dofmap.degree
    degree, result = p * (1 + squared), np.zeros((len(target), mixture.shape[1]))
    cells = leaf_meshes.positions(np.flatnonzero(mixture.any(axis=1)))
    summands = _Summands(
        leaf_meshes.nodes[cells],
        leaf_meshes.meshes[cells],
        dofmap.of_cells[cells],
        np.ascontiguousarray(values),
        np.ascontiguousarray(mixture, dtype=float),
        polynomials.lagrange(forest.dim, p),
        polynomials.products(forest.dim, p, p if squared else 0),
    )
    at = polynomials.monomials(polynomials.lattice(forest.dim, target.degree), degree)
    leaves = target.leaf_meshes.nodes, target.of_cells, at, result
    _sum_down(forest.trees, Prolongation.of(forest, degree), summands, *leaves)
    return result


class _Summands(NamedTuple):
    nodes: np.ndarray
    meshes: np.ndarray
    of_cells: np.ndarray
    values: np.ndarray
    mixture: np.ndarray
    basis: np.ndarray
    products: np.ndarray  #: With one column, the functions are not squared.


@kernel
def _interpolate(
    monomials: tuple[int, ...],
    h: Prolongation,
    sources: np.ndarray,
    old: Walk,
    of_old: np.ndarray,
    basis: np.ndarray,
    values: np.ndarray,
    new: Walk,
    of_new: np.ndarray,
    at: np.ndarray,
    result: np.ndarray,
) -> None:
    """Prolong each old cell's polynomial to its descendants, and evaluate it at their dofs."""
    n, by_depth = len(monomials), np.empty((DEPTHS, len(monomials)))
    for k in range(values.shape[1]):
        for mesh, source in enumerate(sources):
            j, known = old.offsets[max(source, 0)], -1
            for i in range(new.offsets[mesh], new.offsets[mesh + 1] if source >= 0 else 0):
                depth, top = signed(new.depth[i]), signed(old.depth[j])
                if depth < top:
                    raise AssertionError(
                        "the target of an interpolation is coarser than its source"
                    )
                if known < top:
                    known = top
                    for a in range(n):
                        value = 0.0
                        for b in range(n):
                            value += basis[b, a] * values[unsigned(of_old[j, b]), k]
                        by_depth[top, a] = value
                push_down(h, new.nodes[i], depth, known, by_depth, n, (0,))
                for b in range(len(at)):
                    value = 0.0
                    for a in range(n):
                        value += at[b, a] * by_depth[depth, a]
                    result[unsigned(of_new[i, b]), k] = value
                known = signed(new.closes[i]) - 1
                if known < top:
                    j, known = j + 1, -1


@kernel
def _sum_down(
    t: Trees,
    h: Prolongation,
    s: _Summands,
    leaves: np.ndarray,
    of_leaves: np.ndarray,
    at: np.ndarray,
    result: np.ndarray,
) -> None:
    """Walk down the forest, prolong the sum so far, and add the cells that sit at each node."""
    n, lanes = at.shape[1], result.shape[1]
    # Linked lists of the cells that sit at each node.
    head, following = np.full(t.used[0], -1, dtype=np.int32), np.empty(len(s.nodes), np.int32)
    for cell, node in enumerate(s.nodes):
        following[cell], head[node] = head[node], cell
    by_depth, pending = np.zeros((DEPTHS + 1, n * lanes)), np.empty(DEPTHS, dtype=np.int32)
    local, squared = np.empty(len(s.basis)), s.products.shape[1] > 1
    top, root, leaf = -1, 0, 0
    while leaf < len(leaves):
        if top < 0:
            pending[0], top, root = root, 0, root + 1
        node, top = pending[top], top - 1
        row = signed(t.depth[node]) + 1  # Row 0 stays zero, for the roots.
        _prolong_row(h, t.half[node], by_depth, row - 1, row, n, lanes)
        cell = head[node]
        while cell >= 0:
            for a in range(len(local)):
                local[a] = 0.0
                for b in range(len(local)):
                    local[a] += s.basis[b, a] * s.values[s.of_cells[cell, b]]
            for a in range(len(local)):
                for b in range(s.products.shape[1]):
                    value = local[a] * local[b] if squared else local[a]
                    for k in range(lanes):
                        by_depth[row, s.products[a, b] * lanes + k] += (
                            value * s.mixture[s.meshes[cell], k]
                        )
            cell = following[cell]
        if node != leaves[leaf]:
            pending[top + 1], pending[top + 2] = t.child[node] + 1, t.child[node]
            top += 2
            continue
        for b in range(len(at)):
            for k in range(lanes):
                value = 0.0
                for a in range(n):
                    value += at[b, a] * by_depth[row, a * lanes + k]
                result[of_leaves[leaf, b], k] = value
        leaf += 1
