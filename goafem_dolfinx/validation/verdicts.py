"""Whether a check confirms a level's error estimate η, or refutes it.

With the measured error e and the check's own uncertainty δ, it is confirmed if |e| + δ ≤ η, and
refuted if |e| - δ > η.
"""

import math
from collections.abc import Sequence

from scipy.special import stdtrit

from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.validation.record import MonteCarlo, Reference, Validation

CONFIRMED, REFUTED, OPEN = "confirmed", "refuted", "not confirmed"
#: δ includes Student's quantile for this chance: 3.8 standard errors of 150 samples. Derived: 100
#: verdicts, on the levels of several goals, then have a false alarm in one run of 100.
_CHANCE = 1e-4
#: An error below this share of the goal refutes nothing. Derived: the solves reduce by 1e-7 or 1e-8
#: a residual that is already only the random part's, so the goal has about nine digits.
_ROUNDING = 1e-9

#: By level. It is None where the check has no error for the level.
type Verdicts = dict[int, str | None]


def by_reference(history: Sequence[Level], check: Reference) -> Verdicts:
    """The verdicts of the reference errors."""
    return _judged(history, check.errors, [check.uncertainty] * len(check.errors))


def by_e_mc(history: Sequence[Level], check: MonteCarlo) -> Verdicts:
    """The verdicts of e_MC, which lies above the goal's error where errors cancel."""
    return _judged(history, check.errors, _uncertainties(check, check.standard_errors))


def by_signed_error(history: Sequence[Level], check: MonteCarlo) -> Verdicts:
    """The signed error's verdicts, and e_MC's where it confirms, since it bounds that error."""
    bounded, deltas = by_e_mc(history, check), _uncertainties(check, check.signed_standard_errors)
    signed = _judged(history, check.signed_errors, deltas)
    return {k: CONFIRMED if bounded[k] == CONFIRMED else signed[k] for k in signed}


def overall(level: Level, checks: Validation) -> str:
    """The verdict of both checks on one level. A refutation goes before a confirmation."""
    each = [*by_reference([level], checks.reference).values()] if checks.reference else []
    each += by_signed_error([level], checks.monte_carlo).values() if checks.monte_carlo else []
    return next((verdict for verdict in (REFUTED, CONFIRMED) if verdict in each), OPEN)


def _judged(history: Sequence[Level], errors: Sequence[float], deltas: Sequence[float]) -> Verdicts:
    def verdict(level: Level, error: float, delta: float) -> str | None:
        margin = level.estimate - abs(error)
        if margin < -delta - _ROUNDING * abs(level.goal):
            return REFUTED
        return None if math.isnan(error) else CONFIRMED if margin >= delta else OPEN

    return {k: verdict(h, errors[k], deltas[k]) for h in history if (k := h.level) < len(errors)}


def _uncertainties(check: MonteCarlo, standard_errors: Sequence[float]) -> list[float]:
    quantile = stdtrit(max(check.samples - 1, 1), 1 - _CHANCE)
    return [check.uncertainty + quantile * error for error in standard_errors]
