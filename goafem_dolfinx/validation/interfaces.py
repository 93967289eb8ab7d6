"""Cells that do not resolve the coefficient, and the error that they leave in a check.

Where the coefficient jumps inside a cell, the solution has a kink that no polynomial follows. The
cell then conducts as if it had nearly the arithmetic mean of the coefficient, whereas across the
jump the harmonic mean is right. The error is of first order in the cell's size at every degree, and
one refinement may not change it at all, so a check would share it with the run. Such cells are
therefore refined further. For those that remain, the check is solved again with the harmonic mean:
the two means are the extremes of how a mixture conducts, and the change measures its own error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from goafem_dolfinx._support.parallel import together, total
from goafem_dolfinx.meshes.closure import close
from goafem_dolfinx.meshes.dofmap import DofMap, VertexSets
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.quadrature.rules import polynomials
from goafem_dolfinx.validation.coefficient import CoefficientTerms
from goafem_dolfinx.validation.triangulation import Patch, Subcells, Triangulation, data_degree

#: A check's own error is taken as this many times the change, since a flux can go round the worst
#: of the homogenised cells. Measured: on two layers, the change was 0.8 and 1.5 times the error.
_SAFETY = 2.0
#: A cell is unresolved if a quartic leaves this share of the variance of log a on it. Measured: on
#: an interval, it leaves at least 12% of a jump's, and at most 0.9% of one period of a sine's.
_DEGREE, _SHARE = 4, 0.01
#: A mean square of that misfit which is ignored. Derived: the two means differ by about as much.
_NEGLIGIBLE = 1e-10
_MOST_ROUNDS = 10
#: Unresolved cells are grouped by which of these lines the interface's normal is closest to.
_DIRECTIONS = {2: np.array([[1, 0], [0.5, 0.75**0.5], [-0.5, 0.75**0.5]]), 3: np.eye(3)}


@dataclass(frozen=True, eq=False)
class Graded:
    """A mesh, and which of this rank's cells do not resolve the coefficient.

    Attributes:
        leaf_meshes: The mesh.
        groups: For each cell the number of its interface's direction, or -1 if it is resolved.
    """

    leaf_meshes: LeafMeshes
    groups: np.ndarray

    @property
    def unresolved(self) -> np.ndarray:
        """A mask over the cells."""
        return self.groups >= 0

    def count(self) -> int:
        """The number of unresolved cells. Collective."""
        return self.leaf_meshes.forest.comm.allreduce(int(self.unresolved.sum()))

    def uncertainty(self, change: Callable[[np.ndarray], np.ndarray], goals: int) -> np.ndarray:
        """A check's own error in each goal, from the size of its change as cells are homogenised.

        The changes of a goal can cancel, as between the front and the sides of an inclusion. So
        each group is also homogenised alone, and the sizes are added. Without goals, the change is
        that of the potential, which is a squared error in energy. Collective.
        """
        forest = self.leaf_meshes.forest
        sizes = np.bincount(self.groups[self.unresolved], minlength=len(_DIRECTIONS[forest.dim]))
        groups = np.flatnonzero(total(forest.comm, sizes))
        whole = change(self.unresolved) if len(groups) else np.zeros(goals or 1)
        parts = [change(self.groups == k) for k in groups] if goals and len(groups) > 1 else []
        return (_SAFETY * np.maximum(whole, sum(parts))) ** (1 if goals else 0.5)


def graded(leaf_meshes: LeafMeshes, coefficient: CoefficientTerms, most_cells: float) -> Graded:
    """Refine a mesh's unresolved cells, as long as it stays within so many cells. Collective."""
    comm, new = leaf_meshes.forest.comm, np.ones(len(leaf_meshes.nodes), dtype=bool)
    if coefficient.typical is None:
        return Graded(leaf_meshes, np.full(len(new), -1))
    result = Graded(leaf_meshes, _groups(leaf_meshes, coefficient, new))
    for _ in range(_MOST_ROUNDS):
        if not result.count():
            break
        dofmap = DofMap(result.leaf_meshes, 2)
        wanted = dofmap.vertices[np.unique(dofmap.of_cells[result.unresolved])]
        finer = close(result.leaf_meshes, VertexSets(np.array([0, len(wanted)]), wanted))[0]
        if comm.allreduce(len(finer.nodes)) > most_cells:
            break
        new = ~np.isin(finer.nodes, result.leaf_meshes.nodes)
        result = Graded(finer, _groups(finer, coefficient, new))
    return result


def _groups(
    leaf_meshes: LeafMeshes, coefficient: CoefficientTerms, candidates: np.ndarray
) -> np.ndarray:
    mesh, factors = Triangulation(leaf_meshes), _samples(coefficient, 4)
    size, shape = math.comb(mesh.dim + _DEGREE, _DEGREE), (len(mesh.roots), factors.shape[1])
    moments, squares = np.zeros((shape[0], size, shape[1])), np.zeros(shape)
    origins = np.full(shape, np.nan)  # One value in each cell, so that the sums do not cancel.
    with together(mesh.comm):
        cells = np.flatnonzero(candidates[mesh.positions])
        pieces = Subcells(mesh, coefficient.typical, cells)
        for patch in pieces.patches(data_degree(1), len(coefficient) // 4):
            a = coefficient.combined(coefficient.terms(patch), factors)
            f = np.log(a).reshape(*patch.weights.shape, -1)
            fresh = np.isnan(origins[patch.cells, 0])
            origins[patch.cells[fresh]] = f[fresh, 0]
            f -= origins[patch.cells, None]
            weighted = f * (patch.weights / mesh.volumes[patch.cells, None])[..., None]
            basis = polynomials(patch.points.reshape(-1, mesh.dim + 1), _DEGREE)
            basis = (basis / basis[0, 0]).reshape(*patch.points.shape[:2], size)
            np.add.at(moments, patch.cells, basis.mT @ weighted)
            np.add.at(squares, patch.cells, np.sum(weighted * f, axis=1))
    variance, misfit = squares - moments[:, 0] ** 2, squares - np.sum(moments**2, axis=1)
    cells = np.flatnonzero(np.any(misfit > np.maximum(_SHARE * variance, _NEGLIGIBLE), axis=1))
    linear = moments[cells, : mesh.dim + 1, misfit[cells].argmax(axis=1)]
    at_corners = linear @ polynomials(np.eye(mesh.dim + 1), 1).T
    normals = np.einsum("cv,cvd->cd", at_corners, mesh.gradients[cells])
    # Ties are broken by number, and not by rounding.
    closeness = np.abs(normals @ _DIRECTIONS[mesh.dim].T) * (1 + 1e-6 * np.arange(3))
    result = np.full(len(candidates), -1)
    result[mesh.positions[cells]] = closeness.argmax(axis=1)
    return result


def _samples(coefficient: CoefficientTerms, count: int) -> np.ndarray:
    """The factors of the terms at a fixed Latin hypercube of parameters."""
    rng = np.random.default_rng(0)
    strata = np.reshape([rng.permutation(count) for _ in coefficient.modes], (-1, count))
    laws = map(coefficient.field.distribution, coefficient.modes.tolist())
    y = [law.quantile((row + 0.5) / count) for law, row in zip(laws, strata, strict=True)]
    return coefficient.factors(np.reshape(y, strata.shape))


class Homogenised(CoefficientTerms):
    """The coefficient, with its harmonic mean H(y) on each unresolved cell. Collective.

    H is not affine in y. It is replaced by its tangent at E y, the cell's mean of a(y) H² / E[a]²,
    which is positive, scaled to have the expected value of H. An exponent is replaced by its mean
    with the weight 1 / a, which is the tangent of log H.
    """

    def __init__(
        self, problem: BoundProblem, parameters: int, mesh: Triangulation, unresolved: np.ndarray
    ) -> None:
        super().__init__(problem, parameters)
        self._mesh, self._unresolved = mesh, unresolved
        cells, factors = np.flatnonzero(unresolved[mesh.positions]), _samples(self, 16)
        self._rows = np.full(len(mesh.roots), -1)
        self._rows[cells] = np.arange(len(cells))
        sums = np.zeros((len(cells), len(self) + factors.shape[1]))
        with together(mesh.comm):
            subcells = Subcells(mesh, self.typical, cells)
            for patch in subcells.patches(data_degree(1), len(self) // 4):
                terms = super().terms(patch)
                derivatives = terms / terms[0] ** np.where(self.exponential, 1, 2)[:, None]
                values = np.vstack([derivatives, 1 / self.combined(terms, factors).T])
                weights = patch.weights / mesh.volumes[patch.cells, None]
                means = np.einsum("kcq,cq->ck", values.reshape(-1, *weights.shape), weights)
                np.add.at(sums, self._rows[patch.cells], means)
        tangents, harmonic = sums[:, : len(self)], 1 / sums[:, len(self) :]
        tangents[:, self.exponential] /= tangents[:, :1]
        scales = harmonic.sum(axis=1) / self.combined(tangents.T, factors).sum(axis=1)
        self._values = tangents * np.where(self.exponential, 1.0, scales[:, None])

    def extended(self, parameters: int) -> "Homogenised":
        """The terms of this coefficient for more parameters. Collective."""
        if parameters == len(self.modes):
            return self
        return Homogenised(self.problem, parameters, self._mesh, self._unresolved)

    def terms(self, patch: Patch) -> np.ndarray:
        """The values of the terms at a patch's points, shape (terms, points)."""
        terms, rows = super().terms(patch), self._rows[patch.cells].repeat(patch.weights.shape[1])
        terms[:, rows >= 0] = self._values[rows[rows >= 0]].T
        return terms


def note(check: str, cells: int, uncertainty: float) -> tuple[str, ...]:
    """What the user is told of a check that has unresolved cells, if it has any."""
    text = (
        f"The coefficient jumps, or varies too fast, inside {cells:,} cells of {check}. "
        "Polynomials cannot follow the solution there, in the run or in this check, whose errors "
        f"are therefore uncertain by about {uncertainty:.1e}. For a sharper check, solve on a mesh "
        "whose cells end at the jumps."
    )
    return (text,) if cells else ()
