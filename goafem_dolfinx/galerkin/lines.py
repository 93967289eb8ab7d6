"""Sums of broken functions over a *line*: the indices that differ in one parameter's degree alone.

A lognormal or log-uniform parameter links all of a line, with large weights whose signs cancel. So
the size of a flux must be measured on the sum, and not link by link. The meshes of a line are
nested (``Space.enrichment``), and the sum is exact on the finest.
"""

from collections.abc import Iterator

import numpy as np

from goafem_dolfinx._support.jit import constant, kernel, signed, unsigned
from goafem_dolfinx.chaos.indices import CouplingMatrices
from goafem_dolfinx.galerkin.element import Broken
from goafem_dolfinx.meshes.leaf_meshes import Walk
from goafem_dolfinx.meshes.transfer import DEPTHS, Prolongation, push_down

_CELLS = 2**17  # The sums that are held at once have about so many.


def line_sums(
    trial: Broken, couplings: CouplingMatrices
) -> Iterator[tuple[Broken, CouplingMatrices]]:
    """For some test indices at a time, the sums over one parameter's links, and a link to each."""
    leaf_meshes, (_, n, *lanes) = trial.leaf_meshes, trial.coefficients.shape
    sizes = np.diff(leaf_meshes.offsets)
    couplings = couplings.take(
        np.lexsort((couplings.trial, -sizes[couplings.trial], couplings.test))
    )
    tests, starts = np.unique(couplings.test, return_index=True)
    finest = couplings.trial[starts]
    batches = np.cumsum(sizes[finest]) // _CELLS
    for batch in np.unique(batches):
        own = batches == batch
        target, some = leaf_meshes.select(finest[own]), couplings.of_tests(tests[own])
        hosts = finest[own][some.test]
        order = np.lexsort((hosts, some.trial))
        sums = np.zeros((len(target.nodes), n, *lanes))
        _add_sums(
            constant(n),
            constant(lanes[0] * lanes[1]),
            Prolongation.of(leaf_meshes.forest, trial.degree),
            leaf_meshes.walk,
            some.take(order),
            hosts[order],
            target.offsets,
            trial.coefficients.reshape(-1),
            sums.reshape(-1),
        )
        count = len(target)
        single = CouplingMatrices(
            tests[own], np.arange(count), some.parameter[:count], np.ones(count)
        )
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
    """Links that share a trial mesh, and the mesh that hosts their sums, share one walk."""
    n, width = len(monomials), len(monomials) * len(lanes)
    stack, first = np.empty((DEPTHS, width)), 0
    while first < len(hosts):
        mesh, host, last = couplings.trial[first], hosts[first], first
        while last < len(hosts) and couplings.trial[last] == mesh and hosts[last] == host:
            last += 1
        j, known = walk.offsets[mesh], -1
        for cell, i in enumerate(range(walk.offsets[host], walk.offsets[host + 1])):
            depth, top = signed(walk.depth[i]), signed(walk.depth[j])
            if depth < top:
                raise AssertionError("the meshes of a line are not nested")
            if known < top:
                known = top
                for k in range(width):
                    stack[top, k] = source[unsigned(j * width + k)]
            if n > 1:
                push_down(h, walk.nodes[i], depth, known, stack, n, lanes)
            row = unsigned(depth if n > 1 else top)
            for link in range(first, last):
                at = (offsets[couplings.test[link]] + cell) * width
                for k in range(width):
                    out[unsigned(at + k)] += couplings.weight[link] * stack[row, k]
            known = signed(walk.closes[i]) - 1
            if known < top:
                j, known = j + 1, -1
        first = last
