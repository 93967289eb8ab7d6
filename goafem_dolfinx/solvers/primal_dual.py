"""The primal and then the dual solve on one space (the paper, sections 3.4 and 4.1).

B(u, v) = F(v) and B(v, z) = ⟨g'(u), v⟩ for all v in the space, with one matrix.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.allocation import release
from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.galerkin.defect import added, defect, driving_load
from goafem_dolfinx.galerkin.element import Broken
from goafem_dolfinx.galerkin.loads import Lifted, Load, corrected
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.expanded import ROUNDING
from goafem_dolfinx.goals.functional import Linearisation, Linearising
from goafem_dolfinx.meshes.transfer import interpolate
from goafem_dolfinx.solvers.system import System

_EPSILON = float(np.finfo(float).eps)
_NOISE = 1e-14  # Some tens of units in the last place, which a solve leaves in each value.
#: The most corrections of u. Each gains the digits that the contrast leaves to the matrix.
_CORRECTIONS = 6


class Accuracy(NamedTuple):
    """Errors that are good enough: of the two solves in energy, and of the goal's quadrature."""

    primal: float = 0.0
    dual: float = 0.0
    goal: float | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """The Galerkin solutions on one space. Without a goal, the dual is the primal.

    Attributes:
        values: u and z at the space's dofs, shape (dofs, 2).
        derivatives: Each term's derivative of u and z, with any lift's correction.
        goal: The goal at u.
        norms: The energy norms of u and z.
        algebraic: |F(z) - B(u, z)|, which is what the primal solve's residual changes in the goal.
            Without a goal it is doubled, for the squared energy.
        rounding: About what rounding changes in that number, to first order.
        noise: The energy norm of some tens of units in the last place of u's values.
        unsolved: The energy error that the primal solve has left.
        iterations: The numbers of iterations of the two solves.
    """

    space: Space
    values: np.ndarray
    derivatives: list[Broken]
    goal: Linearisation | None
    norms: np.ndarray
    algebraic: float = 0.0
    rounding: float = 0.0
    noise: float = 0.0
    unsolved: float = 0.0
    iterations: tuple[int, int] = (0, 0)

    @property
    def value(self) -> float:
        """The goal, or the energy norm."""
        return float(self.goal.value if self.goal else self.norms[0])

    @cached_property
    def gradient_norms(self) -> np.ndarray:
        """The energy norms of u and z in the diffusion alone. Collective at first use."""
        discretisation = self.space.discretisation
        means = discretisation.operator.diffusion.coefficient.means(self.space.leaf_meshes)
        return np.sqrt(total(discretisation.comm, means @ self.derivatives[0].squares()).clip(0))

    @property
    def size(self) -> float:
        """The natural size of the goal, or of the squared energy. Collective at first use.

        Neither a constant that is added to u nor a large h raises it.
        """
        return max(float(self.gradient_norms.prod()), self.goal.flows if self.goal else 0.0)

    @cached_property
    def loads(self) -> tuple[Load, Load]:
        """The right-hand sides of the primal and the dual problem."""
        source = Load.source(self.space.discretisation)
        return source, self.goal.load if self.goal else source

    def tested(self, test: Space) -> np.ndarray:
        """This rank's part of both loads on each basis function, shape (dofs, 2). Collective."""
        result = np.zeros((len(test.dofmap), 2))
        for k, load in enumerate(self.loads):
            if load.reaches(test.indices).any():
                result[:, k] = load.tested(test)
        return result

    def misfit(self, test: Space) -> np.ndarray:
        """The Dirichlet data less u, at the boundary dofs of a finer space. Collective."""
        space, discretisation = self.space, self.space.discretisation
        given = discretisation.boundary_factors(space.indices).any(axis=0)
        sources = np.where(given, np.arange(len(given)), -1)
        u = interpolate(space.dofmap, self.values[:, :1], test.dofmap, sources)[:, 0]
        return discretisation.boundary_values(space.indices, test.dofmap) - u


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
    """Solve for u, and for the z of each goal, with one matrix and preconditioner. Collective.

    The guess has a column for u, and one for each z. All solves are done at the first step, and
    the derivatives of one pair are formed at each.
    """
    discretisation, duals = space.discretisation, []
    release(len(space.dofmap))
    with System(space) as system:
        load, error = Load.source(discretisation), min(a.primal for a in accuracies)
        lift = Lifted(discretisation.boundary_values(space.indices, space.dofmap))
        tested, diagonal = load.tested(space), system.diagonal()
        u = _corrected(
            system, diagonal, tested, _solve(system, tested, lift, guess[:, 0], error), error
        )
        for functional, start, accuracy in zip(functionals, guess.T[1:], accuracies, strict=True):
            goal = functional(space, u.field.values, accuracy.goal, u.rest) if functional else None
            z = u.field
            if goal:
                load = goal.load
                z = _solve(system, load.tested(space), load.lift(space), start, accuracy.dual)
            duals.append((goal, z))
    del system, lift, tested
    release(len(space.dofmap))
    while duals:
        yield _paired(space, diagonal, u, *duals.pop(0))


def _paired(
    space: Space, diagonal: np.ndarray, primal: "_Primal", goal: Linearisation | None, z: "_Solve"
) -> Solution:
    """The solution for one goal, with its norms, its algebraic and rounding errors. Collective."""
    u, discretisation = primal.field, space.discretisation
    values = np.column_stack([u.values, z.values])
    derivatives = corrected(space.derivatives(values), 1, z.correction)
    if primal.rest.any():
        gradient = discretisation.operator.diffusion.derivative
        dropped = gradient.of(space.dofmap, primal.rest[:, None]).coefficients
        derivatives[0].coefficients[:, :, : 1 if goal else 2] += dropped
    local = u.energy, z.energy, u.residual @ z.values, primal.sizes @ np.abs(z.values)
    sums = total(discretisation.comm, np.array([*local, *(diagonal @ values**2)]))
    norms, noises = np.sqrt(sums[:2].clip(min=0)), _NOISE * np.sqrt(sums[4:])
    algebraic, iterations = abs(sums[2]) * (1 if goal else 2), (u.iterations, z.iterations)
    result = Solution(
        space, values, derivatives, goal, norms, algebraic, 0.0, noises[0], u.left, iterations
    )
    # In turn: fluxes, which lose more on stretched cells; a load that B(u) cancels, as the source
    # of a strong reaction does; the estimator's own residuals; and the goal's sums.
    rounding = (ROUNDING + _EPSILON * discretisation.aspect_ratio) * result.size
    rounding += 16 * _EPSILON * sums[3] + noises.prod() + (goal.rounding if goal else 0.0)
    if any(f.per_cell is None for _, f, _ in discretisation.dirichlet):
        # Dirichlet values are rounded one by one, each by one unit where the noise has fifty.
        rounding += noises[0] / 50 * result.gradient_norms[1]
    # What the indices leave out of random Dirichlet values is counted here too.
    rounding += discretisation.boundary_truncation(space.indices) * norms.prod()
    return replace(result, rounding=float(rounding))


class _Solve(NamedTuple):
    """The result of one solve, for u or for z."""

    values: np.ndarray
    correction: np.ndarray | float
    residual: np.ndarray
    energy: float  #: This rank's part of B(w, w).
    iterations: int
    left: float  #: The energy error that the solver has left.


def _solve(
    system: System, load: np.ndarray, lift: Lifted, guess: np.ndarray, error: float
) -> _Solve:
    """Solve B(w, v) = load(v) for w with the Dirichlet data of a lift. Collective."""
    space, lifted = system.space, np.zeros(len(load))
    if system.comm.allreduce(int(lift.values.any())):
        lifted = lift.applied(space, space.dofmap)
    x, residual, iterations, left = system.solve(load - lifted, guess, error)
    energy = (load + lifted - residual) @ x + lifted @ lift.values
    return _Solve(x + lift.values, lift.correction, residual, energy, iterations, left)


class _Primal(NamedTuple):
    field: _Solve
    rest: np.ndarray  #: What rounding drops from its values.
    sizes: np.ndarray  #: The absolute value of the driving load, at the unknowns.


def _corrected(
    system: System, diagonal: np.ndarray, load: np.ndarray, u: _Solve, error: float
) -> _Primal:
    """Iterative refinement of u, by residuals in which its offset does not cancel. Collective.

    The first solve is good only relative to its load, which an offset in u or a large h inflates.
    It can miss the whole variation of u, in space or in the parameters.
    """
    space, comm = system.space, system.comm
    driving = driving_load(space) if any(space.discretisation.ambients) else load
    values, rest = u.values, np.zeros(len(load))
    last_place = _EPSILON * np.sqrt(comm.allreduce(diagonal @ values**2))
    release(len(load))  # The preconditioner's set-up has left holes.
    for _ in range(_CORRECTIONS):
        residual, norm = defect(space, driving, values, rest)
        applied, floor = load - residual, ROUNDING * max(norm, last_place) / 2
        if system.has_tolerance:
            step, left, residual = np.zeros(len(load)), u.left, residual * space.free
            break
        step, remaining, _, left = system.solve(residual, np.zeros(len(load)), error, floor)
        values, rest = added(values, rest + step)
        work, gross = total(comm, np.array([residual @ step, diagonal @ step**2])).clip(min=0)
        residual = remaining
        # Rounding in the matrix spoils this fraction of the step.
        left += min(1.0, _EPSILON * gross / work) * np.sqrt(work) if work else 0.0
        if comm.bcast(bool(left <= 2 * max(floor, error))):
            break
    energy = applied @ (values + step)
    field = u._replace(values=values, residual=residual, energy=energy, left=left)
    return _Primal(field, rest, np.abs(driving) * space.free)
