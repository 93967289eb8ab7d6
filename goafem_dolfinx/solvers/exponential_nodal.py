"""A lognormal field's preconditioner: the shift of the Hermite coefficients by -g at the dofs.

If w = U⁻¹ v, then U ∇w is ∇v plus a term in ∇g times v, of lower order. So the lognormal matrix in
the unknowns v is near the expected coefficient's, K. With T for U⁻¹ at the Lagrange points,

    P = T K⁻¹ Tᵀ

is then a preconditioner. Each step of T interpolates from one index's mesh to that of the index
below, which refines it. ``galerkin.exponential_steps`` defines U.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.jit import kernel, unsigned
from goafem_dolfinx._support.parallel import together, total
from goafem_dolfinx.galerkin.couplings import overlay
from goafem_dolfinx.galerkin.exponential_steps import shift
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.leaf_meshes import offsets_of
from goafem_dolfinx.quadrature.rules import physical

#: The fraction of the shift that is made. Of 0.6, 0.8 and 1, this took the fewest iterations.
_DAMPING = 0.8
#: The weight of the other terms in the roughness. There the shift does harm at all wavelengths.
_LOWER_TERMS = 3.0


def roughness(space: Space, solve: Callable[[np.ndarray], np.ndarray]) -> float:
    """How far the matrix in the unknowns v is from K, on the space's first mesh. Collective.

    That is Σ_m ∫ E[a] |∇g_m|² v², and likewise with g_m² in the other terms, over the energy of the
    smoothest v, which a load of E[a] gives. Where a g_m jumps, it grows with refinement. ``solve``
    applies K⁻¹ to a load at all dofs.
    """
    discretisation, leaf_meshes = space.discretisation, space.leaf_meshes.select(np.zeros(1, int))
    dofmap, field = discretisation.element.dofmap(leaf_meshes), discretisation.field
    means = [term.coefficient.means(leaf_meshes) for term in discretisation.operator]
    corners = dofmap.of_cells[:, : leaf_meshes.forest.dim + 1]
    masses = np.repeat(means[0] * leaf_meshes.volumes / corners.shape[1], corners.shape[1])
    masses /= discretisation.comm.allreduce(masses.sum())
    load = np.bincount(corners.ravel(), masses, len(space.dofmap)).astype(float)
    v, sums = solve(load), 0.0
    squares = np.square(v[corners]).mean(axis=1)
    at = physical(dofmap.coordinates()), discretisation.cell_at[dofmap.carriers]
    with together(discretisation.comm):
        for m in np.intersect1d(space.indices.parameters, field.exponential).tolist():
            g = field.exponent(m)(*at)[:, None]
            for term, mean in zip(discretisation.operator, means, strict=True):
                energies = mean * term.derivative.of(dofmap, g).squares()[:, 0]
                sums += (1.0 if term.derivative.order else _LOWER_TERMS) * (energies @ squares)
    sums, energy = total(discretisation.comm, np.array([sums, load @ v]))
    return float(sums / energy) if energy > 0 else np.inf


class _Matrices(NamedTuple):
    """The sparse matrix of each distinct step."""

    offsets: np.ndarray
    targets: np.ndarray
    sources: np.ndarray
    values: np.ndarray


class NodalShift:
    """T and its transpose, on vectors whose entries stand at the dofs ``rows``. Collective."""

    def __init__(self, space: Space, rows: np.ndarray) -> None:
        self._space, self._rows, dofmap = space, rows, space.dofmap
        field, steps = space.discretisation.field, shift(space.discretisation.field, space.indices)
        steps = steps.take(steps.target >= 0)
        pairs = steps.target * len(space.indices) + steps.source
        _, first, self._order = np.unique(pairs, return_index=True, return_inverse=True)
        distinct, x, cells = steps.take(first), dofmap.coordinates(), dofmap.places()[0]
        parts = [
            self._interpolation(a, b, x, cells)
            for a, b in zip(distinct.target.tolist(), distinct.source.tolist(), strict=True)
        ]
        sizes = [len(values) for *_, values in parts]
        targets, sources, values = map(np.concatenate, zip(*parts, strict=True))
        values *= -_DAMPING * np.repeat(distinct.factor, sizes)
        roots, of_entries = space.discretisation.cell_at, np.repeat(distinct.function, sizes)
        with together(space.discretisation.comm):
            for m in np.unique(distinct.function).tolist():
                entries = np.flatnonzero(of_entries == m)
                at, places = np.unique(targets[entries], return_inverse=True)
                g = field.exponent(m)(physical(x[at]), roots[dofmap.carriers[at]])
                values[entries] *= g[places]
        ends = targets.astype(np.uint32), sources.astype(np.uint32)
        self._matrices = _Matrices(offsets_of(np.array(sizes)), *ends, values)

    def forward(self, x: np.ndarray) -> np.ndarray:
        """T x."""
        values = self._space.dofmap.combine(self._space.dofmap.extended(self._rows, x))
        _run(self._matrices, self._order, values)
        return values[self._rows]

    def backward(self, x: np.ndarray) -> np.ndarray:
        """Tᵀ x."""
        values, m = self._space.dofmap.extended(self._rows, x), self._matrices
        _run(m._replace(targets=m.sources, sources=m.targets), self._order[::-1].copy(), values)
        return self._space.dofmap.combine(values)[self._rows]

    def _interpolation(
        self, a: int, b: int, x: np.ndarray, cells: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries from mesh b's dofs to mesh a's, given a position and a cell for each dof.

        Cells of mesh a that are the coarser get none, which only slows the solver.
        """
        space, dofmap, leaf_meshes = self._space, self._space.dofmap, self._space.leaf_meshes
        dofs = dofmap.offsets[a] + np.flatnonzero(space.free[dofmap.of_mesh(a)])
        nodes = leaf_meshes.nodes
        if np.array_equal(nodes[leaf_meshes.cells(a)], nodes[leaf_meshes.cells(b)]):
            return dofs, dofs + dofmap.offsets[b] - dofmap.offsets[a], np.ones(len(dofs))
        starts, holders = overlay(leaf_meshes.walk, a, b)
        dofs = dofs[np.diff(starts)[cells[dofs] - leaf_meshes.offsets[a]] == 1]
        holders = holders[starts[cells[dofs] - leaf_meshes.offsets[a]]]
        steps = x[dofs] - x[dofmap.of_cells[holders, 0]]
        local_x = np.einsum("pid,pd->pi", leaf_meshes.inverse_jacobians[holders], steps)
        at = polynomials.monomials(
            np.column_stack([1 - local_x.sum(axis=1), local_x]), dofmap.degree
        )
        weights = at @ polynomials.lagrange(leaf_meshes.forest.dim, dofmap.degree).T
        rows, local = np.nonzero((np.abs(weights) > 1e-6) & space.free[dofmap.of_cells[holders]])
        return dofs[rows], dofmap.of_cells[holders[rows], local], weights[rows, local]


@kernel
def _run(matrices: _Matrices, order: np.ndarray, values: np.ndarray) -> None:
    """values += (a step's sparse matrix) values, for each step in this order."""
    for step in order:
        for entry in range(matrices.offsets[step], matrices.offsets[step + 1]):
            k = unsigned(entry)
            values[matrices.targets[k]] += matrices.values[k] * values[matrices.sources[k]]
