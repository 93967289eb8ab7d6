"""One goal of a result: its answer, and its quantity as a function of the parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy.typing as npt

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.pickling import Unpicklable
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.meshes.notices import notify
from goafem_dolfinx.results.record import Description, GoalRecord
from goafem_dolfinx.results.surrogate import Surrogate

if TYPE_CHECKING:
    from goafem_dolfinx.results.polynomial_quantity import PolynomialQuantity
    from goafem_dolfinx.results.quantity import QuantityModel
    from goafem_dolfinx.results.sobol import SobolIndices

UNFINISHED = "The run has not finished."


class GoalResult(Unpicklable):
    """One goal of a run. Attributes are the same on all ranks. Methods are collective.

    A goal retires when it meets its tolerance, or finds that it cannot. Its answer is then that
    of that level, however far the other goals go on.

    Attributes:
        goal: Its value.
        estimate: The estimate of its error.
        converged: Whether its tolerance was met.
        reason: Why it stopped, or that it did not.
        level: The number of the level that all this is of.
        history: The record of each level on which it was estimated.
        method: ``"galerkin"`` or ``"sampling"``: the one that gave the answer.
        parts: The estimate, divided among ``"mesh"``, ``"model"`` and ``"sampling"``. It is empty
            for the published estimator, and for results of earlier formats.
    """

    _instead_of_pickling = "Store its result with result.write(folder), and call load(folder)."

    def __init__(
        self,
        record: GoalRecord,
        description: Description,
        surrogate: Surrogate,
        position: int,
        quantity: Callable[[], PolynomialQuantity | None],
    ) -> None:
        self._record, self._description = record, description
        self._comm, self._inputs = surrogate.comm, surrogate.inputs
        self._surrogate, self._position = surrogate, position
        self._deferred, self._warned = quantity, set[str]()
        last = record.history[-1]
        self.goal: float = last.goal
        self.estimate: float = last.estimate
        self.converged: bool = bool(record.stop and record.stop.converged)
        self.reason: str = record.stop.reason if record.stop else UNFINISHED
        self.level: int = last.level
        self.history: tuple[Level, ...] = record.history
        self.method: str = record.parts.method if record.parts else "galerkin"
        names = ("mesh", "model", "sampling") if record.parts else ()
        self.parts: dict[str, float] = {name: float(getattr(record.parts, name)) for name in names}

    def quantity(self, y: npt.ArrayLike | Mapping[str, npt.ArrayLike]) -> Any:
        """The quantity q that the goal is a statistic of, at one sample or at each of several.

        Args:
            y: As for :meth:`Result.sample`; or such rows, or a dict of columns.
        """
        quantity, germs = self._required_quantity, self._inputs.germs(self._inputs.values(y))
        if warning := self._inputs.extrapolation(germs):
            notify(self._comm, f"quantity: {warning}")
        return self._with_warning("quantity", quantity(germs))

    @property
    def quantity_error(self) -> float:
        """The estimated error of the quantity at a typical y, and so of its quantiles."""
        return self._required_quantity.error

    def quantiles(self, p: npt.ArrayLike) -> Any:
        """The values that the quantity stays below with the probabilities ``p``."""
        return self._with_warning("quantiles", self._required_quantity.quantiles(p))

    def sobol(self) -> SobolIndices:
        """The first-order and total Sobol indices of the quantity, by parameter."""
        indices = self._required_quantity.sobol()
        indices.names = tuple(map(self._inputs.name, range(len(indices.total))))
        return self._with_warning("sobol", indices)

    def __repr__(self) -> str:
        return (
            f"<Goal {self._record.name!r}: {self.goal:.8g} +- {self.estimate:.2e}, "
            f"level {self.level}, {'converged' if self.converged else 'not converged'}>"
        )

    @cached_property
    def _quantity(self) -> QuantityModel | None:
        """The quantity as a function of the germs, if there is one. Collective at first use."""
        if not (reduced := self._surrogate.reduced):
            return self._polynomial
        from goafem_dolfinx.results.reduced_quantity import ReducedQuantity

        goal = reduced.goals[self._position]
        return goal and ReducedQuantity(reduced, goal)

    @cached_property
    def _polynomial(self) -> PolynomialQuantity | None:
        """Likewise from the Galerkin solution of the goal's own level."""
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
                notify(self._comm, f"{method}: {text}")
        return value
