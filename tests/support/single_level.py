"""Plain DOLFINx assembly on one mesh, whole on every rank.

On a common refinement, and one degree up, that space holds all that any index is tested with.
"""

from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse, spatial

from tests.support.small_meshes import from_arrays, locate, numbered

ALONG = (1.0, -2.0, 0.5)


@cache
def _compiled(dim, degree):
    cell = ("triangle", "tetrahedron")[dim - 2]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,)))
    V, W = (ufl.FunctionSpace(domain, basix.ufl.element("Lagrange", cell, p)) for p in (degree, 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, c, h, skew, f, flux, g = (ufl.Coefficient(W) for _ in range(7))
    matrix = (a * ufl.inner(ufl.grad(u), ufl.grad(v)) + c * u * v) * ufl.dx + h * u * v * ufl.ds
    matrix += (
        skew
        * ufl.dot(ufl.as_vector(ALONG[:dim]), ufl.grad(u))
        * ufl.dot(ufl.as_vector(ALONG[:dim]), ufl.grad(v))
        * ufl.dx
    )
    vector = (f * v + flux * v.dx(0)) * ufl.dx + g * v * ufl.ds
    return [
        (
            fem.compile_form(MPI.COMM_SELF, form, jit_options={"cffi_extra_compile_args": ["-O0"]}),
            data,
        )
        for form, data in ((matrix, (a, c, h, skew)), (vector, (f, flux, g)))
    ]


class SingleLevel:
    def __init__(self, corners, degree=2):
        self.dim, self.degree = corners.shape[2], degree
        msh = from_arrays(*numbered(corners), MPI.COMM_SELF)
        self.V, self.data = (fem.functionspace(msh, ("Lagrange", p)) for p in (degree, 2))
        self.x = self.V.tabulate_dof_coordinates()

    def _form(self, which, rank, data):
        compiled, symbols = _compiled(self.dim, self.degree)[which]
        functions = {symbol: fem.Function(self.data) for symbol in symbols}
        x = self.data.tabulate_dof_coordinates().T
        for function, datum in zip(functions.values(), data, strict=True):
            function.x.array[:] = datum(x) if callable(datum) else datum
        return fem.create_form(compiled, [self.V] * rank, self.V.mesh, {}, functions, {}, [])

    def matrix(self, diffusion=0.0, mass=0.0, robin=0.0, along=0.0):
        """The Robin term is on the whole boundary, and the last is a diffusion along ``ALONG``."""
        return (
            fem.assemble_matrix(self._form(0, 2, (diffusion, mass, robin, along))).to_scipy().copy()
        )

    def vector(self, source=0.0, flux=0.0, neumann=0.0):
        """The flux is along the first axis, and the Neumann data are on the whole boundary."""
        return fem.assemble_vector(self._form(1, 1, (source, flux, neumann))).array.copy()

    def basis(self, corners, x, degree=1):
        """As columns, a coarser mesh's equispaced Lagrange functions at their points x."""
        cells, at = locate(corners, self.x[:, : self.dim])
        cell, variant = basix.CellType(self.dim), basix.LagrangeVariant.equispaced
        element = basix.create_element(basix.ElementFamily.P, cell, degree, variant)
        weights = element.tabulate(0, np.ascontiguousarray(at[:, 1:]))[0, :, :, 0]
        centres = np.column_stack([1 - element.points.sum(axis=1), element.points]) @ corners[cells]
        distances, columns = spatial.KDTree(x).query(centres)
        rows, local = np.nonzero(distances < 1e-12)
        entries = weights[rows, local], (rows, columns[rows, local])
        return sparse.csc_array(entries, shape=(len(self.x), len(x)))
