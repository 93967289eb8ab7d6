"""B(w, ·) for a multilevel function w, tested on any stack of meshes, without a matrix.

The residuals in both of the paper's indicators (section 3.5) are of this kind. A term of B(w, v
P_kappa) is ∫ σ_kappa · D v, with the *flux*

    σ_kappa = E[a] D w_kappa + Σ_m Σ_nu E[(ξ_m - E ξ_m) P_kappa P_nu] a_m D w_nu.

The flux is kept by its moments on the test cells. Each summand is a *coupling entry*, whose moments
are formed piece by piece of the overlay of the meshes of kappa and nu.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from goafem_dolfinx._support.jit import constant, helper, kernel, signed, unsigned
from goafem_dolfinx._support.vectors import add_to, load_of, store, zeros
from goafem_dolfinx.chaos.indices import CouplingMatrices, Indices
from goafem_dolfinx.galerkin.coefficient import EXPECTED, CoefficientTables
from goafem_dolfinx.galerkin.dense_couplings import summed_by_test
from goafem_dolfinx.galerkin.element import Broken, Derivative
from goafem_dolfinx.galerkin.operator import Term
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.galerkin.tables import Product, Table, integrate, product, row_of
from goafem_dolfinx.galerkin.weights import VOLUME, mass_factors, measures
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes, Walk, merge
from goafem_dolfinx.meshes.transfer import DEPTHS, Prolongation, pull_up, push_down


class Flux:
    """Fluxes of some ``functions``, by their moments of a degree on the cells of a stack.

    Attributes:
        moments: ∫_T σ λ^alpha, shape (cells, monomials, functions, components).
        oscillation: If it is ``measured``, shape (cells, functions): Σ ‖s - Π s‖² over the summands
            s of σ, with Π the L² projection to this degree. No test function here sees it. All
            entries of a lognormal or log-uniform parameter make one summand.
    """

    def __init__(
        self,
        leaf_meshes: LeafMeshes,
        degree: int,
        functions: int,
        components: int,
        measured: bool = False,
    ) -> None:
        cells, n = len(leaf_meshes.nodes), polynomials.size(leaf_meshes.forest.dim, degree)
        self.leaf_meshes, self.degree = leaf_meshes, degree
        self.moments = np.zeros((cells, n, functions, components))
        self.oscillation = np.zeros((cells if measured else 0, functions))

    @classmethod
    def on(
        cls, test: DofMap, derivative: Derivative, functions: int, measured: bool = False
    ) -> "Flux":
        """A zero flux, to be tested with a derivative of the basis functions of a dofmap."""
        components, degree = derivative.components(test.forest.dim), test.degree - derivative.order
        return cls(test.leaf_meshes, degree, functions, components, measured)

    def add_term(
        self,
        term: Term,
        test: Indices,
        trial: Indices,
        broken: Broken,
        own: bool = True,
        couplings: CouplingMatrices | None = None,
    ) -> None:
        """Add the flux of a term of the operator. Collective.

        Args:
            test: The indices kappa of this stack's first meshes.
            trial: The indices nu of the meshes of ``broken``.
            broken: The term's derivative D w of the functions.
            own: Whether the summand E[a] D w_kappa counts.
            couplings: The term's coupling entries between the two sets, if they are at hand.
        """
        if term.exponential:
            moments = Broken(self.leaf_meshes, self.degree, self.moments)
            term.exponential.add(moments, self.oscillation, test, trial, broken, own)
            return
        couplings = term.couplings(test, trial) if couplings is None else couplings
        term.coefficient.update(np.unique(couplings.parameter))
        chosen = couplings if own else couplings.take(couplings.parameter != EXPECTED)
        self.add(term.coefficient, broken, chosen)

    def add(
        self, coefficient: CoefficientTables, trial: Broken, couplings: CouplingMatrices
    ) -> None:
        """Add the summands of some coupling entries. Their modes' tables must be up to date."""
        for m, of_mode in couplings.by_parameter():
            parts: Iterable[tuple[Broken, CouplingMatrices]] = [(trial, of_mode)]
            if len(self.oscillation) and m != EXPECTED:
                affine = coefficient.field.distribution(m).affine
                parts = parts if affine else summed_by_test(trial, of_mode)
            for functions, entries in parts:
                self.add_weighted(coefficient.table(m), functions, entries, coefficient.face)
                self.add_strained(coefficient.strained(m), functions, entries)

    def add_strained(
        self, tables: Sequence[tuple[np.ndarray, Table]], trial: Broken, couplings: CouplingMatrices
    ) -> None:
        """Add g f t (t · D w_nu) for each entry, and each direction t with its table of f."""
        for direction, table in tables:
            shape = self.degree, self.moments.shape[2], 1, bool(len(self.oscillation))
            part = Flux(self.leaf_meshes, *shape)
            part.add_weighted(table, trial.along(direction), couplings)
            self.moments += part.moments * direction
            self.oscillation += part.oscillation * (direction @ direction)

    def add_weighted(
        self, table: Table, trial: Broken, couplings: CouplingMatrices, face: int = VOLUME
    ) -> None:
        """Add g f D w_nu to σ_kappa for each entry (kappa, nu, g), with f given by a table."""
        forest, dim = self.leaf_meshes.forest, self.leaf_meshes.forest.dim
        _, n, functions, components = self.moments.shape
        walks = self.leaf_meshes.walk, trial.leaf_meshes.walk, couplings, table
        arrays = trial.coefficients.reshape(-1), self.moments.reshape(-1)
        if table.degree == 0 and not len(self.oscillation):
            _add_constants(constant(functions * components), *walks, *arrays)
            return
        _add(
            constant(n),
            constant(trial.coefficients.shape[1]),
            constant(functions),
            constant(functions * components),
            *walks,
            *arrays,
            product(dim, table.degree, self.degree, trial.degree),
            Prolongation.of(forest, self.degree),
            Prolongation.of(forest, trial.degree),
            polynomials.products(dim, trial.degree, trial.degree),
            mass_factors(dim, self.degree, face)[1],
            measures(self.leaf_meshes, face if len(self.oscillation) else VOLUME),
            self.oscillation,
        )

    def projection(self) -> Broken:
        """The L² projection Π σ: the polynomials that have these moments."""
        inverse = np.linalg.inv(polynomials.mass(self.leaf_meshes.forest.dim, self.degree))
        moments = self.moments / self.leaf_meshes.volumes[:, None, None, None]
        coefficients = np.ascontiguousarray(np.einsum("ab,cbkd->cakd", inverse, moments))
        return Broken(self.leaf_meshes, self.degree, coefficients)


def fluxes(
    space: Space, derivatives: Sequence[Broken], test: DofMap, measured: bool = False
) -> list[Flux]:
    """Each term's flux of w, given each term's D w, on meshes for the same indices. Collective."""
    operator, result = space.discretisation.operator, []
    for term, couplings, broken in zip(operator, space.couplings, derivatives, strict=True):
        result.append(Flux.on(test, term.derivative, broken.coefficients.shape[2], measured))
        result[-1].add_term(term, space.indices, space.indices, broken, couplings=couplings)
    return result


def tested(space: Space, fluxes: Sequence[Flux], test: DofMap) -> np.ndarray:
    """This rank's part of Σ ∫ σ · D φ over the terms, for all φ: shape (dofs, functions)."""
    out = np.zeros((len(test), fluxes[0].moments.shape[2]))
    for term, flux in zip(space.discretisation.operator, fluxes, strict=True):
        term.derivative.test(test, flux.degree, flux.moments, out)
    return out


def applied(space: Space, derivatives: Sequence[Broken], test: DofMap) -> np.ndarray:
    """This rank's part of B(w, φ) for all basis functions φ, given each term's D w. Collective."""
    return tested(space, fluxes(space, derivatives, test), test)


@kernel
def _add_constants(
    lanes: tuple[int, ...],
    test: Walk,
    trial: Walk,
    couplings: CouplingMatrices,
    table: Table,
    source: np.ndarray,
    out: np.ndarray,
) -> None:
    """:func:`_add` at degree 0. Constants need no prolongation, so it takes runs of pieces."""
    width = len(lanes)
    for entry, weight in enumerate(couplings.weight):
        i, j = test.offsets[couplings.test[entry]], trial.offsets[couplings.trial[entry]]
        while i < test.offsets[couplings.test[entry] + 1]:
            depth = min(test.depth[i], trial.depth[j])
            if test.depth[i] > depth:
                while test.closes[unsigned(i)] > depth:
                    _add_piece(weight * _integral(table, test, i), width, source, j, out, i)
                    i += 1
                _add_piece(weight * _integral(table, test, i), width, source, j, out, i)
            else:
                while trial.closes[unsigned(j)] > depth:
                    _add_piece(weight * _integral(table, trial, j), width, source, j, out, i)
                    j += 1
                _add_piece(weight * _integral(table, trial, j), width, source, j, out, i)
            i, j = i + 1, j + 1


@helper
def _integral(table: Table, walk: Walk, cell: int) -> float:
    row = row_of(table, walk.nodes[unsigned(cell)])
    return walk.volumes[unsigned(cell)] * table.values[unsigned(row), 0] if row >= 0 else 0.0


@helper
def _add_piece(
    factor: float, width: int, source: np.ndarray, j: int, out: np.ndarray, i: int
) -> None:
    for k in range(width):
        out[unsigned(width * i + k)] += factor * source[unsigned(width * j + k)]


@kernel
def _add(
    tests: tuple[int, ...],
    trials: tuple[int, ...],
    functions: tuple[int, ...],
    lanes: tuple[int, ...],
    test: Walk,
    trial: Walk,
    couplings: CouplingMatrices,
    table: Table,
    source: np.ndarray,
    out: np.ndarray,
    p: Product,
    up: Prolongation,
    down: Prolongation,
    pairs: np.ndarray,
    orthonormalising: np.ndarray,
    measures: np.ndarray,
    oscillation: np.ndarray,
) -> None:
    """out_T += g Σ_pieces Rᵀ W P c, for each coupling entry g and each test cell T.

    c holds the coefficients of D w on the trial cell, P prolongs them to the piece, W holds the
    table's ∫ f λ^alpha λ^beta there, and Rᵀ takes moments back to T. For s = g f D w, the
    oscillation is ∫_T s² - |L⁻¹ moments|² / |T|, with L⁻¹ the matrix ``orthonormalising``.
    """
    m, n, width = len(tests), len(trials), len(lanes) // len(functions)
    sums, work = np.zeros(DEPTHS * m * len(lanes)), np.empty(DEPTHS * n * len(lanes))
    integrals, norms2 = np.empty(len(p.moments)), np.empty((2, len(lanes)))
    measured, squares = len(oscillation) > 0, zeros(lanes)
    for entry, weight in enumerate(couplings.weight):
        i, j = test.offsets[couplings.test[entry]], trial.offsets[couplings.trial[entry]]
        end, known, touched = test.offsets[couplings.test[entry] + 1], -1, False
        while i < end:
            finer, next_i, next_j = merge(test, i, trial, j)
            cell, source_cell = unsigned(i), unsigned(j)
            test_depth, trial_depth = signed(test.depth[cell]), signed(trial.depth[source_cell])
            if finer:
                node, volume, closes = test.nodes[cell], test.volumes[cell], test.closes[cell]
            else:
                node, volume = trial.nodes[source_cell], trial.volumes[source_cell]
                closes = trial.closes[source_cell]
            depth, row = max(test_depth, trial_depth), row_of(table, node)
            if row >= 0:
                if n > 1 and known < trial_depth:
                    known = trial_depth
                    for b in range(n):
                        store(work, trial_depth * n + b, load_of(source, j * n + b, lanes))
                if n > 1:
                    push_down(down, node, depth, known, work, n, lanes)
                else:
                    store(work, depth, load_of(source, j, lanes))
                known, touched = depth, True
                integrate(table, p, row, weight * volume, integrals)
                for a in range(m):
                    value = zeros(lanes)
                    for b in range(n):
                        integral = integrals[unsigned(p.numbers[a, b])]
                        value = value + integral * load_of(work, depth * n + b, lanes)
                    add_to(sums, depth * m + a, value)
                for a in range(n if measured else 0):
                    value = zeros(lanes)
                    for b in range(a + 1):
                        pair = unsigned(pairs[a, b])
                        square = (2 - (a == b)) * table.squares[unsigned(row), pair]
                        value = value + square * load_of(work, depth * n + b, lanes)
                    value = value * load_of(work, depth * n + a, lanes)
                    squares = squares + weight * weight * volume * value
            known = min(known, signed(closes) - 1) if next_j == j else -1
            if touched:
                pull_up(up, node, depth, max(test_depth, signed(closes) - 1), sums, m, lanes)

            if touched and next_i > i:  # The test cell is complete.
                if measured:
                    resolved = zeros(lanes)
                    for a in range(m):
                        value = zeros(lanes)
                        for b in range(a + 1):
                            moment = load_of(sums, test_depth * m + b, lanes)
                            value = value + orthonormalising[a, b] * moment
                        resolved = resolved + value * value
                    store(norms2, 0, squares)
                    store(norms2, 1, squares + -1 / measures[cell] * resolved)
                    _add_oscillation(norms2, len(functions), width, oscillation, cell)
                for a in range(m):
                    add_to(out, i * m + a, load_of(sums, test_depth * m + a, lanes))
                    store(sums, test_depth * m + a, zeros(lanes))
                touched, squares = False, zeros(lanes)
            i, j = next_i, next_j


@helper
def _add_oscillation(
    norms2: np.ndarray, functions: int, width: int, oscillation: np.ndarray, cell: int
) -> None:
    """Add ‖s - Π s‖², from each component's ‖s‖² and ‖s - Π s‖² in the rows of ``norms2``."""
    for f in range(functions):
        whole = rest = 0.0
        for k in range(f * width, (f + 1) * width):
            whole, rest = whole + norms2[0, k], rest + norms2[1, k]
        oscillation[cell, f] += rest if rest > 1e-12 * whole else 0.0  # Less is rounding.
