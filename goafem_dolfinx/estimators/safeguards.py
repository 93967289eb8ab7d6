"""When the default bar may end a run. The run tests it against its own progress."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.bar import BarTerms
from goafem_dolfinx.estimators.equilibration.points import near_a_well
from goafem_dolfinx.estimators.indicators import Estimate, Trace
from goafem_dolfinx.goals.expanded import ROUNDING
from goafem_dolfinx.solvers.primal_dual import Solution


class Trust(NamedTuple):
    """How far a level's bar can be relied on, and what would raise that."""

    margin: float  #: The tolerance must be this many times the bar for the run to stop.
    needs_energy: bool  #: Whether the energy error of u must fall, whatever the goal's indicators.
    needs_details: bool  #: Whether its parametric part must.


def observed_factor(now: Trace, earlier: Sequence[Trace]) -> float | None:
    """max(1, 1.2 |g - g'| / (η' - η)), for the last level with η' > 2.5 η; None if there is none.

    If the error is c times the modelled error η, the goal g moves by c times the fall of η. Where
    fluxes have overruled the bubbles in η but not in η', they raise η' alike in that difference.
    The bubbles' shortfall would otherwise count twice.
    """
    c = CALIBRATION.estimator
    for then in reversed(earlier):
        if np.inf > then.model > c.tested_fall * now.model:
            moved = c.signed_weight * abs(now.value - then.value)
            is_overruled = now.understated > c.disagreement and then.understated == 1
            before = then.model * (now.understated if is_overruled else 1.0)
            return max(1.0, moved / (before - now.model))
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
    is_coarse = _is_coarse(solution, mu) or not np.isfinite(bar)
    if is_blind or mu > c.useless_error * norm + noise or not np.isfinite(bar):
        return Trust(np.inf, is_coarse or is_rounding, is_blind)
    return Trust(1.0 if is_tested and not is_coarse else c.untested_margin, is_coarse, False)


def checked_margin(solution: Solution, checked: Estimate, radii: np.ndarray) -> float:
    """margin = b + 10 (1 - b), for an untested bar of which fluxes bound the fraction b.

    What a run tests is that one more degree finds most of the error. The fluxes' ``radii`` on the
    cells do not assume that, so where only that test is lacking, only the rest of the bar needs a
    margin. They bound nothing between a well and a point value that the mesh does not yet part.
    Without a goal, the formula is for the squares. Collective.
    """
    c, space, power = CALIBRATION.estimator, solution.space, 1 if solution.goal else 2
    bar, is_small = checked.value**power, space.dofs.sum() < c.tested_dofs
    is_untested = 1 < checked.margin < np.inf and bar > 0
    if not is_untested or is_small or _is_coarse(solution, checked.mu):
        return checked.margin
    if near_a_well(solution.loads[1], space).any():
        return checked.margin
    b = min(c.unresolved_weight * space.discretisation.comm.allreduce(radii.sum()) / bar, 1.0)
    return float((b + (1 - b) * checked.margin**power) ** (1 / power))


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


def _is_coarse(solution: Solution, mu: float) -> bool:
    """Whether the energy error of u exceeds 0.35 times its norm. Collective."""
    return bool(mu > CALIBRATION.estimator.coarse_error * solution.norms[0] + _noise(solution))


def _noise(solution: Solution) -> float:
    """The energy norm of a residual that is only rounding. Collective."""
    return ROUNDING * solution.gradient_norms[0] + solution.noise
