"""Levels on which a goal is not finite, as a logarithm is where a coarse solution undershoots.

The error of u guides such a level. The goal is refused only once coarseness is no longer to blame.
"""

import math
from collections.abc import Sequence
from typing import Any

from goafem_dolfinx._support.errors import InputError, UndefinedGoalError
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.indicators import Estimate
from goafem_dolfinx.galerkin.loads import Load
from goafem_dolfinx.goals.functional import Linearisation, Linearising
from goafem_dolfinx.solvers.primal_dual import Solution


def tolerated(functional: Linearising | None) -> Linearising | None:
    """A goal that comes back without a value where it is not finite, and does not raise."""
    if functional is None:
        return None

    def linearised(*arguments: Any) -> Linearisation:
        try:
            return functional(*arguments)
        except UndefinedGoalError as error:
            return Linearisation.of_load(Load(), str(error))

    return linearised


def pending(solution: Solution, estimate: Estimate, history: Sequence[Level]) -> str:
    """Why the goal must be refused if the run ends on the last level, if it must.

    Raises:
        InputError: If finer levels are unlikely to help.
    """
    if not (solution.goal and (refusal := solution.goal.refusal)):
        return ""
    last, tuned = history[-1], CALIBRATION.loop
    if estimate.mu <= tuned.resolved_error * solution.norms[0]:
        raise InputError(refusal)
    refusal += (
        f" The solution is still coarse, with {last.dofs:,} unknowns. If the true one cannot take "
        "such values, start from a finer mesh, or raise any limit on the run."
    )
    undefined = sum(math.isnan(h.goal) for h in history[-tuned.patience_levels :])
    if last.dofs >= tuned.patience_dofs[0] and undefined == tuned.patience_levels:
        raise InputError(refusal)
    return refusal
