"""Functions that are smooth on each initial cell, evaluated at points whose cells are known."""

import copy
import itertools

import basix
import dolfinx
import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.simplices import place


class PiecewisePolynomial:
    """A scalar ``Function``, in monomials of each cell's centred reference coordinates.

    Making one is collective. Signatures digest its arrays, in the order in which they are set.

    Attributes:
        per_cell: The value on each cell, if the function is constant on each.
    """

    def __init__(self, function: dolfinx.fem.Function, mesh: InitialMesh, key: str) -> None:
        if function.x.array.dtype.kind == "c":
            raise InputError(f"{key}: the Function is complex. Give a real one.")
        element, dofs, corners = mesh.gather(function, key)
        if not (finite := np.isfinite(dofs).all(axis=1)).all():
            centre = place(corners[np.argmin(finite)].mean(axis=0))
            raise InputError(
                f"{key}: the Function is not finite in the cell around {centre}. "
                "Make it finite on the whole domain."
            )
        if element.polyset_type != basix.PolysetType.standard:
            raise InputError(
                f"{key}: the Function is not a polynomial on each cell. Interpolate it in a "
                "Lagrange or discontinuous Lagrange space."
            )
        dim, degree = corners.shape[2], element.embedded_superdegree
        exponents = itertools.product(range(degree + 1), repeat=dim)
        self._powers = np.array([powers for powers in exponents if sum(powers) <= degree])
        points = basix.make_quadrature(element.cell_type, 2 * degree + 1)[0]
        basis = element.tabulate(0, points.astype(element.dtype))[0, :, :, 0].astype(float)
        monomials = ((points[:, None] - 1 / (dim + 1)) ** self._powers).prod(axis=2)
        self._coefficients = dofs @ np.linalg.lstsq(monomials, basis)[0].T
        self._centres = corners.mean(axis=1)
        self._inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        nodal = np.allclose(basis.sum(axis=1), 1, atol=1e-5)
        constant = nodal and (dofs == dofs[:, :1]).all()
        self.per_cell = dofs[:, 0].copy() if constant else None

    def __call__(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        x, cells = np.ascontiguousarray(x, float), np.ascontiguousarray(cells, np.int64)
        return _evaluate(self._coefficients, self._powers, self._centres, self._inverses, x, cells)

    def derivative(self, axis: int) -> "PiecewisePolynomial":
        """The derivative along an axis within each cell. Jumps between cells add nothing."""
        result = copy.copy(self)
        result._coefficients = np.zeros_like(self._coefficients)
        for i, unit in enumerate(np.eye(self._powers.shape[1], dtype=int)):
            # By the reference coordinate r_i, the monomial r^p has the derivative p_i r^(p - e_i).
            lowers = (self._powers[:, None] - unit == self._powers).all(axis=2)
            by_reference = (self._coefficients * self._powers[:, i]) @ lowers
            result._coefficients += self._inverses[:, axis, i, None] * by_reference
        is_constant = self.per_cell is not None
        result.per_cell = np.zeros(len(self._centres)) if is_constant else None
        return result


class NormalComponent:
    """A component of the outward unit normal, at points on a mask of boundary facets."""

    per_cell = None

    def __init__(self, mesh: InitialMesh, facets: np.ndarray, axis: int) -> None:
        cells, opposite = mesh.facets[facets].T
        corners, each = mesh.x[mesh.cells[cells]], np.arange(len(cells))
        inverse = np.linalg.inv((corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1))
        inward = np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)
        self.axis, self._normals = axis, -inward[each, opposite]
        self._normals /= np.linalg.norm(self._normals, axis=1, keepdims=True)
        self._anchors = corners[each, (opposite + 1) % (mesh.dim + 1)]
        self._facets = np.full(mesh.cells.shape, -1)
        self._facets[cells, opposite] = each

    def __call__(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return self.vectors(x, cells)[self.axis]

    def vectors(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """All components, shape (dim, n). In a cell with several facets, the nearest counts."""
        rows = self._facets[cells]
        offsets = x[: self._normals.shape[1]].T[:, None] - self._anchors[rows]
        gaps = np.where(rows < 0, np.inf, np.abs((offsets * self._normals[rows]).sum(axis=2)))
        return self._normals[rows[np.arange(len(cells)), gaps.argmin(axis=1)]].T


@kernel
def _evaluate(
    coefficients: np.ndarray,
    powers: np.ndarray,
    centres: np.ndarray,
    inverses: np.ndarray,
    x: np.ndarray,
    cells: np.ndarray,
) -> np.ndarray:
    dim, degree = powers.shape[1], powers[-1, 0]
    values = np.empty(len(cells))
    table = np.ones((dim, degree + 1))
    for p in range(len(cells)):
        cell = cells[p]
        for i in range(dim):
            reference = 0.0
            for j in range(dim):
                reference += (x[j, p] - centres[cell, j]) * inverses[cell, j, i]
            for k in range(degree):
                table[i, k + 1] = table[i, k] * reference
        value = 0.0
        for k in range(len(powers)):
            term = coefficients[cell, k]
            for i in range(dim):
                term *= table[i, powers[k, i]]
            value += term
        values[p] = value
    return values
