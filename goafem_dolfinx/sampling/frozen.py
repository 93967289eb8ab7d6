"""The checked error bar of a problem with nothing uncertain, at one value of the parameters.

It solves and integrates by the Galerkin code, and so it also checks the plain solve's quadrature.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.errors import SolverError, UndefinedGoalError
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.default import DefaultEstimator
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.fields.bound import CertainField
from goafem_dolfinx.fields.data import CoefficientFunction, combined
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.lower import product, separated
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.binding import statistic_of
from goafem_dolfinx.goals.functional import Functional
from goafem_dolfinx.problem.binding import BoundProblem
from goafem_dolfinx.problem.statistics import Mean
from goafem_dolfinx.reduced.plain import PlainSolution, PlainSolver
from goafem_dolfinx.solvers.primal_dual import Accuracy, solve_goals


class CheckedEstimate(NamedTuple):
    """An estimate by fluxes of the error of a quantity in a plain solve.

    Attributes:
        guess: The best guess of the error, with its sign.
        bar: A bound on the error's size.
        floor: The part of the bar that refinement will not reduce.
        local: The local indicator of each edge, at the nodes of degree 2. They sum to one.
        is_coarse: Whether the error of u is so large that the bar is in doubt.
        caveat: Why the bar cannot be vouched for, if so.
    """

    guess: float
    bar: float
    floor: float
    local: np.ndarray | float
    is_coarse: bool
    caveat: str | None


def frozen(problem: BoundProblem, y: np.ndarray, xi: np.ndarray) -> BoundProblem:
    """The problem at one value of the germs, with these multipliers."""
    mesh = problem.mesh

    def summed(
        parts: Sequence[tuple[tuple[int, ...], CoefficientFunction]], facets: np.ndarray | None
    ) -> CoefficientFunction:
        weights = [float(xi[list(m)].prod()) for m, _ in parts]
        return combined([part for _, part in parts], weights, mesh, facets)

    def at(data: CoefficientFunction, facets: np.ndarray | None = None) -> CoefficientFunction:
        return summed(separated(data), facets) if data.modes else data

    a = summed(problem.field.separated(len(xi) - 1), None)
    modes = enumerate(problem.source_modes, start=problem.field.named)
    sources = [*separated(problem.source), *(((m,), mode) for m, mode in modes)]
    return replace(
        problem,
        field=CertainField(mesh, product(a, f) if (f := problem.field.factor(xi)) else a),
        source=summed(sources, None) if problem.source_modes else at(problem.source),
        flux=tuple(map(at, problem.flux)),
        source_modes=(),
        dirichlet=tuple((mask, at(data, mask)) for mask, data in problem.dirichlet),
        neumann=tuple((mask, at(data, mask)) for mask, data in problem.neumann),
        reaction=problem.reaction and at(problem.reaction),
        robin=tuple(
            r._replace(h=at(r.h, r.facets), ambient=at(r.ambient, r.facets)) for r in problem.robin
        ),
        points=tuple(point._replace(rate=at(point.rate)) for point in problem.points),
        parameters=Named(),
    )


def checked_estimates(
    solver: PlainSolver,
    sample: PlainSolution,
    chosen: Sequence[int],
    allows: Callable[[float], bool],
) -> list[CheckedEstimate]:
    """Estimate the errors of some quantities at the solver's last sample, on this rank alone.

    ``allows`` tells whether so many more bytes can be taken.
    """
    try:
        return list(_estimates(solver, sample, chosen, allows))
    except UndefinedGoalError:
        return [CheckedEstimate(0.0, np.inf, 0.0, 0.0, True, None)] * len(chosen)
    except SolverError as error:
        raise SolverError(
            "The linear solver failed at a sample that weighs much in the goal. The contrast of "
            "the coefficient there may be beyond double precision. Lower the spread, or ask for "
            "a goal that rests less on the tails, such as the mean of a logarithm."
        ) from error


def _estimates(
    solver: PlainSolver,
    sample: PlainSolution,
    chosen: Sequence[int],
    allows: Callable[[float], bool],
) -> Iterator[CheckedEstimate]:
    equation, dofmap = solver.equation, solver.space.dofmap
    problem = frozen(equation.problem, sample.y[:, 0], sample.xi[:, 0])
    discretisation = Discretisation(problem, equation.forest, dofmap.degree, dofmap.degree + 1)
    quantities = [equation.quantities[k] for k in chosen]
    goals = [Functional(statistic_of(Mean(), q), discretisation) if q else None for q in quantities]
    guess = np.column_stack([sample.u, *(solver.dual(sample, k) for k in chosen)])
    space = Space(discretisation, solver.space.indices, dofmap)
    solutions = solve_goals(space, goals, guess, [Accuracy()] * len(goals))
    with InitialProblem(discretisation) as initial:
        estimator = DefaultEstimator(discretisation, initial, None, allows)
        for k, solution in zip(chosen, solutions, strict=True):
            *_, estimate = estimator.estimates(solution, ())
            power = 1 if solution.goal else 2
            change = solution.value - solver.quantity(sample, k) if solution.goal else 0.0
            tail = equation.tail * solution.norms.prod()
            local = estimate.choices.at_points(estimate.local)
            is_coarse = estimate.mu > CALIBRATION.estimator.coarse_error * solution.norms[0]
            if problem.points:  # The energy error at a well never falls, so the goal's decides.
                is_coarse &= (
                    estimate.value > CALIBRATION.estimator.coarse_error**2 * solution.norms.prod()
                )
            yield CheckedEstimate(
                estimate.guess + change,
                estimate.value**power + abs(change) + tail,
                estimate.floor**power + tail,
                local / (local.sum() or 1.0),
                bool(is_coarse),
                estimate.caveat,
            )
