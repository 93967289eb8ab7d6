"""The operator at the expected coefficients, on an element one degree up, without a matrix.

The *bubbles* are that element's basis functions away from the vertices. Like the quadratic ones,
4 λ_i λ_j, they span a space on which the operator's condition does not grow with refinement.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from goafem_dolfinx._support.jit import kernel, unsigned
from goafem_dolfinx.galerkin.element import (
    Derivative,
    Element,
    Tabulation,
    add_tested,
    differentiate,
)
from goafem_dolfinx.galerkin.metric import diameters
from goafem_dolfinx.galerkin.operator import Operator
from goafem_dolfinx.galerkin.weights import mass_factors, measures
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.jumps import Jumps
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.polynomials import lattice


class AveragedTerm(NamedTuple):
    """A term on some cells, with its expected coefficient replaced by the mean on each.

    On a local facet, that is the integral there over the cell's volume. On a curved cell, the
    ``frames`` include the mean of the strain.
    """

    derivative: Derivative
    face: int
    frames: np.ndarray
    means: np.ndarray
    least: np.ndarray  #: The mean times the least eigenvalue of the anisotropy.

    def poincare(self, cells: np.ndarray | slice) -> np.ndarray:
        """a (π / diameter)², the least ∫ a |grad v|² / ∫ v² for mean zero on a convex cell."""
        return self.means[cells] * (np.pi / diameters(self.frames[cells])) ** 2


def averaged_terms(
    operator: Operator, meshes: LeafMeshes, initial: bool = False
) -> list[AveragedTerm]:
    """The operator's terms on some cells, which may be the ``initial`` ones. Collective."""
    result = []
    for term in operator:
        d = term.derivative
        tables = term.initial_coefficient if initial else term.coefficient
        means, frames = tables.means(meshes), d.frames(meshes)
        least = means * d.least(meshes.roots) if d.metric else means
        if (factors := tables.mean_factors(meshes)) is not None:
            frames, least = frames @ factors, least * np.linalg.eigvalsh(factors @ factors.mT)[:, 0]
        result.append(AveragedTerm(d, term.face, frames, means, least))
    return result


def resistances(terms: Sequence[AveragedTerm], meshes: LeafMeshes) -> list[np.ndarray]:
    """For each term and cell, the squared norm of a flux that oscillates there, over its energy.

    For the diffusion that is a. A source, or an inflow on a facet, meets the term's own coefficient
    and also the diffusion's ``poincare``.
    """
    diffusion, *lower = terms
    poincare = diffusion.poincare(np.s_[:]) if lower else 0.0
    others = [(t.means + poincare) * meshes.volumes / measures(meshes, t.face) for t in lower]
    return [diffusion.means, *others]


@dataclass(frozen=True, eq=False)
class Stiffness:
    """The form A, a sum of averaged terms. Pairs of functions have shape (pairs, nodes, 2).

    Its last terms are the contacts, for each of which it has the ``jumps``.
    """

    element: Element
    of_cells: np.ndarray
    volumes: np.ndarray
    terms: list[AveragedTerm]
    jumps: Sequence[Jumps] = ()

    @classmethod
    def of(cls, operator: Operator, dofmap: DofMap) -> "Stiffness":
        """An operator at its expected coefficients, on a dofmap's basis. Collective."""
        return cls.of_terms(averaged_terms(operator, dofmap.leaf_meshes), dofmap)

    @classmethod
    def of_terms(cls, terms: list[AveragedTerm], dofmap: DofMap) -> "Stiffness":
        """Some terms on a dofmap's basis."""
        jumps = [dofmap.jumps(term.face) for term in terms if term.derivative.across is not None]
        return cls(Element.of(dofmap), dofmap.of_cells, dofmap.leaf_meshes.volumes, terms, jumps)

    @property
    def means(self) -> np.ndarray:
        """The diffusion's coefficient by cell, in the direction in which it conducts least."""
        return self.terms[0].least

    def on(self, cells: slice) -> "Stiffness":
        """The form on some of the cells."""
        terms = [
            AveragedTerm(d, face, frames[cells] if d.order else frames, means[cells], least[cells])
            for d, face, frames, means, least in self.terms
        ]
        jumps = [each.among(np.arange(*cells.indices(len(self.volumes)))) for each in self.jumps]
        return Stiffness(self.element, self.of_cells[cells], self.volumes[cells], terms, jumps)

    def _arrays(self) -> Iterator[tuple[Tabulation, np.ndarray, np.ndarray, np.ndarray]]:
        for derivative, face, frames, means, _ in self.terms[: len(self.terms) - len(self.jumps)]:
            table = _orthonormal(derivative.order, face, self.element)
            yield table, frames, self.of_cells, means * self.volumes

    def _contacts(self) -> Iterator[tuple[Jumps, np.ndarray]]:
        """Each contact's jumps, and its form on those of each cell."""
        count = self.of_cells.shape[1]
        for term, (cells, own, twins) in zip(self.terms[::-1], self.jumps[::-1], strict=False):
            table, weights = (
                _orthonormal(0, term.face, self.element).table,
                term.means * self.volumes,
            )
            form = weights[cells, None, None] * (table[:, 0] @ table[:, 0].T)
            yield Jumps(cells, own[:, :count], twins[:, :count]), form

    def _with_contacts(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return sum(
            (jumps.matrix(form, matrix.shape[0]) for jumps, form in self._contacts()), matrix
        )

    def _entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """By cell, the form of some combinations of the basis with others."""
        result = 0.0
        for t, frames, _, weights in self._arrays():
            first, second = (np.tensordot(factors, t.table, 1) for factors in (rows, columns))
            reference = np.einsum("ila,jma->lmij", first, second)
            metric = weights[:, None, None] * np.einsum("cld,cmd->clm", frames, frames)
            result = result + np.tensordot(metric, reference)
        return np.asarray(result)

    def diagonal(self, nodes: int, vertices: bool = False) -> np.ndarray:
        """Each basis function's squared energy norm on these cells: the bubbles', or all."""
        corners, result = 0 if vertices else self.element.dim + 1, np.zeros(nodes)
        for t, frames, of_cells, weights in self._arrays():
            reference = np.einsum("ila,ima->ilm", t.table, t.table).copy()
            _add_norms2(reference, frames, of_cells, weights, corners, result)
        for (_, own, twins), form in self._contacts():
            squares = np.einsum("cii->ci", form) * (own != twins)
            for dofs in (own, twins):
                np.add.at(result, dofs[:, corners:], squares[:, corners:])
        return result

    def bubbles_with_linear(self, linear: sparse.csr_array) -> sparse.csr_array:
        """The form of each bubble with the ``linear`` function that is one at each vertex.

        Those are given as columns, and the vertices are the first nodes.
        """
        dim, of_cells = self.element.dim, self.of_cells
        bubbles = np.eye(of_cells.shape[1])[dim + 1 :]
        entries = self._entries(bubbles, lattice(dim, self.element.degree).T)
        rows, columns = np.broadcast_arrays(
            of_cells[:, dim + 1 :, None], of_cells[:, None, : dim + 1]
        )
        result = sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), linear.shape)
        is_bubble = sparse.diags_array(1.0 * (np.arange(linear.shape[0]) >= linear.shape[1]))
        contacts = self._with_contacts(sparse.csr_array(2 * linear.shape[:1]))
        return result + is_bubble @ contacts @ linear

    def matrix(self) -> sparse.csr_array:
        """The form of each basis function with each."""
        rows, columns = np.broadcast_arrays(self.of_cells[:, :, None], self.of_cells[:, None, :])
        entries = self._entries(*2 * [np.eye(self.of_cells.shape[1])])
        return self._with_contacts(
            sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())))
        )

    def apply(self, pairs: np.ndarray) -> np.ndarray:
        """The form of each function with each basis function."""
        result, pairs = np.zeros(pairs.shape), np.ascontiguousarray(pairs)
        for arrays in self._arrays():
            _apply(*arrays, pairs, result)
        for jumps, form in self._contacts():
            local = np.einsum("cij,cjpk->cipk", form, jumps.of(pairs.swapaxes(0, 1)))
            jumps.add_tested(local, result.swapaxes(0, 1))
        return result

    def energies(self, pairs: np.ndarray) -> np.ndarray:
        """For each pair (e, f) and cell: A(e, e), A(f, f), A(e, f), and the mean of e².

        That mean is taken over the bubbles' nodes.
        """
        return summed(self.energies_by_term(pairs))

    def energies_by_term(self, pairs: np.ndarray) -> list[np.ndarray]:
        """The ``energies`` of each term by itself."""
        pairs, result = np.ascontiguousarray(pairs), []
        for arrays in self._arrays():
            result.append(np.zeros((len(pairs), len(self.volumes), 4)))
            _add_energies(*arrays, pairs, self.element.dim + 1, result[-1])
        plain = len(result)
        for jumps, form in self._contacts():
            local = np.moveaxis(jumps.of(pairs.swapaxes(0, 1)), 2, 0)
            result.insert(plain, np.zeros_like(result[0]))
            result[plain][:, jumps.cells, :3] = (local.mT @ form @ local)[..., [0, 1, 0], [0, 1, 1]]
        return result


def summed(energies: Sequence[np.ndarray]) -> np.ndarray:
    """``Stiffness.energies``, from ``Stiffness.energies_by_term``."""
    return sum((other * [1, 1, 1, 0] for other in energies[1:]), energies[0])


@kernel
def _add_norms2(
    reference: np.ndarray,
    frames: np.ndarray,
    of_cells: np.ndarray,
    weights: np.ndarray,
    corners: int,
    result: np.ndarray,
) -> None:
    for cell, weight in enumerate(weights):
        at = cell if len(frames) > 1 else 0
        for a in range(frames.shape[1]):
            for b in range(a + 1):
                metric = 0.0
                for c in range(frames.shape[2]):
                    metric += frames[at, a, c] * frames[at, b, c]
                metric *= weight * (2 - (a == b))
                for i in range(corners, len(reference)):
                    result[unsigned(of_cells[cell, i])] += metric * reference[i, a, b]


@cache
def _orthonormal(order: int, face: int, element: Element) -> Tabulation:
    """A derivative of the basis in orthonormal polynomials, which make integrals dot products."""
    t = Derivative(order).tabulated(element)
    return t.with_table(t.table @ mass_factors(element.dim, element.degree - order, face)[0])


@kernel
def _apply(
    t: Tabulation,
    frames: np.ndarray,
    of_cells: np.ndarray,
    weights: np.ndarray,
    pairs: np.ndarray,
    result: np.ndarray,
) -> None:
    local = np.empty((1, len(t.monomials), 2, len(t.components)))
    room = np.empty(len(t.basis) + len(t.directions) * len(t.monomials))
    for p in range(len(pairs)):
        pair, out = pairs[p], result[p]
        for cell, weight in enumerate(weights):
            for k in range(2 if weight else 0):
                differentiate(t, frames, of_cells, cell, pair, k, room, local, 0)
                add_tested(t, frames, of_cells, cell, weight, local, 0, k, room, out)


@kernel
def _add_energies(
    t: Tabulation,
    frames: np.ndarray,
    of_cells: np.ndarray,
    weights: np.ndarray,
    pairs: np.ndarray,
    corners: int,
    result: np.ndarray,
) -> None:
    local = np.empty((1, len(t.monomials), 2, len(t.components)))
    room = np.empty(len(t.basis) + len(t.directions) * len(t.monomials))
    for p in range(len(pairs)):
        pair = pairs[p]
        for cell, weight in enumerate(weights):
            if not weight:
                continue
            for k in range(2):
                differentiate(t, frames, of_cells, cell, pair, k, room, local, 0)
            primal, dual, product, square = 0.0, 0.0, 0.0, 0.0
            for a in range(len(t.monomials)):
                for c in range(len(t.components)):
                    primal += local[0, a, 0, c] ** 2
                    dual += local[0, a, 1, c] ** 2
                    product += local[0, a, 0, c] * local[0, a, 1, c]
            for i in range(corners, len(t.basis)):
                square += pair[unsigned(of_cells[cell, i]), 0] ** 2
            result[p, cell, 0] += weight * primal
            result[p, cell, 1] += weight * dual
            result[p, cell, 2] += weight * product
            result[p, cell, 3] = square / (len(t.basis) - corners)
