"""When to check an estimate by fluxes although it does not meet the tolerance.

On a smooth problem the checked estimate is the smaller by a fifth or more, and may end the run a
level sooner. The ratio of the two changes slowly, so it is measured once, on a small level. A check
that does not end the run leaves only that ratio behind, by which the last step is aimed.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.indicators import Estimate, Trace
from goafem_dolfinx.galerkin.space import Space


def is_due(estimate: Estimate, earlier: Sequence[Trace], wanted: float, space: Space) -> bool:
    """Whether a check would measure the ratio, or is likely to end the run. Collective.

    The estimate falls like N^(-2p/d), so one that is G^(2p/d) tolerances needs N to grow by G.
    """
    forest, tuned = space.dofmap.forest, CALIBRATION.loop
    least, most = wanted * np.power(tuned.check_growth, 2 * space.dofmap.degree / forest.dim)
    if not estimate.provisional or estimate.margin > 1 or estimate.value > most:
        return False
    if ratios := [t.understated for t in earlier if t.understated != 1 and t.model <= most]:
        return bool(tuned.check_ratio_fall * ratios[-1] * estimate.value <= wanted)
    cells = total(forest.comm, np.diff(space.leaf_meshes.offsets))
    is_refined = cells.max() > len(forest.mesh.cells)
    return bool(is_refined and space.dofs.sum() >= tuned.check_dofs and estimate.value >= least)


def with_ratio(estimate: Estimate, checked: Estimate) -> Estimate:
    """An estimate that remembers the ratio, but not as one that lets the fluxes take over."""
    ratio = min(checked.trace.understated, CALIBRATION.estimator.disagreement)
    return replace(estimate, trace=estimate.trace._replace(understated=ratio))
