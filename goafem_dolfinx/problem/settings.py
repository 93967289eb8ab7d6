"""When the adaptive loop stops, and how it gets there."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, look_up, unit_of

ESTIMATORS = ("calibrated", "paper")
METHODS = ("auto", "galerkin", "sampling")
MARKINGS = ("paper", "enlarged", "local")
#: What a stored run has in place of its marking function. No run can be started with it.
STORED_FUNCTION = "custom"

#: The name of a marking, or a function from a level's indicators to what is marked.
type Marking = str | Callable[[Any], Any]


class _Unstated(float):
    """A default that can be told from the same number when a user gives it."""


_THETA = _Unstated(0.5)


@dataclass(frozen=True)
class Adaptivity:
    """The settings of the adaptive loop. Those left at ``None`` are chosen by the solver.

    Attributes:
        tol: Stop when the error estimate is below this.
        rtol: Stop when it is below this times the size of the goal. With neither, 1e-3.
        estimator: ``"calibrated"``, or ``"paper"`` for the estimate as published.
        theta: The fraction of the squared indicators that Dörfler marking takes, in (0, 1].
            Unless this or ``marking`` is given, the default estimator varies it by level.
        new_parameters: How many parameters past the active ones are tried on each level.
        marking: ``"paper"``, ``"enlarged"`` or ``"local"``; or a function from a level's
            indicators to what is marked, which keeps the run to the Galerkin method.
        max_dofs: A limit on the number of unknowns.
        max_levels: Solve at most this many levels.
        degree: The degree of the Lagrange elements: 1, 2 or 3.
        method: ``"auto"`` takes whichever of ``"galerkin"`` and ``"sampling"`` is forecast to be
            sooner, and may hand over from the first to the second.
        seed: The seed of all samples.
    """

    tol: float | None = None
    rtol: float | None = None
    estimator: str = "calibrated"
    theta: float = _THETA
    new_parameters: int | None = None
    marking: Marking | None = None
    max_dofs: int | None = None
    max_levels: int | None = None
    degree: int = 1
    method: str = "auto"
    seed: int = 0

    def __post_init__(self) -> None:
        checked: dict[str, object] = {
            "estimator": look_up(self.estimator, ESTIMATORS, "adaptivity.estimator", "estimator"),
            "method": look_up(self.method, METHODS, "adaptivity.method", "method"),
            "seed": _seed(self.seed),
        }
        if not isinstance(self.theta, _Unstated):
            checked["theta"] = _positive(self.theta, "theta", "a number above 0 and at most 1", 1)
        if not (self.marking is None or callable(self.marking) or self.marking == STORED_FUNCTION):
            checked["marking"] = look_up(self.marking, MARKINGS, "adaptivity.marking", "marking")
        for key in ("tol", "rtol"):
            if (value := getattr(self, key)) is not None:
                checked[key] = _positive(value, key, "a positive number")
        for key in ("new_parameters", "max_dofs", "max_levels"):
            if (value := getattr(self, key)) is not None:
                checked[key] = int(_positive(value, key, "a whole number from 1", whole=True))
        checked["degree"] = int(_positive(self.degree, "degree", "1, 2 or 3", most=3, whole=True))
        if checked["estimator"] == "paper" and checked["degree"] != 1:
            raise InputError(
                'adaptivity.degree: the estimator "paper" is the published method, which has '
                'linear elements. Give degree 1, or the estimator "calibrated".'
            )
        if checked["estimator"] == "paper" and checked["method"] == "sampling":
            raise InputError(
                'adaptivity.method: the estimator "paper" is the published Galerkin method, which '
                'takes no samples. Give the method "auto", or the estimator "calibrated".'
            )
        if callable(self.marking) and checked["method"] == "sampling":
            raise InputError(
                'adaptivity.marking: the method "sampling" refines its one mesh in its own way, '
                'and would never call the function. Give the method "galerkin".'
            )
        for key, value in checked.items():
            object.__setattr__(self, key, value)

    @property
    def chooses_steps(self) -> bool:
        """Whether the solver is free to choose how much each level marks."""
        is_free = isinstance(self.theta, _Unstated) and self.marking is None
        return is_free and self.estimator != "paper"


@dataclass(frozen=True, eq=False)
class NamedGoal:
    """A goal with a tolerance or a unit of its own. Among several, its key is its name.

    Attributes:
        goal: What to compute.
        tol: The goal has converged when its error estimate is below this.
        rtol: A tolerance relative to its size. With neither, the run's tolerances hold.
        unit: A label for the summary, the report and tables. Nothing is converted.
    """

    goal: Any
    _: KW_ONLY
    tol: float | None = None
    rtol: float | None = None
    unit: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "unit", unit_of(self.unit, "goal.unit"))
        for key in ("tol", "rtol"):
            if (value := getattr(self, key)) is not None:
                number = _positive(value, key, "a positive number", section="goal")
                object.__setattr__(self, key, number)


def naming_goal(name: str | None) -> AbstractContextManager[None]:
    """Start an input error of the block with the key of one of several goals, in place of goal."""
    return naming(None if name is None else f"goals.{name}")


@contextmanager
def naming(key: str | None) -> Iterator[None]:
    """Start an input error of the block with a key, if there is one, in place of goal."""
    try:
        yield
    except InputError as error:
        if key is None or not str(error).startswith(("goal.", "goal:")):
            raise
        raise type(error)(f"{key}{str(error).removeprefix('goal')}") from error.__cause__


def every_goal(given: Any) -> dict[str | None, NamedGoal]:
    """The goals of a problem by name. A single one, or the lack of any, stands under None."""
    single = given if isinstance(given, NamedGoal) else NamedGoal(given)
    return dict[str | None, NamedGoal](named_goals(given).items()) or {None: single}


def named_goals(given: Any) -> dict[str, NamedGoal]:
    """The goals of a problem by name: none, if it has a single one."""
    if isinstance(given, list | tuple):
        raise InputError('goal: give several goals as a dict by name, such as {"flow": ...}.')
    if not isinstance(given, Mapping):
        return {}
    if not given:
        raise InputError(
            "goals: there is none. Add one, or remove this to adapt in the energy norm."
        )
    goals = {name: g if isinstance(g, NamedGoal) else NamedGoal(g) for name, g in given.items()}
    for name, named in goals.items():
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"goals: give each goal a name of printable text, not {brief(name)}.")
        if named.goal is None:
            raise InputError(f"goals.{name}: give a goal such as Mean(Integral(...)), not None.")
    return goals


def _seed(value: Any) -> int:
    if isinstance(value, Real) and not isinstance(value, bool) and value == 0:
        return 0
    _positive(value, "seed", "a whole number from 0", whole=True)
    return int(value)


def _positive(
    value: Any,
    key: str,
    wanted: str,
    most: float = 1e300,
    whole: bool = False,
    section: str = "adaptivity",
) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and abs(value) <= most:
        number = float(value)
        if number > 0 and (number.is_integer() or not whole):
            return number
    raise InputError(f"{section}.{key}: give {wanted}, not {brief(value)}.")
