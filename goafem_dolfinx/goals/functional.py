"""A goal on one discretisation: its value, and its derivative as a load."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from numpy.typing import ArrayLike

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.quadrature import rule_error
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.loads import Load
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.binding import (
    Basic,
    BoundGoal,
    BoundOutflow,
    BoundPointValue,
    BoundRobinOutflow,
)
from goafem_dolfinx.goals.direct import Direct
from goafem_dolfinx.goals.directions import Direction
from goafem_dolfinx.goals.discontinuities import discontinuities
from goafem_dolfinx.goals.expanded import Evaluation, Expanded, Expander, Expanding, QuadratureLevel
from goafem_dolfinx.goals.integrand import Integrand
from goafem_dolfinx.goals.kinked import Kinked
from goafem_dolfinx.goals.nonlinear import Nonlinear
from goafem_dolfinx.goals.outcome import Outcome, is_exact
from goafem_dolfinx.goals.outflow import OutflowExpander
from goafem_dolfinx.goals.polynomial import AffineIntegral, QuadraticMean


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A goal at one function.

    Attributes:
        value: The goal.
        load: Its derivative.
        rounding: What rounding in its quantities changes in it, to first order.
        flows: What it would change by if no flows cancelled in its outflows.
        spatial_error: An estimate of the value's quadrature error in space.
        parametric_error: An estimate of its quadrature error in the parameters.
        exhausted: Whether the error in the parameters is too large at the highest level.
        curvature: Bounds on its second derivative within the integrals; see ``Expanded``.
        directions: Its second derivative outside the integrals.
        parts: Its basic quantities. One whose mean alone matters may lack the rest.
        kinked: For each integral with kinks, how strongly the goal feels it, and its remainder.
        refusal: Why it has no value, if it has none.
    """

    value: float
    load: Load
    rounding: float
    flows: float
    spatial_error: float
    parametric_error: float
    exhausted: bool
    curvature: np.ndarray | None
    directions: Callable[[], list[Direction]]
    parts: list[Expanded]
    kinked: dict[int, tuple[float, Evaluation]]
    refusal: str = ""

    @classmethod
    def of_load(cls, load: Load, refusal: str = "") -> "Linearisation":
        """A derivative without a value."""
        return cls(np.nan, load, 0.0, 0.0, 0.0, 0.0, False, None, list, [], {}, refusal)


#: Takes a function on a space, the accuracy that is wanted, and what rounding has dropped from the
#: function. Collective.
type Linearising = Callable[[Space, np.ndarray, float | None, np.ndarray], Linearisation]


class Functional:
    """Evaluates a goal, and keeps its integrals over the forest's nodes."""

    def __init__(self, goal: BoundGoal, discretisation: Discretisation) -> None:
        self.goal, self.discretisation = goal, discretisation
        degrees = [
            max((leaf.degree for leaf in goal.leaves if k in leaf.quantities), default=0)
            for k in range(len(goal.quantities))
        ]
        self._expanders = [
            expander_of(quantity, discretisation, mean_only=degree <= 1)
            for quantity, degree in zip(goal.quantities, degrees, strict=True)
        ]
        outer = goal.function.degree(range(len(goal.leaves)))
        self._curved = [k for k, degree in enumerate(degrees) if max(outer, degree) > 1]

    def completed(self) -> "Functional":
        """A copy that shares those integrals, and expands every quantity in full. Collective."""
        result = copy.copy(self)
        result._expanders = [
            expander_of(quantity, self.discretisation, False) if e.is_mean_only else e
            for quantity, e in zip(self.goal.quantities, self._expanders, strict=True)
        ]
        return result

    def __call__(
        self, space: Space, u: np.ndarray, accuracy: float | None, rest: np.ndarray | float = 0.0
    ) -> Linearisation:
        """Linearise, with quadrature good to about some error if that is affordable. Collective.

        Three levels rise in turn: that of the mesh on which integrals are sampled, that of their
        samples, and that of the statistics' rules.
        """
        tuned, quantities = CALIBRATION.goals, [e(space, u, rest) for e in self._expanders]
        parts, first = self._at(quantities, level := QuadratureLevel())
        size = abs(first.value())
        wanted = max(accuracy or tuned.first_accuracy * size, 1e-13 * size)  # Down to rounding.
        while any(p.improvable[0] for p in parts) and self._exceeds(
            _effect(first, [p.projection_error for p in parts]), wanted
        ):
            parts, first = self._at(quantities, level := QuadratureLevel(level.spatial + 1))

        fits, fewest = [first.value()], 3 if any(p.remainder for p in parts) else 2
        while any(p.improvable[1] for p in parts) and (
            len(fits) < fewest or self._exceeds(rule_error(fits) + _misfit(first, parts), wanted)
        ):
            parts, first = self._at(quantities, QuadratureLevel(level.spatial, len(fits)))
            fits.append(first.value())
        fit_error = rule_error(fits) + _misfit(first, parts)

        is_random = max(len(q.indices.parameters) for q in first.expansions) > 1
        safety = tuned.random_rule_safety if is_random else 1.0
        cheap, best, error = self._integrated(first, wanted, is_random)
        pairs = list(zip(parts, best.gradients, strict=True))
        norms = [np.hypot(c.mean, c.std) for c in best.gradients]
        curvatures = [
            norms[k] * p.curvature for k, p in enumerate(parts) if p.curvature is not None
        ]
        return Linearisation(
            value=best.value(),
            load=reduce(add, (part.derivative(c) for part, c in pairs), Load()),
            rounding=_effect(best, [part.rounding for part in parts]),
            flows=_effect(best, [(part.size * part.is_flow,) * 2 for part in parts]),
            spatial_error=_effect(
                best, [np.add(part.projection_error, part.quadrature_error) for part in parts]
            ),
            parametric_error=fit_error + safety * error,
            exhausted=self._exceeds(max(fit_error, error), wanted),
            curvature=reduce(add, curvatures) if curvatures else None,
            directions=lambda: [Direction.of(k, parts[k], cheap, best) for k in self._curved],
            parts=parts,
            kinked={k: (norms[k], p.remainder) for k, p in enumerate(parts) if p.remainder},
        )

    def _at(
        self, quantities: list[Expanding], level: QuadratureLevel
    ) -> tuple[list[Expanded], Outcome]:
        """The quantities at some level, and the goal of them on the statistics' first rules."""
        parts, laws = [at(level) for at in quantities], self.discretisation.field.distribution
        outcome = Outcome.of(self.goal, [part.expansion for part in parts], laws, 0)
        assert outcome is not None
        return parts, outcome

    def _integrated(
        self, first: Outcome, wanted: float, is_random: bool
    ) -> tuple[Outcome, Outcome, float]:
        """The goal on cheap rules; on the first rules that are good enough; and their error."""
        before, best, cheap, values = first, first, first, [first.value()]
        changes = CALIBRATION.goals.random_rule_changes if is_random else 2
        while not all(map(is_exact, self.goal.leaves)) and (
            len(values) < 3
            or self._exceeds(rule_error(values, changes), wanted)
            or self._exceeds(_noise(before, best), CALIBRATION.goals.gradient_noise)
        ):
            if not (better := first.at_level(len(values))):
                break
            before, best = best, better
            cheap = better if better.is_rough and len(values) <= 3 else cheap
            values.append(best.value())
        return cheap, best, rule_error(values, changes)

    def _exceeds(self, error: float, wanted: float) -> bool:
        # Ranks may round differently, and must not part ways over it.
        return self.discretisation.comm.bcast(bool(error > wanted))


def _noise(first: Outcome, second: Outcome) -> float:
    """How far the derivatives from two rules are apart, relatively, for the worst quantity."""
    pairs = zip(first.gradients, second.gradients, strict=True)
    return max(
        float(np.hypot.reduce(a.coefficients - b.coefficients) / (np.hypot(b.mean, b.std) or 1.0))
        for a, b in pairs
    )


def _effect(outcome: Outcome, errors: Sequence[ArrayLike]) -> float:
    """The goal's error from errors in each quantity: in its mean, and in the rest."""
    return float(np.vdot([(abs(c.mean), c.std) for c in outcome.gradients], np.array(errors)))


def _misfit(outcome: Outcome, parts: list[Expanded]) -> float:
    """The goal's error from what a polynomial leaves of integrals with kinks."""
    kinked = [(k, part.misfit) for k, part in enumerate(parts) if part.remainder]
    changes = [abs(outcome.value(k, noise=misfit) - outcome.value()) for k, misfit in kinked]
    changes += [outcome.sensitivity(k) * misfit for k, misfit in kinked]
    if any(part.sampling_error for part in parts):
        changes.append(_effect(outcome, [(part.sampling_error,) * 2 for part in parts]))
    return float(np.nansum(changes))


def expander_of(quantity: Basic, discretisation: Discretisation, mean_only: bool) -> Expander:
    """The expander of a basic quantity, of which only the mean may be needed.

    A new kind of quantity gets a subclass of ``Expander``, and a line here.
    """
    if isinstance(quantity, BoundPointValue | BoundRobinOutflow):
        return Direct(quantity, discretisation)
    if isinstance(quantity, BoundOutflow):
        return OutflowExpander(quantity, discretisation)
    assert isinstance(quantity, Integrand)  # An extreme is only ever sampled.
    if quantity.is_affine(discretisation.field):
        return AffineIntegral(quantity, discretisation)
    if quantity.is_quadratic and mean_only:
        return QuadraticMean(quantity, discretisation)
    kind = (
        Kinked
        if discontinuities(quantity.expression) and discretisation.field.has_bounded_affine_germs
        else Nonlinear
    )
    return kind(quantity, discretisation)
