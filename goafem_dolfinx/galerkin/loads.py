"""Linear functionals on the Bochner space, which can be tested on any stack of meshes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.forms import Form, assemble, doubts
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes.points import Points


class Part(Protocol):
    """A summand of a load. Both methods are collective."""

    def add(self, test: Space, out: np.ndarray) -> None:
        """Add its value on this rank's share of each basis function."""

    def doubt(self, space: Space, v: np.ndarray) -> np.ndarray | float:
        """The quadrature error, on each cell, of its value on a function."""


@dataclass(frozen=True, eq=False)
class Separable:
    """v ↦ E[variable × form(v)]."""

    form: Form
    variable: Expansion

    def add(self, test: Space, out: np.ndarray) -> None:
        assemble(self.form, test.points, self.variable.at(test.indices), out)

    def doubt(self, space: Space, v: np.ndarray) -> np.ndarray:
        factors = self.variable.at(space.indices)[space.points.meshes]
        return doubts(self.form, space.points, factors * v)


@dataclass(frozen=True, eq=False)
class Bilinear:
    """v ↦ E[form(u, v)], which separates index by index, each on its own mesh."""

    form: Form
    space: Space
    u: np.ndarray

    def add(self, test: Space, out: np.ndarray) -> None:
        active = self.space.indices.find(test.indices.keys) >= 0
        if active.any():
            u = self.u if test is self.space else self.space.embed(self.u[:, None], test)[:, 0]
            assemble(self.form, test.points, active.astype(float), out, u)

    def doubt(self, space: Space, v: np.ndarray) -> np.ndarray:
        return doubts(self.form, space.points, v, self.u)


class Lift(NamedTuple):
    """A random variable times a function that is zero at all unknowns.

    Attributes:
        variable: The random variable. Only the indices of the space count.
        shape: Gives the function on each mesh of a stack: its values at the points, and a vector
            on each cell that is added to its gradient.
    """

    variable: Expansion
    shape: Callable[[Points], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Load:
    """The sum of some parts, less B(·, w), where w is the sum of some lifts.

    The lifts act as Dirichlet data: the solution that the load drives is kept with w added.
    """

    parts: tuple[Part, ...] = ()
    lifts: tuple[Lift, ...] = ()

    @classmethod
    def source(cls, discretisation: Discretisation) -> "Load":
        """The right-hand side F of the primal problem."""
        return cls(tuple(Separable(*part) for part in discretisation.sources))

    def __add__(self, other: "Load") -> "Load":
        return Load(self.parts + other.parts, self.lifts + other.lifts)

    def tested(self, test: Space) -> np.ndarray:
        """The parts' value on this rank's share of each basis function. Collective."""
        out = np.zeros(len(test.points))
        for part in self.parts:
            part.add(test, out)
        return out

    def lift(self, space: Space) -> tuple[np.ndarray, np.ndarray | float]:
        """The values of w at the points of a space, and what is added to its gradient."""
        values, slopes = np.zeros(len(space.points)), 0.0
        for variable, shape in self.lifts:
            factors, (own_values, own_slopes) = variable.at(space.indices), shape(space.points)
            values += factors[space.points.meshes] * own_values
            slopes = slopes + factors[space.cuts.meshes, None] * own_slopes
        return values, slopes

    def doubt(self, space: Space, v: np.ndarray) -> np.ndarray:
        """The quadrature error, on each cell, of the parts' value on a function. Collective."""
        result = np.zeros(len(space.cuts.nodes))
        for part in self.parts:
            result += part.doubt(space, v)
        return result
