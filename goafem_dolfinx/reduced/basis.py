"""Building the reduced model from plain solves at some training points."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from mpi4py import MPI

import numpy as np
from scipy import sparse

from goafem_dolfinx._support.parallel import dealt
from goafem_dolfinx.chaos.joint import germs_at, multipliers
from goafem_dolfinx.chaos.scores import Proposal, padded
from goafem_dolfinx.galerkin.weights import VOLUME
from goafem_dolfinx.reduced.forms import Affine
from goafem_dolfinx.reduced.model import ENERGY, NO_TEST, ProjectedQuantity, ReducedModel
from goafem_dolfinx.reduced.plain import PlainSolution, PlainSolver
from goafem_dolfinx.reduced.quantities import Excess
from goafem_dolfinx.reduced.solution import ReducedSolution
from goafem_dolfinx.reduced.terms import AffineTerm, Piece, by_patch, with_tensors
from goafem_dolfinx.reduced.zones import ZoneEnergies, zones_of

#: A solution adds nothing if the basis holds it to this relative error in energy.
_DEPENDENT = 1e-8
#: A dual squares its quantity's error, but past so many the basis gains more from further u.
_DUALS = 4
_BLOCK = 16  # So many solutions are orthogonalised against the basis at once.
_CELLS = 1024  # The derivatives of all functions are held on so many cells at once.

#: u and the duals at one point, less their lifts, as rows of unit energy; and all quantities.
type Snapshots = tuple[np.ndarray, list[float]]


class Trainer:
    """Builds models on one mesh, and keeps their solves for the next. Collective.

    Every basis begins with that of ``start``, an earlier solution on the same mesh.

    Attributes:
        values: Each quantity at each training point of the last model.
    """

    def __init__(
        self,
        solver: PlainSolver,
        comm: MPI.Comm,
        phase: Callable[[str], None] = lambda _: None,
        start: ReducedSolution | None = None,
    ) -> None:
        self._solver, self._comm, self._phase = solver, comm, phase
        self._solved: dict[tuple[bytes, tuple[int, ...]], Snapshots] = {}
        none = np.empty((0, len(solver.space.dofmap)))
        self._first = start.functions[:, : start.model.size].T if start else none
        laws = solver.equation.laws
        self._median = median = solver.separated(germs_at(laws, np.zeros((len(laws), 1))))
        self._outflows = [k for k, reading in enumerate(solver.readings) if reading.test]
        # The certain lift holds the level of u, which must not blur the basis.
        lifts = [
            solver.refined(median.matrix, median.xi, lift, 0.0)[0]
            if (monomial < 0).all()
            else solver.extended(median.matrix, lift, 0.0)
            for monomial, lift in zip(solver.lift.monomials, solver.lift.vectors, strict=True)
        ]
        tests = [solver.dual(median, k) for k in self._outflows]
        self._border = np.reshape([*lifts, *tests], (-1, len(median.u))).T

    def model(
        self, training: np.ndarray, duals: Sequence[int], patches: int
    ) -> tuple[ReducedModel, np.ndarray]:
        """The model on u and some quantities' duals at columns of scores; and its functions.

        A lognormal field that varies inside cells gets about so many patches.
        The lifts and the outflows' test functions solve the equation at the medians, so that the
        basis need not undo a boundary layer.
        """
        solver, keys = self._solver, _keys(training, duals)
        self.solve(training, duals)
        self._phase("projecting")
        solved = [self._solved[key] for key in keys]
        self.values = np.reshape(
            [values for _, values in solved], (len(keys), len(solver.readings))
        ).T
        snapshots = np.vstack([self._first, *(rows for rows, _ in solved)])
        basis = _orthonormal(snapshots, self._median.matrix, self._comm)
        functions = np.ascontiguousarray(np.hstack([basis.T, self._border]))
        model = self._projected(functions, len(basis), patches)
        if not any(reading.nonlinear for reading in solver.readings):
            return model, functions
        laws, width = model.laws, model.size + len(model.lifts)
        quantities = list(model.quantities)
        for k, reading in enumerate(solver.readings):
            if reading.nonlinear:
                half, rng = reading.nonlinear.samples // 2, np.random.default_rng(0)
                plain = Proposal.centred(len(laws)).random(half, rng)
                wide = 2 * plain[:, : max(0, half - training.shape[1])]
                y = germs_at(laws, np.hstack([plain, wide, training[:, -half:]]))
                samples = model.coefficients(y)[0, :width], multipliers(laws, y)
                rule, states = reading.nonlinear.compressed(functions[:, :width], *samples)
                quantities[k] = quantities[k]._replace(cubature=rule, states=states)
        return replace(model, quantities=quantities), functions

    def solve[T](
        self,
        points: np.ndarray,
        duals: Sequence[int],
        look: Callable[[int, PlainSolution], T] | None = None,
    ) -> list[T | None]:
        """Solve at those columns of scores that are new, and keep the snapshots for later models.

        Returns:
            What ``look`` makes of each of those solves, given its number, while its factor is held.
        """
        new = [key for key in dict.fromkeys(_keys(points, duals)) if key not in self._solved]

        def solved(i: int) -> tuple[Snapshots, T | None]:
            sample = self._solver.solve(np.frombuffer(new[i][0]))
            return self._snapshots(sample, *new[i]), look(i, sample) if look else None

        def tell(done: int) -> None:
            self._phase(f"solving for the basis, {done} of {len(new)}")

        results = dealt(self._comm, solved, range(len(new)), tell)
        self._solved |= zip(new, (snapshots for snapshots, _ in results), strict=True)
        return [seen for _, seen in results]

    def _snapshots(self, sample: PlainSolution, scores: bytes, duals: Sequence[int]) -> Snapshots:
        """What one solve adds to the basis. A solution that is all rounding adds nothing."""
        solver, count = self._solver, len(self._solver.lift.vectors)
        laws = solver.equation.laws
        xi = multipliers(laws, germs_at(laws, np.frombuffer(scores)[:, None]))
        factors = xi[solver.lift.monomials, 0].prod(axis=1)
        pairs = [(sample.u, sample.u - self._border[:, :count] @ factors + sample.rest)]
        for k in duals:
            if k in self._outflows:
                test = self._border[:, count + self._outflows.index(k)]
                pairs.append((z := sample.dual(k), z - test))
            elif not solver.readings[k].is_energy:
                pairs.append((z := sample.dual(k), z))
        rows, matrix = [], self._median.matrix
        for whole, unlifted in pairs:
            noise = 1e-14 * np.ptp(whole) + 1e-24 * np.abs(whole).max()
            rest = unlifted * solver.space.free
            if (size := np.abs(rest).max()) > noise:
                rest /= size
                rows.append(rest / np.sqrt(rest @ (matrix @ rest)))
        values = [sample.quantity(k) for k in range(len(solver.readings))]
        return np.reshape(rows, (len(rows), len(sample.u))), values

    def _projected(self, functions: np.ndarray, size: int, patches: int) -> ReducedModel:
        """Project operator, load and quantities on some functions, the first ``size`` a basis."""
        solver = self._solver
        separated = dealt(self._comm, lambda term: term.separated(patches), solver.terms)
        roots, tensors = solver.space.leaf_meshes.roots, solver.equation.problem.tensors
        summands = [with_tensors(separated[0][0], tensors, roots), *(s for s, _ in separated[1:])]
        pieces = [(t, p) for t, own in zip(solver.terms, summands, strict=True) for p in own]

        def blocks(task: tuple[AffineTerm, Piece]) -> tuple[np.ndarray, np.ndarray]:
            matrix = self._matrix(functions, task)
            return matrix[:size, :size][np.tri(size, dtype=bool)], matrix[size:].copy()

        pieces, matrices = _merged(pieces, dealt(self._comm, blocks, pieces))
        count, quantities = len(solver.lift.vectors), []
        for k, reading in enumerate(solver.readings):
            affine, test = reading.affine, ENERGY if reading.is_energy else NO_TEST
            rows: list[tuple[np.ndarray, np.ndarray | float, float]] = []
            if reading.nonlinear:
                median = self._median
                derivative = reading.nonlinear.derivative(median.u, median.xi)
                affine = Affine.of([((), derivative, 0.0)], len(derivative))
            elif reading.test:  # F(w) must follow w to its extension.
                test = count + self._outflows.index(k)
                loads = solver.load.vectors @ (self._border[:, test] - reading.test[0])
                parts = zip(solver.load.monomials, loads, strict=True)
                rows += [(monomial, 0.0, load) for monomial, load in parts]
            for weights, level in reading.excesses or [Excess(affine, 0.0)]:
                vectors = weights.vectors @ functions[:, : size + count]
                if level:
                    vectors[:, size] = weights.vectors @ (functions[:, size] - level)
                rows += zip(weights.monomials, vectors, weights.constants, strict=True)
            terms = ((tuple(m[m >= 0].tolist()), v, c) for m, v, c in rows)
            quantities.append(ProjectedQuantity(Affine.of(terms, size + count), test))
        return ReducedModel(
            solver.equation.laws,
            padded([piece.parameters for _, piece in pieces]),
            np.array([piece.patch for _, piece in pieces]),
            separated[0][1],
            np.array([inner for inner, _ in matrices]),
            np.array([border for _, border in matrices]),
            solver.lift.monomials,
            solver.load._replace(vectors=solver.load.vectors @ functions[:, :size]),
            quantities,
            self._zones(functions, summands[0]),
            solver.readings[-1].likelihood,
        )

    def _zones(self, functions: np.ndarray, pieces: Sequence[Piece]) -> ZoneEnergies | None:
        term, moments = self._solver.terms[0], self._median.moments[0]
        if not functions.size or (labels := zones_of(pieces, len(moments))) is None:
            return None
        whole = Piece((), -1, VOLUME, term.cells, moments)
        zones, tensor = list(by_patch(whole, labels)), self._median.tensor
        if tensor is not None:
            zones = [piece._replace(tensor=tensor[piece.cells]) for piece in zones]

        def integrals(piece: Piece) -> np.ndarray:
            """A tensor counts by its mean principal value, over that at the medians."""
            result = term.integrals(piece.moments)
            if tensor is None or piece.tensor is None:
                return result
            relative = np.linalg.solve(tensor[piece.cells], piece.tensor)
            return result * np.einsum("cii->c", relative) / tensor.shape[1]

        tasks = [(term, piece) for piece in zones]
        sums = [np.bincount(labels[p.cells], integrals(p), len(tasks)) for p in (whole, *pieces)]
        matrices = dealt(self._comm, partial(self._matrix, functions), tasks)
        return ZoneEnergies(np.transpose(sums[1:]) / sums[0][:, None], np.array(matrices))

    def _matrix(self, functions: np.ndarray, task: tuple[AffineTerm, Piece]) -> np.ndarray:
        """The matrix Vᵀ B_k V of one piece of the operator, on the columns V of ``functions``."""
        (term, piece), dofmap, width = task, self._solver.space.dofmap, functions.shape[1]
        degree, matrix = dofmap.degree - term.derivative.order, np.zeros((width, width))
        if piece.face != VOLUME and self._solver.equation.is_levelled:
            level = self._solver.equation.level_on(
                dofmap.leaf_meshes.roots[piece.cells[0]], piece.face
            )
            functions = functions - level * (np.arange(width) == width - self._border.shape[1])
        for start in range(0, len(piece.cells) if width else 0, _CELLS):
            cells, moments = (a[start : start + _CELLS] for a in (piece.cells, piece.moments))
            fields = term.derivatives(dofmap, functions, cells)
            for column, k in enumerate(self._outflows, start=width - len(self._outflows)):
                if term.derivative.order and (test := self._solver.readings[k].test):
                    fields[..., column] += test[1][cells].mT
            tensor = term.tensor if piece.tensor is None else piece.tensor[start : start + _CELLS]
            weighted = term.weighted(moments, fields, degree, degree, tensor)
            matrix += fields.reshape(-1, width).T @ weighted.reshape(-1, width)
        return matrix


def _merged(
    pieces: Sequence[tuple[AffineTerm, Piece]], matrices: Sequence[tuple[np.ndarray, np.ndarray]]
) -> tuple[list[tuple[AffineTerm, Piece]], list[tuple[np.ndarray, np.ndarray]]]:
    """Pieces and their matrices, with those of a strain added to the first with the same factor."""
    kept, sums = list[tuple[AffineTerm, Piece]](), list[tuple[np.ndarray, np.ndarray]]()
    first: dict[tuple, int] = {}
    for (term, piece), (inner, border) in zip(pieces, matrices, strict=True):
        k = first.setdefault((piece.parameters, piece.patch), len(kept))
        if term.tensor is None or k == len(kept):
            kept.append((term, piece))
            sums.append((inner, border))
        else:
            sums[k] = sums[k][0] + inner, sums[k][1] + border
    return kept, sums


def _keys(points: np.ndarray, duals: Sequence[int]) -> list[tuple[bytes, tuple[int, ...]]]:
    return [(scores.tobytes(), tuple(duals) if len(duals) <= _DUALS else ()) for scores in points.T]


def _orthonormal(rows: np.ndarray, matrix: sparse.csr_array, comm: MPI.Comm) -> np.ndarray:
    """Gram and Schmidt's basis of some rows of unit energy, without those that add nothing.

    Each projection is made twice, which leaves an orthogonality at the level of rounding. Ranks
    may round differently, so the first decides which rows stay.
    """
    basis, images, size = np.empty_like(rows), np.empty_like(rows), 0
    for start in range(0, len(rows), _BLOCK):
        block, first = rows[start : start + _BLOCK].copy(), size
        for _ in range(2):
            block -= (block @ images[:first].T) @ basis[:first]
        for row in block:
            for _ in range(2):
                row -= (images[first:size] @ row) @ basis[first:size]
            image = matrix @ row
            if comm.bcast(bool((square := row @ image) > _DEPENDENT**2)):
                basis[size], images[size] = row / np.sqrt(square), image / np.sqrt(square)
                size += 1
    return basis[:size]
