"""The default estimator: bubbles on every level, and fluxes where the run wants to stop.

Bubbles assume that one more degree removes most of the error. That is false on stretched cells, at
strong singularities and across a jump inside a cell. Fluxes need no such assumption, but cost about
as much as a level. docs/internals/estimator.md says what they prove.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.auxiliary import DualEvidence, auxiliary_loads, with_duals
from goafem_dolfinx.estimators.calibrated import Errors, bubble_errors, estimate
from goafem_dolfinx.estimators.equilibration.fluxes import FluxCheck, bytes_needed
from goafem_dolfinx.estimators.indicators import Estimate, Trace
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.safeguards import checked_margin
from goafem_dolfinx.estimators.spatial import spatial_error
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.solvers.primal_dual import Solution

_TOO_LARGE = "the fluxes that check it do not fit in memory. Use more machines, or a higher degree."
_STALLED = "the solve for the fluxes that check it has stalled. Look for very flat cells."


class DefaultEstimator:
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
        self._initial, self._new_parameters, self._allows = initial, new_parameters or 0, allows
        self._fluxes = FluxCheck(discretisation, initial)

    def estimates(self, solution: Solution, earlier: Sequence[Trace]) -> Iterator[Estimate]:
        """The cheap estimate, unless it has just misled, and then the checked one. Collective."""
        errors = bubble_errors(solution, self._initial, self._new_parameters)
        cheap = estimate(solution, earlier, errors)
        if not np.isfinite(model := cheap.trace.model):
            yield cheap
            return
        if not (earlier and earlier[-1].understated > CALIBRATION.estimator.disagreement):
            yield replace(cheap, provisional=True)
        if not self._allows(bytes_needed(solution.space)):
            yield replace(cheap, caveat=_TOO_LARGE)
            return
        del cheap

        stalled = self._fluxes.stalled
        errors = self._checked(solution, errors)
        checked = estimate(solution, earlier, errors, model)
        radii = errors.spatial.terms.unresolved - errors.spatial.quadrature
        margin = checked_margin(solution, checked, radii)
        caveat = _STALLED if self._fluxes.stalled > stalled else None
        yield replace(checked, margin=margin, caveat=caveat)

    def _checked(self, solution: Solution, errors: Errors) -> Errors:
        """The errors with the terms that fluxes give them, and with auxiliary duals' evidence."""
        (spatial, parametric, directions, _), fluxes = errors, self._fluxes
        cells, details = fluxes.all_terms(solution, spatial, parametric)
        loads = auxiliary_loads(solution, directions, parametric)
        evidence = {
            key: DualEvidence.of(pair.space, fluxes.spatial_terms(pair, spatial_error(pair)))
            for key, pair in zip(loads, with_duals(solution, [*loads.values()]), strict=True)
        }
        spatial, parametric = spatial._replace(terms=cells), parametric._replace(terms=details)
        return Errors(spatial, parametric, directions, evidence)
