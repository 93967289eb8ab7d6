"""The markings: functions from a level's indicators to a mask of what is to be refined.

The built-in ones use only what a user's function gets, so any of them can be copied and changed.
"""

from typing import Any

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.adaptivity.level_indicators import LevelIndicators
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.problem.settings import Adaptivity


def paper(eta: LevelIndicators) -> np.ndarray:
    """The cheaper of the Dörfler sets M' and M'': steps (iv) to (vi) of the paper's Algorithm 6.

    θ μ² ≤ Σ_M' μ(·)²,    θ (μ² + ζ²) ≤ Σ_M'' [μ(·)² + ζ(·)²].
    """
    if eta.is_untrusted:  # With the paper's estimator, only if there is no error left.
        return eta.doerfler(eta.priority)
    primal, combined = eta.doerfler(eta.primal2), eta.doerfler(eta.combined2)
    return primal if 0 < eta.sum(eta.cost[primal]) <= eta.sum(eta.cost[combined]) else combined


def enlarged(eta: LevelIndicators) -> np.ndarray:
    """The paper's set M, joined by a set N of the other indicator's largest entries.

    cost(N) = cost(M), so up to twice as much is marked, and M's criterion still holds.
    """
    marked = paper(eta)
    is_primal = not eta.sum(marked != eta.doerfler(eta.primal2))
    other = eta.combined2 if is_primal else eta.primal2
    return marked if eta.is_untrusted else marked | eta.largest(other, eta.sum(eta.cost[marked]))


def local(eta: LevelIndicators) -> np.ndarray:
    """The Dörfler set M of the estimate's own parts η(·), with any guide: θ Σ η(·) ≤ Σ_M η(·).

    Two levels take the fraction 1 - (1 - θ)² = θ (2 - θ). Layered details get that at once, or
    their set would grow by only a tenth on each level.
    """
    marked, theta = eta.doerfler(eta.priority), eta.theta
    # One large indicator of the goal can fill the set on every level, and starve the guide.
    if eta.sum(eta.guide[marked]) < CALIBRATION.loop.starved_guide * theta * eta.sum(eta.guide):
        marked |= eta.doerfler(eta.guide)
    if eta.layered:
        marked |= eta.doerfler(eta.priority, theta * (2 - theta)) & eta.is_detail
    return marked


_BY_NAME = {"paper": paper, "enlarged": enlarged, "local": local}


def mark(indicators: LevelIndicators, settings: Adaptivity) -> np.ndarray:
    """The mask of what a run's marking chooses. Collective.

    A stored run whose function is gone gets the default, so that its last level can be checked.
    """
    default = paper if settings.estimator == "paper" else local
    rule = settings.marking
    chosen = (rule if callable(rule) else _BY_NAME.get(rule or "", default))(indicators)
    with together(indicators.comm):  # The rule itself may communicate, so it stays outside.
        return _as_mask(chosen, len(indicators))


def _as_mask(chosen: Any, count: int) -> np.ndarray:
    """A mask over so many candidates, from such a mask or from distinct positions."""
    try:
        array = np.asarray(chosen)
    except ValueError:
        array = np.asarray(None)
    if array.dtype == bool and array.shape == (count,):
        return array
    fault = brief(chosen)
    if array.ndim == 1 and array.dtype != bool and (array.dtype.kind in "iu" or not array.size):
        mask = np.isin(np.arange(count), array)
        if mask.sum() == len(array):
            return mask
        fault = "integers that repeat or are out of range"
    elif array.ndim:
        fault = f"an array of {array.dtype} with the shape {array.shape}"
    raise InputError(
        f"adaptivity.marking: the function must return a boolean for each of the {count:,} "
        f"candidates, or the positions of those that it marks. It returned {fault}."
    )
