"""The checked error bar of a problem with nothing uncertain, at one value of the parameters.

It solves and integrates by the Galerkin code, and so it also checks the plain solve's quadrature.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from goafem_dolfinx._support.errors import SolverError, UndefinedGoalError
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.default import DefaultEstimator
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.spatial import spread_over_edges
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.binding import BoundPointValue, mean_of_sum
from goafem_dolfinx.goals.functional import Functional
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.reduced.extremes import SampledExtreme
from goafem_dolfinx.reduced.plain import PlainSolution
from goafem_dolfinx.sampling.bubbles import Bubbles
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


def checked_estimates(
    bubbles: Bubbles,
    sample: PlainSolution,
    chosen: Sequence[int],
    allows: Callable[[float], bool],
) -> list[CheckedEstimate]:
    """Estimate the errors of some quantities at the solver's last sample, on this rank alone.

    ``allows`` tells whether so many more bytes can be taken.
    """
    quantities = bubbles.solver.equation.quantities
    parts = {k: getattr(quantities[k], "parts", [k]) for k in chosen}
    inexact = [k for k in chosen if not all(_is_exact(quantities[j]) for j in parts[k])]
    try:
        found = dict(
            zip(inexact, _estimates(bubbles.of(sample), sample, inexact, allows), strict=False)
        )
        return [found.get(k, CheckedEstimate(0.0, 0.0, 0.0, 0.0, False, None)) for k in chosen]
    except UndefinedGoalError:
        return [CheckedEstimate(0.0, np.inf, 0.0, 0.0, True, None)] * len(chosen)
    except SolverError as error:
        raise SolverError(
            "The linear solver failed at a sample that weighs much in the goal. The contrast of "
            "the coefficient there may be beyond double precision. Lower the spread, or ask for "
            "a goal that rests less on the tails, such as the mean of a logarithm."
        ) from error


def _is_exact(quantity: object) -> bool:
    return getattr(quantity, "is_of_parameters", False)


def _estimates(
    bubbles: Bubbles,
    sample: PlainSolution,
    chosen: Sequence[int],
    allows: Callable[[float], bool],
) -> Iterator[CheckedEstimate]:
    solver = sample.solver
    equation, dofmap = solver.equation, solver.space.dofmap
    problem, frozen = equation.frozen(sample.y)
    quantities: list[Any] = frozen
    envelopes = {}
    for k in chosen:
        if isinstance(extreme := solver.readings[k].nonlinear, SampledExtreme):
            envelopes[k] = bubbles.envelope(sample, extreme)
            quantities[k] = BoundPointValue(extreme.location(envelopes[k][0].peak))
    discretisation = Discretisation(problem, equation.forest, dofmap.degree, dofmap.degree + 1)
    sums = {
        k: {
            j: f
            for j, f in solver.linearised(sample, k).items()
            if not _is_exact(equation.quantities[j])
        }
        for k in chosen
    }
    goals = [
        Functional(
            mean_of_sum([*map(quantities.__getitem__, sums[k])], [*sums[k].values()]),
            discretisation,
        )
        if quantities[k]
        else None
        for k in chosen
    ]
    guess = np.column_stack([sample.u, *(solver.dual(sample, k) for k in chosen)])
    space = Space(discretisation, solver.space.indices, dofmap)
    solutions = solve_goals(space, goals, guess, [Accuracy()] * len(goals))
    with InitialProblem(discretisation) as initial:
        estimator = DefaultEstimator(discretisation, initial, None, allows)
        for k, solution in zip(chosen, solutions, strict=True):
            *_, estimate = estimator.estimates(solution, ())
            plain = sum(f * solver.quantity(sample, j) for j, f in sums[k].items())
            power = 1 if solution.goal else 2
            change = solution.value - plain if solution.goal else 0.0
            tail = equation.tail * solution.norms.prod()
            local = estimate.choices.at_points(estimate.local)
            is_coarse = estimate.mu > CALIBRATION.estimator.coarse_error * solution.norms[0]
            if problem.points:  # The energy error at a well never falls, so the goal's decides.
                is_coarse &= (
                    estimate.value > CALIBRATION.estimator.coarse_error**2 * solution.norms.prod()
                )
            guessed, bar = estimate.guess + change, estimate.value**power + abs(change) + tail
            if k in envelopes:
                envelope, quick = envelopes[k]
                understated = estimate.mu / quick.energies[0] if quick.energies[0] else 1.0
                size, cells, _ = envelope.excess(guessed, bar, understated)
                local = bar * local / (local.sum() or 1.0)
                local, bar = (
                    local + spread_over_edges(DofMap(dofmap.leaf_meshes, 2), cells),
                    bar + size,
                )
            yield CheckedEstimate(
                guessed,
                bar,
                estimate.floor**power + tail,
                local / (local.sum() or 1.0),
                bool(is_coarse),
                estimate.caveat,
            )
