"""What a solve returns."""

from __future__ import annotations

import html
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy.typing as npt

from goafem_dolfinx._support.digits import with_error
from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, look_up
from goafem_dolfinx.adaptivity.history import Level, degrees_of
from goafem_dolfinx.adaptivity.level_indicators import LevelIndicators
from goafem_dolfinx.chaos.parameters import Parameter
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes.notices import notify
from goafem_dolfinx.problem.statement import Problem
from goafem_dolfinx.results.block_matrix import BlockMatrix, block_matrix
from goafem_dolfinx.results.goal import UNFINISHED, GoalMethods, GoalResult, with_unit
from goafem_dolfinx.results.polynomial_quantity import PolynomialQuantity
from goafem_dolfinx.results.posterior import Posterior
from goafem_dolfinx.results.quantity import QuantityModel
from goafem_dolfinx.results.record import Flow, Identity, Record
from goafem_dolfinx.results.sensitivity import SobolFields, Statistics, sobol_fields, variance
from goafem_dolfinx.results.solution import SolutionData


@dataclass(frozen=True)
class Deferred:
    """What is costly or not always there, and so is done on demand. Each call is collective.

    If a checkpoint is enough to compute the quantities again, ``misled`` says for each goal whether
    fluxes have overruled the bubbles, which is all that the checkpoint lacks.
    """

    problem: Callable[[], Problem | None]
    quantities: Sequence[Callable[[], PolynomialQuantity | None]]
    identity: Callable[[], Identity]
    write: Callable[[Result, str | Path, bool, bool], None]
    misled: Sequence[bool] | None = None
    budget: Callable[[], list[Flow]] = list


class Result(GoalMethods):
    """A level of a run: the goal, its error estimate, and the solution as a function of x and y.

    Attributes are the same on all ranks. Methods are collective. An *index* is a sequence of
    polynomial degrees, one for each parameter. Trailing zeros may be left out: ``()`` is the mean.
    With several goals, all that is about one goal is about the first.

    Attributes:
        goal: The goal, or the energy norm if the problem has none.
        estimate: The estimate of its error.
        converged: Whether the tolerance was met, by every goal.
        reason: Why the run stopped here, or that it did not.
        method: ``"galerkin"`` or ``"sampling"``: the one that gave the answer.
        parts: The estimate, divided among ``"mesh"``, ``"model"`` and ``"sampling"``.
        level: The number of this level, from 0.
        dofs: The number of unknowns.
        mu: The estimate of the primal solution's error in energy.
        zeta: The estimate of the dual solution's error in energy.
        history: The record of each level up to this one.
        indices: The active multi-indices.
        parameters: The named parameters, which come first in an index and in a sample.
        goals: If the problem names its goals, each one's ``goal``, ``estimate``, ``converged`` and
            ``reason``, and the methods for its quantity.
    """

    def __init__(
        self,
        solution: SolutionData,
        record: Record,
        deferred: Deferred,
        space: Space | None = None,
        indicators: Mapping[int, LevelIndicators] | None = None,
    ) -> None:
        self._solution, self._record, self._deferred = solution, record, deferred
        self._space = space
        self._settings, self._marked = record.settings, record.marked
        self._description, self._warned = record.description, set[str]()
        self._goals = [
            GoalResult(record, solution, k, quantity, (indicators or {}).get(k))
            for k, quantity in enumerate(deferred.quantities)
        ]
        self.goals: dict[str, GoalResult] = {
            goal._record.name: goal for goal in self._goals if goal._record.name is not None
        }
        last = record.history[-1]
        self.goal: float = last.goal
        self.estimate: float = last.estimate
        self.converged: bool = bool(record.stop and record.stop.converged)
        self.reason: str = record.stop.reason if record.stop else UNFINISHED
        self.unit: str | None = self._goals[0].unit
        self.method: str = self._goals[0].method
        self.parts: dict[str, float] = self._goals[0].parts
        self.level: int = last.level
        self.dofs: int = last.dofs
        self.mu: float = last.mu
        self.zeta: float = last.zeta
        self.history: tuple[Level, ...] = record.history
        self.indices: tuple[tuple[int, ...], ...] = tuple(solution.indices)
        self.parameters: dict[str, Parameter] = dict(solution.inputs.named)

    @cached_property
    def posterior(self) -> Posterior | None:
        """With observations: the parameters' posterior, its samples, the fit and the evidence."""
        level = self._solution.source.level
        return Posterior(level, self._solution.inputs) if level and level.posterior else None

    def mesh(self, index: Sequence[int] = ()) -> dolfinx.mesh.Mesh:
        """The mesh of an index. Each holds MPI communicators, so do not keep hundreds alive."""
        return self._solution.mesh(self._solution.mode(degrees_of(index))[0])

    def cell_tags(self, mesh: dolfinx.mesh.Mesh) -> dolfinx.mesh.MeshTags:
        """The materials on the mesh of an index, or on that of any function of this result."""
        return self._solution.cell_tags(mesh)

    def mode(self, index: Sequence[int]) -> dolfinx.fem.Function:
        """The coefficient of an index's orthonormal polynomial in u, on that index's mesh."""
        dofmap, values = self._solution.mode(degrees_of(index))
        return self._solution.function(dofmap, values[:, 0], "u")

    def dual(self, index: Sequence[int], goal: str | None = None) -> dolfinx.fem.Function:
        """An index's coefficient in the dual solution z of a goal, on that goal's level.

        Without a goal, z is u. If the run has since moved to a finer fit of a curved interface, it
        is the dual on that fit's first level.
        """
        names = list(self.goals)
        k = 0 if goal is None else names.index(look_up(goal, names, "goal", "goal"))
        self._solution.require_model("dual")
        dofmap, values = self._solution.mode(degrees_of(index))
        return self._solution.function(dofmap, values[:, 1 + k], "z")

    def mean(self) -> dolfinx.fem.Function:
        """The expected value of u, on a mesh that refines those of all indices.

        It is exact for a polynomial, and comes from quasi-random samples of a reduced model.
        """
        values = Statistics.of(self._solution).mean
        return self._solution.function(self._solution.common, values, "mean")

    def variance(self) -> dolfinx.fem.Function:
        """The variance of u, on the mesh of :meth:`mean` and from the same model."""
        self._warn_of_omission("variance")
        return variance(self._solution)

    def sample(self, y: npt.ArrayLike | Mapping[str, float]) -> dolfinx.fem.Function:
        """u for one value of the parameters, on the mesh of :meth:`mean`.

        Args:
            y: The named parameters in their own units, and then y1, y2, ...; or a dict by name.
                A named one that is left out is at its median, and any other is 0.
        """
        self._solution.require_model("sample")
        inputs = self._solution.inputs
        if (germs := inputs.germs(inputs.values(y))).ndim != 1:
            raise InputError(f"y: give one number for each parameter, not {brief(y)}.")
        if warning := inputs.extrapolation(germs):
            notify(self._solution.comm, f"sample: {warning}")
        self._warn_of_omission("sample")
        values = self._solution.at(germs)
        return self._solution.function(self._solution.common, values, "u")

    def sobol_fields(self) -> SobolFields:
        """The first-order and total Sobol indices of u, by parameter, as functions of x."""
        self._solution.require_prior("sobol_fields")
        self._warn_of_omission("sobol_fields")
        return sobol_fields(self._solution)

    def matrix(self) -> BlockMatrix:
        """The level's Galerkin matrix in PETSc, and the rows of each index: ``A, rows = ...``.

        Raises:
            InputError: For a sampled level, a loaded result or a lognormal field.
        """
        if self._space is not None:
            return block_matrix(self._space, self._solution)
        if self.method == "sampling":
            raise InputError('matrix: a sampled level has none. Solve with method="galerkin".')
        raise InputError(
            "matrix: a loaded result has none. The first level of iterate(problem, output=folder, "
            "resume=True) is the stored one, and has it."
        )

    def write(self, folder: str | Path, fields: bool = True, overwrite: bool = False) -> None:
        """Write the folder that ``goafem run`` writes, and that ``load`` and ``resume`` read.

        Args:
            folder: Made if it is missing.
            fields: Whether to include the XDMF files, the pictures and the report.
            overwrite: Whether to replace a result that is there. Other files are left alone.

        Raises:
            InputError: If the folder holds a result, or cannot be written to.
        """
        self._deferred.write(self, folder, fields, overwrite)

    def __repr__(self) -> str:
        return (
            f"<Result: goal {self.goal:.8g} +- {self.estimate:.2e}, level {self.level}, "
            f"{self.dofs:,} dofs, {'converged' if self.converged else 'not converged'}>"
        )

    def _repr_html_(self) -> str:
        rows = []
        for k, goal in enumerate(self._goals):
            answer = with_unit(with_error(goal.goal, goal.estimate), goal)
            rows.append((self._description.asked(k, goal._record.name), answer))
        rows += [("Levels", str(len(self.history))), ("Unknowns", f"{self.dofs:,}")]
        if self._description.parameters != 0:
            sizes = f"{len(self.indices):,} in {self.history[-1].parameters} parameters"
            rows.append(("Indices", sizes))
        rows.append(("Converged" if self.converged else "Not converged", self.reason))
        cells = (f"<tr><th>{html.escape(k)}</th><td>{html.escape(v)}</td></tr>" for k, v in rows)
        return f'<table title="{html.escape(repr(self))}">{"".join(cells)}</table>'

    @cached_property
    def _problem(self) -> Problem | None:
        """The problem, unless it was stated in Python and this result was loaded. Collective."""
        return self._deferred.problem()

    @property
    def _goal(self) -> GoalResult:
        return self._goals[0]

    @property
    def _quantity(self) -> QuantityModel | None:
        """The first goal's quantity, if there is one. Collective at first use."""
        return self._goals[0]._quantity

    def _warn_of_omission(self, method: str) -> None:
        if method not in self._warned and (warning := self._solution.omission):
            self._warned.add(method)
            notify(self._solution.comm, f"{method}: {warning}")
