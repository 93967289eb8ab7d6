"""From equilibrated fluxes to the terms of the bar.

A product of two global norms is a proved bound, but counts errors that lie far apart, and need not
fall at all beside a point value or a well. So each is cut off at ``locality`` times the sum of the
cells' products.
"""

import numpy as np

from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.indices import CouplingMatrices
from goafem_dolfinx.estimators.amplification import StrengthClasses
from goafem_dolfinx.estimators.bar import BarTerms, sums_by_index
from goafem_dolfinx.estimators.equilibration.mixed import Equilibrium
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes, Walk, merge


def flux_terms(fluxes: Equilibrium, test: Space, lifting: np.ndarray | float = 0.0) -> BarTerms:
    """signed = known + (r_u, r_z) / 2 and unresolved = (|r_u| + 2 o_u) (|r_z| + 2 o_z) / 2.

    A(e, f) lies within the second of the first; see ``mixed.py``. Here o² is the energy of the
    error from the data's oscillation, plus that of a ``lifting`` of the Dirichlet data's error. The
    terms are by cell, have the factor E[ā / a], and leave out the coupling of indices. Collective.
    """
    norms2, meshes = fluxes.norms2, test.leaf_meshes
    unknown = norms2 + fluxes.oscillation
    primal2, dual2 = (np.einsum("ckk->ck", fluxes.known) + unknown).clip(0).T
    of_u, of_z = (np.sqrt(norms2) + 2 * np.sqrt(fluxes.oscillation + lifting)).T
    summed, u2, z2 = sums_by_index(test, of_u * of_z, of_u**2, of_z**2)
    ratios = np.divide(np.sqrt(u2 * z2), summed, out=np.ones(len(meshes)), where=summed > 0)
    products = np.minimum(ratios, CALIBRATION.estimator.locality)[meshes.meshes] * of_u * of_z
    hidden = np.sqrt(fluxes.flux_oscillation.prod(axis=1))  # Its part of (r_u, r_z) is not known.
    # With B in place of A, the error changes by (A - B)(e, f), which is within δ |e| |f| by cell.
    strained = fluxes.variation * np.sqrt(primal2) * np.sqrt(dual2)
    factors = StrengthClasses.of(test.discretisation).amplification[meshes.roots]
    return BarTerms.of(
        primal2=primal2,
        dual2=dual2,
        signed=factors * (fluxes.known[:, 0, 1] + fluxes.residual[:, 0, 1] / 2),
        unresolved=factors * ((products + hidden) / 2 + strained),
        unresolved_primal2=unknown[:, 0],
    )


def coupling_bound(space: Space, norms2: np.ndarray) -> np.ndarray:
    """0.8 Σ |G_m[nu, mu]| (a_m / ā) |r_u,nu| |r_z,mu| by cell, given |r|² on each cell.

    The sum bounds how far the diffusion's modes couple what the bubbles miss in different indices.
    Its norms are taken over one initial cell at a time.
    """
    meshes, term = space.leaf_meshes, space.discretisation.operator.diffusion
    forest, c = meshes.forest, CALIBRATION.estimator
    roots = (meshes.roots - forest.partition.cells[:1]).astype(np.int64)
    primal, dual = np.ascontiguousarray(np.sqrt(norms2.T / meshes.walk.volumes))
    result, means = np.zeros(len(roots)), term.coefficient.means(LeafMeshes.initial(forest))
    for m, couplings in term.field.couplings(space.indices, space.indices).by_parameter():
        term.coefficient.update([m])
        squares = term.coefficient.table(m).means(forest.dim, np.arange(len(means)), squared=True)
        strengths = np.minimum(np.sqrt(squares.clip(0)) / means, 1.0)
        _add_products(meshes.walk, roots, couplings, strengths, primal, dual, c.locality, result)
    factors = StrengthClasses.of(space.discretisation).amplification[meshes.roots]
    return factors * result * c.coupling_weight


@kernel
def _add_products(
    walk: Walk,
    roots: np.ndarray,
    couplings: CouplingMatrices,
    strengths: np.ndarray,
    primal: np.ndarray,
    dual: np.ndarray,
    locality: float,
    result: np.ndarray,
) -> None:
    """``primal`` and ``dual`` are root mean squares by cell. A piece's two cells get half each."""
    for entry, weight in enumerate(couplings.weight):
        i, j = walk.offsets[couplings.test[entry]], walk.offsets[couplings.trial[entry]]
        end = walk.offsets[couplings.test[entry] + 1]
        while i < end:
            root, a, b = roots[i], i, j
            summed = primal2 = dual2 = 0.0
            while i < end and roots[i] == root:
                volume = min(walk.volumes[i], walk.volumes[j])
                summed += volume * primal[i] * dual[j]
                primal2 += volume * primal[i] ** 2
                dual2 += volume * dual[j] ** 2
                _, i, j = merge(walk, i, walk, j)
            if summed > 0:
                ratio = min(np.sqrt(primal2) * np.sqrt(dual2) / summed, locality)
                rate = abs(weight) * strengths[root] * ratio / 2
                while a < i:
                    part = rate * min(walk.volumes[a], walk.volumes[b]) * primal[a] * dual[b]
                    result[a] += part
                    result[b] += part
                    _, a, b = merge(walk, a, walk, b)
