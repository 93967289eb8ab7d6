"""Σ_nu g_(kappa nu) D w_nu for a parameter whose coupling matrix g is dense.

A lognormal or log-uniform parameter couples all indices that differ in its degree alone, with large
entries whose signs cancel. So the size of a flux must be measured on the sum, and not entry by
entry. The meshes of those indices are nested (``Space.enrichment``), and the sum is exact on the
finest, its *host*.
"""

from collections.abc import Iterator

import numpy as np

from goafem_dolfinx._support.jit import constant, kernel, signed, unsigned
from goafem_dolfinx.chaos.indices import CouplingMatrices
from goafem_dolfinx.galerkin.element import Broken
from goafem_dolfinx.meshes.leaf_meshes import Walk
from goafem_dolfinx.meshes.transfer import DEPTHS, Prolongation, push_down

_CELLS = 2**17  # The sums that are held at once have about so many cells, as a slab has.


def summed_by_test(
    trial: Broken, couplings: CouplingMatrices
) -> Iterator[tuple[Broken, CouplingMatrices]]:
    """For a batch of test indices at a time: their sums, and an entry of 1 for each."""
    leaf_meshes, (_, n, *lanes) = trial.leaf_meshes, trial.coefficients.shape
    sizes = np.diff(leaf_meshes.offsets)
    finest_first = np.lexsort((couplings.trial, -sizes[couplings.trial], couplings.test))
    couplings = couplings.take(finest_first)
    tests, starts = np.unique(couplings.test, return_index=True)
    finest = couplings.trial[starts]
    batches = np.cumsum(sizes[finest]) // _CELLS
    for batch in np.unique(batches):
        chosen = batches == batch
        target, entries = leaf_meshes.select(finest[chosen]), couplings.of_tests(tests[chosen])
        hosts = finest[chosen][entries.test]
        order = np.lexsort((hosts, entries.trial))
        sums = np.zeros((len(target.nodes), n, *lanes))
        _add_sums(
            constant(n),
            constant(lanes[0] * lanes[1]),
            Prolongation.of(leaf_meshes.forest, trial.degree),
            leaf_meshes.walk,
            entries.take(order),
            hosts[order],
            target.offsets,
            trial.coefficients.reshape(-1),
            sums.reshape(-1),
        )
        each = np.arange(len(target))
        single = CouplingMatrices(tests[chosen], each, entries.parameter[each], np.ones(len(each)))
        yield Broken(target, trial.degree, sums), single


@kernel
def _add_sums(
    monomials: tuple[int, ...],
    lanes: tuple[int, ...],
    h: Prolongation,
    walk: Walk,
    couplings: CouplingMatrices,
    hosts: np.ndarray,
    offsets: np.ndarray,
    source: np.ndarray,
    out: np.ndarray,
) -> None:
    """out_kappa += g P D w_nu, with P the prolongation. Entries of one nu and host share it."""
    n, width = len(monomials), len(monomials) * len(lanes)
    by_depth, first = np.empty((DEPTHS, width)), 0
    while first < len(hosts):
        mesh, host, last = couplings.trial[first], hosts[first], first
        while last < len(hosts) and couplings.trial[last] == mesh and hosts[last] == host:
            last += 1
        j, known = walk.offsets[mesh], -1
        for cell, i in enumerate(range(walk.offsets[host], walk.offsets[host + 1])):
            depth, top = signed(walk.depth[i]), signed(walk.depth[j])
            if depth < top:
                raise AssertionError("the meshes that a dense parameter couples do not nest")
            if known < top:
                known = top
                for k in range(width):
                    by_depth[top, k] = source[unsigned(j * width + k)]
            if n > 1:
                push_down(h, walk.nodes[i], depth, known, by_depth, n, lanes)
            row = unsigned(depth if n > 1 else top)
            for entry in range(first, last):
                at = (offsets[couplings.test[entry]] + cell) * width
                for k in range(width):
                    out[unsigned(at + k)] += couplings.weight[entry] * by_depth[row, k]
            known = signed(walk.closes[i]) - 1
            if known < top:
                j, known = j + 1, -1
        first = last
