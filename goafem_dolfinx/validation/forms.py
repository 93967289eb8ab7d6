"""The matrix, the load and the boundary values of a problem in one Lagrange space.

The bilinear form is the integral of a K grad u · grad v + c u v, of h u v over the Robin parts, and
of [u] [v] / R over the contacts.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.quadrature.rules import gauss, physical
from goafem_dolfinx.validation.coefficient import CoefficientTerms, conductance
from goafem_dolfinx.validation.lagrange import Lagrange
from goafem_dolfinx.validation.separated import Separated, pieces, products
from goafem_dolfinx.validation.triangulation import Patch, Subcells, data_degree

#: The most unknowns for which a Cholesky factor beats algebraic multigrid in 3D.
FACTORISABLE_3D = 20_000
#: On curved cells, the matrix J⁻¹ K J⁻ᵀ is interpolated in this degree.
_CURVED_DEGREE = 3


class Forms:
    """A problem in a Lagrange space. Making one is collective on all ranks of the problem.

    Only the diffusion is a compiled form: one for each dimension and degree p, with and without K.
    Its coefficient is the L2 projection of a on discontinuous polynomials of degree 2p - 2, which
    gives the same matrix as a itself.

    Attributes:
        form: The diffusion's form, with the coefficient that :meth:`use` set.
        masses: This rank's share of the matrix of the reaction, the Robin parts and the contacts.
        loads: This rank's share of the load.
        fixed: The Dirichlet dofs, ghosts included.
        lifts: The Dirichlet values at those, and zero elsewhere.
    """

    def __init__(self, coefficient: CoefficientTerms, space: Lagrange) -> None:
        self.problem = problem = coefficient.problem
        self.coefficient, self.space = coefficient, space
        msh, comm = space.mesh.msh, problem.mesh.comm
        variant = basix.LagrangeVariant.legendre
        self._element = basix.ufl.element(
            "DG", msh.basix_cell(), 2 * space.degree - 2, lagrange_variant=variant
        )
        self._a = dolfinx.fem.Function(dolfinx.fem.functionspace(msh, self._element))
        u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
        flux = self._a * ufl.grad(u)
        if problem.anisotropy is not None or problem.mesh.warp:
            dim, order = space.mesh.dim, _CURVED_DEGREE if problem.mesh.warp else 0
            tensors = dolfinx.fem.functionspace(msh, ("DG", order, (dim, dim)))
            x = tensors.element.interpolation_points
            x = np.column_stack([1 - x.sum(axis=1), x]) @ space.mesh.corners
            K = dolfinx.fem.Function(tensors)
            values = conductance(problem, physical(x), space.mesh.roots.repeat(x.shape[1]))
            K.x.array.reshape(values.shape)[tensors.dofmap.list.ravel()] = values
            flux = K * flux
        form = ufl.inner(flux, ufl.grad(v)) * ufl.dx
        self.form = dolfinx.fem.form(form, jit_comm=comm, jit_options={"timeout": 120})
        with together(comm):
            self._pieces = Subcells(space.mesh, self.coefficient.typical)
            self.masses, self.loads = self._masses(), self._loads()
            conditions = [self._dirichlet(mask, g) for mask, g in problem.dirichlet]
        self.lifts, fixed = Separated({(): np.zeros(space.size)}), np.zeros(space.size, dtype=bool)
        for counts, sums in conditions:  # Where two parts meet, the one that is listed first holds.
            counts = space.summed(counts)
            weights = np.where(fixed, 0.0, 1 / np.maximum(counts, 1))
            for monomial, local in sums.items():
                self.lifts.add(monomial, weights * space.summed(local))
            fixed |= counts > 0
        self.fixed, self._multipliers = np.flatnonzero(fixed).astype(np.int32), coefficient.means

    def unknowns(self) -> int:
        """The number of dofs that are not fixed. Collective on the mesh."""
        return self.space.comm.allreduce(
            self.space.owned - int((self.fixed < self.space.owned).sum())
        )

    def patches(self) -> Iterator[tuple[Patch, np.ndarray, np.ndarray]]:
        """The quadrature that projects the coefficient, with its terms and the duals there."""
        degree = _rule_degree(self.coefficient, self.space.degree)
        for patch in self._pieces.patches(degree, len(self.coefficient) // 4):
            yield patch, self.coefficient.terms(patch), self._duals(patch)

    def projected(
        self,
        factors: np.ndarray | None = None,
        patches: Iterable[tuple[Patch, np.ndarray, np.ndarray]] | None = None,
    ) -> np.ndarray:
        """The projection of a for each column of factors, or else of each term of an affine a."""
        count = len(self.coefficient) if factors is None else factors.shape[1]
        result = np.zeros((len(self.space.dofs), self._element.dim, count))
        for patch, terms, duals in self.patches() if patches is None else patches:
            values = terms.T if factors is None else self.coefficient.combined(terms, factors)
            weights = patch.weights / self.space.mesh.volumes[patch.cells, None]
            values = values.reshape(*weights.shape, count) * weights[..., None]
            moments = duals.mT @ values
            if len(patch.points) == 1:  # Whole cells, of which none comes twice.
                result[patch.cells] += moments
            else:
                np.add.at(result, patch.cells, moments)
        return result.reshape(-1, count)

    def use(self, projection: np.ndarray, multipliers: np.ndarray | None = None) -> None:
        """Take a column of :meth:`projected` for a, and c and h at some ξ, or at their mean."""
        self._a.x.array[self._a.function_space.dofmap.list.ravel()] = projection
        self._multipliers = self.coefficient.means if multipliers is None else multipliers

    def assemble(self, A: PETSc.Mat) -> None:
        """Assemble the bilinear form, without Dirichlet conditions. Collective on the mesh."""
        A.zeroEntries()
        if self.problem.contacts:  # The form's pattern does not reach across them.
            A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        dolfinx.fem.petsc.assemble_matrix(A, self.form)
        if self.masses:
            mass = self.masses.at(self._multipliers)
            pattern = (array.astype(PETSc.IntType) for array in (mass.indptr, mass.indices))
            A.setValuesLocalCSR(*pattern, mass.data, PETSc.InsertMode.ADD_VALUES)
        A.assemble()

    @contextmanager
    def preconditioner(self, package: str) -> Iterator[PETSc.PC]:
        """A Cholesky factor for the data in use, or multigrid if the mesh is large and in 3D.

        ``package`` makes the factor on one rank, if PETSc has it. Collective on the mesh.
        """
        space = self.space
        A, pc = dolfinx.fem.petsc.create_matrix(self.form), PETSc.PC().create(space.comm)
        try:
            self.assemble(A)
            A.zeroRowsColumnsLocal(self.fixed, A.norm(PETSc.NormType.INFINITY))
            A.setOption(PETSc.Mat.Option.SPD, True)
            pc.setOperators(A)
            if space.mesh.dim == 3 and space.index_map.size_global > FACTORISABLE_3D:
                _multigrid(pc, space)
            else:
                _cholesky(pc, space, package)
            pc.setOptionsPrefix("goafem_validate_")
            pc.setFromOptions()
            pc.setUp()
            yield pc
        finally:
            pc.destroy()
            A.destroy()

    def _duals(self, patch: Patch) -> np.ndarray:
        """The orthogonal polynomials at the points, over the mean square that they all have."""
        points = np.ascontiguousarray(patch.points[..., 1:]).reshape(-1, self.space.mesh.dim)
        table = self._element.basix_element.tabulate(0, points)
        return table.reshape(*patch.points.shape[:-1], -1) / table.flat[0] ** 2

    def _masses(self) -> Separated:
        problem, masses = self.problem, Separated()
        terms = [(problem.reaction, None), *((robin.h, robin.facets) for robin in problem.robin)]
        for function, part in terms:
            for monomial, f in pieces(function) if function else ():
                masses.add(monomial, self.space.mass(f, part))
        for part, h in problem.contacts:
            for monomial, f in pieces(h):
                masses.add(monomial, self.space.jump_mass(f, part))
        return masses

    def _loads(self) -> Separated:
        problem, space = self.problem, self.space
        terms: list[tuple[Iterator, int, np.ndarray | None]]
        terms = [(pieces(f), k, None) for k, f in enumerate([problem.source, *problem.flux])]
        terms += [(pieces(g), 0, part) for part, g in problem.neumann]
        terms += [(products(h, ambient), 0, part) for part, h, ambient in problem.robin]
        loads = Separated({(): np.zeros(space.size)})
        for summands, component, part in terms:
            for monomial, f in summands:
                loads.add(monomial, space.load(f, component, part))
        for at, rate in problem.points:
            for monomial, f in pieces(rate):
                loads.add(monomial, f(physical(at.x[None]), np.array([at.cell])) * space.at(at))
        for m, f in enumerate(problem.source_modes, start=len(problem.parameters)):
            if m < len(self.coefficient.modes):
                loads.add((m,), space.load(f))
            elif mean := problem.field.distribution(m).mean:
                loads.add((), mean * space.load(f))
        return loads

    def _dirichlet(self, mask: np.ndarray, g: CoefficientFunction) -> tuple[np.ndarray, Separated]:
        """How many of this rank's facets of a part have each dof, and the sum of their values."""
        (dofs, x, roots), size = self.space.on_facets(mask), self.space.size
        sums = Separated(pieces(g)).map(lambda f: np.bincount(dofs, f(physical(x), roots), size))
        return np.bincount(dofs, None, size), sums


def _rule_degree(coefficient: CoefficientTerms, degree: int) -> int:
    return 2 * degree - 2 if coefficient.typical is None else data_degree(degree)


def table_bytes(coefficient: CoefficientTerms, degree: int, cells: float) -> float:
    """The size of the projected terms, or of their values at the points if a is not affine."""
    dim = coefficient.problem.mesh.dim
    if coefficient.affine:
        return 8 * cells * len(coefficient) * math.comb(dim + 2 * degree - 2, dim)
    points = len(gauss(dim, _rule_degree(coefficient, degree))[1])
    return 8 * cells * points * (len(coefficient) + 5)  # A patch holds five numbers more.


def has_package(name: str) -> bool:
    """Whether PETSc was built with an external package."""
    return PETSc.Sys.hasExternalPackage(name)


def _cholesky(pc: PETSc.PC, space: Lagrange, package: str) -> None:
    """A factor by what this PETSc has. Its own is serial: more ranks then use multigrid."""
    if (package == "mumps" or space.comm.size > 1) and has_package("mumps"):
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
    elif space.comm.size > 1:
        _multigrid(pc, space)
    else:
        pc.setType("cholesky")
        pc.setFactorSolverType("petsc")
        pc.setFactorOrdering("metisnd" if has_package("metis") else "nd")


def _multigrid(pc: PETSc.PC, space: Lagrange) -> None:
    """Algebraic multigrid for P1, on which it works best, and smoothing for the higher degrees."""
    if space.degree > 1:
        linear = dolfinx.fem.functionspace(space.mesh.msh, ("Lagrange", 1))
        P = dolfinx.fem.petsc.interpolation_matrix(linear, space.V)
        P.assemble()
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, P)
        P.destroy()
        smoother = pc.getMGSmoother(1)
        smoother.setType("richardson")
        smoother.setTolerances(max_it=1)
        smoother.getPC().setType("sor")
        coarse = pc.getMGCoarseSolve()
        A = pc.getOperators()[1].ptap(pc.getMGInterpolation(1))
        coarse.setOperators(A)
        A.destroy()
        pc = coarse.getPC()
    pc.setType("gamg")
