"""Plain finite element solves on one mesh, one value of the parameters at a time."""

from contextlib import ExitStack
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from goafem_dolfinx.chaos.scores import germs_at, multipliers
from goafem_dolfinx.meshes.cuts import Cuts
from goafem_dolfinx.reduced.cholesky import Refactorised
from goafem_dolfinx.reduced.equation import Equation


class Sample(NamedTuple):
    """One solve.

    Attributes:
        y: The germs, as a column.
        xi: Their multipliers.
        moments: Those of each term.
        matrix: B on all points, the Dirichlet ones too.
        u: The solution.
    """

    y: np.ndarray
    xi: np.ndarray
    moments: list[np.ndarray]
    matrix: sparse.csr_array
    u: np.ndarray


class PlainSolver(ExitStack):
    """The problem on a mesh. It keeps the factor of its last solve, for duals. Close it after use.

    Attributes:
        space: The functions on the mesh.
        dofs: The number of unknowns.
        terms: Those of the operator.
        load: F.
        lift: The Dirichlet data.
        readings: One for each of the equation's quantities.
    """

    def __init__(self, equation: Equation, cuts: Cuts) -> None:
        super().__init__()
        self.equation, self.space, self.terms = equation, equation.space(cuts), equation.terms(cuts)
        points, free = self.space.points, self.space.free
        self.load, self.lift = equation.load(points), equation.lift(points)
        self.readings = [reader.on(self.space) for reader in equation.readers]
        self.dofs, size, of_cells = int(free.sum()), len(points), points.of_cells.astype(np.int64)
        pairs = (size * of_cells[:, :, None] + of_cells[:, None]).reshape(len(of_cells), -1)
        entries, places = np.unique(pairs, return_inverse=True)
        self._places = [places.reshape(pairs.shape)[term.cells].ravel() for term in self.terms]
        rows, columns = np.divmod(entries, size)
        self._pattern = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
        self._inner = np.flatnonzero(free[rows] & free[columns])

    @cached_property
    def _factor(self) -> Refactorised:
        free, dim = np.flatnonzero(self.space.free), self.space.cuts.forest.dim
        return self.enter_context(Refactorised(self._pattern[free][:, free].sorted_indices(), dim))

    def solve(self, scores: np.ndarray) -> Sample:
        """The solution at one point, given by its normal scores."""
        laws, pattern = self.equation.laws, self._pattern
        y, element = germs_at(laws, scores[:, None]), self.space.discretisation.element
        xi = multipliers(laws, y)
        moments = [term.moments(y, xi) for term in self.terms]
        entries = sum(
            np.bincount(places, term.matrices(own, element).ravel(), pattern.nnz)
            for term, own, places in zip(self.terms, moments, self._places, strict=True)
        )
        matrix = sparse.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)
        self._factor.factorise(matrix.data[self._inner])
        u = self.extended(matrix, self.lift.at(xi)[0][0], self.load.at(xi)[0][0])
        return Sample(y, xi, moments, matrix, u)

    def extended(
        self, matrix: sparse.csr_array, lift: np.ndarray, load: np.ndarray | float
    ) -> np.ndarray:
        """The solution for the last matrix, with other Dirichlet data and another load."""
        result, free = lift.copy(), self.space.free
        result[free] += self._factor.solve((load - matrix @ lift)[free])
        return result

    def quantity(self, sample: Sample, k: int) -> float:
        """That of one reading."""
        reading, u = self.readings[k], sample.u
        if reading.is_energy:
            return float(u @ (sample.matrix @ u))
        if reading.integral:
            return reading.integral.value(u, sample.y, sample.xi)
        (vector,), (constant,) = reading.affine.at(sample.xi)
        if reading.test:
            vector = vector - sample.matrix @ reading.test[0] - self._spill(sample, k)
        return float(vector @ u + constant)

    def dual(self, sample: Sample, k: int) -> np.ndarray:
        """That of one reading, at the last sample. For an outflow it is one on the part."""
        reading, none = self.readings[k], np.zeros(len(sample.u))
        if reading.is_energy:
            return sample.u
        if reading.integral:
            load = reading.integral.derivative(sample.u, sample.y, sample.xi)
            return self.extended(sample.matrix, none, load)
        if reading.test:
            return self.extended(sample.matrix, reading.test[0], -self._spill(sample, k))
        return self.extended(sample.matrix, none, reading.affine.at(sample.xi)[0][0])

    def _spill(self, sample: Sample, k: int) -> np.ndarray | float:
        """The diffusion of the field that an outflow adds to its test function's gradient."""
        test, points, term = self.readings[k].test, self.space.points, self.terms[0]
        assert test is not None
        if not len(cells := np.flatnonzero(test[1].any(axis=(1, 2)))):
            return 0.0
        field, degree = test[1][cells].mT[..., None], points.degree - 1
        moments = term.weighted(sample.moments[0][cells], field, degree, degree)
        return term.tested(points, moments, cells)[:, 0]
