"""Plain finite element solves on one mesh, one value of the parameters at a time."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from goafem_dolfinx.chaos.joint import germs_at, multipliers
from goafem_dolfinx.fields.anisotropy import tensor_at
from goafem_dolfinx.galerkin.defect import added, is_constant
from goafem_dolfinx.galerkin.weights import VOLUME
from goafem_dolfinx.goals.likelihood import Likelihood
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.reduced.cholesky import Refactorised
from goafem_dolfinx.reduced.equation import Equation
from goafem_dolfinx.reduced.pattern import Pattern
from goafem_dolfinx.reduced.terms import AffineTerm

_SOLVES = 6  # The most that iterative refinement makes with one factor.


class PlainSolution(NamedTuple):
    """The finite element solution at one value of the parameters.

    Attributes:
        solver: The solver that made it, which holds its factor until the next solve.
        y: The germs, as a column.
        xi: The germs' multipliers.
        moments: The moments of each term's coefficient.
        tensor: K on each cell, if it is uncertain.
        matrix: The matrix of B on all nodes, the Dirichlet ones too.
        u: The solution.
        rest: What rounding drops from u.
    """

    solver: "PlainSolver"
    y: np.ndarray
    xi: np.ndarray
    moments: list[np.ndarray]
    tensor: np.ndarray | None
    matrix: sparse.csr_array
    u: np.ndarray
    rest: np.ndarray

    def parts(self) -> Iterator[tuple[AffineTerm, np.ndarray, np.ndarray | None]]:
        """Each term, with its coefficient's moments and any matrix between its derivatives."""
        return _parts(self.solver.terms, self.moments, self.tensor)

    def quantity(self, k: int) -> float:
        """The value of quantity k."""
        return self.solver.quantity(self, k)

    def dual(self, k: int) -> np.ndarray:
        """The dual solution of quantity k."""
        return self.solver.dual(self, k)


class PlainSolver(ExitStack):
    """The problem on a mesh. It keeps the factor of its last solve, for duals. Close it after use.

    Attributes:
        space: The functions on the mesh.
        dofs: The number of unknowns.
        terms: The operator's terms.
        load: The driving part of F.
        lift: The Dirichlet data.
        readings: Each of the equation's quantities on this mesh.
    """

    def __init__(self, equation: Equation, leaf_meshes: LeafMeshes) -> None:
        super().__init__()
        self.equation, self.space = equation, equation.space(leaf_meshes)
        self.terms, self._exact = equation.terms(leaf_meshes), self.enter_context(ExitStack())
        dofmap, free = self.space.dofmap, self.space.free
        self.load, self.lift = equation.load(dofmap, driving=True), equation.lift(dofmap)
        self._seen: tuple[np.ndarray, np.ndarray] | None = None
        self._transfers = equation.transfers(dofmap)
        self.readings = [reader.on(self.space) for reader in equation.readers]
        self._jumps = [term.jumps(dofmap, term.cells) for term in self.terms]
        nodes = [
            np.hstack(jumps[1:]) if jumps else dofmap.of_cells[term.cells]
            for term, jumps in zip(self.terms, self._jumps, strict=True)
        ]
        groups = [
            dofmap.of_cells,
            *(n for n, jumps in zip(nodes, self._jumps, strict=True) if jumps),
        ]
        self.dofs, self._pattern = int(free.sum()), Pattern(groups, len(dofmap))
        self._places = list(map(self._pattern.places, nodes))
        self._inner = np.flatnonzero(free[self._pattern.rows] & free[self._pattern.columns])

    @cached_property
    def _factor(self) -> Refactorised:
        def at_medians() -> np.ndarray:
            laws = self.equation.laws
            xi = multipliers(laws, germs_at(laws, np.zeros((len(laws), 1))))
            return self._assembled(xi)[-1].data[self._inner]

        free, dim = np.flatnonzero(self.space.free), self.space.leaf_meshes.forest.dim
        inner = self._pattern.matrix(np.ones(len(self._pattern.rows)))[free][:, free]
        return self.enter_context(Refactorised(inner.sorted_indices(), dim, at_medians))

    def _assembled(
        self, xi: np.ndarray, factor: np.ndarray | None = None
    ) -> tuple[list[np.ndarray], np.ndarray | None, sparse.csr_array]:
        """The moments, the tensor and the matrix of a ``PlainSolution``."""
        element, tensors = self.space.discretisation.element, self.equation.problem.tensors
        moments, count = [term.moments(xi) for term in self.terms], len(self._pattern.rows)
        for term, table in zip(self.terms, moments, strict=True):
            if factor is not None and term.derivative.order:
                table *= factor[term.cells, None]
        tensor = tensor_at(tensors, xi)[self.space.leaf_meshes.roots] if tensors else None
        parts, entries = _parts(self.terms, moments, tensor), np.zeros(count)
        for (term, table, k), places, jumps in zip(parts, self._places, self._jumps, strict=True):
            local = term.matrices(table, element, k)
            local = jumps.on_both_sides(local.reshape(*jumps.own.shape, -1)) if jumps else local
            entries += np.bincount(places, local.ravel(), count)
        return moments, tensor, self._pattern.matrix(entries)

    def solve(self, scores: np.ndarray, factor: np.ndarray | None = None) -> PlainSolution:
        """The solution at one point, given by its normal scores, with any ``factor`` on a by cell.

        Where an interpolation of the data does not hold, another solver is set up for that point.
        """
        y = germs_at(self.equation.laws, scores[:, None])
        if (equation := self.equation.exact(y)) is not self.equation:
            self._exact.close()
            solver = self._exact.enter_context(PlainSolver(equation, self.space.leaf_meshes))
            return solver.solve(np.zeros(len(equation.laws)), factor)
        return self.separated(y, factor)

    def separated(self, y: np.ndarray, factor: np.ndarray | None = None) -> PlainSolution:
        """The solution for the data's sums, at a column of germs."""
        moments, tensor, matrix = self._assembled(xi := multipliers(self.equation.laws, y), factor)

        def contrast() -> float:
            a = self.terms[0].means(xi, moments[0])[VOLUME]
            a = a if tensor is None else a[:, None] * np.einsum("cii->ci", tensor)
            return float(a.max() / a.min()) if a.min() > 0 else np.inf

        self._factor.factorise(matrix.data[self._inner], contrast)
        u = self.refined(matrix, xi, self.lift.at(xi)[0][0], self.load.at(xi)[0][0])
        return PlainSolution(self, y, xi, moments, tensor, matrix, *u)

    def refined(
        self, matrix: sparse.csr_array, xi: np.ndarray, lift: np.ndarray, load: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The solution for the last matrix and a driving load, and what rounding drops from it.

        It is corrected by residuals in which the level of u does not cancel.
        """
        u, (rest, step), free = lift, np.zeros((2, len(lift))), self.space.free
        for number in range(_SOLVES):
            applied = self._applied(matrix, xi, u, rest)
            norm = np.sqrt(np.abs((u - u.mean()) @ applied)) if number else 0.0
            step[free] = self._factor.solve((load - applied)[free], norm)
            u, rest = added(u, rest + step)
            if np.abs(step).max() <= 1e-9 * np.abs(u).max():
                break
        return u, rest

    def _applied(
        self, matrix: sparse.csr_array, xi: np.ndarray, u: np.ndarray, rest: np.ndarray
    ) -> np.ndarray:
        """B(u + rest, ·) less the levels' load, from differences of u and the matrix's row sums."""
        differences = u[self._pattern.columns] - u[self._pattern.rows]
        result = np.add.reduceat(matrix.data * differences, matrix.indptr[:-1])
        for weights, level in self._transfers:
            result += weights.at(xi)[0][0] * (u - level)
        return result + matrix @ rest

    def extended(
        self, matrix: sparse.csr_array, lift: np.ndarray, load: np.ndarray | float
    ) -> np.ndarray:
        """The solution for the last matrix, with other Dirichlet data and another load."""
        result, free = lift.copy(), self.space.free
        result[free] += self._factor.solve((load - matrix @ lift)[free])
        return result

    def quantity(self, sample: PlainSolution, k: int) -> float:
        """The value of quantity k at a sample."""
        reading, u = self.readings[k], sample.u
        if reading.is_energy:
            return float(u @ self._applied(sample.matrix, sample.xi, u, sample.rest))
        if reading.likelihood:
            return float(reading.likelihood(self._observed(sample, reading.likelihood))[0])
        if reading.nonlinear:
            return reading.nonlinear.value(u, sample.xi)
        if reading.excesses:
            parts = ((*weights.at(sample.xi), level) for weights, level in reading.excesses)
            return float(sum(v[0] @ (u - level + sample.rest) + c[0] for v, c, level in parts))
        (vector,), (constant,) = reading.affine.at(sample.xi)
        if reading.test:
            correction = self._correction(sample, k) + np.zeros(len(u))  # It vanishes on constants.
            constant -= correction @ (u - u[np.abs(correction).argmax()] + sample.rest)
            constant -= reading.test[0] @ self._applied(sample.matrix, sample.xi, u, sample.rest)
        return float(vector @ u + constant)

    def dual(self, sample: PlainSolution, k: int) -> np.ndarray:
        """The dual solution of quantity k at the last sample. An outflow's is one on its part."""
        if self.readings[k].is_energy:
            return sample.u
        lift, load = np.zeros((2, len(sample.u)))
        for j, factor in self.linearised(sample, k).items():
            if (reading := self.readings[j]).nonlinear:
                load += factor * reading.nonlinear.derivative(sample.u, sample.xi)
            elif reading.test:
                lift += factor * reading.test[0]
                load -= factor * self._correction(sample, j)
            else:
                load += factor * reading.affine.at(sample.xi)[0][0]
        return self.extended(sample.matrix, lift, load)

    def linearised(self, sample: PlainSolution, k: int) -> dict[int, float]:
        """The factors of the quantities whose sum changes as quantity k does, near a sample."""
        if not (likelihood := self.readings[k].likelihood):
            return {k: 1.0}
        slopes = likelihood.slopes(self._observed(sample, likelihood))[:, 0]
        return dict(zip(likelihood.parts, slopes.tolist(), strict=True))

    def _observed(self, sample: PlainSolution, likelihood: Likelihood) -> np.ndarray:
        """The quantities that a likelihood needs, as a column. The last sample's are kept."""
        if self._seen is None or self._seen[0] is not sample.u:
            self._seen = sample.u, np.array([[self.quantity(sample, j)] for j in likelihood.parts])
        return self._seen[1]

    def scales(self, sample: PlainSolution, k: int) -> tuple[float, float]:
        """Two sizes of a reading at the last sample: its own scale, and what cancels in it.

        The first is the product of the norms of u and the dual in the diffusion, or the flows
        that an outflow sums. No constant in u raises it, unless u is nothing else.
        """
        reading, term, dofmap, u = self.readings[k], self.terms[0], self.space.dofmap, sample.u
        pair, degree = np.column_stack([u, self.dual(sample, k)]), dofmap.degree - 1
        fields = term.derivatives(dofmap, pair, term.cells)
        squares = fields * term.weighted(sample.moments[0], fields, degree, degree, sample.tensor)
        scale = float(np.sqrt(np.abs(squares.sum(axis=(0, 1, 2))).prod()))
        (vector,), (constant,) = reading.affine.at(sample.xi)
        if reading.nonlinear:
            vector = reading.nonlinear.derivative(u, sample.xi)
        gross = np.abs(vector) @ np.abs(u) + abs(constant)
        if not (reading.test or reading.excesses):  # The dual vanishes where u is given.
            scale = max(scale, gross * np.ptp(u) / (np.abs(u).max() or 1.0))
        elif reading.test:
            flows = np.abs(self._applied(sample.matrix, sample.xi, u, sample.rest))
            scale = max(scale, flows @ reading.test[0] + abs(constant))
        else:
            parts = ((w.at(sample.xi)[0][0], level) for w, level in reading.excesses)
            gross = sum(np.abs(v) @ np.abs(u - level + sample.rest) for v, level in parts)
            is_flow = not any(w.constants.any() for w, _ in reading.excesses)
            scale = max(scale, gross * is_flow)
        if is_constant(self.space, u):
            scale = max(gross, np.sqrt((sample.matrix.diagonal() @ pair**2).prod()))
        return float(scale), float(gross)

    def _correction(self, sample: PlainSolution, k: int) -> np.ndarray | float:
        """∫ a g · ∇φ_i for the field g that an outflow adds to its test function's gradient."""
        test, dofmap = self.readings[k].test, self.space.dofmap
        assert test is not None
        acts, degree, result = test[1].any(axis=(1, 2)), dofmap.degree - 1, []
        for term, table, tensor in sample.parts():
            if term.derivative.order and len(rows := np.flatnonzero(acts[term.cells])):
                cells = term.cells[rows]
                own = tensor if tensor is None or tensor is term.tensor else tensor[cells]
                field = test[1][cells].mT[..., None]
                moments = term.weighted(table[rows], field, degree, degree, own)
                result.append(term.tested(dofmap, moments, cells)[:, 0])
        return sum(result, 0.0)


def _parts(
    terms: Sequence[AffineTerm], moments: Sequence[np.ndarray], tensor: np.ndarray | None
) -> Iterator[tuple[AffineTerm, np.ndarray, np.ndarray | None]]:
    """The first term has the tensor of an uncertain K, and the others have their own."""
    return zip(terms, moments, [tensor, *(term.tensor for term in terms[1:])], strict=True)
