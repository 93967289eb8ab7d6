"""From equilibrated fluxes to the shares that the calibrated estimate weighs."""

import numpy as np

from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.chaos.indices import CouplingMatrices
from goafem_dolfinx.estimators import shares
from goafem_dolfinx.estimators.equilibration.mixed import Equilibrium
from goafem_dolfinx.estimators.zones import Zones
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes, Walk, merge

#: The product of two global norms is proved, but counts errors that lie far apart, and is infinite
#: where the data jump. So it is cut off at this multiple of the sum of the cells' products.
_LOCALITY = 2.0
#: The remainders of two indices can be parallel, as on a long strip, and no signed term has a part
#: of their product. This share of its bound, times the weight of unresolved terms, is all of it.
_COUPLED = 0.8


def shares_of(found: Equilibrium, test: Space) -> np.ndarray:
    """The shares of each cell, without the coupling of different indices. Collective.

    With o the energy error from the oscillation of the data, A(e, f) lies within

        (|r_u| + 2 o_u) (|r_z| + 2 o_z) / 2   of   known + (r_u, r_z) / 2.
    """
    leaf_meshes, norms2 = test.leaf_meshes, found.norms2
    result, unknown = np.zeros((len(leaf_meshes.nodes), shares.COLUMNS)), norms2 + found.oscillation
    result[:, [shares.PRIMAL, shares.DUAL]] = (np.einsum("ckk->ck", found.known) + unknown).clip(0)
    result[:, shares.UNRESOLVED_PRIMAL] = unknown[:, 0]
    factors = Zones.of(test.discretisation).amplification[leaf_meshes.roots]
    result[:, shares.SIGNED] = factors * (found.known[:, 0, 1] + found.residual[:, 0, 1] / 2)

    radii = np.sqrt(norms2) + 2 * np.sqrt(found.oscillation + found.lifting)
    local, meshes = radii.prod(axis=1), leaf_meshes.meshes
    sums = [
        np.bincount(meshes, values, len(leaf_meshes)) for values in (local, *np.square(radii).T)
    ]
    summed, primal2, dual2 = total(leaf_meshes.forest.comm, np.array(sums, dtype=float))
    ratios = np.divide(
        np.sqrt(primal2 * dual2), summed, out=np.ones(len(leaf_meshes)), where=summed > 0
    )
    unsigned = np.sqrt(found.flux_oscillation.prod(axis=1))  # Its part of (r_u, r_z) is not known.
    widths = (np.minimum(ratios, _LOCALITY)[meshes] * local + unsigned) / 2
    result[:, shares.UNRESOLVED] = factors * widths
    return result


def coupled(space: Space, norms2: np.ndarray) -> np.ndarray:
    """By cell, how far the modes can couple the remainder of u in one index to z's in another.

    On an initial cell, a link of weight g gives at most g (a_m / E[a]) |r_u| |r_z|. That is cut off
    by the products on the overlay's pieces, as for an index by itself. Without the cut-off it would
    grow under refinement beside a point value or a well.
    """
    leaf_meshes, term = space.leaf_meshes, space.discretisation.operator.diffusion
    zones = Zones.of(space.discretisation)
    forest, roots = leaf_meshes.forest, np.arange(len(leaf_meshes.forest.partition.cells))
    own = (leaf_meshes.roots - forest.partition.cells[:1]).astype(np.int64)
    primal, dual = np.ascontiguousarray(np.sqrt(norms2.T / leaf_meshes.walk.volumes))
    result, means = np.zeros(len(own)), term.coefficient.means(LeafMeshes.initial(forest))
    for m, couplings in term.field.couplings(space.indices, space.indices).by_parameter():
        term.coefficient.update([m])
        sizes = np.sqrt(term.coefficient.table(m).means(forest.dim, roots, squared=True).clip(0))
        _add_products(
            leaf_meshes.walk, own, couplings, np.minimum(sizes / means, 1.0), primal, dual, result
        )
    return _COUPLED * zones.amplification[leaf_meshes.roots] * result


@kernel
def _add_products(
    walk: Walk,
    roots: np.ndarray,
    couplings: CouplingMatrices,
    strengths: np.ndarray,
    primal: np.ndarray,
    dual: np.ndarray,
    result: np.ndarray,
) -> None:
    """``primal`` and ``dual`` are root mean squares by cell. A piece's two cells get half each."""
    for link, weight in enumerate(couplings.weight):
        i, j = walk.offsets[couplings.test[link]], walk.offsets[couplings.trial[link]]
        end = walk.offsets[couplings.test[link] + 1]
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
                ratio = min(np.sqrt(primal2) * np.sqrt(dual2) / summed, _LOCALITY)
                rate = abs(weight) * strengths[root] * ratio / 2
                while a < i:
                    share = rate * min(walk.volumes[a], walk.volumes[b]) * primal[a] * dual[b]
                    result[a] += share
                    result[b] += share
                    _, a, b = merge(walk, a, walk, b)
