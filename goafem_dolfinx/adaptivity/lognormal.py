"""When a run with a lognormal coefficient gives up.

Hermite polynomials of the degrees within reach follow exp(σ y) only if σ is moderate. Beyond that
the estimate stalls, and the error lies in tails that it does not see.
"""

from collections.abc import Sequence

from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.fields.lognormal import LIMIT, LogSpread
from goafem_dolfinx.problem.settings import Adaptivity

#: An estimate has stalled if it falls by less than ``_PROGRESS`` while the unknowns grow by
#: ``_GROWTH``. That is the rate N^-0.11, a third of the slowest that a converging run has.
_PROGRESS, _GROWTH = 1.3, 10
#: Or over so many levels, as a run may add a single index on each.
_LEVELS = 15
#: Until there are so many unknowns, an estimate may still rise as it finds the parameters' effects.
_SETTLED = 20_000
#: Past the limit a run gives only a rough value, which is not worth more unknowns than this.
_ROUGH = 50_000
#: The solver's iterations grow with the degrees, by up to half on a level, and it fails at 5,000.
#: These are the most within the limit, and past it.
_ITERATIONS = 2000, 300
_ADVICE = " Loosen the tolerance, lower the spread, or use sampling."


def giving_up(settings: Adaptivity, history: Sequence[Level], spread: LogSpread) -> str | None:
    """Why a goal that has not met its tolerance is not pursued, if so."""
    if not spread.std:
        return None
    last, advice = history[-1], "" if spread.is_past_limit else _ADVICE
    if (then := _stalled_since(history)) is not None:
        return (
            f"The estimate has stalled: it was {then.estimate:.2e} with {then.dofs:,} unknowns, "
            f"and is {last.estimate:.2e} with {last.dofs:,}. At a {spread} of "
            f"{spread.std:.3g}, polynomials converge too slowly for this goal.{advice}"
        )
    if last.iterations > _ITERATIONS[spread.is_past_limit]:
        return (
            f"Stopped since the linear solver needs {last.iterations:,} iterations, and more with "
            f"each degree in the lognormal parameters.{advice}"
        )
    if spread.is_past_limit and settings.max_dofs is None and last.dofs >= _ROUGH:
        return f"Stopped at {last.dofs:,} unknowns; max_dofs allows more."
    return None


def without_bar(level: Level, spread: LogSpread) -> str:
    """What the user is told of the last level of a run past the limit."""
    return (
        f"The {spread} reaches {spread.std:.3g}, which is past the limit of "
        f"{LIMIT:g}, so the value is rough and has no error bar. Its error may be far "
        f"above the estimate {level.estimate:.2e}. Lower the spread, or use sampling."
    )


def _stalled_since(history: Sequence[Level]) -> Level | None:
    """The level since which there is no progress. Three levels at each end rule out bad luck.

    A goal that has grown since, as a variance does at first, has scaled its estimate too.
    """
    last, now = history[-1], min(level.estimate for level in history[-3:])
    for k in reversed(range(len(history) - 3)):
        grown = last.dofs >= max(_GROWTH * history[k].dofs, _SETTLED)
        if grown or len(history) - k > _LEVELS:
            then = max(history[max(k - 2, 0) : k + 1], key=lambda level: level.estimate)
            is_found = abs(last.goal) <= _PROGRESS * abs(then.goal) or now >= abs(last.goal)
            return then if is_found and _PROGRESS * now >= then.estimate else None
    return None
