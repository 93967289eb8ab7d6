"""A goal, checked and taken apart: a function of statistics of functions of basic quantities."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from numbers import Real
from typing import Any

import numpy as np
import ufl

from goafem_dolfinx._support.errors import InputError, UndefinedGoalError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.expressions.nesting import deep_stack
from goafem_dolfinx.goals.continuity import require_continuous
from goafem_dolfinx.goals.discontinuities import Discontinuity, discontinuities
from goafem_dolfinx.goals.extreme import BoundExtreme, bind_extreme
from goafem_dolfinx.goals.integrand import Integrand
from goafem_dolfinx.goals.integrand_binding import bind_integral, bind_point_value
from goafem_dolfinx.goals.pointwise import Pointwise, lowered, symbol
from goafem_dolfinx.goals.poles import Pole, poles
from goafem_dolfinx.goals.singular import require_integrable, require_point_value
from goafem_dolfinx.meshes.location import Location, locate
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.problem.quantities import (
    Extreme,
    Integral,
    Outflow,
    PointValue,
    Quantity,
    Transform,
)
from goafem_dolfinx.problem.settings import naming_goal
from goafem_dolfinx.problem.statistics import Compose, Mean, Quantile, Statistic


@dataclass(frozen=True, eq=False)
class BoundOutflow:
    """An outflow: a mask over the mesh's facets, all Dirichlet. Inner ones count on both sides."""

    facets: np.ndarray


@dataclass(frozen=True, eq=False)
class BoundRobinOutflow:
    """The integral of h (u - ambient) over a mask of the mesh's facets, all Robin."""

    facets: np.ndarray


@dataclass(frozen=True, eq=False)
class BoundPointValue:
    """The value of u at a point."""

    at: Location


type Basic = Integrand | BoundOutflow | BoundRobinOutflow | BoundPointValue | BoundExtreme


@dataclass(frozen=True, eq=False)
class Leaf:
    """A statistic of some random variables, each an expression in the basic quantities."""

    statistic: Statistic
    variables: list[Pointwise]

    @cached_property
    def quantities(self) -> list[int]:
        """The basic quantities that it depends on."""
        every = range(len(self.variables[0].variables))
        return [k for k in every if any(variable.degree([k]) for variable in self.variables)]

    @cached_property
    def degree(self) -> float:
        """The highest moment of the basic quantities that it depends on."""
        degree = max(variable.degree(self.quantities) for variable in self.variables)
        return degree and degree * self.statistic.degree

    @cached_property
    def discontinuities(self) -> list[Discontinuity]:
        """The discontinuities of its variables."""
        return discontinuities(*self.variables)

    @cached_property
    def poles(self) -> list[Pole]:
        """The poles of its variables."""
        return [pole for variable in self.variables for pole in poles(variable)]

    @cached_property
    def is_piecewise_constant(self) -> bool:
        """Whether its variables change by jumps only, as the indicator of an event does."""
        return all(v.derivative(j).is_zero for v in self.variables for j in self.quantities)

    def samples(self, basic: list, checked: bool = False) -> np.ndarray:
        """The leaf's variables, as rows, given samples of the basic quantities."""
        known, shape = self.variables[0].at(basic), np.broadcast_shapes(*map(np.shape, basic), 1)
        result = np.array([np.broadcast_to(v.evaluate(known), shape) for v in self.variables])
        if checked and not np.isfinite(result).all():
            ranges = (f"{basic[j].min():.4g} to {basic[j].max():.4g}" for j in self.quantities)
            raise UndefinedGoalError(
                "goal.transform: it is not finite for every value that q takes "
                f"({', '.join(ranges)}). Shift the argument of a log, a root or a quotient."
            )
        return result

    def evaluate(self, samples: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """The statistic, and its derivative by each sample."""
        samples = samples if samples.shape[1] > 1 else samples.repeat(len(weights), axis=1)
        with np.errstate(all="ignore"):
            value, derivative = self.statistic.evaluate(samples, weights)
        return np.float64(value), np.broadcast_to(derivative, samples.shape)

    def chain(self, basic: list, derivative: np.ndarray) -> dict[int, Any]:
        """The chain rule: from a derivative by its variables' samples to each quantity's."""
        known = self.variables[0].at(basic)
        pairs = list(zip(derivative, self.variables, strict=True))
        return {j: sum(d * v.slope(j, known) for d, v in pairs) for j in self.quantities}


class SampledLeaf:
    """A leaf on weighted samples of the basic quantities.

    A transform that is not finite is an InputError if that is ``checked``, and else gives NaN.

    Attributes:
        samples: The samples of the leaf's variables, as rows.
        value: The statistic.
    """

    def __init__(self, leaf: Leaf, basic: list, weights: np.ndarray, checked: bool = False) -> None:
        self._leaf, self._basic, self.weights = leaf, basic, weights
        samples = leaf.samples(basic, checked)
        self.samples = np.broadcast_to(samples, (len(samples), len(weights)))
        self.value, self._derivative = leaf.evaluate(self.samples, weights)

    @cached_property
    def derivatives(self) -> dict[int, np.ndarray]:
        """The statistic's derivative by the samples of each quantity."""
        with np.errstate(over="ignore"):
            return self._leaf.chain(self._basic, self._derivative)


@dataclass(frozen=True, eq=False)
class BoundGoal:
    """A goal: ``function`` of the values of the leaves, which depend on the basic quantities."""

    quantities: list[Basic]
    leaves: list[Leaf]
    function: Pointwise
    is_posterior: bool = False  #: If so, its samples have the log-likelihood in a further row.
    sources: tuple[Quantity, ...] = ()  #: What the user gave for each basic quantity.

    @cached_property
    def discontinuities(self) -> list[Discontinuity]:
        """The discontinuities of the function of the statistics."""
        return discontinuities(self.function)

    @property
    def sampled_part(self) -> str | None:
        """Words for a part of it that the Galerkin method has no expansion of, if it has one."""
        if self.is_posterior:
            return "observations"
        if any(isinstance(q, BoundExtreme) for q in self.quantities):
            return "a maximum or a minimum"
        if any(isinstance(q, Integrand) and q.parameters for q in self.quantities):
            return "a goal that names a parameter"
        return None

    @property
    def has_quantile(self) -> bool:
        """Whether one of its statistics is a quantile."""
        return any(isinstance(leaf.statistic, Quantile) for leaf in self.leaves)


def bind_goal(problem: BoundProblem, given: Any = None) -> BoundGoal | None:
    """Check a goal, or the problem's if it has one. A quantity stands for its mean. Collective."""
    if (given := problem.goal if given is None else given) is None:
        if problem.points:
            raise InputError(
                "goal: none is given, so the run would adapt in the energy norm, but a point "
                "source has infinite energy. Give a goal, such as the value of u at another point."
            )
        return None
    with naming_goal(next((n for n, named in problem.goals.items() if named.goal is given), None)):
        return _bind(given, problem)


def statistic_of(statistic: Statistic, quantity: Any) -> BoundGoal:
    """The goal that is a statistic of one basic quantity."""
    q, value = symbol(), symbol()
    leaf = Leaf(statistic, [Pointwise(q, [q], "goal")])
    return BoundGoal([quantity], [leaf], Pointwise(value, [value], "goal"))


def mean_of_sum(quantities: list[Basic], factors: Sequence[float]) -> BoundGoal:
    """The goal that is the mean of a weighted sum of basic quantities."""
    names, value = [symbol() for _ in quantities], symbol()
    terms = [factor * name for factor, name in zip(factors, names, strict=True)]
    while len(terms) > 1:  # A sum in pairs is shallow.
        terms = [reduce(operator.add, terms[k : k + 2]) for k in range(0, len(terms), 2)]
    leaf = Leaf(Mean(), [Pointwise(terms[0], names, "goal")])
    return BoundGoal(quantities, [leaf], Pointwise(value, [value], "goal"))


def _bind(given: Any, problem: BoundProblem) -> BoundGoal:
    basic: dict[Any, Basic] = {}
    sums: dict[Quantity, Any] = {}
    sources: list[Quantity] = []
    statistics: list[tuple[Statistic, Any, list[Any]]] = []

    def variable(quantity: object) -> Any:
        if isinstance(quantity, Transform):
            inner = quantity.quantity
            operands = inner if isinstance(inner, Sequence) else [inner]
            return _call(quantity.function, list(map(variable, operands)), "goal.transform")
        if not isinstance(quantity, Integral | PointValue | Outflow | Extreme):
            raise InputError(f"goal: a statistic needs a quantity, not {brief(quantity)}.")
        if quantity not in sums:
            terms = {symbol(): term for term in _bind_quantity(quantity, problem)}
            basic.update(terms)
            sources.extend([quantity] * len(terms))
            sums[quantity] = reduce(operator.add, terms)
        return sums[quantity]

    def number(goal: object) -> Any:
        if isinstance(goal, Compose):
            operands = [float(g) if isinstance(g, Real) else number(g) for g in goal.goals]
            return _call(goal.function, operands, "goal")
        if isinstance(goal, Quantity):
            goal = Mean(goal)
        if not isinstance(goal, Statistic):
            raise InputError(f"goal: give a goal such as Mean(Integral(...)), not {brief(goal)}.")
        if not goal.quantities or (
            len(goal.quantities) > 1 and type(goal).__module__ == Mean.__module__
        ):
            raise InputError(f"goal: give {type(goal).__name__} one quantity.")
        statistics.append((goal, symbol(), list(map(variable, goal.quantities))))
        return statistics[-1][1]

    with deep_stack("goal"):
        expression = number(given)
    leaves = [
        Leaf(statistic, [_closed(v, list(basic), "goal.transform") for v in variables])
        for statistic, _, variables in statistics
    ]
    function = _closed(expression, [name for _, name, _ in statistics], "goal")
    return BoundGoal(list(basic.values()), leaves, function, sources=tuple(sources))


def _call(function: Any, operands: list[Any], key: str) -> Any:
    try:
        with deep_stack(key):
            result = function(*operands)
        is_event = isinstance(result, ufl.classes.Condition)
        return lowered(ufl.conditional(result, 1.0, 0.0) if is_event else result, key)
    except InputError:
        raise
    except (TypeError, ValueError, ZeroDivisionError) as error:
        raise InputError(
            f"{key}: {error}. Give a function of {len(operands)} UFL scalar(s), written with "
            "ufl.exp, ufl.conditional and the like."
        ) from error


def _closed(expression: Any, variables: list[Any], key: str) -> Pointwise:
    result = Pointwise(expression, variables, key)
    if result.terminals:
        raise InputError(f"{key}: it may depend on its arguments and on plain numbers only.")
    return result


def _bind_quantity(quantity: Quantity, problem: BoundProblem) -> list[Basic]:
    """The basic quantities whose sum a quantity is."""
    if isinstance(quantity, Integral):
        integrand = bind_integral(quantity, problem.mesh, problem.parameters)
        with together(problem.mesh.comm):
            require_continuous(integrand)
            require_integrable(integrand, problem)
        return [integrand]
    if isinstance(quantity, PointValue):
        if quantity.radius is not None:
            return [bind_point_value(quantity, problem.mesh)]
        at = locate(quantity.point, problem.mesh, "goal.point")
        with together(problem.mesh.comm):
            require_point_value(at, problem)
        return [BoundPointValue(at)]
    if isinstance(quantity, Extreme):
        return [bind_extreme(quantity, problem)]
    assert isinstance(quantity, Outflow)
    return _bind_outflow(quantity.part, problem)


def _bind_outflow(part: str | int, problem: BoundProblem) -> list[Basic]:
    mesh = problem.mesh
    facets, none = mesh.part(part, "goal.outflow", inner=True), np.zeros(len(mesh.facets), bool)
    fixed = reduce(operator.or_, (mask for mask, _ in problem.dirichlet), none)
    cooled = reduce(operator.or_, (robin.facets for robin in problem.robin), none)
    if any((facets & mask).any() for mask, _ in problem.contacts):
        raise InputError(
            f"goal.outflow: {part!r} has a contact resistance, so what leaves one side enters the "
            "other. Ask for the outflow through the parts where that flow leaves the domain."
        )
    if (facets & ~mesh.inner).any() and not (facets & fixed & mesh.inner).any():
        facets = mesh.part(part, "goal.outflow")  # Only its boundary can be meant.
    if not (facets := facets & ~mesh.on_axis).any() or (facets & ~fixed & ~cooled).any():
        raise InputError(
            f"goal.outflow: {part!r} is not wholly a Dirichlet or Robin boundary, and elsewhere "
            "the flux is given, not computed. Name a part that is listed in boundary.dirichlet or "
            "boundary.robin."
        )
    terms = BoundOutflow(facets & fixed), BoundRobinOutflow(facets & cooled)
    return [term for term in terms if term.facets.any()]
