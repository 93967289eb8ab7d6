"""Goals from plain DOLFINx solves at tensor Gauss nodes, with none of the solver's code.

The elements are cubic triangles or quadratic tetrahedra, on grids that are graded toward corners
and fitted to every jump in the data.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from scipy import linalg, sparse, special

from benchmarks.cases import INTEGRANDS, Case, Shape
from benchmarks.grids import boundary_facets, cell_middles, domain_mesh, tensor_grid

#: The relative error of a solve, in energy: on graded grids a small residual means little.
_ERROR = 1e-6


def gauss_rule(distribution: tuple[Any, ...], n: int) -> tuple[np.ndarray, np.ndarray]:
    """The n Gauss nodes of a distribution, and their probabilities."""
    name, *numbers = distribution
    if name != "normal":
        alpha, beta = numbers or (1, 1)
        nodes, weights = special.roots_jacobi(n, beta - 1, alpha - 1)
        return nodes, weights / weights.sum()
    y, w = special.roots_legendre(200)
    root = np.sqrt(w * np.exp(-(y**2) / (2 * numbers[0] ** 2)))
    basis = linalg.qr(root[:, None] * np.polynomial.legendre.legvander(y, n - 1), mode="economic")[
        0
    ]
    nodes, vectors = linalg.eigh(basis.T @ (y[:, None] * basis))
    return nodes, vectors[0] ** 2


def parameter_rule(case: Case, level: int) -> tuple[np.ndarray, np.ndarray]:
    """Tensor nodes as rows, and their weights. A mode gets more the nearer it brings a to zero."""
    amplitudes = [mode.amplitude for mode in case.modes]
    rules = []
    for amplitude, distribution in zip(amplitudes, case.distributions, strict=True):
        pole = (1 - (sum(amplitudes) - amplitude) / 2) / max(amplitude, 1e-3)
        n = math.ceil((8 if case.dim == 2 else 6) / (2 * math.acosh(pole))) + 1
        steep = case.target.statistic == "exceedance" or case.target.quantity == "exponential"
        if steep and len(amplitudes) <= 3 and (amplitude > 0.01 or case.source_modes):
            n = max(n + 2, 6)
        rules.append(gauss_rule(distribution, n + (level - 1) * math.ceil(n / 5)))
    nodes = np.array(list(itertools.product(*(nodes for nodes, _ in rules))))
    return nodes, functools.reduce(np.multiply.outer, [weights for _, weights in rules]).ravel()


def grid_lines(case: Case, level: int) -> list[np.ndarray]:
    """Coordinates on each axis that crowd toward the ends and, if it is singular, the middle."""
    n = (6, 13, 19, 27)[level] if case.dim == 2 else (2, 4, 6, 8)[level]
    singular = case.domain != "box" or case.inclusion is not None
    boxes = [mode.box for mode in case.modes if mode.kind == "patch"]
    lines = []
    for axis in range(case.dim):
        ends, middle = (2, 5 if case.domain == "slit" else 3.5) if case.dim == 2 else (1.4, 2)
        half = special.betainc(ends, middle if singular and axis < 2 else 1, np.arange(n) / n) / 2
        line = [*half, 0.5, *(1 - half)]
        offsets = np.outer([-1, 1], np.append(0, 0.3 ** np.arange(level) / (5 * n))).ravel()
        for box in boxes:
            line += [*(box.low[axis] + offsets), *(box.high[axis] + offsets)]
        if region := case.target.region:
            line += [region.low[axis], region.high[axis]]
        lines.append(np.unique(np.clip(line, 0, 1)))
    return lines


class Model:
    """A case on one mesh: the matrix and the load of the mean and of each parameter."""

    def __init__(self, case: Case, level: int) -> None:
        self.case = case
        self.msh = msh = domain_mesh(case, tensor_grid(grid_lines(case, level)), MPI.COMM_SELF)
        degree = 3 if case.dim == 2 else 2
        self.V = fem.functionspace(msh, ("Lagrange", degree))
        self.D = fem.functionspace(msh, ("DG", 4 if case.dim == 2 else 2))
        self.dx = ufl.dx(msh, degree=8 if case.dim == 2 else 4)
        self.middles = cell_middles(case, msh)
        self._points = case.unit(self.D.tabulate_dof_coordinates().T)
        inside = case.inclusion(self.middles) if case.inclusion else np.zeros(self.middles.shape[1])
        k = self.by_cell(case.conductivity * np.where(inside, case.contrast, 1.0))
        self.coefficients = np.array([k, *(k * self._values(mode) for mode in case.modes)])

        c, u, v = fem.Function(self.D), ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        stiffness = fem.form(c * ufl.inner(ufl.grad(u), ufl.grad(v)) * self.dx)
        self.matrices = []
        for c.x.array[:] in self.coefficients:
            self.matrices.append(fem.assemble_matrix(stiffness).to_scipy().copy())
        self.loads = np.zeros((len(self.matrices), self.matrices[0].shape[0]))
        load = fem.form(c * v * self.dx)
        for m, source in enumerate((case.source, *case.source_modes)):
            c.x.array[:] = self._values(source)
            self.loads[m] = fem.assemble_vector(load).array
        c.x.array[:] = self._values(case.neumann)
        self.loads[0] += fem.assemble_vector(fem.form(c * v * self.ds(*case.loaded))).array

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """The function in D with these values on the cells."""
        result = np.empty(self._points.shape[1])
        result[self.D.dofmap.list] = values[:, None]
        return result

    def _values(self, shape: Shape) -> np.ndarray:
        return self.by_cell(shape(self.middles)) if shape.kind == "patch" else shape(self._points)

    def ds(self, *parts: str) -> ufl.Measure:
        """The measure of some boundary parts."""
        facets = boundary_facets(self.case, self.msh, parts)
        tags = mesh.meshtags(self.msh, self.case.dim - 1, facets, 1)
        return ufl.Measure("ds", self.msh, 1, {"quadrature_degree": 6}, tags)

    def dofs(self, *parts: str) -> np.ndarray:
        """The degrees of freedom on some boundary parts."""
        facets = boundary_facets(self.case, self.msh, parts)
        return fem.locate_dofs_topological(self.V, self.case.dim - 1, facets)

    def solutions(self, nodes: np.ndarray) -> Iterator[np.ndarray]:
        """The solution at each node. Each starts from its projection on the earlier ones."""
        fixed = self.dofs(*self.case.fixed)
        lift = np.zeros(self.loads.shape[1])
        lift[fixed] = self.case.dirichlet(
            self.case.unit(self.V.tabulate_dof_coordinates()[fixed].T)
        )
        free = np.setdiff1d(np.arange(len(lift)), fixed)
        scale = sparse.diags_array(self.matrices[0].diagonal()[free] ** -0.5)
        matrices = [(scale @ A[free][:, free] @ scale).tocsr() for A in self.matrices]
        loads = (self.loads - [A @ lift for A in self.matrices])[:, free] @ scale
        inverse = _factorised(matrices[0])
        basis, reduced = np.zeros((0, len(free))), np.zeros((len(matrices), 0, 0))
        for y in np.insert(nodes, 0, 1.0, axis=1):

            def product(x: np.ndarray, y: np.ndarray = y) -> np.ndarray:
                return y @ [A @ x for A in matrices]

            b = y @ loads
            x = np.linalg.solve(np.tensordot(y, reduced, 1), basis @ b) @ basis
            residual = b - product(x)
            if residual @ inverse(residual) > _ERROR**2 * (x @ b):
                A, M = (
                    sparse.linalg.LinearOperator(matrices[0].shape, f, dtype=float)
                    for f in (product, inverse)
                )
                step, failed = sparse.linalg.cg(A, residual, rtol=1e-9, M=M)
                if failed:
                    raise RuntimeError(f"Seed {self.case.seed}: no convergence at y = {y[1:]}.")
                x += step
                for _ in range(2):
                    step -= basis @ step @ basis
                basis = np.vstack([basis, step / np.linalg.norm(step)])
                reduced = np.pad(reduced, ((0, 0), (0, 1), (0, 1)))
                reduced[:, -1] = reduced[:, :, -1] = [basis @ (A @ basis[-1]) for A in matrices]
            lift[free] = scale @ x
            yield lift.copy()


def _factorised(A: sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
    A.sort_indices()
    matrix = PETSc.Mat().createAIJ(A.shape, csr=(A.indptr, A.indices, A.data), comm=MPI.COMM_SELF)
    pc = PETSc.PC().create(MPI.COMM_SELF)
    pc.setOperators(matrix)
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    x, b = matrix.createVecs()

    def inverse(values: np.ndarray) -> np.ndarray:
        b.array[:] = values
        pc.apply(b, x)
        return x.array.copy()

    return inverse


def _quantity(model: Model) -> Callable[[np.ndarray, np.ndarray], float]:
    """The quantity as a function of (1, y) and the solution there."""
    case, msh, target = model.case, model.msh, model.case.target
    u, a, length = fem.Function(model.V), fem.Function(model.D), min(case.lengths)

    def constant(value: Any) -> fem.Constant:
        return fem.Constant(msh, np.array(value, dtype=float))

    def assembled(integral: ufl.Form) -> Callable[[np.ndarray, np.ndarray], float]:
        form = fem.form(integral)

        def value(y: np.ndarray, values: np.ndarray) -> float:
            u.x.array[:] = values
            if a in integral.coefficients():
                a.x.array[:] = y @ model.coefficients
            return fem.assemble_scalar(form)

        return value

    if target.quantity == "energy":
        return lambda y, u: y @ [u @ (A @ u) for A in model.matrices]
    if target.quantity == "outflow":
        # The residual at the part's nodes is the flux through it and through the facets next to it.
        w = fem.Function(model.V)
        w.x.array[model.dofs(str(target.side))] = 1
        others = model.ds(*(part for part in case.fixed if part != target.side))
        beside = assembled(w * a * ufl.dot(ufl.grad(u), ufl.FacetNormal(msh)) * others)
        rows, loads = np.array([A @ w.x.array for A in model.matrices]), model.loads @ w.x.array
        return lambda y, u: y @ (loads - rows @ u) + beside(y, u)
    if target.quantity == "point":
        offset = ufl.SpatialCoordinate(msh) - constant(np.multiply(target.point, case.lengths))
        gap = 1 - ufl.inner(offset, offset) / constant((target.radius * length) ** 2)
        bump = ufl.exp(-1 / ufl.max_value(gap, 1e-2)) * ufl.TestFunction(model.V)
        row = fem.assemble_vector(fem.form(bump * ufl.dx(degree=24 if case.dim == 2 else 14))).array
        return lambda y, u: row @ u / row.sum()
    weight = fem.Function(fem.functionspace(msh, ("DG", 0)))
    inside = target.region(model.middles) if target.region else 1.0
    weight.x.array[weight.function_space.dofmap.list[:, 0]] = inside
    measure = model.ds(target.side) if target.side else model.dx
    weight.x.array[:] /= fem.assemble_scalar(fem.form(weight * measure))
    scaled = u / constant(case.scales.u)
    arguments = scaled, constant(length) * ufl.grad(scaled), a / constant(case.conductivity)
    return assembled(weight * INTEGRANDS[target.quantity](*arguments) * measure)


def quantities(case: Case, level: int, nodes: np.ndarray) -> np.ndarray:
    """The quantity and the largest size of u, at each row of parameters."""
    model = Model(case, level)
    quantity, pairs = _quantity(model), zip(nodes, model.solutions(nodes), strict=True)
    return np.transpose([(quantity(np.append(1, y), u), np.abs(u).max()) for y, u in pairs])


def samples(case: Case, level: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At each Gauss node: the quantity, the largest size of u, and the node's probability."""
    nodes, weights = parameter_rule(case, level)
    order = np.random.default_rng(0).permutation(len(nodes))
    q, sizes = quantities(case, level, nodes[order])
    return q, sizes, weights[order]


def goal(case: Case, level: int) -> float:
    """The goal at a level of accuracy from 0 to 3; without one, the energy norm."""
    q, _, weights = samples(case, level)
    mean = q @ weights
    variance = (q - mean) ** 2 @ weights
    if case.target.quantity == "energy":
        return math.sqrt(mean)
    values = {
        "mean": mean,
        "second-moment": variance + mean**2,
        "variance": variance,
        "std": math.sqrt(variance),
        "exceedance": special.expit((q - case.scales.threshold) / case.scales.width) @ weights,
        "margin": mean + 3 * math.sqrt(variance),
        "ratio": variance / (variance + mean**2),
    }
    return float(values[case.target.statistic])
