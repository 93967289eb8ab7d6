"""A goal on one discretisation: its value, and its derivative as a load."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from numpy.typing import ArrayLike

from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.indices import Indices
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
from goafem_dolfinx.goals.expanded import Evaluation, Expanded, Expander, QuadratureLevel
from goafem_dolfinx.goals.kinked import Kinked
from goafem_dolfinx.goals.nonlinear import Nonlinear
from goafem_dolfinx.goals.outcome import Outcome, is_exact
from goafem_dolfinx.goals.outflow import OutflowExpander
from goafem_dolfinx.goals.polynomial import AffineIntegral, Normalisation, QuadraticMean
from goafem_dolfinx.goals.switches import switches

#: Rules in several parameters may be random, and two changes between such rules are both small by
#: luck about one time in six. With this factor that is under one time in a hundred,
_LUCK = 4.0
#: and about one in a thousand where there are so many changes to look back on.
_CHANGES = 4
#: A sampled derivative has noise in every coefficient, which the dual's error and the marks take
#: for real. So two successive rules must agree on it to this share of its norm.
_NOISE = 0.25


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A goal at one function.

    Attributes:
        value: The goal.
        load: Its derivative.
        rounding: What rounding in its quantities changes in it, to first order.
        flows: What it would change by if no flows cancelled in its outflows.
        spatial_error: An estimate of the value's quadrature error in space.
        parametric_error: That of quadrature in the parameters.
        exhausted: Whether that is too large, at the most effort.
        curvature: Bounds on its second derivative within the integrals; see ``Expanded``.
        directions: Its second derivative outside the integrals.
        parts: Its basic quantities. One whose mean alone matters may lack the rest.
        kinked: For each integral with switches, how strongly the goal feels it, and its remainder.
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
            Nonlinear(e.integrand, self.discretisation, e.linear.normalisation)
            if isinstance(e, QuadraticMean)
            else e
            for e in self._expanders
        ]
        return result

    def __call__(
        self, space: Space, u: np.ndarray, accuracy: float | None, rest: np.ndarray | float = 0.0
    ) -> Linearisation:
        """Linearise, with quadrature good to about some error if that is affordable. Collective."""
        expanders = [
            e(space, u, rest) if isinstance(e, Direct | OutflowExpander) else e(space, u)
            for e in self._expanders
        ]
        distributions = self.discretisation.field.distribution

        def at(quadrature_level: QuadratureLevel) -> tuple[list[Expanded], Outcome]:
            parts = [expand(quadrature_level) for expand in expanders]
            outcome = Outcome.of(self.goal, [part.expansion for part in parts], distributions, 0)
            assert outcome is not None
            return parts, outcome

        # In turn: the mesh that integrals are sampled on, their samples, and the statistics' rule.
        parts, quick = at(quadrature_level := QuadratureLevel())
        wanted = max(accuracy or 1e-4 * abs(quick.value()), 1e-13 * abs(quick.value()))
        while any(p.improvable[0] for p in parts) and self._short(
            _effect(quick, [p.projection_error for p in parts]), wanted
        ):
            parts, quick = at(quadrature_level := QuadratureLevel(quadrature_level.spatial + 1))

        fits, fewest = [quick.value()], 3 if any(p.remainder for p in parts) else 2
        while any(p.improvable[1] for p in parts) and (
            len(fits) < fewest or self._short(_error(fits) + _misfit(quick, parts), wanted)
        ):
            parts, quick = at(QuadratureLevel(quadrature_level.spatial, len(fits)))
            fits.append(quick.value())

        before, outcome, cheap, rules = quick, quick, quick, fits[-1:]
        is_random = max(len(q.indices.parameters) for q in quick.expansions) > 1
        luck, changes = (_LUCK, _CHANGES) if is_random else (1.0, 2)
        while not all(map(is_exact, self.goal.leaves)) and (
            len(rules) < 3
            or self._short(_error(rules, changes), wanted)
            or self._short(_noise(before, outcome), _NOISE)
        ):
            if not (better := quick.at_effort(len(rules))):
                break
            before, outcome = outcome, better
            cheap = better if better.is_rough and len(rules) <= 3 else cheap
            rules.append(outcome.value())

        errors = _error(fits) + _misfit(quick, parts), _error(rules, changes)
        kinked = {k: part.remainder for k, part in enumerate(parts) if part.remainder}
        gradients = outcome.gradients
        curvatures = [
            np.hypot(c.mean, c.std) * part.curvature
            for part, c in zip(parts, gradients, strict=True)
            if part.curvature is not None
        ]
        return Linearisation(
            value=rules[-1],
            load=reduce(
                add, (p.derivative(c) for p, c in zip(parts, gradients, strict=True)), Load()
            ),
            rounding=_effect(outcome, [part.rounding for part in parts]),
            flows=_effect(outcome, [(part.size * part.is_flow,) * 2 for part in parts]),
            spatial_error=_effect(
                outcome, [np.add(part.projection_error, part.quadrature_error) for part in parts]
            ),
            parametric_error=errors[0] + luck * errors[1],
            exhausted=self._short(max(errors), wanted),
            curvature=reduce(add, curvatures) if curvatures else None,
            directions=lambda: [_direction(k, parts[k], cheap, outcome) for k in self._curved],
            parts=parts,
            kinked={
                k: (np.hypot(gradients[k].mean, gradients[k].std), f) for k, f in kinked.items()
            },
        )

    def _short(self, error: float, wanted: float) -> bool:
        # Ranks may round differently, and must not part ways over it.
        return self.discretisation.comm.bcast(bool(error > wanted))


def _direction(k: int, part: Expanded, cheap: Outcome, best: Outcome) -> Direction:
    load = part.derivative(Expansion(Indices.of([()]), np.ones(1)))
    unloaded = best.gradients[k] if load.lifts or part.omitted else None
    return Direction(k, part.derivative, load, unloaded, part.omitted, cheap, best)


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
    """The goal's error from what a polynomial leaves of integrals with switches."""
    kinked = [(k, part.misfit) for k, part in enumerate(parts) if part.remainder]
    changes = [abs(outcome.value(k, noise=misfit) - outcome.value()) for k, misfit in kinked]
    changes += [outcome.sensitivity(k) * misfit for k, misfit in kinked]
    if any(part.sampling_error for part in parts):
        changes.append(_effect(outcome, [(part.sampling_error,) * 2 for part in parts]))
    return float(np.nansum(changes))


def _error(values: list[float], count: int = 2) -> float:
    """The error of the last of some values at doubling effort, from so many of their changes."""
    with np.errstate(invalid="ignore"):
        changes = np.abs(np.diff(values))[::-1][:count]
    return float(np.max(1.5 * changes / 3.0 ** np.arange(len(changes)), initial=0.0))


def expander_of(quantity: Basic, discretisation: Discretisation, mean_only: bool) -> Expander:
    """That for a basic quantity, of which only the mean may be needed."""
    if isinstance(quantity, BoundPointValue | BoundRobinOutflow):
        return Direct(quantity, discretisation)
    if isinstance(quantity, BoundOutflow):
        return OutflowExpander(quantity, discretisation)
    if quantity.is_affine(discretisation.field):
        return AffineIntegral(quantity, discretisation)
    if quantity.is_quadratic and mean_only:
        return QuadraticMean(quantity, discretisation)
    kind = Kinked if switches(quantity.expression) and discretisation.field.is_tame else Nonlinear
    return kind(quantity, discretisation, Normalisation(quantity, discretisation))
