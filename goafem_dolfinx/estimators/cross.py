"""How the modes couple the errors of different indices.

The errors e and f are solved for with E[a] alone. Writing B = A + C, the error of the goal is then
A(e, f) - C(e, f) to first order in C. The second term is not a correction: for a variance, where u
is largest at the mean and z at the first-order indices, it can be all there is.
"""

import numpy as np

from goafem_dolfinx._support.jit import constant, kernel, signed, unsigned
from goafem_dolfinx._support.vectors import load_of, store, zeros
from goafem_dolfinx.chaos.indices import CouplingMatrices
from goafem_dolfinx.estimators.amplification import StrengthClasses
from goafem_dolfinx.estimators.bar import BarTerms
from goafem_dolfinx.galerkin.coefficient import EXPECTED
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.galerkin.tables import Product, Table, integrate, product, row_of
from goafem_dolfinx.galerkin.weights import mass_on
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import Walk, merge
from goafem_dolfinx.meshes.slabs import on_slab, slabs
from goafem_dolfinx.meshes.transfer import DEPTHS, Prolongation, push_down


def cross_terms(space: Space, dofmap: DofMap, errors: np.ndarray) -> BarTerms:
    """-C(e, f) by cell, with and without signs, times E[ā / a]. Collective.

    C(e, f) = Σ G_m[nu, mu] ∫ a_m grad e_nu · grad f_mu, and likewise for the other terms. Each mode
    counts by its mean on a piece of the overlay. Each part goes to the coarser of its two cells.
    """
    forest, operator = dofmap.forest, space.discretisation.operator
    result = np.zeros((2, len(space.leaf_meshes.nodes)))
    for term, couplings in zip(operator, space.couplings, strict=True):
        is_affine = ~np.isin(couplings.parameter, [EXPECTED, *operator.logarithmic])
        couplings = couplings.take((couplings.test <= couplings.trial) & is_affine)
        if not len(couplings.weight):
            continue
        term.coefficient.update(np.unique(couplings.parameter))
        for (slab,) in slabs(space.leaf_meshes):
            whole = term.derivative.of(on_slab(dofmap, slab), errors)
            (cells, n), walk = whole.coefficients.shape[:2], whole.leaf_meshes.walk
            part = np.zeros((2, cells))
            p = product(forest.dim, term.coefficient.degree, 0, 0)
            h = Prolongation.of(forest, whole.degree)
            mass = mass_on(forest.dim, whole.degree, term.face)
            for m, entries in couplings.by_parameter():
                strained = ((whole.along(t), table) for t, table in term.coefficient.strained(m))
                for broken, table in ((whole, term.coefficient.table(m)), *strained):
                    width = 2 * broken.coefficients.shape[3]
                    values = broken.coefficients.reshape(-1, n * width)
                    _add(
                        constant(n), constant(width), walk, entries, table, p, h, mass, values, part
                    )
            result[:, slab[0]] += part
    factors = StrengthClasses.of(space.discretisation).amplification[space.leaf_meshes.roots]
    with_signs, without = factors * result
    return BarTerms.of(signed=-with_signs, unsigned=without)


@kernel
def _add(
    monomials: tuple[int, ...],
    lanes: tuple[int, ...],
    walk: Walk,
    couplings: CouplingMatrices,
    table: Table,
    p: Product,
    h: Prolongation,
    mass: np.ndarray,
    errors: np.ndarray,
    result: np.ndarray,
) -> None:
    n, width = len(monomials), len(lanes) // 2
    stack, integral, weighted = np.empty(DEPTHS * n * len(lanes)), np.empty(1), np.empty(len(lanes))
    for entry, weight in enumerate(couplings.weight):
        i, j = walk.offsets[couplings.test[entry]], walk.offsets[couplings.trial[entry]]
        end, known, so_far = walk.offsets[couplings.test[entry] + 1], -1, 0.0
        while i < end:
            finer, next_i, next_j = merge(walk, i, walk, j)
            small, large = (unsigned(i), unsigned(j)) if finer else (unsigned(j), unsigned(i))
            node, depth = walk.nodes[small], signed(walk.depth[small])
            if known < 0:
                known = signed(walk.depth[large])
                for a in range(n):
                    store(stack, known * n + a, load_of(errors, signed(large) * n + a, lanes))
            push_down(h, node, depth, known, stack, n, lanes)
            known, value = signed(walk.closes[small]) - 1, 0.0
            row = row_of(table, node)
            if row >= 0:
                for a in range(n):
                    row_sum = zeros(lanes)
                    for b in range(n):
                        row_sum = row_sum + mass[a, b] * load_of(stack, depth * n + b, lanes)
                    store(weighted, 0, row_sum)
                    for c in range(width):  # e on one mesh meets f on the other.
                        value += weighted[c] * errors[small, 2 * a * width + width + c]
                        value += weighted[width + c] * errors[small, 2 * a * width + c]
                integrate(table, p, row, weight * walk.volumes[small], integral)
                so_far += integral[0] * value
            if next_i > i and next_j > j:
                # An index with itself has counted its one product twice.
                value = 0.25 * so_far if i == j else 0.5 * so_far
                for cell in (large, small if node == walk.nodes[large] else large):
                    result[0, cell] += value
                    result[1, cell] += abs(value)
                known, so_far = -1, 0.0
            i, j = next_i, next_j
