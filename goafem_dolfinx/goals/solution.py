"""The primal and then the dual solve on one space."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.allocation import release
from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.galerkin.element import Broken
from goafem_dolfinx.galerkin.loads import Lifted, Load, corrected
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.galerkin.system import System
from goafem_dolfinx.goals.direct import LEVEL_SHARE
from goafem_dolfinx.goals.functional import Linearisation, Linearising
from goafem_dolfinx.meshes.transfer import interpolate

_EPSILON = float(np.finfo(float).eps)


class Accuracy(NamedTuple):
    """Errors that are good enough: of the two solves in energy, and of the goal's quadrature."""

    primal: float = 0.0
    dual: float = 0.0
    goal: float | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """The Galerkin solutions on one space. Without a goal, the dual is the primal.

    Attributes:
        space: The space.
        values: u and z at its points, shape (points, 2).
        derivatives: What each term of the operator takes of them, with any lift's correction.
        goal: The goal at u.
        norms: The energy norms of u and z.
        algebraic: What the primal solve's residual changes in the goal, or in the squared energy.
        rounding: About what rounding in the matrix changes in it. On stretched cells and at high
            contrasts, large entries cancel.
        iterations: Those of the two solves.
    """

    space: Space
    values: np.ndarray
    derivatives: list[Broken]
    goal: Linearisation | None
    norms: np.ndarray
    algebraic: float
    rounding: float
    iterations: tuple[int, int]

    @property
    def value(self) -> float:
        """The goal, or the energy norm."""
        return float(self.goal.value if self.goal else self.norms[0])

    @cached_property
    def size(self) -> float:
        """The natural size of the goal, or of the squared energy. Collective at first use.

        Rounding errors and the solver's tolerance scale with it.
        """
        energy, discretisation = float(self.norms.prod()), self.space.discretisation
        if len(discretisation.operator) > 1:
            means = discretisation.operator.diffusion.coefficient.means(self.space.cuts)
            own = total(discretisation.comm, means @ self.derivatives[0].squares())
            energy = max(float(np.sqrt(own.clip(min=0).prod())), LEVEL_SHARE * energy)
        return max(energy, self.goal.size if self.goal else 0.0)

    @cached_property
    def loads(self) -> tuple[Load, Load]:
        """The right-hand sides of the primal and the dual problem."""
        source = Load.source(self.space.discretisation)
        return source, self.goal.load if self.goal else source

    def tested(self, test: Space) -> np.ndarray:
        """Both loads on this rank's share of each basis function, shape (points, 2). Collective."""
        result = np.zeros((len(test.points), 2))
        for k, load in enumerate(self.loads):
            if load.reaches(test.indices).any():
                result[:, k] = load.tested(test)
        return result

    def misfit(self, test: Space) -> np.ndarray:
        """The Dirichlet data less u, at the boundary points of a finer space. Collective."""
        space, discretisation = self.space, self.space.discretisation
        given = discretisation.boundary_factors(space.indices).any(axis=0)
        sources = np.where(given, np.arange(len(given)), -1)
        u = interpolate(space.points, self.values[:, :1], test.points, sources)[:, 0]
        return discretisation.boundary_values(space.indices, test.points) - u


def solve_level(
    space: Space, functional: Linearising | None, guess: np.ndarray, accuracy: Accuracy
) -> Solution:
    """Solve for u, linearise the goal there, and solve for z with the same matrix. Collective."""
    return next(solve_goals(space, [functional], guess, [accuracy]))


def solve_goals(
    space: Space,
    functionals: Sequence[Linearising | None],
    guess: np.ndarray,
    accuracies: Sequence[Accuracy],
) -> Iterator[Solution]:
    """Likewise for several goals, which share u, the matrix and its preconditioner. Collective.

    The guess has a column for u, and one for each z. All solves are done at the first step, and
    the derivatives of one pair are formed at each.
    """
    discretisation, duals = space.discretisation, []
    release(len(space.points))
    with System(space) as system:
        load, error = Load.source(discretisation), min(a.primal for a in accuracies)
        lift = Lifted(discretisation.boundary_values(space.indices, space.points))
        u = _solve(system, load.tested(space), lift, guess[:, 0], error)
        for functional, start, accuracy in zip(functionals, guess.T[1:], accuracies, strict=True):
            goal, z = functional(space, u.values, accuracy.goal) if functional else None, u
            if goal:
                load = goal.load
                z = _solve(system, load.tested(space), load.lift(space), start, accuracy.dual)
            duals.append((goal, z))
        diagonal = system.diagonal()
    del system, lift
    release(len(space.points))
    while duals:
        yield _paired(space, diagonal, u, *duals.pop(0))


def _paired(
    space: Space, diagonal: np.ndarray, u: "_Field", goal: Linearisation | None, z: "_Field"
) -> Solution:
    values, entries = np.column_stack([u.values, z.values]), diagonal * u.values * z.values
    derivatives = corrected(space.derivatives(values), 1, z.correction)
    local = u.energy, z.energy, u.residual @ z.values, entries @ entries, np.abs(entries).sum()
    sums = total(space.discretisation.comm, np.array(local))
    algebraic = abs(sums[2]) * (1 if goal else 2)
    # Each row's sum is off by about one unit in its diagonal's last place, mostly at random. On a
    # regular mesh, up to a ninth of that has been seen to have one sign.
    rounding = _EPSILON * (4 * np.sqrt(sums[3]) + sums[4] / 5)
    norms = np.sqrt(sums[:2].clip(min=0))
    rounding += space.discretisation.boundary_truncation(space.indices) * norms.prod()
    return Solution(
        space, values, derivatives, goal, norms, algebraic, rounding, (u.iterations, z.iterations)
    )


class _Field(NamedTuple):
    values: np.ndarray
    correction: np.ndarray | float
    residual: np.ndarray
    energy: float  #: This rank's share.
    iterations: int


def _solve(
    system: System, load: np.ndarray, lift: Lifted, guess: np.ndarray, error: float
) -> _Field:
    """Solve with the Dirichlet data of a lift."""
    space, lifted = system.space, np.zeros(len(load))
    if system.comm.allreduce(int(lift.values.any())):
        lifted = lift.applied(space, space.points)
    x, residual, iterations = system.solve(load - lifted, guess, error)
    energy = (load + lifted - residual) @ x + lifted @ lift.values
    return _Field(x + lift.values, lift.correction, residual, energy, iterations)
