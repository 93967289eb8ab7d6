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
    """The integral of a weight times a scalar derivative of v and, if it is bilinear, one of u."""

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
    some: Selection | None = None  #: The cells and their rows, unless each cell has its own.
    oscillation: np.ndarray | None = None  #: Its squared norm on each of those cells.

    def add(self, dofmap: DofMap, out: np.ndarray) -> None:
        """Add its value on this rank's share of each basis function."""
        self.test.test(dofmap, self.degree, self.moments, _column(out), self.some)


def moments_of(form: Form, leaf_meshes: LeafMeshes, factors: np.ndarray) -> Iterator[LoadMoments]:
    """Those of a linear form, times a factor on each of the first meshes. Collective."""
    meshes = np.flatnonzero(factors)
    cells = leaf_meshes.positions(meshes)
    scales = np.repeat(factors[meshes], np.diff(leaf_meshes.offsets)[meshes])
    for weight, test, _ in form:
        for face, table, _, oscillation in weight.sides():
            rows = table.rows_of(leaf_meshes.nodes[cells])
            kept = np.flatnonzero(rows >= 0)
            some = Selection(
                cells[kept], rows[kept], scales[kept] * leaf_meshes.volumes[cells[kept]]
            )
            moments = table.values.reshape(*table.values.shape, 1, 1)
            squares = some.factors * scales[kept] * oscillation[some.rows]
            yield LoadMoments(test, face, table.degree, moments, some, squares)


def assemble(form: Form, dofmap: DofMap, factors: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Add a linear form, on this rank's share of each basis function, to ``out``. Collective.

    Args:
        form: The summands.
        points: The stack to test on.
        factors: What multiplies the form on each of its first meshes; the others get nothing.
        out: One entry for each point.
    """
    for moments in moments_of(form, dofmap.leaf_meshes, factors):
        moments.add(dofmap, out)
    return out


def _column(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), 1)


def integrate(form: Form, leaf_meshes: LeafMeshes) -> np.ndarray:
    """This rank's share of the integral of the weights, on each mesh. Collective."""
    means = sum(
        (weight.means(leaf_meshes.nodes) for weight, *_ in form), np.zeros(len(leaf_meshes.nodes))
    )
    return np.bincount(leaf_meshes.meshes, means * leaf_meshes.volumes, len(leaf_meshes)).astype(
        float
    )


def magnitude(form: Form, height: float) -> float:
    """This rank's share of the form's size on functions of some height, if nothing cancels."""
    result = 0.0
    for weight, *derivatives in form:
        mesh, cells = weight.forest.mesh, weight.forest.partition.cells
        factor = np.prod(
            [height / np.ptp(mesh.x, axis=0).max() ** d.order for d in derivatives if d]
        )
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
                broken = derivative.of(dofmap, _column(values))
                means = polynomials.means(leaf_meshes.forest.dim, broken.degree)
                errors *= np.abs(broken.coefficients[:, :, 0, 0] @ means)
        result += errors * leaf_meshes.volumes
    return result
