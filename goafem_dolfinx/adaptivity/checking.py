"""When to check an estimate by fluxes although it does not meet the tolerance.

On a smooth problem the checked estimate is the smaller by a fifth or more, and may end the run a
level sooner. The ratio of the two changes slowly, so it is measured once, on a small level. A check
that does not end the run leaves only that ratio behind, so no mesh depends on the tolerance.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.estimators.indicators import DISAGREEMENT, Estimate, Trace
from goafem_dolfinx.galerkin.space import Space

#: The ratio is measured where the unknowns must still grow by a factor between these,
_NEAR, _FAR = 3.0, 10.0
#: if there are so many unknowns. A smaller run gains too little from it.
_FEWEST = 6000
#: The ratio falls under refinement, by about this factor on the way to the tolerance.
_FALL = 0.95


def is_due(estimate: Estimate, earlier: Sequence[Trace], wanted: float, space: Space) -> bool:
    """Whether a check would measure the ratio, or is likely to end the run. Collective."""
    forest = space.dofmap.forest
    near, far = wanted * np.power([_NEAR, _FAR], 2 * space.dofmap.degree / forest.dim)
    if not estimate.provisional or estimate.margin > 1 or estimate.value > far:
        return False
    ratios = [t.understated for t in earlier if t.understated != 1 and t.model <= far]
    if ratios:
        return bool(_FALL * ratios[-1] * estimate.value <= wanted)
    is_refined = total(forest.comm, np.diff(space.leaf_meshes.offsets)).max() > len(
        forest.mesh.cells
    )
    return bool(is_refined and space.dofs.sum() >= _FEWEST and estimate.value >= near)


def informed(estimate: Estimate, checked: Estimate) -> Estimate:
    """An estimate that remembers the ratio, but not as one that lets the fluxes take over."""
    ratio = min(checked.trace.understated, DISAGREEMENT)
    return replace(estimate, trace=estimate.trace._replace(understated=ratio))
