"""All that the solver's tests use below the public API, with results as plain global arrays."""

import contextlib
from unittest import mock

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from goafem_dolfinx.adaptivity import marking, marking_rules
from goafem_dolfinx.adaptivity.level_indicators import LevelIndicators
from goafem_dolfinx.adaptivity.state import State
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos import indices as multi
from goafem_dolfinx.estimators import paper
from goafem_dolfinx.estimators.default import DefaultEstimator
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.flux import applied
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.binding import bind_goal
from goafem_dolfinx.goals.functional import Functional
from goafem_dolfinx.meshes import packing
from goafem_dolfinx.meshes.closure import close
from goafem_dolfinx.meshes.dofmap import DofMap, VertexSets
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.partition import Partition
from goafem_dolfinx.meshes.refine import refine
from goafem_dolfinx.meshes.skeleton import Skeleton
from goafem_dolfinx.problem.binding import bind
from goafem_dolfinx.quadrature import adaptive as quadrature
from goafem_dolfinx.solvers import multigrid
from goafem_dolfinx.solvers.primal_dual import Accuracy, solve_level
from goafem_dolfinx.solvers.system import System
from tests.support.small_meshes import gathered


def noise(x, salt):
    """A number in [0, 1) for each row of x, the same on any number of ranks."""
    return (1e3 * np.sin(x @ [12.9898, 78.233, 37.719][: x.shape[1]] + 1.7 * salt + 0.3)) % 1


class Multilevel:
    """A multilevel space. Its points are named by the number of their mesh and their position."""

    def __init__(self, space):
        self.space, self.comm = space, space.discretisation.comm
        self.indices, self.degree = list(space.indices), space.dofmap.degree

    @classmethod
    def initial(cls, problem, indices, degree=1):
        bound = bind(problem)
        forest = Forest(Partition(Skeleton(bound.mesh)))
        discretisation = Discretisation(bound, forest, degree, degree + 1)
        cuts = LeafMeshes.initial(forest, len(indices))
        return cls(Space.on(discretisation, multi.Indices.of(indices), cuts))

    def _on(self, points):
        return Space(self.space.discretisation, self.space.indices, points)

    def _table(self, points, values, which=True):
        rows = np.flatnonzero(points.owned & which)
        arrays = points.meshes[rows], points.coordinates()[rows], values[rows]
        return tuple(gathered(array, self.comm) for array in arrays)

    def refined(self, marks):
        """Bisect the edges for whose midpoints ``marks(x, mesh)`` holds."""
        points = DofMap(self.space.leaf_meshes, 2)
        new = points.owned & ~points.among(DofMap(self.space.leaf_meshes))
        at = np.flatnonzero(new & marks(points.coordinates(), points.meshes))
        vertices = VertexSets.of(points.meshes[at], points.vertices[at], len(self.indices))
        closed = close(self.space.leaf_meshes, vertices)[1]
        return Multilevel(self._on(DofMap(refine(self.space.leaf_meshes, closed), self.degree)))

    def at_random(self, rounds, share):
        result = self
        for step in range(rounds):
            result = result.refined(lambda x, mesh, s=step: noise(x, mesh + 10 * s) < share)
        return result

    def meshes(self):
        """The corners of the cells of each mesh."""
        cuts = self.space.leaf_meshes
        corners = cuts.forest.corners(cuts.nodes)
        return [gathered(corners[cuts.cells(k)], self.comm) for k in range(len(cuts))]

    def overlay(self):
        """The corners of the cells of the meshes' common refinement."""
        cuts = self.space.leaf_meshes
        return gathered(cuts.forest.corners(cuts.overlay().nodes), self.comm)

    def function(self, f):
        """The values of ``f(x, mesh)`` at this rank's points."""
        return f(self.space.dofmap.coordinates(), self.space.dofmap.meshes)

    def table(self, values, dofmap=None):
        """The mesh, the position and the value of each node: the space's, or another dofmap's."""
        return self._table(self.space.dofmap if dofmap is None else dofmap, values)

    def repacked(self, values, bounds):
        """The space and some values, moved to a new forest with these bounds between ranks."""
        old = self.space.discretisation
        forest = Forest(Partition(old.forest.skeleton, bounds))
        packed = packing.pack(self.space.dofmap, values)
        points, moved = packing.unpack(forest, packed, len(self.indices), self.degree)
        space = Space(old.on(forest), self.space.indices, points)
        return Multilevel(space), moved

    def matrix(self):
        """The mesh and the position of each unknown, and the dense matrix that PETSc applies."""
        points = self.space.dofmap
        with System(self.space) as system:
            rows = system.rows
            x, y = (PETSc.Vec().createMPI((len(rows), None), comm=self.comm) for _ in range(2))
            columns = []
            for column in range(x.getSize()):
                x.array[:] = np.arange(*x.getOwnershipRange()) == column
                system.matrix.mult(x, y)
                columns.append(y.array / system.scale)
            x.destroy()
            y.destroy()
        arrays = points.meshes[rows], points.coordinates()[rows], np.transpose(columns)
        return tuple(gathered(array, self.comm) for array in arrays)

    def _functional(self):
        discretisation = self.space.discretisation
        goal = bind_goal(discretisation.problem)
        return goal and Functional(goal, discretisation)

    def solve(self):
        """The solution, whose ``values`` are u and z at this rank's points."""
        guess = np.zeros((len(self.space.dofmap), 2))
        return solve_level(self.space, self._functional(), guess, Accuracy())

    def two_level(self, solution):
        """A table of the paper's squared spatial indicators for u and z."""
        points, indicators = paper.spatial_indicators(solution)
        return self._table(points, indicators, ~points.among(self.space.dofmap))

    def hierarchical(self, solution, new_parameters):
        """The detail indices, and the paper's squared indicators for them."""
        with InitialProblem(self.space.discretisation) as initial:
            details, indicators = paper.parametric_indicators(solution, initial, new_parameters)
        return list(details), indicators

    def bubble_residuals(self, solution):
        """A table of the residuals of u and z on the basis of the next degree."""
        points = DofMap(self.space.leaf_meshes, self.degree + 1)
        residuals = solution.tested(self._on(points))
        residuals -= applied(self.space, solution.derivatives, points)
        return self._table(points, points.combine(residuals))

    def goal(self):
        """A function of u and of a direction, which gives the goal and its derivative."""
        space, functional = self.space, self._functional()

        def evaluate(u, v):
            goal = functional(space, u, np.inf)
            load = goal.load.tested(space) - goal.load.lift(space).applied(space, space.dofmap)
            return goal.value, self.comm.allreduce(load @ v)

        return evaluate

    def slopes(self):
        """The goal's derivative by its quantity's coefficients, where any value is good enough."""
        goal = self._functional()(self.space, self.solve().values[:, 0], np.inf)
        return goal.directions()[0].best.gradients[0].at(self.space.indices)


def calibrated(**entries):
    """A context in which some of the estimator's tuned numbers have other values."""
    assert entries.keys() <= vars(CALIBRATION.estimator).keys()
    return mock.patch.dict(vars(CALIBRATION.estimator), entries)


def checked_estimate(solution):
    """The default estimate of a solution, as the fluxes give it."""
    discretisation = solution.space.discretisation
    with InitialProblem(discretisation) as initial:
        return list(DefaultEstimator(discretisation, initial, None).estimates(solution, ()))[-1]


@contextlib.contextmanager
def watched():
    """Count the moves of cells between ranks, and keep the most levels that multigrid has had."""
    seen = {"moves": 0, "grids": 0}
    rebalanced, prolongations = State.rebalanced, multigrid.Hierarchy.prolongations

    def moving(state):
        result = rebalanced(state)
        seen["moves"] += result is not state
        return result

    def coarsening(*arguments):
        result = prolongations(*arguments)
        seen["grids"] = max(seen["grids"], len(result) + 1)
        return result

    with (
        mock.patch.object(State, "rebalanced", moving),
        mock.patch.object(multigrid.Hierarchy, "prolongations", coarsening),
    ):
        yield seen


def marked(primal2, theta, combined2=None, enlarged=False, keys=None, comm=MPI.COMM_WORLD):
    """The mask of a Dörfler set, or of the smaller of two, with the entries dealt to the ranks."""
    own = np.arange(comm.rank, len(primal2), comm.size)
    keys = own if keys is None else keys[own]
    candidates = marking.Candidates(comm, keys, np.ones(len(own), dtype=np.int32))
    if combined2 is None:
        mask = marking.doerfler(candidates, primal2[own], theta)
    else:
        eta = object.__new__(LevelIndicators)
        vars(eta).update(primal2=primal2[own], combined2=combined2[own], cost=candidates.costs)
        vars(eta).update(_candidates=candidates, comm=comm, theta=theta, estimate=1.0)
        eta.is_untrusted = False
        mask = (marking_rules.enlarged if enlarged else marking_rules.paper)(eta)
    return np.isin(np.arange(len(primal2)), gathered(own[mask], comm))


def neighbours(indices, parameters):
    return list(multi.Indices.of(indices).neighbours(np.array(parameters)))


def links(distributions, tests, trials):
    """E[(y_m - E y_m) P_test P_trial], shape (parameters, tests, trials)."""
    found = multi.coupling_matrices(
        *map(multi.Indices.of, (tests, trials)), distributions.__getitem__
    )
    result = np.zeros((len(distributions), len(tests), len(trials)))
    np.add.at(result, (found.parameter, found.test, found.trial), found.weight)
    return result


def cell_means(f, corners, focus=None):
    """The adaptive rule's mean on each cell, and its error, for a function of size one."""
    mesh = mock.Mock(x=corners.reshape(-1, corners.shape[2]), dim=corners.shape[2], slimness=None)
    cells, (means, errors) = np.arange(len(corners)), np.zeros((2, len(corners)))
    survey = quadrature.Resolution.of(mesh, focus)
    for batch in quadrature.adapted_rule(
        lambda x, _: 1.0 * f(x), corners, cells, np.ones(len(cells)), survey
    ):
        np.add.at(means, batch.owners, (batch.weights * batch.values).sum(axis=1))
        np.add.at(errors, batch.owners, batch.error)
    return means, errors
