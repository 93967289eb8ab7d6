"""The reference by sparse-grid collocation, where a Galerkin reference does not serve.

With named parameters and lognormal fields the couplings are dense, and one more layer of indices
would share much of the run's slowly falling error. A sampled run has no indices to build on. This
reference takes the exact data at chosen values of the germs, chooses its own indices, and tells
what is left of its own error.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.goals.binding import BoundGoal, Leaf
from goafem_dolfinx.goals.outcome import Outcome, is_exact
from goafem_dolfinx.goals.pointwise import Pointwise, symbol
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.validation import interfaces
from goafem_dolfinx.validation.coefficient import reach
from goafem_dolfinx.validation.experiment import ENERGY, ERRORS, REPEATED, Experiment
from goafem_dolfinx.validation.goals import Goals, settled
from goafem_dolfinx.validation.quantities import finite
from goafem_dolfinx.validation.record import Reference
from goafem_dolfinx.validation.sampled_outcome import SampledOutcome
from goafem_dolfinx.validation.snapshot import Snapshot
from goafem_dolfinx.validation.sparse_grid import SparseGrid, as_indices

#: The mesh is refined uniformly if that gives about 50,000 unknowns at most. Chosen: for cost.
_FEW_CELLS = {2: 25_000, 3: 30_000}
#: The grid grows until its own error falls to this share of the run's estimate. Chosen: that error
#: is part of the uncertainty, and leaves room to confirm an estimate 1.25 times the run's error.
_SHARE = 0.2
#: It stops at this share of the goal's size. Derived: 100 times the tolerance of the solves.
_NOISE, _RTOL = 1e-9, 1e-11
#: It stops when solves times unknowns exceed this, within a range of solves. Chosen: some minutes.
_WORK, _SOLVES = 5e7, (300, 5000)
#: A goal with a step can be flat at a poor expansion. So the squared errors of its quantities must
#: also fall to this share of their variance. Measured: without that, the probability that a
#: lognormal flow exceeds 12 was off by 1,000 times its uncertainty, and with it by 0.02 times.
_RESOLVED = 1e-3


def is_needed(problem: BoundProblem) -> bool:
    """Whether a problem's reference is made by collocation, and not by the Galerkin method."""
    return bool(problem.parameters or problem.field.is_lognormal)


def parameters(problem: BoundProblem, level: Snapshot) -> int:
    """How many parameters the reference of a level varies."""
    used = int(level.indices.joined(level.marked).parameters.max(initial=0))
    count = max(reach(problem.field, used), level.parameters)
    return max(count, len(problem.parameters) + len(problem.source_modes))


def reference(experiment: Experiment) -> list[Reference]:
    """Each goal's reference, on a mesh that refines all those of the last level. Collective."""
    problem, goals, last = experiment.problem, experiment.goals, experiment.levels[-1]
    number, mesh = last.level.level, experiment.mesh(last, _FEW_CELLS[problem.mesh.dim])
    experiment.phase(
        f"solving the reference of level {number} on a sparse grid, with P{experiment.degree} on "
        f"{len(mesh.leaf_meshes.nodes):,} cells"
    )
    draws = experiment.draws(REPEATED, 0)
    wanted, done = _wanted(goals, number), 0
    with experiment.observer(mesh, _RTOL) as observe:
        most = np.clip(_WORK / max(experiment.dofs, 1), *_SOLVES)

        def counted(y: np.ndarray) -> np.ndarray:
            """Tell of the progress whenever the work has doubled, once it is more than seconds."""
            nonlocal done
            before, done = done, done + y.shape[1]
            if done * experiment.dofs > _WORK / 30 and done.bit_length() > before.bit_length():
                experiment.phase(
                    f"making solves {before + 1} to {done}, of about {most:.0f} at most"
                )
            return finite(observe(y))

        check = _goals if goals.each else _energy
        grid, values, errors, remainders = check(experiment, counted, wanted, most)
        exact = observe(draws.y) if mesh.count() else np.zeros(0)
    jumps, checks = experiment.uncertainty(mesh, draws, exact), []
    for value, row, remainder, jump, aim in zip(
        values, errors, remainders, jumps, wanted, strict=True
    ):
        notes = interfaces.note("the reference's mesh", mesh.count(), jump)
        if remainder > 2 * aim:
            notes += (
                f"After {grid.solves:,} solves, the reference's own error in the parameters is "
                f"still about {remainder:.1e}. It cannot check an estimate more closely.",
            )
        measured = float(value), tuple(row.tolist()), float(jump + remainder)
        checks.append(Reference(number, experiment.dofs, *measured, notes, grid.solves))
    return experiment.comm.bcast(checks)


#: A grid; and for each goal its value, the errors of the levels, and the grid's own error.
type _Grown = tuple[SparseGrid, Sequence[float], np.ndarray, Sequence[float]]


def _wanted(goals: Goals, level: int) -> np.ndarray:
    """The error that each goal may keep. A run that has no estimate is checked to a thousandth."""
    estimates, sizes = goals.estimates(level), np.nanmax(np.abs(goals.values(level)), axis=1)
    return np.where(np.isfinite(estimates), _SHARE * estimates, 1e-3 * sizes)


def _goals(experiment: Experiment, observe: Callable, wanted: np.ndarray, most: float) -> _Grown:
    """Grow a grid until it is accurate enough for each goal."""
    goals, field = experiment.goals, experiment.problem.field
    extended = [_Extended(goal, bool(field.log_std)) for goal in goals.each]
    restated = Goals([each.goal for each in extended], goals.histories)

    def rows(y: np.ndarray) -> np.ndarray:
        pairs = zip(extended, goals.split(observe(y)), strict=True)
        return np.vstack([each.rows(q) for each, (_, q) in pairs])

    grid = _grid(experiment, rows)
    while True:
        expansions = grid.expansions()
        outcomes = [_outcome(*pair, field) for pair in restated.split(expansions)]
        effects, scores = _effects(grid, restated, outcomes, wanted)
        if not _grow(experiment, grid, scores, most):
            break
    values, changes = np.transpose(
        [_settled(*pair, field) for pair in zip(outcomes, wanted / 2, strict=True)]
    )
    errors = np.abs(values[:, None] - goals.values(experiment.levels[-1].level.level))
    return grid, values, errors, effects + changes


def _settled(
    outcome: Outcome | SampledOutcome, accuracy: float, field: BoundField
) -> tuple[float, float]:
    """A goal's value at the grid's expansions, and the error of the quadrature that gives it."""
    if isinstance(outcome, SampledOutcome):
        return outcome.settled(accuracy)
    value, error = settled(outcome, accuracy)
    if all(leaf.is_piecewise_constant for leaf in outcome.goal.leaves):
        # That value comes from the run's own rules for steps, so a fault of those would be shared.
        sampled, noise = SampledOutcome(outcome.goal, outcome.expansions, field).settled(math.inf)
        error += abs(value - sampled) if abs(value - sampled) > 2 * noise else 0.0
    return value, error


def _effects(
    grid: SparseGrid, goals: Goals, outcomes: list[Outcome | SampledOutcome], wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The grid's error in each goal, and each outer index's indicators over what is allowed.

    A surplus s of a quantity q changes the goal G by G'(q) · s. Symmetry can cancel that on every
    axis, as for equal layers in series, while mixed terms of size |s|² / std(q) are still to come.
    So the indicator is the larger of |G'(q) · s| and |G'(q)| |s|² / std(q).
    """
    expansions = [q for outcome in outcomes for q in outcome.expansions]
    gradients = np.array([c.coefficients for outcome in outcomes for c in outcome.gradients])
    members = np.array([rows.sum(axis=0) for _, rows in goals.split(np.eye(len(expansions)))])
    stepped = [
        bool(g.discontinuities or any(leaf.discontinuities for leaf in g.leaves))
        for g in goals.each
    ]
    watched, steepness = np.flatnonzero(stepped @ members), np.linalg.norm(gradients, axis=1)
    mixing = steepness / [q.std or np.inf for q in expansions]

    def size(positions: list[int], surplus: np.ndarray) -> np.ndarray:
        effects = members @ np.sum(gradients[:, positions] * surplus, axis=1)
        squares = np.sum(surplus**2, axis=1)
        return np.append(np.maximum(abs(effects), members @ (mixing * squares)), squares[watched])

    norms = np.array([np.linalg.norm(q.coefficients) for q in expansions])
    allowed = np.maximum(wanted, _NOISE * members @ (norms * steepness))
    variances = [_RESOLVED * expansions[k].std ** 2 + (_NOISE * norms[k]) ** 2 for k in watched]
    sizes, limits = grid.errors(size), np.append(allowed, variances)
    return sizes[:, : len(wanted)].sum(axis=0), sizes / np.where(limits, limits, np.inf)


def _energy(experiment: Experiment, observe: Callable, wanted: np.ndarray, most: float) -> _Grown:
    """Grow a grid until its quadrature of the squared errors in energy is accurate enough."""
    grid, last = _grid(experiment, observe), experiment.levels[-1]
    # The error holds squares of polynomials that vanish at the points of lower indices.
    grid.expand(as_indices(last.indices.joined(last.marked).closure()), most)
    while True:
        means = np.array([q.mean for q in grid.expansions()])
        sizes = grid.errors(lambda _, surplus: np.abs(surplus[-1:, 0]))
        error = abs(means[-1]) ** 0.5
        allowed = max((error + wanted[0]) ** 2 - error**2, _NOISE**2 * abs(means[ENERGY]))
        if not _grow(experiment, grid, sizes / (allowed or np.inf), most):
            break
    errors = np.full((1, last.level.level + 1), np.nan)
    errors[0, [level.level.level for level in experiment.levels]] = np.abs(means[ERRORS]) ** 0.5
    return grid, [abs(means[ENERGY]) ** 0.5], errors, [(error**2 + sizes.sum()) ** 0.5 - error]


def _grid(experiment: Experiment, f: Callable[[np.ndarray], np.ndarray]) -> SparseGrid:
    problem = experiment.problem
    loads = [problem.source, *problem.flux, *(robin.ambient for robin in problem.robin)]
    loads += [function for _, function in (*problem.dirichlet, *problem.neumann, *problem.points)]
    eager = {m for function in loads for m in function.modes}
    eager |= {len(problem.parameters) + k for k in range(len(problem.source_modes))}
    return SparseGrid(f, problem.field.distribution, experiment.parameters, eager)


def _grow(experiment: Experiment, grid: SparseGrid, scores: np.ndarray, most: float) -> bool:
    """Expand by Dörfler marking of half, over the columns whose sum exceeds one. Collective."""
    eta = (scores / np.maximum(scores.sum(axis=0), 1))[:, scores.sum(axis=0) > 1].sum(axis=1)
    order, frontier = np.argsort(-eta.round(9), kind="stable"), grid.frontier
    count = np.searchsorted(np.cumsum(eta[order]), eta.sum() / 2) + 1 if eta.any() else 0
    return grid.expand(experiment.comm.bcast([frontier[k] for k in order[:count]]), most)


def _outcome(
    goal: BoundGoal, expansions: list[Expansion], field: BoundField
) -> Outcome | SampledOutcome:
    """Two moments, or the rules for bounded affine germs, where they apply; and else samples."""
    laws = map(field.distribution, expansions[0].indices.parameters.tolist())
    if not (all(map(is_exact, goal.leaves)) or all(law.bounded and law.affine for law in laws)):
        return SampledOutcome(goal, expansions, field)
    outcome = Outcome.of(goal, expansions, field.distribution, 0)
    assert outcome is not None
    return outcome


class _Extended:
    """A goal in which, if ``heavy``, each smooth transform is a quantity of its own.

    A polynomial for a lognormal q turns negative in the tails, where log q has no value. The
    transform of the exact q is expanded in its place.
    """

    def __init__(self, goal: BoundGoal, heavy: bool) -> None:
        chosen = [
            leaf
            for leaf in goal.leaves
            if heavy and not leaf.discontinuities
            if any(math.isinf(v.degree(leaf.quantities)) for v in leaf.variables)
        ]
        symbols = {v: symbol() for leaf in chosen for v in leaf.variables}

        def restated(v: Pointwise) -> Pointwise:
            expression = symbols.get(v, v.expression)
            return Pointwise(expression, [*v.variables, *symbols.values()], v.key)

        leaves = [Leaf(leaf.statistic, [*map(restated, leaf.variables)]) for leaf in goal.leaves]
        # Each new row is listed under the first quantity; only their number matters here.
        quantities = goal.quantities + goal.quantities[:1] * len(symbols)
        self.goal, self._chosen = BoundGoal(quantities, leaves, goal.function), chosen

    def rows(self, basic: np.ndarray) -> np.ndarray:
        """Samples of its quantities, from those of the given goal's."""
        return np.vstack([basic, *(leaf.samples(list(basic), True) for leaf in self._chosen)])
