"""Point sources and point values, as loads of finite energy on the cells around them.

No flux of finite norm balances a point load δ, so the check needs a stand-in that agrees with δ on
the test functions. A polynomial on δ's own cell would do, but its energy is far above any
error, most of all on a flat cell, and its fluxes spread over the neighbours. The stand-in of least
energy on the *patch* of cells that touch that cell is v ↦ ∫ a ∇w · ∇v + ∫ c w v, where

    ∫ a ∇w · ∇v + ∫ c w v = δ(v)   for all continuous v of degree p + 2 on the patch.

Here c is the reaction plus a / diameter², which makes w unique. That degree is one above the
computed errors', so the fluxes still measure, on each cell, what those miss of the singularity.
The higher degrees of δ act only on a function that is itself singular in δ's cell. So where a point
value lies that near to a well, both keep the polynomial on their own cell, with its oscillation.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.estimators.bubbles import AveragedTerm
from goafem_dolfinx.galerkin.element import Element
from goafem_dolfinx.galerkin.loads import Load, Separable
from goafem_dolfinx.galerkin.metric import diameters
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.galerkin.weights import VOLUME, PointWeight, mass_factors
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.solvers.definite import DefiniteSolver, shared_cholesky, summed_matrix
from goafem_dolfinx.solvers.multigrid import global_numbers

#: The patches of one mesh may have about so many nodes, which take some seconds to factorise in 3D.
_MOST_NODES = 100_000


class SpreadLoad(NamedTuple):
    """A stand-in for point loads, on the cells of their patches."""

    covered: np.ndarray  #: On which meshes it stands for them.
    cells: np.ndarray
    flux: np.ndarray  #: The moments of a ∇w, of degree p: (cells, monomials, components).
    flux_oscillation: np.ndarray  #: The squared norm of what that degree misses of a ∇w.
    source: np.ndarray  #: The moments of c w, of degree p + 1.
    oscillation: np.ndarray  #: The squared norm of what that degree misses of c w.


def separated(load: Load) -> tuple[Load, Load]:
    """The point loads among the parts of a load, and the rest."""
    points, rest = [], []
    for part in load.parts:
        if isinstance(part, Separable):
            if form := [s for s in part.form if isinstance(s.weight, PointWeight)]:
                points.append(replace(part, form=form))
            part = replace(part, form=[s for s in part.form if s not in form])
        rest.append(part)
    return Load(tuple(points)), replace(load, parts=tuple(rest))


def on_meshes(points: Load, test: Space, chosen: np.ndarray) -> Load:
    """Some point loads, on only those meshes of a space that a mask chooses."""
    parts = [part for part in points.parts if isinstance(part, Separable)]
    factors = (Expansion(test.indices, chosen * part.variable.at(test.indices)) for part in parts)
    return Load(tuple(map(Separable, (part.form for part in parts), factors)))


def near_a_well(dual: Load, space: Space) -> np.ndarray:
    """On which meshes a point value has a well within half its cell's diameter. Collective.

    Both lengths are those of the anisotropy.
    """
    wells = np.array([at.x for at, _ in space.discretisation.problem.points])
    meshes, forest, near = space.leaf_meshes, space.dofmap.forest, np.zeros(len(space.indices))
    if not len(wells):
        return near > 0
    frames = space.discretisation.operator.diffusion.derivative.frames(meshes)
    for cells, coordinates, _ in _places(separated(dual)[0], space):
        x = np.einsum("cv,cvd->cd", coordinates, forest.corners(meshes.nodes[cells]))
        on_reference = forest.inverse_jacobians(meshes.nodes[cells]) @ (wells.T - x[:, :, None])
        distances = np.linalg.norm(np.linalg.solve(frames[cells], on_reference), axis=1)
        reach = CALIBRATION.estimator.well_distance * diameters(frames[cells])
        near[meshes.meshes[cells[distances.min(axis=1) < reach]]] = 1.0
    return total(forest.comm, near) > 0


def spread(points: Load, test: Space, terms: Sequence[AveragedTerm]) -> SpreadLoad:
    """The stand-in for some point loads, on a space of degree p + 1. Collective.

    It leaves out a mesh on which they are so many that their patches would be dear to solve on.
    """
    meshes, dim, degree = test.leaf_meshes, test.dofmap.forest.dim, test.dofmap.degree + 1
    dofmap, element = DofMap(meshes, degree), Element(dim, degree)
    loads, touched = np.zeros((2, len(dofmap)))
    for holders, coordinates, strengths in _places(points, test):
        basis = polynomials.monomials(coordinates, degree) @ polynomials.lagrange(dim, degree).T
        np.add.at(loads, dofmap.of_cells[holders], strengths[:, None] * basis)
        touched[dofmap.of_cells[holders, : dim + 1]] = 1.0
    cells = np.flatnonzero(dofmap.combine(touched)[dofmap.of_cells[:, : dim + 1]].any(axis=1))
    counts = total(dofmap.forest.comm, np.bincount(meshes.meshes[cells], minlength=len(meshes)))
    covered = (counts > 0) & (counts * degree**dim <= math.factorial(dim) * _MOST_NODES)
    cells = cells[covered[meshes.meshes[cells]]]

    diffusion, volumes = terms[0], meshes.volumes[cells]
    a, frames = diffusion.means[cells], diffusion.frames[cells]
    c = diffusion.poincare(cells) / np.pi**2
    c += sum(term.means[cells] for term in terms[1:] if term.face == VOLUME)
    w = _solved(dofmap, cells, frames, a * volumes, c * volumes, loads)
    gradients = np.einsum("cla,cld->cda", np.tensordot(w, element.table(1, degree - 1), 1), frames)
    flux, flux_rest = _lowered(gradients, dim, degree - 1)
    source, source_rest = _lowered(w @ polynomials.lagrange(dim, degree), dim, degree)
    return SpreadLoad(
        covered,
        cells,
        (a * volumes)[:, None, None] * flux.swapaxes(1, 2),
        a**2 * volumes * flux_rest.sum(axis=1),
        (c * volumes)[:, None] * source,
        c**2 * volumes * source_rest,
    )


def _places(points: Load, test: Space) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each point: the cells that hold it, its barycentric coordinates, and its strengths."""
    for load in points.moments(test):
        assert load.selection is not None
        cells, rows, factors = load.selection[:3]
        raising = polynomials.raising(test.dofmap.forest.dim, 1, load.degree)
        first = load.moments[rows, :, 0, 0] @ raising.T
        sizes = first.sum(axis=1)
        kept = np.flatnonzero(factors * sizes)
        yield cells[kept], first[kept] / sizes[kept, None], (factors * sizes)[kept]


def _solved(
    dofmap: DofMap,
    cells: np.ndarray,
    frames: np.ndarray,
    a: np.ndarray,
    c: np.ndarray,
    loads: np.ndarray,
) -> np.ndarray:
    """w at the nodes of some cells, given the integrals of a and c on those. Collective."""
    element, comm, nodes = Element.of(dofmap), dofmap.forest.comm, dofmap.of_cells[cells]
    dim, degree, inside = element.dim, element.degree, np.zeros(len(dofmap))
    inside[nodes] = 1.0
    numbers, size = global_numbers(dofmap, dofmap.combine(inside) > 0)
    gradients, values = element.table(1, degree - 1), polynomials.lagrange(dim, degree)
    tested = gradients @ polynomials.mass(dim, degree - 1)
    stiffness = np.einsum("ila,jma->lmij", tested, gradients).reshape(dim**2, -1)
    mass = (values @ polynomials.mass(dim, degree) @ values.T).reshape(1, -1)
    metrics = a[:, None] * (frames @ frames.swapaxes(1, 2)).reshape(-1, dim**2)
    entries = np.column_stack([metrics, c]) @ np.vstack([stiffness, mass])
    matrix = summed_matrix(numbers[nodes], entries, size, comm)
    owned, w = np.flatnonzero((numbers >= 0) & dofmap.owned), np.zeros(len(dofmap))
    with DefiniteSolver(matrix, "points_", shared_cholesky(dim)) as solver:
        w[owned] = solver.solve(dofmap.combine(loads)[None, owned])[0]
    return dofmap.combine(w)[nodes]


def _lowered(coefficients: np.ndarray, dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean moments of polynomials one degree down, and the mean square of what those miss."""
    tested = coefficients @ polynomials.mass(dim, degree)
    moments = tested @ polynomials.raising(dim, degree - 1, degree).T
    kept = np.square(moments @ mass_factors(dim, degree - 1, VOLUME)[1].T).sum(axis=-1)
    return moments, ((tested * coefficients).sum(axis=-1) - kept).clip(min=0.0)
