"""A problem that has been checked and tied to its initial mesh: all that the solver reads."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from goafem_dolfinx.chaos.germs import LogNormal
from goafem_dolfinx.chaos.joint import JointLaw, Laws
from goafem_dolfinx.fields.anisotropy import Tensors
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.problem.conditions import BoundRobin, Condition
from goafem_dolfinx.problem.curves import Curves
from goafem_dolfinx.problem.goal_functions import GoalFunction
from goafem_dolfinx.problem.goal_tree import quantities_in
from goafem_dolfinx.problem.points import BoundPoint
from goafem_dolfinx.problem.settings import NamedGoal
from goafem_dolfinx.problem.statement import Problem


class LogSpread(NamedTuple):
    """The standard deviation of the logarithm of a, c or h, and the key that gives that."""

    std: float
    symbol: str = "a"
    key: str = "coefficient"

    def __str__(self) -> str:
        return f"standard deviation of ln {self.symbol}"


@dataclass(frozen=True, eq=False)
class BoundProblem:
    """All that the solver reads. The same on every rank.

    Values for each unit of volume or area include the body's measure (``fields/measure.py``).

    Attributes:
        mesh: The initial mesh.
        field: The coefficient.
        source: f. Like the other values, it has a mode for each named parameter in it.
        flux: A value for each dimension, or none.
        source_modes: Further terms of f, which go with the parameters after the named ones.
        dirichlet: Masks over ``mesh.facets``, each with the value of u there.
        neumann: Such masks, each with the inflow. No facet is in two masks, of either kind.
        goal: The problem's goal as it was given, or the first of several.
        uncut: The mesh as it was given, if ``mesh`` is that cut along the data's interfaces.
        anisotropy: A certain K on each initial cell, shape (cells, dim, dim), unless it is 1.
        tensors: The summands of a K that is uncertain.
        reaction: c, unless it is zero.
        robin: The Robin conditions, on facets that have no other.
        contacts: The facets of each contact, each of whose sides has half of its 1 / R.
        points: The point sources.
        parameters: The named parameters, which come first, with the factors in the values.
        goals: Several goals by name. It is empty for a single one.
        curves: What it takes to fit the mesh anew, if the operator's data have curved interfaces.
        statement: The problem as it was read, from which it is bound to another subdivision.
        has_callables: Whether it calls Python functions, whose values the user may change.
    """

    mesh: InitialMesh
    field: BoundField
    source: CoefficientFunction
    flux: tuple[CoefficientFunction, ...]
    source_modes: tuple[CoefficientFunction, ...]
    dirichlet: tuple[Condition, ...]
    neumann: tuple[Condition, ...]
    goal: Any
    uncut: InitialMesh | None = None
    anisotropy: np.ndarray | None = None
    tensors: Tensors = dataclasses.field(default_factory=dict)
    reaction: CoefficientFunction | None = None
    robin: tuple[BoundRobin, ...] = ()
    contacts: tuple[Condition, ...] = ()
    points: tuple[BoundPoint, ...] = ()
    parameters: Named = dataclasses.field(default_factory=Named)
    goals: dict[str, NamedGoal] = dataclasses.field(default_factory=dict)
    curves: Curves | None = None
    statement: Problem | None = None
    has_callables: bool = False

    @cached_property
    def log_spread(self) -> LogSpread:
        """The largest spread that lognormal inputs give the coefficient, the reaction or an h."""
        terms = [(self.reaction, "c", "coefficient.reaction")]
        terms += [(robin.h, "h", "boundary.robin") for robin in self.robin]
        spreads = [LogSpread(self.field.log_std)] + [
            LogSpread(law.sigma, symbol, key)
            for value, symbol, key in terms
            for m in (value.modes if value else ())
            if isinstance(law := self.field.distribution(m), LogNormal)
        ]
        return max(spreads, key=lambda spread: round(spread.std, 9))  # A tie names the first.

    @property
    def sampled_part(self) -> str | None:
        """Words for a part of it that polynomials cannot expand, if it has one."""
        named = self.parameters
        keys = [f"the expression of {factor.key}, which is not affine" for factor in named.factors]
        keys += [f"the distribution of {n}" for n, p in named.items() if not p.germ.has_chaos]
        keys += ["correlated parameters"] * (named.correlation is not None)
        keys += ["a field with its whole variance"] * bool(self.field.whole)
        keys += ["an uncertain anisotropy"] * bool(self.tensors)
        keys += ["a lognormal field on curved cells"] * bool(
            self.field.is_lognormal and self.mesh.warp
        )
        keys += ["a value that is not affine"] * bool(named.interpolations)
        return keys[0] if keys else None

    @property
    def has_chaos(self) -> bool:
        """Whether the data are affine in independent multipliers that polynomials can expand."""
        return self.sampled_part is None

    @property
    def observations(self) -> Mapping[str, Any]:
        """The observations by name, as they were read."""
        return (self.statement and self.statement.observations) or {}

    @cached_property
    def names_in_goals(self) -> set[str]:
        """The parameters that the goals and the observations name."""
        given = [self.statement.goal] if self.statement else []
        given += [observation.quantity for observation in self.observations.values()]
        quantities = [quantity for each in given for quantity in quantities_in(each)]
        integrands = (getattr(quantity, "integrand", None) for quantity in quantities)
        return {name for f in integrands if isinstance(f, GoalFunction) for name in f.names}

    @property
    def germ_count(self) -> int | None:
        """The number of parameters, or None if there is no end to them."""
        count, field = self.field.named + len(self.source_modes), self.field
        return (
            None if field.terms is None else max(field.terms, count) - len(self.parameters.factors)
        )

    def laws(self, count: int) -> Laws:
        """The joint law of the first so many parameters, which include the named ones."""
        named, factors = self.parameters, [factor.formula for factor in self.parameters.factors]
        rest = map(self.field.distribution, range(self.field.named, count + len(factors)))
        germs = (*(parameter.germ for parameter in named.values()), *rest)
        return germs if self.has_chaos else JointLaw(germs, dict(named), factors, named.correlation)

    @property
    def data(self) -> list[CoefficientFunction]:
        """All values of the problem, but for the modes of an infinite expansion."""
        modes = map(self.field.mode, range(self.field.mode_count(0)))
        given = [self.source, *self.flux, *self.source_modes]
        given += [data for _, data in (*self.dirichlet, *self.neumann, *self.contacts)]
        given += [data for _, *pair in self.robin for data in pair]
        given += [self.reaction] if self.reaction else []
        given += [point.rate for point in self.points]
        return [self.field.mean, *modes, *(piece for data in given for piece in data.pieces)]
