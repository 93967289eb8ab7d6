"""Plain DOLFINx assembly with quadratic elements on one mesh, whole on every rank.

On a common refinement that space holds every hat function and every edge bubble of every index.
"""

import itertools
from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse, spatial
from small_meshes import from_arrays, locate, numbered


@cache
def _compiled(dim):
    cell = ("triangle", "tetrahedron")[dim - 2]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,)))
    V = ufl.FunctionSpace(domain, basix.ufl.element("Lagrange", cell, 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, c, f, flux, g = (ufl.Coefficient(V) for _ in range(5))
    matrix = (a * ufl.inner(ufl.grad(u), ufl.grad(v)) + c * u * v) * ufl.dx
    vector = (f * v + flux * v.dx(0)) * ufl.dx + g * v * ufl.ds
    return [
        (
            fem.compile_form(MPI.COMM_SELF, form, jit_options={"cffi_extra_compile_args": ["-O0"]}),
            data,
        )
        for form, data in ((matrix, (a, c)), (vector, (f, flux, g)))
    ]


class SingleLevel:
    def __init__(self, corners):
        self.dim = corners.shape[2]
        self.V = fem.functionspace(from_arrays(*numbered(corners), MPI.COMM_SELF), ("Lagrange", 2))
        self.x = self.V.tabulate_dof_coordinates()

    def _form(self, which, rank, data):
        compiled, symbols = _compiled(self.dim)[which]
        functions = {symbol: fem.Function(self.V) for symbol in symbols}
        for function, datum in zip(functions.values(), data, strict=True):
            function.x.array[:] = datum(self.x.T) if callable(datum) else datum
        return fem.create_form(compiled, [self.V] * rank, self.V.mesh, {}, functions, {}, [])

    def matrix(self, diffusion=0.0, mass=0.0):
        return fem.assemble_matrix(self._form(0, 2, (diffusion, mass))).to_scipy().copy()

    def vector(self, source=0.0, flux=0.0, neumann=0.0):
        """The flux is along the first axis, and the Neumann data are on the whole boundary."""
        return fem.assemble_vector(self._form(1, 1, (source, flux, neumann))).array.copy()

    def basis(self, corners, x, bubbles=False):
        """As columns, a coarser mesh's hat functions at the vertices x, or bubbles at midpoints."""
        cells, weights = locate(corners, self.x[:, : self.dim])
        centres = corners[cells]
        if bubbles:
            i, j = np.transpose(list(itertools.combinations(range(self.dim + 1), 2)))
            centres, weights = (
                (centres[:, i] + centres[:, j]) / 2,
                4 * weights[:, i] * weights[:, j],
            )
        distances, columns = spatial.KDTree(x).query(centres)
        rows, local = np.nonzero(distances < 1e-12)
        entries = weights[rows, local], (rows, columns[rows, local])
        return sparse.csc_array(entries, shape=(len(self.x), len(x)))
