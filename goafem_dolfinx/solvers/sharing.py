"""What the indices that are still on the initial mesh share.

On a fine initial mesh that is nearly all of them. Between them, the matrix is Σ_m G_m ⊗ K_m over
the terms and their modes, with the coupling matrix G_m and one stiffness matrix K_m. They also
share the matrix of the expected coefficients, whose preconditioner is set up once and applied to
them as a block.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.chaos.indices import CouplingMatrices
from goafem_dolfinx.galerkin.assembler import BlockAssembler
from goafem_dolfinx.galerkin.coefficient import EXPECTED
from goafem_dolfinx.galerkin.space import Space

#: From so many unknowns on, a mesh's factorisation costs more than the calls that sharing adds.
_UNKNOWNS = 1000
#: Sharing matrices pays from so many unknowns times coupling entries of a mode, or times indices.
_ENTRIES = 20_000


def shared(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """Which indices had better share their matrices, and which their preconditioner. Collective.

    A lognormal or log-uniform parameter makes an index's own matrix many times the expected one,
    so such an index keeps its own preconditioner.
    """
    extra = np.diff(space.leaf_meshes.offsets) - len(space.dofmap.forest.partition.cells)
    initial = total(space.discretisation.comm, extra) == 0
    unknowns, alike = space.dofs[initial].max(initial=0), initial.copy()
    counts = []
    for term, couplings in zip(space.discretisation.operator, space.couplings, strict=True):
        between = couplings.take(initial[couplings.test] & initial[couplings.trial])
        for m, entries in between.by_parameter():
            counts += [len(entries.test)] * (m != EXPECTED)
            if m != EXPECTED and not term.field.distribution(m).affine:
                alike[entries.test[entries.test == entries.trial]] = False
    worth = unknowns * np.mean(counts or alike.sum()) >= _ENTRIES
    alike &= (worth or unknowns >= _UNKNOWNS) and alike.sum() > 1
    return initial & (worth or alike.any()), alike


class Kronecker:
    """Applies Σ_m G_m ⊗ K_m, as X ↦ Σ_m G_m X K_m with a row of X for each index.

    Args:
        space: The tables of its modes must be up to date.
        assembler: It must number the unknowns of a mesh one after the other.
        chosen: Symmetric coupling entries of each term, between indices on the initial mesh.
        rows: The dof of each entry of the vectors.
    """

    def __init__(
        self,
        space: Space,
        assembler: BlockAssembler,
        chosen: Sequence[CouplingMatrices],
        rows: np.ndarray,
    ) -> None:
        dofmap, none = space.dofmap, [couplings.take(np.s_[:0]) for couplings in chosen]
        self._dofmap, self._rows = dofmap, rows
        meshes = np.unique(np.concatenate([couplings.test for couplings in chosen]))
        free = np.flatnonzero(space.free[dofmap.of_mesh(meshes[0])])
        self._places, self._parts = dofmap.offsets[meshes, None] + free, []
        for k, couplings in enumerate(chosen):
            for m, entries in couplings.by_parameter():
                one = CouplingMatrices(meshes[:1], meshes[:1], np.array([m]), np.ones(1))
                ((i, j, values),) = assembler.of([*none[:k], one, *none[k + 1 :]], *one[:2])
                first = assembler.numbers[self._places[0, :1]]
                matrix = sparse.csr_array((values, (i - first, j - first)), (len(free), len(free)))
                matrix.eliminate_zeros()
                tests, places = np.unique(meshes.searchsorted(entries.test), return_inverse=True)
                weights = entries.weight, (places, meshes.searchsorted(entries.trial))
                mixture = sparse.csr_array(weights, (len(tests), len(meshes)))
                self._parts.append((tests, mixture, matrix))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The product with a vector. Collective."""
        values = self._dofmap.combine(self._dofmap.extended(self._rows, x))
        functions = values[self._places]
        images = np.zeros_like(functions)
        for tests, mixture, matrix in self._parts:
            images[tests] += (matrix @ (mixture @ functions).T).T
        values[:] = 0.0
        values[self._places] = images
        return self._dofmap.combine(values)[self._rows]
