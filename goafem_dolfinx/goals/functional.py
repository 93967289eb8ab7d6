"""A goal on one discretisation: its value, and its derivative as a load."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.loads import Load
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.binding import BoundGoal, Outlet
from goafem_dolfinx.goals.density import Density
from goafem_dolfinx.goals.expanded import Effort, Expanded, Expander
from goafem_dolfinx.goals.nonlinear import Nonlinear
from goafem_dolfinx.goals.outcome import Outcome, is_exact
from goafem_dolfinx.goals.outflow import Discharge
from goafem_dolfinx.goals.polynomial import Linear, QuadraticMean


@dataclass(frozen=True, eq=False)
class Direction:
    """A quantity that the goal depends on nonlinearly.

    Attributes:
        load: The derivative of the quantity's mean.
        remainder: The size of the goal's second-order change when the quantity's mean is shifted
            by the first argument, and it gets independent noise of the size of the second.
        unloaded: The goal's derivative by coefficients of the quantity that its load leaves out.
    """

    load: Load
    remainder: Callable[[float, float], float]
    unloaded: Expansion | None


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A goal at one function.

    Attributes:
        value: The goal.
        load: Its derivative.
        error: An estimate of the quadrature error in the value.
        curvature: Bounds on its second derivative within the integrals; see ``Expanded``.
        directions: Its second derivative outside the integrals.
        expansions: Its basic quantities. One whose mean alone matters may lack the rest.
    """

    value: float
    load: Load
    error: float
    curvature: np.ndarray | None
    directions: Callable[[], list[Direction]]
    expansions: list[Expansion]


class Functional:
    """Evaluates a goal. With ``complete``, every quantity is expanded in full."""

    def __init__(
        self, goal: BoundGoal, discretisation: Discretisation, complete: bool = False
    ) -> None:
        self.goal, self.discretisation = goal, discretisation
        self._degrees = [
            max((leaf.degree for leaf in goal.leaves if k in leaf.quantities), default=0)
            for k in range(len(goal.quantities))
        ]
        self._expanders = [
            _expander(quantity, discretisation, mean_only=degree <= 1 and not complete)
            for quantity, degree in zip(goal.quantities, self._degrees, strict=True)
        ]

    def __call__(self, space: Space, u: np.ndarray, accuracy: float | None) -> Linearisation:
        """Linearise, with quadrature good to about some error if that is affordable. Collective."""
        expanders = [expander(space, u) for expander in self._expanders]
        effort = Effort()
        parts = [expand(effort) for expand in expanders]
        outcome = self._outcome(parts)
        if accuracy is None:
            accuracy = 1e-4 * abs(outcome.value())

        def doubt() -> float:
            pairs = zip(parts, outcome.gradients(), strict=True)
            return sum(abs(c.mean) * part.doubt[0] + c.std * part.doubt[1] for part, c in pairs)

        while any(part.improvable[0] for part in parts) and self._exceeds(doubt(), accuracy):
            effort = effort._replace(spatial=effort.spatial + 1)
            parts = [expand(effort) for expand in expanders]
            outcome = self._outcome(parts)

        fits = [outcome.value()]
        while any(part.improvable[1] for part in parts) and self._unsettled(fits, accuracy, 2):
            effort = effort._replace(parametric=effort.parametric + 1)
            parts = [expand(effort) for expand in expanders]
            outcome = self._outcome(parts)
            fits.append(outcome.value())
        error, quick, rules = (
            _error(fits) + (doubt() if any(any(p.doubt) for p in parts) else 0),
            outcome,
            fits[-1:],
        )

        while not all(map(is_exact, self.goal.leaves)) and self._unsettled(rules, accuracy, 3):
            better = Outcome.of(
                self.goal, outcome.expansions, self.discretisation.field.distribution, len(rules)
            )
            if better is None:
                break
            outcome = better
            rules.append(outcome.value())
        return self._linearisation(parts, outcome, quick, rules[-1], error + _error(rules))

    def _outcome(self, parts: list[Expanded]) -> Outcome:
        expansions = [part.expansion for part in parts]
        outcome = Outcome.of(self.goal, expansions, self.discretisation.field.distribution, 0)
        assert outcome is not None
        return outcome

    def _exceeds(self, error: float, accuracy: float) -> bool:
        # Ranks may round differently, and must not part ways over it.
        return self.discretisation.comm.bcast(bool(error > accuracy))

    def _unsettled(self, values: list[float], accuracy: float, least: int) -> bool:
        return len(values) < least or self._exceeds(
            _error(values), max(accuracy, 1e-13 * abs(values[-1]))
        )

    def _linearisation(
        self, parts: list[Expanded], outcome: Outcome, quick: Outcome, value: float, error: float
    ) -> Linearisation:
        gradients = outcome.gradients()
        loads = [part.derivative(c) for part, c in zip(parts, gradients, strict=True)]
        curvatures = [
            np.hypot(c.mean, c.std) * part.curvature
            for part, c in zip(parts, gradients, strict=True)
            if part.curvature is not None
        ]
        function = self.goal.function
        curved = function.degree(range(len(function.variables))) > 1

        def direction(k: int) -> Direction:
            def remainder(shift: float, noise: float) -> float:
                values = [quick.value(k, s, noise) for s in {shift, -shift}]
                change = abs(sum(values) / len(values) - quick.value())
                # Outside the goal's domain the error is as large as the goal, for all one knows.
                return change if np.isfinite(change) else abs(value)

            load = parts[k].derivative(Expansion(Indices.of([()]), np.ones(1)))
            return Direction(load, remainder, gradients[k] if load.lifts else None)

        def directions() -> list[Direction]:
            return [direction(k) for k, degree in enumerate(self._degrees) if curved or degree > 1]

        curvature = reduce(add, curvatures) if curvatures else None
        return Linearisation(
            value, reduce(add, loads, Load()), error, curvature, directions, outcome.expansions
        )


def _error(values: list[float]) -> float:
    """The error of the last of some values at doubling effort. One change can be small by luck."""
    changes = np.abs(np.diff(values))[::-1][:2]
    return float(np.max(changes * np.array([1.5, 0.5])[: len(changes)], initial=0.0))


def _expander(
    quantity: Density | Outlet, discretisation: Discretisation, mean_only: bool
) -> Expander:
    if isinstance(quantity, Outlet):
        return Discharge(quantity, discretisation)
    in_u, in_a = (quantity.integrand.degree(v) for v in (quantity.state, [quantity.coefficient]))
    if in_u <= 1 and in_a <= 1:
        return Linear(quantity, discretisation)
    if in_u <= 2 and in_a == 0 and mean_only:
        return QuadraticMean(quantity, discretisation)
    return Nonlinear(quantity, discretisation)
