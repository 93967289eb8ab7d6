"""All that is known of a level apart from its solution, as plain data."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypedDict

from goafem_dolfinx._support.names import listing
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.adaptivity.sampled.state import Design
from goafem_dolfinx.adaptivity.state import Parts
from goafem_dolfinx.adaptivity.stopping import Stop
from goafem_dolfinx.adaptivity.targets import Target, targets
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.chaos.parameters import Parameter
from goafem_dolfinx.estimators.indicators import Trace
from goafem_dolfinx.goals.binding import (
    BoundGoal,
)
from goafem_dolfinx.goals.integrand import Integrand
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.problem.settings import Adaptivity
from goafem_dolfinx.problem.statement import Problem
from goafem_dolfinx.problem.statistics import Mean, Quantile, StandardDeviation
from goafem_dolfinx.quadrature.adaptive import Resolution
from goafem_dolfinx.results.inputs import GermLaws, Inputs
from goafem_dolfinx.results.landmarks import Site, conditions, sites
from goafem_dolfinx.results.questions import Question, capitalised, question
from goafem_dolfinx.solvers.primal_dual import Accuracy

_LEFT_OUT = (
    "The random field's terms leave out {:.1%} of its variance. The error bar is for the field as "
    "it is cut, and does not cover that."
)


@dataclass(frozen=True)
class Description:
    """A problem, as a reader of its result sees it.

    Attributes:
        name: The name of the problem file, if there is one.
        text: The text of that file.
        facts: Pairs of a title and a line of plain text.
        parameters: The number of parameters, or None if there is no end to them.
        has_goal: False if the run adapts in the energy norm.
        named: The named parameters, as a problem file states them.
        units: The unit of each goal and that of its quantity, or None where one is not known.
        correlation: That of the named parameters' normal scores, unless they are independent.
        remarks: What a reader must know beside the answers, in whole sentences.
        questions: Each goal in words.
        conditions: The kind and the part of each condition on facets.
        sites: The wells, and the points of the observations and of the goals.
    """

    name: str | None
    text: str | None
    facts: tuple[tuple[str, str], ...]
    parameters: int | None
    has_goal: bool
    named: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    units: Sequence[Sequence[str | None]] = ()
    correlation: list[list[float]] | None = None
    remarks: Sequence[str] = ()
    questions: Sequence[Question] = ()
    conditions: Sequence[Sequence[Any]] = ()
    sites: Sequence[Site] = ()

    def question(self, goal: int) -> Question | None:
        """The entry of ``questions`` for a goal. Formats before 5 have none."""
        return self.questions[goal] if self.questions else None

    def asked(self, goal: int, name: str | None) -> str:
        """What a goal is, as a title that starts with any name."""
        if question := self.question(goal):
            words = capitalised(question["words"])
        elif self.has_goal:
            words = dict(self.facts).get("Goal" if name is None else f"Goal {name}", "Goal")
        else:
            words = "Energy norm"
        return words if name is None else f"{name}: {words}"

    def unit(self, goal: int) -> Sequence[str | None]:
        """The entry of ``units`` for a goal. Formats before 4 have none."""
        return self.units[goal] if self.units else (None, None)

    def inputs(self, distributions: GermLaws) -> Inputs:
        """The parameters, given the distributions of their germs."""
        named = {name: Parameter(**entry) for name, entry in self.named.items()}
        return Inputs(named, distributions, self.parameters, self.correlation)


class Flow(TypedDict):
    """A row of a budget: the mean net inflow by some way, and its estimated error."""

    name: str
    inflow: float
    error: float


class Identity(NamedTuple):
    """What a problem is known by, when a run is resumed or validated. Both are by problem-file key.

    Attributes:
        fingerprint: Numbers formed from its values at fixed points.
        signature: Digests of how it is stated. A result of an earlier release has none.
    """

    fingerprint: dict[str, list[float]]
    signature: dict[str, Any] | None


@dataclass(frozen=True)
class GoalRecord:
    """A goal, as of a finished level.

    Attributes:
        name: None unless the problem names its goals.
        settings: The run's settings, with this goal's tolerance.
        history: The levels on which it was estimated, up to and including this one.
        stop: Why it has retired, if it has.
        accuracy: What this level was to solve it to.
        traces: What the estimator remembers of the levels before this one.
        parts: How its bar divides, if that is known.
    """

    name: str | None
    settings: Adaptivity
    history: tuple[Level, ...]
    stop: Stop | None
    accuracy: Accuracy
    traces: tuple[Trace, ...]
    parts: Parts | None = None


@dataclass(frozen=True, eq=False)
class Record:
    """A finished level.

    Attributes:
        description: The problem.
        settings: The settings of the run.
        history: All levels up to and including this one, with the first goal's latest answer.
        dofs: The number of unknowns of each index.
        marked: The indices that the level marked.
        stop: Why it is the last, if it is.
        goals: The record of each goal, or else that of the energy norm.
        design: What the level has sampled, if it has.
    """

    description: Description
    settings: Adaptivity
    history: tuple[Level, ...]
    dofs: tuple[int, ...]
    marked: Indices
    stop: Stop | None
    goals: tuple[GoalRecord, ...]
    design: Design | None = None

    @property
    def retired(self) -> list[int]:
        """The goals that stopped on an earlier level."""
        level = self.history[-1].level
        return [k for k, g in enumerate(self.goals) if g.stop and g.history[-1].level < level]

    def targets(self, problem: BoundProblem) -> tuple[Target, ...]:
        """The goals of the run's problem, with the tolerances that it had. Collective."""
        pairs = zip(targets(problem, self.settings), self.goals, strict=True)
        return tuple(replace(target, settings=goal.settings) for target, goal in pairs)


def describe(problem: Problem, bound: BoundProblem, goals: Sequence[Target]) -> Description:
    """The description of a problem."""
    mesh, field, file = bound.mesh, bound.field, problem.file
    cells = "triangles" if mesh.dim == 2 else "tetrahedra"
    first, count = field.named, bound.germ_count
    numbered = range(first, first + (64 if count is None else count - len(bound.parameters)))
    captured = "" if field.captured is None else f", {field.captured:.1%} of the variance"
    least = f"at least {field.lower_bound:.6g}" + " at the values tried" * (not bound.has_chaos)
    spread = f"lognormal, with a standard deviation of ln a up to {field.log_std:.3g}"
    if field.whole:
        captured, numbered, count_text = (
            ", with its whole variance",
            range(0),
            str(len(bound.parameters) or ""),
        )
        captured += f", and {len(field.whole.at)} measurements" * bool(len(field.whole.at))
    else:
        count_text = "infinitely many" if count is None else str(count or "")
    facts = {
        "Initial mesh": f"{len(mesh.cells):,} {cells}, {len(mesh.x):,} vertices",
        "Curved cells": f"{mesh.warp.is_curved.sum():,}" if mesh.warp else "",
        "Axisymmetric": "x is the radius, and y the axis" * mesh.axisymmetric,
        "Cut along interfaces": f"from {len(bound.uncut.cells):,} {cells}" if bound.uncut else "",
        "Sampled data": sampled_data(bound, goals),
        "Materials": listing(name for name in mesh.materials if isinstance(name, str)),
        "Coefficient": (spread if field.log_std else least) + captured,
        "Parameters": count_text,
        "Fixed values": listing(f"{n} = {v:.6g}" for n, v in bound.parameters.fixed.items()),
        "Correlations": correlations(bound),
        "Observations": str(len(bound.observations) or ""),
        "Distribution of y1, y2, ..." if first else "Distribution": listing(
            dict.fromkeys(str(field.distribution(m)) for m in numbered)
        ).replace("()", ""),
    }
    return Description(
        file.path.name if file else None,
        file.text if file else None,
        tuple((title, line) for title, line in facts.items() if line),
        count,
        goals[0].goal is not None,
        {name: parameter.to_dict() for name, parameter in bound.parameters.items()},
        [[target.unit, target.unit if _keeps_unit(target.goal) else None] for target in goals],
        None if (matrix := bound.parameters.correlation) is None else matrix.tolist(),
        [_LEFT_OUT.format(1 - field.captured)]
        if field.captured and field.captured < 0.9995
        else [],
        [question(t.goal, count == 0 and not field.whole) for t in goals if t.goal],
        [[kind, name] for kind, name, _ in conditions(bound)],
        sites(bound, goals),
    )


def correlations(bound: BoundProblem) -> str:
    """The correlated pairs of parameters in words; empty if there is none."""
    pairs = (bound.parameters.correlations or {}).items()
    return listing(f"{value:g} between {first} and {second}" for (first, second), value in pairs)


def sampled_data(bound: BoundProblem, goals: Sequence[Target]) -> str:
    """Which functions are known by their values alone, and how finely; empty if none is."""
    integrands = [q for t in goals if t.goal for q in t.goal.quantities if isinstance(q, Integrand)]
    data = [*bound.data, *(integrand.window for integrand in integrands if integrand.focus is None)]
    keys = listing(dict.fromkeys(given.key for given in data if given.formula.is_sampled))
    spacing = Resolution.of(bound.mesh).length / 4
    return keys and (
        f"{keys}: sampled at points about {spacing:.2g} apart, or closer in smaller cells, so the "
        "error bar does not cover a narrower feature"
    )


def _keeps_unit(goal: BoundGoal | None) -> bool:
    """Whether a goal is one statistic, in the unit of its quantity."""
    if goal is None or goal.function.formula.name != "variable":
        return False
    return type(goal.leaves[0].statistic) in (Mean, StandardDeviation, Quantile)
