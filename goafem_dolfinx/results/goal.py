"""A goal of a result: its answer, and its quantity as a function of the parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy.typing as npt

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.pickling import Unpicklable
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.adaptivity.level_indicators import LevelIndicators
from goafem_dolfinx.meshes.notices import notify
from goafem_dolfinx.results.polynomial_quantity import PolynomialQuantity
from goafem_dolfinx.results.quantity import QuantityModel
from goafem_dolfinx.results.quantity_surrogate import QuantitySurrogate
from goafem_dolfinx.results.record import Record
from goafem_dolfinx.results.reduced_quantity import ReducedQuantity
from goafem_dolfinx.results.sobol import SobolIndices
from goafem_dolfinx.results.solution import SolutionData

UNFINISHED = "The run has not finished."


def quantity_unit(goal: GoalResult) -> str | None:
    """The unit of a goal's quantity: the goal's own, unless a square or a scale changes that."""
    return goal._description.unit(goal._position)[1]


def with_unit(text: str, goal: GoalResult) -> str:
    """An answer, followed by its goal's unit if that has one."""
    return f"{text} {goal.unit}" if goal.unit else text


class GoalMethods(Unpicklable):
    """What can be asked of a goal. A ``Result`` answers for its first. All of it is collective."""

    _instead_of_pickling = (
        "Pickle result.surrogate(), which evaluates the quantity. Or store the result with "
        "result.write(folder), and read it with load(folder)."
    )

    @property
    def _goal(self) -> GoalResult:
        raise NotImplementedError

    def quantity(self, y: npt.ArrayLike | Mapping[str, npt.ArrayLike]) -> Any:
        """The quantity q that the goal is a statistic of, at one sample or at each of several.

        Args:
            y: A sample as for :meth:`Result.sample`; or such rows, or a dict of columns.
        """
        quantity, solution = self._goal._required_quantity, self._goal._solution
        solution.require_model("quantity")
        germs = solution.inputs.germs(solution.inputs.values(y))
        if warning := solution.inputs.extrapolation(germs):
            notify(solution.comm, f"quantity: {warning}")
        return self._goal._with_warning("quantity", quantity(germs))

    def surrogate(self) -> QuantitySurrogate:
        """:meth:`quantity` as a plain object, which pickles and needs no MPI.

        It has the chaos ``indices`` and ``coefficients`` of q, and is the same on every rank.
        """
        solution = self._goal._solution
        solution.require_model("surrogate")
        plain = self._goal._required_quantity.surrogate(solution.inputs, solution.indices)
        return self._goal._with_warning("surrogate", plain)

    @property
    def quantity_error(self) -> float:
        """The estimated error of the quantity at a typical y, and so of its quantiles.

        The methods that use the quantity each log a warning, once, if this is over a tenth of the
        quantity's standard deviation.
        """
        return self._goal._required_quantity.error

    def quantiles(self, p: npt.ArrayLike) -> Any:
        """The values that the quantity stays below with the probabilities ``p``."""
        return self._goal._with_warning("quantiles", self._goal._required_quantity.quantiles(p))

    def sobol(self) -> SobolIndices:
        """The first-order and total Sobol indices of the quantity, by parameter."""
        self._goal._solution.require_prior("sobol")
        indices = self._goal._required_quantity.sobol()
        indices.names = tuple(map(self._goal._solution.inputs.name, range(len(indices.total))))
        return self._goal._with_warning("sobol", indices)

    @property
    def indicators(self) -> LevelIndicators:
        """The goal's error indicators on a level from ``iterate``, for edges and detail indices.

        Raises:
            InputError: If this level has none. The message says why.
        """
        goal = self._goal
        if goal._indicators is not None:
            return goal._indicators
        if goal.method == "sampling":
            why = 'a sampled level has none. Solve with method="galerkin".'
        elif goal._has_retired:
            why = f"the goal retired on level {goal.level}, and has had none since."
        else:
            why = "only the levels from iterate keep them, and not a result from solve or load."
        raise InputError(f"indicators: {why}")


class GoalResult(GoalMethods):
    """A goal of a run. Attributes are the same on all ranks. Methods are collective.

    A goal retires when it meets its tolerance, or finds that it cannot. Its answer is then that
    of that level, however far the other goals go on.

    Attributes:
        goal: The goal's value.
        estimate: The estimate of its error.
        converged: Whether its tolerance was met.
        reason: Why it stopped, or that it did not.
        level: The number of the level that all this is of.
        history: The record of each level on which it was estimated.
        unit: The unit that the problem states for it, or None.
        method: ``"galerkin"`` or ``"sampling"``: the one that gave the answer.
        parts: The estimate, divided among ``"mesh"``, ``"model"`` and ``"sampling"``. It is empty
            for the published estimator, and for results of earlier formats.
    """

    def __init__(
        self,
        run: Record,
        solution: SolutionData,
        position: int,
        quantity: Callable[[], PolynomialQuantity | None],
        indicators: LevelIndicators | None,
    ) -> None:
        self._solution, self._position, self._description = solution, position, run.description
        self._deferred, self._indicators, self._warned = quantity, indicators, set[str]()
        self._record = record = run.goals[position]
        self._has_retired = position in run.retired
        last = record.history[-1]
        self.goal: float = last.goal
        self.estimate: float = last.estimate
        self.converged: bool = bool(record.stop and record.stop.converged)
        self.reason: str = record.stop.reason if record.stop else UNFINISHED
        self.level: int = last.level
        self.history: tuple[Level, ...] = record.history
        self.unit: str | None = run.description.unit(position)[0]
        self.method: str = record.parts.method if record.parts else "galerkin"
        names = ("mesh", "model", "sampling") if record.parts else ()
        self.parts: dict[str, float] = {name: float(getattr(record.parts, name)) for name in names}

    def __repr__(self) -> str:
        return (
            f"<Goal {self._record.name!r}: {self.goal:.8g} +- {self.estimate:.2e}, "
            f"level {self.level}, {'converged' if self.converged else 'not converged'}>"
        )

    @property
    def _goal(self) -> GoalResult:
        return self

    @cached_property
    def _quantity(self) -> QuantityModel | None:
        """The quantity as a function of the germs, if there is one. Collective at first use."""
        if not (reduced := self._solution.reduced):
            return self._polynomial
        goal = reduced.goals[self._position]
        return goal and ReducedQuantity(reduced, goal)

    @cached_property
    def _polynomial(self) -> PolynomialQuantity | None:
        """The quantity from the Galerkin solution of the goal's own level."""
        return self._deferred()

    @property
    def _required_quantity(self) -> QuantityModel:
        if self._quantity is not None:
            return self._quantity
        if self._description.has_goal:
            raise InputError(
                "goal: the run was interrupted before it stored its quantity. Finish it with "
                "solve(problem, output=..., resume=True)."
            )
        raise InputError("goal: the problem has none, and so no quantity. Give it a goal.")

    def _with_warning[T](self, method: str, value: T) -> T:
        if method not in self._warned:
            self._warned.add(method)
            name = self._record.name
            text, is_large = self._required_quantity.accuracy("q" if name is None else f"q({name})")
            if is_large:
                notify(self._solution.comm, f"{method}: {text}")
        return value
