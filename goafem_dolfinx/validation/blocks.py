"""The single-level Galerkin system, applied to a dense block with a column for each index."""

from collections.abc import Iterator
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc
from scipy.linalg import blas

from goafem_dolfinx._support.errors import SolverError
from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx._support.parallel import together, total
from goafem_dolfinx.chaos.indices import Indices, coupling_matrices
from goafem_dolfinx.validation.forms import Forms
from goafem_dolfinx.validation.separated import Separated

#: So many columns are worked on at a time.
COLUMNS = 32
#: CG reduces by this factor the residual that the mean coefficient's solution leaves.
#: Derived: three digits more than the paper's tightest tolerance, of 3e-4 of the goal.
_RTOL = 1e-7
#: A column of the residual this much smaller than the largest waits for a later iteration.
_NEGLIGIBLE = 1e-9
_MOST_ITERATIONS = 2000


def columns(count: int) -> Iterator[slice]:
    """The columns of a block, some at a time."""
    return (np.s_[start : min(start + COLUMNS, count)] for start in range(0, count, COLUMNS))


class BlockSystem:
    """X ↦ K_0 X + the sum over m of K_m X G_m, with G_m = E[(y_m - E y_m) P_nu P_mu]. Collective.

    The DOLFINx matrices K_m share one pattern, and each rank keeps its own cells' share of them.
    K_0 includes the reaction and the Robin parts. The problem has an affine field, and no named
    parameter.
    """

    def __init__(self, forms: Forms, indices: Indices) -> None:
        self.forms, self.space, self.count = forms, forms.space, len(indices)
        self.couplings = coupling_matrices(indices, indices, forms.problem.field.distribution)
        with together(self.space.comm):
            projections = forms.projected()
        matrix = dolfinx.fem.create_matrix(forms.form)
        used, terms = np.unique(self.couplings.parameter, return_inverse=True)
        self._entries = np.empty((len(matrix.data), 1 + len(used)))
        for k, term in enumerate([0, *(used + 1)]):
            forms.use(projections[:, term])
            matrix.data[:] = 0.0
            self._entries[:, k] = dolfinx.fem.assemble_matrix(matrix, forms.form).data
        self._mean, self._terms = projections[:, 0].copy(), (terms + 1).astype(np.uint32)
        self._pattern = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)

    def block(self) -> dolfinx.la.Vector:
        """A new block of zeros."""
        return dolfinx.la.vector(self.space.index_map, self.count)

    def rows(self, block: dolfinx.la.Vector) -> np.ndarray:
        """A view of a block with shape (dofs, indices), ghosts included."""
        return block.array.reshape(self.space.size, self.count)

    def apply(self, x: dolfinx.la.Vector, out: dolfinx.la.Vector) -> None:
        """The product, without boundary conditions, in the owned rows of ``out``."""
        x.scatter_forward()
        test, trial = self.couplings.test.astype(np.uint32), self.couplings.trial.astype(np.uint32)
        coupling = self._terms, test, trial, self.couplings.weight
        _apply(*self._pattern, self._entries, *coupling, self.rows(x), self.rows(out))
        for batch in columns(self.count) if self.forms.masses else ():
            self.rows(out)[:, batch] += self.forms.masses[()] @ self.rows(x)[:, batch]
        out.scatter_reverse(dolfinx.la.InsertMode.add)

    def dot(self, x: dolfinx.la.Vector, y: dolfinx.la.Vector) -> float:
        """The sum of the products of the entries."""
        owned = self.space.owned * self.count
        return self.space.comm.allreduce(float(x.array[:owned] @ y.array[:owned]))

    def solve(self) -> dolfinx.la.Vector:
        """The Galerkin solution, by CG with K_0 as the preconditioner of each column.

        Raises:
            SolverError: If CG does not converge.
        """
        forms = self.forms
        forms.use(self._mean)
        with forms.preconditioner("mumps") as pc:
            x, r, p, z = (self.block() for _ in range(4))
            self.rows(x)[:, 0] = forms.lifts[()]
            self.apply(x, r)
            r.array[:] *= -1.0
            for column, load in self._loads():
                self.rows(r)[:, column] += load
            products: list[float] = []
            while len(products) < _MOST_ITERATIONS:
                self.rows(r)[forms.fixed] = 0.0
                self._precondition(pc, r, z)
                products.append(self.dot(r, z))
                if not products[-1] >= 0:
                    break
                # The first step finds the mean, beside which all that is random may be small.
                if products[-1] <= max(_RTOL**2 * sum(products[1:2]), 1e-28 * products[0]):
                    x.scatter_forward()
                    return x
                _update(p, products[-1] / products[-2] if products[1:] else 0.0, z, 1.0)
                self.apply(p, z)
                step = products[-1] / self.dot(p, z)
                _update(x, 1.0, p, step)
                _update(r, 1.0, z, -step)
        raise SolverError(f"The reference solve did not converge in {len(products)} iterations.")

    def potential(self, x: dolfinx.la.Vector) -> float:
        """B(x, x) - 2 F(x), which the solution minimises."""
        product = self.block()
        self.apply(x, product)
        for column, load in self._loads():
            self.rows(product)[:, column] -= 2 * load
        return self.dot(x, product)

    def expanded(self, affine: Separated) -> Iterator[tuple[int, Any]]:
        """The summands of the expansion of something affine in y, each with its column."""
        G = self.couplings
        yield 0, affine.at(self.forms.coefficient.means)
        for k in np.flatnonzero(G.trial == 0):
            if (monomial := (int(G.parameter[k]),)) in affine:
                yield G.test[k], G.weight[k] * affine[monomial]

    def _loads(self) -> Iterator[tuple[int, np.ndarray]]:
        return self.expanded(self.forms.loads.map(self.space.summed))

    def _precondition(self, pc: PETSc.PC, r: dolfinx.la.Vector, z: dolfinx.la.Vector) -> None:
        """Solve for the columns that are not negligible.

        With a direct solver and symmetric distributions that is half of them: the residual goes
        back and forth between the indices of even and of odd degree.
        """
        space = self.space
        given, result = self.rows(r)[: space.owned], self.rows(z)[: space.owned]
        squares = total(space.comm, np.einsum("dk,dk->k", given, given))
        wanted = np.flatnonzero(squares > _NEGLIGIBLE**2 * squares.max())
        tiles = [np.s_[start : start + 1024] for start in range(0, space.owned, 1024)]
        z.array[:] = 0.0
        for batch in (wanted[part] for part in columns(len(wanted))):
            sizes = (space.owned, space.index_map.size_global), (PETSc.DECIDE, len(batch))
            B, X = (PETSc.Mat().createDense(sizes, comm=space.comm).setUp() for _ in range(2))
            dense = B.getDenseArray()
            for tile in tiles:  # PETSc stores by column, and a tile stays in the cache.
                dense[tile] = given[tile].take(batch, axis=1)
            B.assemble()
            X.assemble()
            _solve_columns(pc, B, X)
            dense = X.getDenseArray()
            for tile in tiles:
                result[tile, batch] = dense[tile]
            B.destroy()
            X.destroy()
        self.rows(z)[self.forms.fixed] = 0.0


def _solve_columns(pc: PETSc.PC, B: PETSc.Mat, X: PETSc.Mat) -> None:
    """A factor takes all columns at once. Multigrid's ``matApply`` crashes on several ranks."""
    if pc.getType() == "cholesky":
        pc.matApply(B, X)
        return
    for k in range(B.getSize()[1]):
        pc.apply(B.getDenseColumnVec(k, "r"), X.getDenseColumnVec(k, "w"))
        B.restoreDenseColumnVec(k, "r")
        X.restoreDenseColumnVec(k, "w")


def _update(x: dolfinx.la.Vector, a: float, y: dolfinx.la.Vector, b: float) -> None:
    """x = a x + b y, without a temporary of their size."""
    if x.array.size:
        blas.daxpy(y.array, x.array if a == 1 else blas.dscal(a, x.array), a=b)


@kernel
def _apply(
    starts: np.ndarray,
    neighbours: np.ndarray,
    entries: np.ndarray,
    terms: np.ndarray,
    test: np.ndarray,
    trial: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = K_0 x + Σ_m K_m x G_m, for the K_m by rows and the entries of the G_m as a list."""
    sums = np.empty(len(terms))
    for row in range(len(x)):
        result = out[row]
        result[:] = 0.0
        sums[:] = 0.0
        for position in range(starts[row], starts[row + 1]):
            if neighbours[position] >= len(x):  # The pattern has room for other ranks' cells.
                continue
            values, entry = x[neighbours[position]], entries[position]
            mean = entry[0]
            for k in range(len(result)):
                result[k] += mean * values[k]
            for g in range(len(terms)):
                sums[g] += entry[terms[g]] * values[trial[g]]
        for g in range(len(terms)):
            result[test[g]] += weights[g] * sums[g]
