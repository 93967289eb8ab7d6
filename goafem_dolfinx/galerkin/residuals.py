"""B(w, ·) on a large stack of meshes, with the fluxes of only one slab in memory at a time."""

from collections.abc import Sequence

import numpy as np

from goafem_dolfinx.galerkin.element import Broken
from goafem_dolfinx.galerkin.flux import Flux
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.slabs import on_slab, slabs


def applied_by_slab(
    space: Space, derivatives: Sequence[Broken], test: DofMap, measured: bool = False
) -> tuple[np.ndarray, list[np.ndarray]]:
    """This rank's part of B(w, φ), given each term's D w. Collective.

    The second result has each term's ``Flux.oscillation`` by cell, if that is ``measured``.
    """
    functions, oscillations = derivatives[0].coefficients.shape[2], []
    out, operator = np.zeros((len(test), functions)), space.discretisation.operator
    for term, couplings, whole in zip(operator, space.couplings, derivatives, strict=True):
        if term.exponential:  # Its rules cover all cells at once.
            flux = Flux.on(test, term.derivative, functions, measured)
            flux.add_term(term, space.indices, space.indices, whole)
            term.derivative.test(test, flux.degree, flux.moments, out)
            oscillations.append(flux.oscillation)
            continue
        term.coefficient.update(np.unique(couplings.parameter))
        oscillations.append(np.empty((len(test.leaf_meshes.nodes) if measured else 0, functions)))
        for slab, (cells, leaf_meshes) in slabs(test.leaf_meshes, whole.leaf_meshes):
            dofmap = on_slab(test, slab)
            flux = Flux.on(dofmap, term.derivative, functions, measured)
            broken = Broken(leaf_meshes, whole.degree, whole.coefficients[cells])
            flux.add(term.coefficient, broken, couplings)
            term.derivative.test(dofmap, flux.degree, flux.moments, out)
            if measured:
                oscillations[-1][slab[0]] = flux.oscillation
    return out, oscillations
