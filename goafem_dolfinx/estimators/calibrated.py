"""The default estimate of one level: from the errors of u and z to the bar and its indicators."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators import safeguards
from goafem_dolfinx.estimators.amplification import amplified_in_space
from goafem_dolfinx.estimators.auxiliary import DualEvidence, Key, own_evidence
from goafem_dolfinx.estimators.bar import LevelTerms, error_bar, modelled_error
from goafem_dolfinx.estimators.indicators import Choices, Estimate, Trace, accuracy_after
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.parametric import ParametricError, parametric_error
from goafem_dolfinx.estimators.remainder import with_remainders
from goafem_dolfinx.estimators.rounding import rounding_errors
from goafem_dolfinx.estimators.spatial import SpatialError, spatial_error, spread_over_edges
from goafem_dolfinx.estimators.wells import attenuation
from goafem_dolfinx.goals.directions import Direction
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.solvers.primal_dual import Solution


class Errors(NamedTuple):
    """The computed errors of u and z, which an estimate weighs."""

    spatial: SpatialError
    parametric: ParametricError
    directions: list[Direction]  #: The quantities that the goal depends on nonlinearly.
    evidence: Mapping[Key, DualEvidence]  #: What auxiliary duals show of their errors.


def bubble_errors(solution: Solution, initial: InitialProblem, new_parameters: int) -> Errors:
    """Solve for the errors of the active indices and of the detail indices. Collective."""
    goal = solution.goal
    directions = goal.directions() if goal and np.isfinite(goal.value) else []
    quantities = [(direction.load, direction.omitted) for direction in directions]
    parametric = parametric_error(solution, initial, new_parameters, quantities)
    return Errors(spatial_error(solution), parametric, directions, {})


def estimate(
    solution: Solution, earlier: Sequence[Trace], errors: Errors, bubbles: float | None = None
) -> Estimate:
    """The bar of ``error_bar``, with its local indicators and its safeguards. Collective.

    Without a goal, that bar is for the squared energy error, and the estimate is its root. If
    fluxes have checked the errors, ``bubbles`` is what the modelled error was before that.
    """
    goal, terms = solution.goal, level_terms(solution, errors)
    spatial, parametric = terms.active.sum(), terms.details.sum()
    model = float(modelled_error(spatial) + modelled_error(parametric))
    understated = 1.0 if bubbles is None else model / max(bubbles, 1e-30 * model, 1e-300)
    trace = Trace(solution.value if goal else solution.value**2, model, understated)
    observed = safeguards.observed_factor(trace, earlier)
    noise = rounding_errors(solution, errors.directions, errors.parametric)
    rule_error = goal.parametric_error if goal else 0.0
    bar = error_bar(
        spatial,
        parametric,
        observed=observed or 1.0,
        algebraic=solution.algebraic,
        quadrature=rule_error + (goal.spatial_error if goal else 0.0),
        rounding=noise.rounding + noise.unsolved,
    )
    floor = noise.rounding + (rule_error if goal and goal.exhausted else 0.0)
    whole = spatial + parametric
    mu, zeta = np.sqrt([whole.primal2, whole.dual2])
    accuracy = accuracy_after(solution, mu, zeta, bar, rule_error)
    is_unsolved = noise.unsolved > CALIBRATION.estimator.unsolved_fraction * bar

    is_nonlinear = bool(errors.directions or (goal and goal.kinked))
    is_blind = is_nonlinear and safeguards.misses_fluctuation(solution, parametric)
    trust = safeguards.trust(solution, mu, bar, bool(observed), model <= noise.rounding, is_blind)
    eta = _local_indicators(solution, errors, terms, trust, needs_level=rule_error > floor)
    return Estimate(
        value=(bar if np.isfinite(bar) else np.inf) if goal else np.sqrt(bar),
        mu=mu,
        zeta=zeta,
        margin=trust.margin,
        floor=floor if goal else np.sqrt(floor),
        trace=trace,
        accuracy=accuracy._replace(primal=0.0) if is_unsolved else accuracy,
        choices=eta.choices,
        primal2=eta.primal2,
        dual2=eta.dual2,
        combined2=eta.combined2,
        local=eta.local,
        guide=eta.guide,
        guess=float(whole.signed),
        parametric=float(min(bar, (observed or 1.0) * modelled_error(parametric) + rule_error)),
        negligible=noise.negligible,
        finest=eta.choices.sum((eta.local - eta.guide)[eta.choices.is_finest]),
        layered=bool(len(solution.space.discretisation.operator.logarithmic)),
    )


def level_terms(solution: Solution, errors: Errors) -> LevelTerms:
    """The errors' terms, with the gain of strong modes and the goal's remainder. Collective.

    The bar reads ``active`` and ``details``, and marking reads ``cells`` and ``details``. So a new
    spatial term must be added to the cells before ``by_index`` sums them.
    """
    space, goal, directions = solution.space, solution.goal, errors.directions
    cells, gain = amplified_in_space(space, errors.spatial.terms)
    terms = LevelTerms(cells, cells.by_index(space), errors.parametric.amplified_terms())
    if goal and np.isfinite(goal.value):
        evidence = {**own_evidence(space, directions, terms), **errors.evidence}
        terms = with_remainders(terms, space, goal, directions, errors.parametric, gain, evidence)
    if space.discretisation.problem.points:
        cells = replace(terms.cells, primal2=attenuation(space) * terms.cells.primal2)
        active = replace(terms.active, primal2=cells.by_index(space).primal2)
        terms = LevelTerms(cells, active, terms.details)
    return terms


class _LocalIndicators(NamedTuple):
    """The fields of an ``Estimate`` that marking reads."""

    choices: Choices
    primal2: np.ndarray
    dual2: np.ndarray
    combined2: np.ndarray
    local: np.ndarray
    guide: np.ndarray


def _local_indicators(
    solution: Solution,
    errors: Errors,
    terms: LevelTerms,
    trust: safeguards.Trust,
    needs_level: bool,
) -> _LocalIndicators:
    """μ², ζ² and η on the details, and on the edges, which share each cell's evenly. Collective.

    A run ``needs_level`` if the goal's quadrature in the parameters can still improve, which takes
    a further level. Something is then marked even if all indicators vanish.
    """
    space, details = solution.space, errors.parametric.details
    edges = errors.spatial.dofmap if space.dofmap.degree == 1 else DofMap(space.leaf_meshes, 2)
    at_cells, at_details = (
        [part.primal2, part.dual2, modelled_error(part)] for part in (terms.cells, terms.details)
    )
    at_edges = np.array([spread_over_edges(edges, values) for values in at_cells])
    cost = max(1, errors.parametric.vertices // CALIBRATION.estimator.vertices_per_edge)
    choices = Choices(edges, at_edges.any(axis=0), space.indices, details, cost)
    primal2, dual2, local = map(choices.join, at_edges, at_details)

    def normalised(values: np.ndarray) -> np.ndarray:
        size = choices.sum(values)
        return values / size if 0 < size < np.inf else np.zeros(len(values))

    guide = normalised(primal2) * trust.needs_energy
    if trust.needs_details:
        guide = normalised(guide + normalised(np.where(choices.is_detail, primal2, 0.0)))
    local = normalised(local) + guide
    if needs_level and not choices.sum(local):
        local = 1.0 * choices.is_detail
    whole = terms.active.sum() + terms.details.sum()
    # The paper's μ² + ζ² becomes C² μ² + ζ², with the curvature C of 1.5 remainder = C μ² / 2.
    weighed = CALIBRATION.estimator.remainder_weight * whole.remainder
    curvature = 2 * weighed / whole.primal2 if weighed < np.inf and whole.primal2 else 0.0
    return _LocalIndicators(choices, primal2, dual2, curvature**2 * primal2 + dual2, local, guide)
