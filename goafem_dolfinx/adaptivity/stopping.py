"""When the adaptive loop ends, and why."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.names import listing
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.adaptivity.memory import Memory
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.indicators import Estimate, Marked
from goafem_dolfinx.galerkin.defect import is_constant
from goafem_dolfinx.problem.settings import Adaptivity
from goafem_dolfinx.solvers.primal_dual import Solution

_DEFAULT_RTOL = 1e-3  # As the manual promises.
#: The samples of a goal on one level. Their values and weights take some hundred megabytes.
MOST_SAMPLES = 2**22
#: The relative error that rounding leaves in the values of u.
_ROUNDED = 1e-14
#: A quadrature error below this fraction of a goal's natural size is rounding in its sums.
_SUMMED = 1e-10


class Stop(NamedTuple):
    """Whether the tolerance was met, and a sentence for the user."""

    converged: bool
    reason: str


def tolerance(settings: Adaptivity, goal: float) -> float:
    """The estimate that is good enough for a goal of this size."""
    rtol = _DEFAULT_RTOL if settings.tol is None and settings.rtol is None else settings.rtol
    return max(settings.tol or 0.0, (rtol or 0.0) * abs(goal) if math.isfinite(goal) else 0.0)


def after_solving(
    settings: Adaptivity, history: Sequence[Level], estimate: Estimate, solution: Solution
) -> Stop | None:
    """Why to stop at the last level, if at all. Collective."""
    stop = _stop(settings, history, estimate, solution)
    return unvouched(stop, estimate.caveat) if stop and estimate.caveat else stop


def unvouched(stop: Stop, caveat: str) -> Stop:
    """A stop turned into one that has not converged, as its bar may not hold."""
    reason = "" if stop.converged else f"{stop.reason} "
    return Stop(False, f"{reason}The error bar cannot be vouched for: {caveat}")


def met(level: Level, wanted: float) -> Stop:
    """The end at a level that meets its tolerance."""
    zero = " The goal is zero." if level.goal == 0 else ""
    return Stop(True, f"The estimate {level.estimate:.2e} meets the tolerance {wanted:.2e}.{zero}")


def seems_zero(level: Level) -> Stop:
    """The end of a search for a goal that stays inside its bar."""
    return Stop(
        False,
        f"The goal is zero to within {level.estimate:.2e}, and no relative tolerance can be met at "
        "zero. Give an absolute one with tol.",
    )


def at_floor(floor: float, wanted: float) -> Stop:
    """The end at an error that no level reduces."""
    return Stop(
        False,
        f"Quadrature and rounding leave an error of {floor:.2e}, which refinement cannot bring to "
        f"the tolerance {wanted:.2e}. Loosen that, or smooth the goal. Rounding grows with a large "
        "constant in u and with a huge h: subtract the first, or give u in place of the second.",
    )


def at_finest(level: Level) -> Stop:
    """The end at a singularity that is too strong for the smallest cells."""
    return Stop(
        False,
        f"Stopped at the estimate {level.estimate:.2e}, since cells cannot get smaller where much "
        "of the error sits. Loosen the tolerance, or look for a point at which the data are "
        "singular, such as one where zones of high contrast meet like the squares of a chessboard.",
    )


def at_last_level(settings: Adaptivity, history: Sequence[Level]) -> Stop | None:
    """The end at ``max_levels``, if the last level is that."""
    if settings.max_levels is None or history[-1].level + 1 < settings.max_levels:
        return None
    return Stop(
        False, f"Stopped at max_levels = {settings.max_levels}. {forecast(settings, history)}"
    )


def _stop(
    settings: Adaptivity, history: Sequence[Level], estimate: Estimate, solution: Solution
) -> Stop | None:
    level, size = history[-1], solution.size
    wanted = tolerance(settings, level.goal)
    if estimate.margin * level.estimate <= wanted:
        return met(level, wanted)
    if settings.tol is None and estimate.margin < math.inf:
        if level.estimate <= estimate.negligible:
            return ROUNDED
        if _seems_zero(settings, history, size):
            return seems_zero(level)
    quadrature = solution.goal.spatial_error if solution.goal else 0.0
    integrated = math.isfinite(level.goal) and quadrature <= max(wanted, _SUMMED * size)
    if _is_constant(solution, estimate.mu) and integrated:
        exact = "u is constant on each body, so the goal is exact but for rounding"
        # A condition that rounding decides leaves a probability open.
        directions = solution.goal.directions() if solution.goal and level.estimate else []
        is_zero = abs(level.goal) <= level.estimate and not any(d.has_steps for d in directions)
        is_zero |= not solution.goal or settings.estimator == "paper"
        if level.estimate <= wanted or (settings.tol is None and is_zero):
            return Stop(True, f"{exact}.")
        return Stop(False, f"{exact}, which exceeds the tolerance {wanted:.2e}. Loosen that.")
    is_stuck = estimate.floor > max(wanted, CALIBRATION.loop.floor_fraction * level.estimate)
    if estimate.margin == 1 and is_stuck:
        return at_floor(estimate.floor, wanted)
    if last := at_last_level(settings, history):
        return last
    return at_finest(level) if _is_at_finest(history, estimate, wanted) else None


def _is_at_finest(history: Sequence[Level], estimate: Estimate, wanted: float) -> bool:
    """Whether cells that cannot get smaller keep the estimate above the tolerance.

    Only fluxes can tell, since bubbles miss most of such a singularity. So this is true of a
    provisional estimate, to have it checked. The smallest cells also pollute those around them,
    which then gain next to nothing from refinement.
    """
    last, tuned, wanted = history[-1], CALIBRATION.loop, wanted / estimate.margin
    if estimate.finest < tuned.finest_fraction:
        return False
    if estimate.provisional or estimate.finest * last.estimate > wanted:
        return True
    halved = [then.estimate for then in history if 2 * then.dofs <= last.dofs]
    fall = halved[-1] / last.estimate if halved and last.estimate else math.inf
    return 1 <= fall < tuned.finest_fall and last.estimate > fall * wanted


def unmarked(marked: Marked, settings: Adaptivity) -> Stop | None:
    """The end of a goal for which nothing is marked, if that is so."""
    if marked.size:
        return None
    return NOTHING_MARKED if callable(settings.marking) else EXHAUSTED


def limit(
    settings: Adaptivity, dofs: int, following: int, memory: Memory, cells: int = 0
) -> str | None:
    """Why not to go on to a level with the ``following`` unknowns, if at all. Collective.

    If it has a new initial mesh, each of its ``cells`` takes about the memory of an unknown.
    """
    if settings.max_dofs is not None and following > settings.max_dofs:
        return (
            f"Stopped at max_dofs = {settings.max_dofs:,}: the next level has {following:,} "
            "unknowns."
        )
    if short := memory.shortage(dofs, following + cells):
        return (
            f"Stopped for lack of memory: the next level has {following:,} unknowns and could take "
            f"{short.needed / 1e9:.2f} GB, but {short.limit} leaves {short.available / 1e9:.2f} GB."
        )
    return None


def of_all(stops: Mapping[str | None, Stop]) -> Stop:
    """Why a run has ended, given why each of its goals has, by name."""
    if len(stops) == 1:
        return next(iter(stops.values()))
    short = {name: stop for name, stop in stops.items() if not stop.converged}
    if not short:
        return Stop(True, f"All {len(stops)} goals meet their tolerances.")
    name, first = next(iter(short.items()))
    count = f"{len(short)} of {len(stops)} goals did not converge: {listing(short)}."
    return Stop(False, f"{count} {name}: {first.reason}")


#: Follows the reason for a run that a limit ends, between two checks of its estimate.
UNCHECKED = "This estimate has not been checked by fluxes, and may be too small."
ROUNDED = Stop(True, "The goal is zero, to rounding.")
#: When marking finds nothing to refine.
EXHAUSTED = Stop(
    False,
    "Nothing more can be refined: the error sits in cells that are as small as their coordinates "
    "allow, or the goal is not finite. Look for a point at which the data are singular.",
)
NOTHING_MARKED = Stop(
    False, "The marking function marked nothing that can be refined, so the run cannot go on."
)


def forecast(settings: Adaptivity, history: Sequence[Level]) -> str:
    """A sentence on how many unknowns the tolerance needs, at the rate seen so far."""
    last, wanted = history[-1], tolerance(settings, history[-1].goal)
    if last.estimate <= wanted:
        return "The estimate is below the tolerance, but needs a finer level to be trusted."
    for then in reversed(history):
        if last.dofs >= 4 * then.dofs > 0 and math.inf > then.estimate > last.estimate > wanted > 0:
            rate = math.log(then.estimate / last.estimate) / math.log(last.dofs / then.dofs)
            digits = math.log10(last.dofs) + math.log10(last.estimate / wanted) / rate
            return f"The tolerance {wanted:.2e} needs about {10 ** min(digits, 99):.1e} unknowns."
    return f"The estimate is still above the tolerance {wanted:.2e}."


def _is_constant(solution: Solution, mu: float) -> bool:
    """Whether u has no gradient and no error, but for noise in its values. Collective.

    Its energy is then noise too, and cannot be the scale of anything. Noise of size d in the values
    has a gradient of about d / h on a cell, and there the squared energy d² ∫a / h².
    """
    leaf_meshes, discretisation = solution.space.leaf_meshes, solution.space.discretisation
    comm, h2 = discretisation.comm, leaf_meshes.volumes ** (2 / discretisation.forest.dim)
    means = discretisation.operator.diffusion.coefficient.means(leaf_meshes)
    weights = means * leaf_meshes.volumes / h2
    peak = comm.allreduce(np.abs(solution.values[:, 0]).max(initial=0.0), op=MPI.MAX)
    noise = max(_ROUNDED * peak * math.sqrt(comm.allreduce(weights.sum())), solution.noise)
    return mu <= noise and is_constant(solution.space, solution.values[:, 0])


def _seems_zero(settings: Adaptivity, history: Sequence[Level], size: float) -> bool:
    """Whether the goal has stayed far inside its error bar, for as long as looking is cheap."""
    last, tuned = history[-1], CALIBRATION.loop
    inside = tuned.negligible_fraction if settings.estimator == "paper" else tuned.zero_fraction
    recent = history[-tuned.patience_levels :]
    hidden = sum(abs(h.goal) <= inside * h.estimate for h in recent) == tuned.patience_levels
    # A flat goal has no size of its own. Its first estimate is what it might have been.
    negligible = tuned.negligible_fraction * history[0].estimate
    flat = last.goal == 0 and last.estimate <= negligible < math.inf
    sharp = flat or last.estimate <= min(tolerance(settings, size), _DEFAULT_RTOL * size)
    return hidden and last.dofs >= tuned.patience_dofs[0 if sharp else 1]
