"""Linear and bilinear forms with variable weights, assembled on all meshes of a stack at once."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.galerkin.element import VALUE, Derivative, Selection
from goafem_dolfinx.galerkin.weights import Weight
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes


class Summand(NamedTuple):
    """∫ f D v, or ∫ f D' u D v: a weight times scalar derivatives of test and trial functions."""

    weight: Weight
    test: Derivative = VALUE
    trial: Derivative | None = None


type Form = Sequence[Summand]


class LoadMoments(NamedTuple):
    """A part of a load on a stack: the moments of what multiplies a scalar derivative of v."""

    test: Derivative
    face: int
    degree: int
    moments: np.ndarray  #: Shape (rows, monomials, 1, 1).
    selection: Selection | None = None  #: The cells and their rows, unless each cell has its own.
    oscillation: np.ndarray | None = None  #: ‖f - Π f‖² on each of those cells.

    def add(self, dofmap: DofMap, out: np.ndarray) -> None:
        """Add this rank's part of the load on each basis function to ``out``."""
        self.test.test(dofmap, self.degree, self.moments, out[:, None], self.selection)


def moments_of(form: Form, leaf_meshes: LeafMeshes, factors: np.ndarray) -> Iterator[LoadMoments]:
    """The moments of a linear form, times a factor on each of the first meshes. Collective."""
    meshes = np.flatnonzero(factors)
    cells = leaf_meshes.positions(meshes)
    scales = np.repeat(factors[meshes], np.diff(leaf_meshes.offsets)[meshes])
    for weight, test, _ in form:
        for face, table, _, oscillation in weight.parts():
            rows = table.rows_of(leaf_meshes.nodes[cells])
            kept = np.flatnonzero(rows >= 0)
            factors = scales[kept] * leaf_meshes.volumes[cells[kept]]
            selection = Selection(cells[kept], rows[kept], factors)
            squares = factors * scales[kept] * oscillation[rows[kept]]
            moments = table.values.reshape(*table.values.shape, 1, 1)
            yield LoadMoments(test, face, table.degree, moments, selection, squares)


def assemble(form: Form, dofmap: DofMap, factors: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Add this rank's part of a linear form on each basis function to ``out``. Collective.

    The ``factors`` multiply the form on the first meshes, and the other meshes get nothing.
    """
    for moments in moments_of(form, dofmap.leaf_meshes, factors):
        moments.add(dofmap, out)
    return out


def integrate(form: Form, leaf_meshes: LeafMeshes) -> np.ndarray:
    """This rank's part of the integral of a form's weights, on each mesh. Collective."""
    nodes = leaf_meshes.nodes
    means = sum((weight.means(nodes) for weight, *_ in form), np.zeros(len(nodes)))
    integrals = np.bincount(leaf_meshes.meshes, means * leaf_meshes.volumes, len(leaf_meshes))
    return integrals.astype(float)


def magnitude(form: Form, height: float) -> float:
    """This rank's part of a form on functions of some height, if nothing cancels. Collective."""
    result = 0.0
    for weight, *derivatives in form:
        mesh, cells = weight.forest.mesh, weight.forest.partition.cells
        width = np.ptp(mesh.x, axis=0).max()
        factor = np.prod([height / width**d.order for d in derivatives if d])
        result += factor * weight.on_roots() @ mesh.volumes[cells]
    return result


def quadrature_errors(
    form: Form, dofmap: DofMap, v: np.ndarray, u: np.ndarray | None = None
) -> np.ndarray:
    """An estimate of the quadrature error in form(u, v) on each cell. Collective."""
    leaf_meshes = dofmap.leaf_meshes
    result = np.zeros(len(leaf_meshes.nodes))
    for weight, test, trial in form:
        if (errors := weight.errors(leaf_meshes.nodes)) is None:
            continue
        for values, derivative in ((v, test), (u, trial)):
            if values is not None and derivative:
                broken = derivative.of(dofmap, values[:, None])
                means = polynomials.means(leaf_meshes.forest.dim, broken.degree)
                errors *= np.abs(broken.coefficients[:, :, 0, 0] @ means)
        result += errors * leaf_meshes.volumes
    return result
