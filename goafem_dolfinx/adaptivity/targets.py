"""The goals that a run steers toward, each with its own tolerance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.goals.binding import Basic, BoundGoal, BoundPointValue, bind_goal, statistic_of
from goafem_dolfinx.goals.extreme import BoundExtreme
from goafem_dolfinx.goals.integrand import Integrand
from goafem_dolfinx.goals.likelihood import Likelihood
from goafem_dolfinx.goals.observations import BoundObservation, bind_observations, likelihood_of
from goafem_dolfinx.meshes.notices import silence
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.problem.settings import Adaptivity, every_goal, naming_goal
from goafem_dolfinx.problem.statistics import Mean


@dataclass(frozen=True, eq=False)
class Target:
    """A goal of a run, bound to its initial mesh.

    Attributes:
        name: None unless the problem names its goals.
        goal: None for the energy norm.
        settings: The run's settings, with this goal's tolerance.
        unit: The goal's unit, if one is stated.
        observations: Those of the problem, which all goals share.
    """

    name: str | None
    goal: BoundGoal | None
    settings: Adaptivity
    unit: str | None = None
    observations: tuple[BoundObservation, ...] = ()


def targets(
    problem: BoundProblem, settings: Adaptivity, override: bool = False
) -> tuple[Target, ...]:
    """A problem's goals, of which there is at least one. Collective.

    A goal's own tolerance replaces both of the settings', unless those are to ``override`` it.
    """
    assert problem.statement is not None
    result, observations = [], bind_observations(problem)
    if observations and problem.germ_count == 0:
        raise InputError(
            "observations: nothing is uncertain, so there is nothing to calibrate. Give the inputs "
            "that the observations should determine as [parameters], with what is known of them."
        )
    for name, named in every_goal(problem.statement.goal).items():
        keeps = not override and (named.tol, named.rtol) != (None, None)
        of_goal = replace(settings, tol=named.tol, rtol=named.rtol) if keeps else settings
        goal = (
            _of_posterior(problem, named.goal, name)
            if observations
            else bind_goal(problem, named.goal)
        )
        result.append(Target(name, goal, of_goal, named.unit, observations))
    if problem.field.whole:
        _require_plain(problem, result)
    return tuple(result)


def _require_plain(problem: BoundProblem, goals: Sequence[Target]) -> None:
    """Refuse what needs a model of the solution, which a field with its whole variance lacks."""
    uses_a = (
        q.expression.degree([q.coefficient])
        for target in goals
        for q in (target.goal.quantities if target.goal else ())
        if isinstance(q, Integrand)
    )
    for key, is_given, what in (
        ("observations", problem.observations, "cannot be calibrated"),
        ("source.modes", problem.source_modes, "has no parameters for modes to go with"),
        ("goal", goals[0].goal is None, "needs a goal"),
        ("goal.integrand", any(uses_a), "cannot stand in an integrand as a, but has outflows"),
    ):
        if is_given:
            raise InputError(
                f"{key}: a field with its whole variance {what}. For an expansion that is cut off, "
                "give terms or captured under [coefficient]."
            )


def _of_posterior(problem: BoundProblem, given: object, name: str | None) -> BoundGoal:
    with naming_goal(name):
        if given is None or not (goal := bind_goal(problem, given)):
            raise InputError(
                "goal: a run with observations needs one, so that it knows when to stop. For the "
                'mean of a parameter k, write expression = "k" under [goal].'
            )
        if any(type(leaf.statistic).__module__ != Mean.__module__ for leaf in goal.leaves):
            raise InputError(
                "goal: a statistic of your own cannot be used with observations, since it does not "
                "tell how it depends on the samples' weights. Combine the built-in ones."
            )
    return replace(goal, is_posterior=True)


def rebound(problem: BoundProblem, old: Sequence[Target]) -> tuple[Target, ...]:
    """A run's targets, with their goals bound to another initial mesh. Collective."""
    with silence():
        new = targets(problem, old[0].settings)
    return tuple(
        replace(a, goal=b.goal, observations=b.observations) for a, b in zip(old, new, strict=True)
    )


class SampledGoals(list[tuple[BoundGoal, list[int]]]):
    """Each goal, with the places of its basic quantities among the distinct ones of all goals.

    Without a goal, the mean of the energy stands in for one, and its quantity is None. With
    observations, theirs follow, and the log-likelihood is the last of all and of each goal.
    """

    def __init__(self, goals: Sequence[Target]) -> None:
        places: dict[object, int] = {}
        self.quantities: list[Basic | Likelihood | None] = []

        def entered(goal: BoundGoal) -> list[int]:
            for quantity in goal.quantities:
                if places.setdefault(_identity(quantity), len(places)) == len(self.quantities):
                    self.quantities.append(quantity)
            return [places[_identity(quantity)] for quantity in goal.quantities]

        for goal in (target.goal or statistic_of(Mean(), None) for target in goals):
            self.append((goal, entered(goal)))
        if observations := goals[0].observations:
            likelihood = likelihood_of(observations, [entered(o.goal) for o in observations])
            for _, own in self:
                own.append(len(self.quantities))
            self.quantities.append(likelihood)

    def quantities_of(self, goals: Sequence[int]) -> list[int]:
        """The places in ``quantities`` of the basic quantities of some goals."""
        return sorted({place for k in goals for place in self[k][1]})


def _identity(quantity: Basic | None) -> object:
    if quantity is None or isinstance(quantity, Integrand):
        return quantity
    if isinstance(quantity, BoundExtreme):
        mask = quantity.window.per_cell if quantity.facets is None else quantity.facets
        return quantity if mask is None else (quantity.sign, mask.tobytes())
    where = quantity.at.x if isinstance(quantity, BoundPointValue) else quantity.facets
    return type(quantity), where.tobytes()
