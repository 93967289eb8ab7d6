"""How much of the estimate a level marks: much while the tolerance is far, and then just enough.

A step that marks the fraction θ is taken to lower the estimate by the factor (1 - θ)^-r, where the
*response* r is that of the last step. It is about one where marking removes an error, as it does
that of a detail index. It is small at a strong singularity, where each level gains one halving
however much it marks, and a large step would only make all those levels dearer.

Limits on the unknowns, the levels or the memory do not enter, so a resumed run takes the same path.
"""

import math
from collections.abc import Sequence

import numpy as np

from goafem_dolfinx.adaptivity import stopping
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.indicators import Estimate, Trace
from goafem_dolfinx.problem.settings import Adaptivity
from goafem_dolfinx.solvers.primal_dual import Accuracy, Solution

_GRID = 64  # θ is a multiple of one over this, so that the solver's noise does not move it.


def theta_for(
    settings: Adaptivity, solution: Solution, estimate: Estimate, earlier: Sequence[Trace]
) -> float:
    """Dörfler's parameter for a goal on one level, given its tolerance. Collective."""
    if not settings.chooses_steps or not 0 < estimate.value < math.inf:
        return settings.theta
    tuned, space = CALIBRATION.loop, solution.space
    fall = _needed_fall(settings, solution, estimate, earlier)
    # At best, the estimate falls like N^(-2p/d).
    rate = 2 * space.dofmap.degree / space.dofmap.forest.dim
    is_hopeless = fall > (tuned.reachable_dofs / max(1, space.dofs.sum())) ** rate
    theta = chosen_theta(fall, _response(estimate.trace, earlier))
    if is_hopeless:
        theta = settings.theta
    elif estimate.margin > 1:  # A short step would not earn the bar the trust that it lacks.
        theta = max(theta, settings.theta)
    return space.discretisation.comm.bcast(theta)


def chosen_theta(fall: float, response: float) -> float:
    """The θ for the next of the steps that are to lower an estimate by some factor in all.

    The last step stays short. It is then well aimed, and the run tests its bar against a level that
    is much like the one it ends on.
    """
    tuned = CALIBRATION.loop
    last, longest = tuned.last_fall
    fall = fall if fall <= longest else fall / last
    wanted = 1 - max(fall, 1.0) ** (-1 / response)
    responses, largest = np.transpose(tuned.largest_theta)
    most = float(np.interp(response, responses, largest))
    return math.ceil(_GRID * min(max(wanted, tuned.least_theta), most)) / _GRID


def accuracy_for(settings: Adaptivity, accuracy: Accuracy, theta: float) -> Accuracy:
    """What the next level must work to: more than after a plain step, if its error falls more."""
    factor = min(1.0, (1 - theta) / (1 - settings.theta)) if settings.chooses_steps else 1.0
    primal, dual, goal = accuracy
    return Accuracy(factor * primal, factor * dual, goal and factor * goal)


def progress(settings: Adaptivity, level: int) -> int:
    """About the level that plain steps would need to come as far: an early large step makes two."""
    return 2 * level if settings.chooses_steps else level


def _needed_fall(
    settings: Adaptivity, solution: Solution, estimate: Estimate, earlier: Sequence[Trace]
) -> float:
    """The factor by which the modelled error is to fall, for the checked bar to end the run."""
    ratios = [trace.understated for trace in (*earlier, estimate.trace) if trace.understated != 1]
    bar = estimate.value * (ratios[-1] if ratios and estimate.provisional else 1.0)
    # A goal that is still inside its bar may turn out as large as that.
    wanted = stopping.tolerance(settings, np.fmax(abs(solution.value), estimate.value))
    fall = min(bar / wanted, 1e100) if wanted else 1e100
    return fall ** (1 if solution.goal else 2) / CALIBRATION.loop.aim


def _response(now: Trace, earlier: Sequence[Trace]) -> float:
    """log(η / η') / log(1 - θ'), for the last step's θ' and η'. It is one if that is not known."""
    if not (earlier and (then := earlier[-1]).marked > 0 and 0 < then.model < math.inf):
        return 1.0
    least, most = CALIBRATION.loop.responses
    marked = min(then.marked, CALIBRATION.loop.largest_theta[-1][1])
    response = math.log(max(now.model / then.model, 1e-300)) / math.log1p(-marked)
    return min(max(response, least), most)
