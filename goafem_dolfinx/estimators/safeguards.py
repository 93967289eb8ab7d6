"""When the default bar may end a run. The run tests it against its own progress."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.bar import BarTerms
from goafem_dolfinx.estimators.indicators import Trace
from goafem_dolfinx.goals.expanded import ROUNDING
from goafem_dolfinx.solvers.primal_dual import Solution


class Trust(NamedTuple):
    """How far a level's bar can be relied on, and what would raise that."""

    margin: float  #: The tolerance must be this many times the bar for the run to stop.
    needs_energy: bool  #: Whether the energy error of u must fall, whatever the goal's indicators.
    needs_details: bool  #: Whether its parametric part must.


def observed_factor(now: Trace, earlier: Sequence[Trace]) -> float | None:
    """max(1, 1.2 |g - g'| / (η' - η)), for the last level with η' > 2.5 η; None if there is none.

    If the error is c times the modelled error η, the goal g moves by c times the fall of η.
    """
    c = CALIBRATION.estimator
    for then in reversed(earlier):
        if np.inf > then.model > c.tested_fall * now.model:
            moved = c.signed_weight * abs(now.value - then.value)
            return max(1.0, moved / (then.model - now.model))
    return None


def trust(
    solution: Solution, mu: float, bar: float, is_observed: bool, is_rounding: bool, is_blind: bool
) -> Trust:
    """A margin of 1 for a tested bar, 10 for an untested one, and infinity for a useless one.

    Args:
        solution: The level's solutions.
        mu: The energy error of u.
        bar: The error bar.
        is_observed: Whether ``observed_factor`` has a value.
        is_rounding: Whether the modelled error is below the rounding error.
        is_blind: Whether the goal may not feel a parameter that is still inactive.
    """
    c, noise, norm = CALIBRATION.estimator, _noise(solution), solution.norms[0]
    is_tested = is_rounding or (is_observed and solution.space.dofs.sum() >= c.tested_dofs)
    is_coarse = bool(mu > c.coarse_error * norm + noise or not np.isfinite(bar))
    if is_blind or mu > c.useless_error * norm + noise or not np.isfinite(bar):
        return Trust(np.inf, is_coarse or is_rounding, is_blind)
    return Trust(1.0 if is_tested and not is_coarse else c.untested_margin, is_coarse, False)


def misses_fluctuation(solution: Solution, parametric: BarTerms) -> bool:
    """Whether u's parametric error exceeds 0.35 times the energy norm of u - E[u]. Collective.

    A statistic of second order is blind to a parameter until that is active.
    """
    meshes, discretisation = solution.space.leaf_meshes, solution.space.discretisation
    energies = sum(
        term.coefficient.means(meshes) * derivative.squares(term.face)[:, 0]
        for term, derivative in zip(discretisation.operator, solution.derivatives, strict=True)
    )
    fluctuation2 = discretisation.comm.allreduce(float(np.sum(energies, where=meshes.meshes > 0)))
    allowed2 = CALIBRATION.estimator.coarse_error**2 * fluctuation2 + _noise(solution) ** 2
    return bool(parametric.primal2 > allowed2)


def _noise(solution: Solution) -> float:
    """The energy norm of a residual that is only rounding. Collective."""
    return ROUNDING * solution.gradient_norms[0] + solution.noise
