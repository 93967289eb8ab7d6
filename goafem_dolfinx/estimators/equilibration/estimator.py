"""The default estimator: bubbles on every level, and fluxes where the run wants to stop.

Bubbles assume that one more degree removes most of the error. That is false on stretched cells, at
strong singularities and across a jump inside a cell. Fluxes need no such assumption, but cost about
as much as a level. docs/error-bar.md says what they prove.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from goafem_dolfinx.estimators.auxiliary import auxiliary_loads, with_duals
from goafem_dolfinx.estimators.calibrated import Calibrated, first_order_error
from goafem_dolfinx.estimators.equilibration.fluxes import Fluxes, bytes_needed
from goafem_dolfinx.estimators.indicators import DISAGREEMENT, Estimate, Trace
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.spatial import spatial_error
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.solvers.primal_dual import Solution

_TOO_LARGE = "the fluxes that check it do not fit in memory. Use more machines, or a higher degree."
_STALLED = "the solve for the fluxes that check it has stalled. Look for very flat cells."


class Equilibrated:
    """The calibrated estimate, checked by equilibrated fluxes.

    ``allows`` tells, collectively, whether each rank can take so many more bytes. What it holds
    is released with ``initial``.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        initial: InitialProblem,
        new_parameters: int | None,
        allows: Callable[[float], bool] = lambda _: True,
    ) -> None:
        self._calibrated, self._allows = Calibrated(initial, new_parameters), allows
        self._fluxes = Fluxes(discretisation, initial)

    def estimates(self, solution: Solution, earlier: Sequence[Trace]) -> Iterator[Estimate]:
        """The cheap estimate, unless it has just misled, and then the checked one. Collective."""
        errors = self._calibrated.errors(solution)
        cheap = self._calibrated.estimate(solution, earlier, errors)
        if not np.isfinite(cheap.trace.model):
            yield cheap
            return
        if not (earlier and earlier[-1].understated > DISAGREEMENT):
            yield replace(cheap, provisional=True)
        if not self._allows(bytes_needed(solution.space)):
            yield replace(cheap, caveat=cheap.caveat or _TOO_LARGE)
            return
        fluxes, model, stalled = self._fluxes, cheap.trace.model, self._fluxes.stalled
        del cheap

        active, details = fluxes.all(solution, errors.spatial, errors.parametric)
        loads = auxiliary_loads(solution, errors.directions, errors.parametric)
        measured = [
            first_order_error(own, fluxes.active(own, spatial_error(own)))
            for own in with_duals(solution, list(loads.values()))
        ]
        errors = errors._replace(
            spatial=errors.spatial._replace(shares=active),
            parametric=errors.parametric._replace(shares=details),
            measured=dict(zip(loads, measured, strict=True)),
        )
        checked = self._calibrated.estimate(solution, earlier, errors)
        understated = float(checked.trace.model / max(model, 1e-30 * checked.trace.model, 1e-300))
        yield replace(
            checked,
            trace=checked.trace._replace(understated=understated),
            caveat=checked.caveat or (_STALLED if fluxes.stalled > stalled else None),
        )
