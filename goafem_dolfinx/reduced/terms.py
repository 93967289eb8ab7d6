"""The operator at one value of the parameters, on one mesh that this rank holds whole.

It has two terms: the diffusion, and all that takes values, which is the reaction and the Robin
parts. A curved body adds the summands of its strain, and contacts add terms of jumps. Each is known
by the moments of its coefficient on the cells (``meshes/polynomials.py``).
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from goafem_dolfinx.chaos.scores import padded
from goafem_dolfinx.fields.anisotropy import Tensors
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.galerkin.element import Derivative, Element
from goafem_dolfinx.galerkin.strain import Strain, dyads
from goafem_dolfinx.galerkin.tables import Table
from goafem_dolfinx.galerkin.weights import VOLUME, Weight
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.jumps import Jumps
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.reduced.forms import factors
from goafem_dolfinx.reduced.patches import Patches, linear_patches
from goafem_dolfinx.reduced.rules import MeshRule


class Piece(NamedTuple):
    """θ(y) times a function of x, given by its moments on the cells where it is not zero.

    θ is the product of the multipliers of some parameters, and of a patch's factor unless that
    is -1. A piece of the diffusion may have a matrix on each of its cells, which multiplies it.
    """

    parameters: tuple[int, ...]
    patch: int
    face: int
    cells: np.ndarray
    moments: np.ndarray
    tensor: np.ndarray | None = None


class AffineTerm:
    """∫ c (D u) · (D v) for a coefficient c that is a sum of pieces.

    Attributes:
        derivative: D.
        cells: The cells on which c may be other than zero. Arrays by cell run over these.
        degree: The degree of the moments, which is enough to test with one more than u has.
        pieces: The summands θ_k(y) c_k(x) of c, if it is such a sum.
        patches: The patches of a lognormal factor on c.
        tensor: For a summand of a curved body's strain, the matrix between the two derivatives.
    """

    def __init__(
        self,
        derivative: Derivative,
        leaf_meshes: LeafMeshes,
        degree: int,
        pieces: Sequence[Piece],
        patches: Patches | None = None,
        tensor: np.ndarray | None = None,
    ) -> None:
        self.derivative, self.leaf_meshes, self.degree = derivative, leaf_meshes, degree
        self.pieces, self.patches, self.tensor = pieces, patches, tensor
        self.cells = np.arange(len(leaf_meshes.nodes))
        if not derivative.order or tensor is not None:
            self.cells = np.unique(np.concatenate([piece.cells for piece in pieces]))
        frames = derivative.frames(leaf_meshes)
        shape = len(leaf_meshes.nodes), *frames.shape[1:]
        self._frames = np.broadcast_to(frames, shape)[self.cells]

    def separated(self, patches: int) -> tuple[Sequence[Piece], Patches | None]:
        """Pieces that sum to c, or come near it with about so many patches."""
        return self.pieces, self.patches

    def moments(self, xi: np.ndarray) -> np.ndarray:
        """The moments of c on each of its cells, for one column of multipliers."""
        return (self._table @ self.factors(xi)).reshape(len(self.cells), -1)

    def integrals(self, moments: np.ndarray) -> np.ndarray:
        """The integral of a function over each cell, from its moments."""
        return moments @ polynomials.raising(self.leaf_meshes.forest.dim, 0, self.degree)[0]

    def means(self, xi: np.ndarray, moments: np.ndarray) -> dict[int, np.ndarray]:
        """The integral of c over the volume of each of all cells: inside, or by local facet."""
        if self.derivative.order:
            volumes = self.leaf_meshes.volumes
            return {
                VOLUME: np.bincount(self.cells, self.integrals(moments), len(volumes)) / volumes
            }
        result, theta = dict[int, np.ndarray](), self.factors(xi)[:, 0]
        for factor, (_, _, face, cells, table, _) in zip(theta, self.pieces, strict=True):
            means = result.setdefault(face, np.zeros(len(self.leaf_meshes.nodes)))
            means[cells] += factor * self.integrals(table) / self.leaf_meshes.volumes[cells]
        return result

    def matrices(
        self, moments: np.ndarray, element: Element, tensor: np.ndarray | None = None
    ) -> np.ndarray:
        """The matrix ∫ c (D φ_i) · K (D φ_j) of each cell, flattened, for any ``tensor`` K."""
        metric = self._metric if tensor is None else self._frames @ tensor @ self._frames.mT
        lowering, reference = _reference(element, self.derivative.order, self.degree)
        factors = metric.reshape(len(metric), -1, 1) * (moments @ lowering)[:, None]
        return factors.reshape(len(factors), -1) @ reference

    def jumps(self, dofmap: DofMap, cells: np.ndarray) -> Jumps | None:
        """The jumps on some of its cells, if it takes those."""
        face = self.derivative.across
        return None if face is None else dofmap.jumps(face).on(dofmap.of_cells, cells)

    def derivatives(self, dofmap: DofMap, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """D of some functions on some of its cells: (cells, components, monomials, functions)."""
        table = self.derivative.tabulated(Element.of(dofmap)).table
        jumps = self.jumps(dofmap, cells)
        local = jumps.of(values) if jumps else values[dofmap.of_cells[cells]]
        local = local - self.derivative.order * local[:, :1]  # A constant would cancel inexactly.
        reference = table.reshape(len(table), -1).T @ local
        frames = self._frames[np.searchsorted(self.cells, cells)]
        result = frames.mT @ reference.reshape(len(cells), table.shape[1], -1)
        return result.reshape(len(cells), frames.shape[2], table.shape[2], -1)

    def weighted(
        self,
        moments: np.ndarray,
        fields: np.ndarray,
        trial: int,
        test: int,
        tensor: np.ndarray | None = None,
    ) -> np.ndarray:
        """The moments, in the degree ``test``, of c K times derivatives of degree ``trial``."""
        if tensor is not None:
            fields = (tensor @ fields.reshape(*fields.shape[:2], -1)).reshape(fields.shape)
        dim = self.leaf_meshes.forest.dim
        lowered = moments @ polynomials.raising(dim, trial + test, self.degree).T
        return lowered[:, None, polynomials.products(dim, test, trial)] @ fields

    def tested(self, dofmap: DofMap, moments: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The transpose of :meth:`derivatives`: such moments against each basis function."""
        table = self.derivative.tabulated(Element.of(dofmap)).table
        frames, count = self._frames[np.searchsorted(self.cells, cells)], moments.shape[3]
        reference = frames @ moments.reshape(len(cells), frames.shape[2], -1)
        local = table.reshape(len(table), -1) @ reference.reshape(len(cells), -1, count)
        rows = dofmap.of_cells[cells].ravel()
        columns = [np.bincount(rows, local[..., k].ravel(), len(dofmap)) for k in range(count)]
        return np.column_stack(columns)

    def factors(self, xi: np.ndarray) -> np.ndarray:
        """The θ of each piece, at columns of multipliers."""
        return factors(self._monomials, self._patch_numbers, self.patches, xi)

    def means_on(self, cells: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The diffusion's mean on each of some cells, as a function of the multipliers."""
        row = polynomials.raising(self.leaf_meshes.forest.dim, 0, self.degree)
        means = sparse.kron(sparse.diags_array(1 / self.leaf_meshes.volumes), row, format="csr")
        matrix = means[cells] @ self._table if len(cells) else np.empty((0, len(self.pieces)))
        return lambda xi: matrix @ self.factors(xi)

    @cached_property
    def _monomials(self) -> np.ndarray:
        return padded([piece.parameters for piece in self.pieces])

    @cached_property
    def _patch_numbers(self) -> np.ndarray:
        return np.array([piece.patch for piece in self.pieces])

    @cached_property
    def _metric(self) -> np.ndarray:
        return (self._frames @ self._frames.mT).reshape(len(self.cells), -1)

    @cached_property
    def _table(self) -> sparse.csc_array:
        """A column with the moments of each piece."""
        width = self.pieces[0].moments.shape[1]
        places = (np.searchsorted(self.cells, piece.cells) for piece in self.pieces)
        rows = [(width * at[:, None] + np.arange(width)).ravel() for at in places]
        values = np.concatenate([piece.moments.ravel() for piece in self.pieces])
        pattern = np.concatenate(rows), np.cumsum([0, *map(len, rows)])
        return sparse.csc_array((values, *pattern), (width * len(self.cells), len(rows)))


class LognormalTerm(AffineTerm):
    """The diffusion with a lognormal field that varies inside cells, by quadrature."""

    def __init__(
        self, derivative: Derivative, rule: MeshRule, degree: int, field: BoundField
    ) -> None:
        super().__init__(derivative, rule.leaf_meshes, degree, [])
        self._rule, self._modes = rule, field.exponential
        self._parts = [(m, f(rule.x, rule.roots)) for m, f in field.separated(field.named)]
        self._exponents = field.exponents(np.array(self._modes), rule.x, rule.roots)
        self._separated: dict[int, tuple[Sequence[Piece], Patches]] = {}

    def strained(self, strains: Mapping[tuple[int, ...], Strain]) -> Iterator["LognormalTerm"]:
        """The summands of the strain, given that of each summand of K."""
        rows = {
            n: strain.components(self._rule.x, self._rule.roots) for n, strain in strains.items()
        }
        for k, dyad in enumerate(dyads(self.leaf_meshes.forest.dim)):
            term = copy.copy(self)
            term._parts = [(m + n, a * e[k]) for m, a in self._parts for n, e in rows.items()]
            term.tensor, term._separated = dyad[None], {}
            yield term

    def moments(self, xi: np.ndarray) -> np.ndarray:
        return self._rule.moments(self._values(xi, np.s_[:])[:, 0], self.degree)

    def means_on(self, cells: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        rule, at = self._rule, np.flatnonzero(np.isin(self._rule.cells, cells))
        weights = rule.weights[at] / self.leaf_meshes.volumes[rule.cells[at]]
        pattern, shape = (rule.cells[at], np.arange(len(at))), (len(self.cells), len(at))
        matrix = sparse.csr_array((weights, pattern), shape)[cells]
        return lambda xi: matrix @ self._values(xi, at)

    def _values(self, xi: np.ndarray, at: np.ndarray | slice) -> np.ndarray:
        """The coefficient at some of the rule's points, for columns of multipliers."""
        median = sum(np.outer(values[at], xi[list(m)].prod(axis=0)) for m, values in self._parts)
        return median * np.exp(xi[self._modes].T @ self._exponents[:, at]).T

    def separated(self, patches: int) -> tuple[Sequence[Piece], Patches | None]:
        if patches not in self._separated:
            self._separated = {patches: self._by_patches(patches)}
        return self._separated[patches]

    def _by_patches(self, count: int) -> tuple[Sequence[Piece], Patches]:
        rule, size, pieces = self._rule, len(self.cells), list[Piece]()
        patches, labels, shapes = linear_patches(rule, self._exponents, self._modes.start, count)
        pairs, groups = np.unique(labels * size + rule.cells, return_inverse=True)
        labels, cells = np.divmod(pairs, size)
        for m, values in self._parts:
            for i, shape in enumerate(shapes):
                moments = rule.moments_by(groups, values * shape, self.degree)
                pieces += by_patch(Piece(m, -1, VOLUME, cells, moments), labels * len(shapes) + i)
        return pieces, patches


def pieces_of(
    parameters: tuple[int, ...], weight: Weight, leaf_meshes: LeafMeshes
) -> Iterator[Piece]:
    """A weight on a mesh: in the volume, or on each local facet that it has."""
    for face, table, *_ in weight.parts():
        yield from table_pieces(parameters, table, leaf_meshes, face)


def table_pieces(
    parameters: tuple[int, ...], table: Table, leaf_meshes: LeafMeshes, face: int = VOLUME
) -> Iterator[Piece]:
    """A table on a mesh, unless it has none of its cells."""
    rows = table.rows_of(leaf_meshes.nodes)
    if len(cells := np.flatnonzero(rows >= 0)):
        moments = table.values[rows[cells]] * leaf_meshes.volumes[cells, None]
        yield Piece(parameters, -1, face, cells, moments)


def with_tensors(pieces: Sequence[Piece], tensors: Tensors, roots: np.ndarray) -> list[Piece]:
    """The products of some pieces with the summands of an uncertain K, where they are not zero."""
    result = []
    for piece in pieces:
        for m, tensor in tensors.items():
            acts = tensor.any(axis=(1, 2))[roots[piece.cells]] & piece.moments.any(axis=1)
            if len(cells := piece.cells[acts]):
                where = cells, piece.moments[acts], tensor[roots[cells]]
                result.append(Piece(piece.parameters + m, piece.patch, piece.face, *where))
    return result if tensors else list(pieces)


def by_patch(piece: Piece, labels: np.ndarray) -> Iterator[Piece]:
    """The parts of a piece on each patch, given the patch of each of its cells."""
    kept = np.flatnonzero(piece.moments.any(axis=1))
    kept = kept[np.argsort(labels[kept], kind="stable")]
    patches, starts = np.unique(labels[kept], return_index=True)
    for patch, rows in zip(patches.tolist(), np.split(kept, starts[1:]), strict=False):
        yield piece._replace(patch=patch, cells=piece.cells[rows], moments=piece.moments[rows])


@cache
def _reference(element: Element, order: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """What lowers moments to a product's degree, and takes the metric times those to a matrix."""
    lowered = element.degree - order
    table, numbers = (
        element.table(order, lowered),
        polynomials.products(element.dim, lowered, lowered),
    )
    is_product = np.eye(polynomials.size(element.dim, 2 * lowered))[numbers]
    reference = np.einsum("ila,jmb,abn->lmnij", table, table, is_product, optimize=True)
    lowering = polynomials.raising(element.dim, 2 * lowered, degree).T
    return lowering, reference.reshape(-1, len(table) ** 2)
