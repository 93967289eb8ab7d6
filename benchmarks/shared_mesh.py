"""The same method with one mesh for all indices, to see what a mesh for each saves."""

from collections.abc import Iterator

import numpy as np

import goafem_dolfinx as goafem
from goafem_dolfinx.adaptivity.marking import Candidates, doerfler
from goafem_dolfinx.adaptivity.state import State
from goafem_dolfinx.estimators.indicators import accuracy_after
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.paper import parametric_indicators, spatial_indicators
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.binding import bind_goal
from goafem_dolfinx.goals.functional import Functional
from goafem_dolfinx.meshes.closure import close
from goafem_dolfinx.meshes.dofmap import DofMap, VertexSets
from goafem_dolfinx.problem.binding import bind
from goafem_dolfinx.solvers.primal_dual import solve_level


def levels(problem: goafem.Problem) -> Iterator[tuple[int, float]]:
    """The unknowns and the paper's estimate of each level, without end. On one rank.

    Marking weighs true costs: a vertex adds an unknown to every index, and an index a whole mesh.
    """
    bound = bind(problem)
    state, goal = State.initial(bound, problem.adaptivity), bind_goal(bound)
    space, guess, accuracy = state.space, state.guess, state.tracks[0].accuracy
    discretisation = space.discretisation
    functional = Functional(goal, discretisation) if goal else None
    with InitialProblem(discretisation) as initial:
        while True:
            solution, count = solve_level(space, functional, guess, accuracy), len(space.indices)
            fine, spatial2 = spatial_indicators(solution)
            details, parametric2 = parametric_indicators(solution, initial, 1)
            eta2 = np.vstack([spatial2.reshape(count, -1, 2).sum(axis=0), parametric2])
            mu, zeta = np.sqrt(eta2.sum(axis=0))
            yield int(space.dofs.sum()), mu * np.hypot(mu, zeta)

            vertices = fine.vertices[fine.of_mesh(0)]
            costs = np.repeat([count, space.dofs[0]], [len(vertices), len(details)])
            candidates = Candidates(discretisation.comm, np.arange(len(costs)), costs)
            sets = [doerfler(candidates, values, 0.5) for values in (eta2[:, 0], eta2.sum(axis=1))]
            marked = min(sets, key=candidates.cost)
            chosen = vertices[marked[: len(vertices)]]
            one = space.leaf_meshes.select(np.zeros(1, dtype=int))
            cuts = close(one, VertexSets(np.array([0, len(chosen)]), chosen))[0]
            indices = space.indices.joined(details[np.flatnonzero(marked[len(vertices) :])])
            following = Space(discretisation, indices, DofMap(cuts).repeated(len(indices)))
            guess, space = space.embed(solution.values, following), following
            accuracy = accuracy_after(solution, mu, zeta, mu * zeta)


def unknowns(problem: goafem.Problem, most: int) -> tuple[float, int, int]:
    """The estimate that one mesh reaches past ``most`` unknowns, and both methods' need for it."""
    dofs, estimate = next(level for level in levels(problem) if level[0] >= most)
    before, after = goafem.solve(problem, tol=estimate).history[-2:]
    logs = np.log([[after.estimate, before.estimate], [after.dofs, before.dofs]])
    return estimate, dofs, round(np.exp(np.interp(np.log(estimate), *logs)))
