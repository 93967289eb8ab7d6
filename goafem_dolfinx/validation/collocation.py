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
from goafem_dolfinx.chaos.quadrature import Rule
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.goals.binding import BoundGoal, Leaf
from goafem_dolfinx.goals.outcome import Outcome, is_exact
from goafem_dolfinx.goals.pointwise import Pointwise, symbol
from goafem_dolfinx.problem.binding import BoundProblem
from goafem_dolfinx.validation import interfaces
from goafem_dolfinx.validation.draws import draw, resolution
from goafem_dolfinx.validation.experiment import ENERGY, ERRORS, REPEATED, Experiment
from goafem_dolfinx.validation.goals import Goals, settled
from goafem_dolfinx.validation.quantities import finite
from goafem_dolfinx.validation.record import Reference
from goafem_dolfinx.validation.sampled_outcome import SampledOutcome
from goafem_dolfinx.validation.snapshot import Snapshot
from goafem_dolfinx.validation.sparse_grid import SparseGrid, as_indices

#: The mesh is refined uniformly if that gives about 50,000 unknowns at most, by dimension.
_FEW_CELLS = {2: 25_000, 3: 30_000}
#: The grid grows until its own error falls to this share of the run's estimate,
_SHARE = 0.2
#: or to this share of the goal's size, below which it shows the solves' tolerance,
_NOISE, _RTOL = 1e-9, 1e-11
#: or until solves times unknowns exceed this, some minutes' work, within a range of solves.
_WORK, _SOLVES = 5e7, (300, 5000)
#: A goal with a step can be flat at a poor expansion. So the squared errors of its quantities must
#: also fall to this share of their variance.
_RESOLVED = 1e-3


def is_needed(problem: BoundProblem) -> bool:
    """Whether a problem's reference is made by collocation, and not by the Galerkin method."""
    return bool(problem.parameters or problem.field.exponential)


def parameters(problem: BoundProblem, level: Snapshot) -> int:
    """How many it varies: all, or those of an endless expansion to well past the level's."""
    if problem.field.terms is not None:
        return max(problem.field.terms, len(problem.parameters) + len(problem.source_modes))
    used = int(level.indices.joined(level.marked).parameters.max(initial=0))
    return max(2 * used + 24, level.parameters, len(problem.parameters) + len(problem.source_modes))


def reference(experiment: Experiment) -> list[Reference]:
    """That of each goal, on a mesh that refines all those of the last level. Collective."""
    problem, goals, last = experiment.problem, experiment.goals, experiment.levels[-1]
    number, mesh = last.level.level, experiment.mesh(last, _FEW_CELLS[problem.mesh.dim])
    experiment.phase(
        f"solving the reference of level {number} on a sparse grid, with P{experiment.degree} on "
        f"{len(mesh.leaf_meshes.nodes):,} cells"
    )
    draws = draw(problem.field, last.indices, experiment.parameters, REPEATED, 0)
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
    jumps, found = experiment.uncertainty(mesh, draws, exact), []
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
        found.append(Reference(number, experiment.dofs, *measured, notes, grid.solves))
    return experiment.comm.bcast(found)


type _Found = tuple[SparseGrid, Sequence[float], np.ndarray, Sequence[float]]


def _wanted(goals: Goals, level: int) -> np.ndarray:
    """The error that each goal may keep. A run that has no estimate is checked to a thousandth."""
    estimates, sizes = goals.estimates(level), np.nanmax(np.abs(goals.values(level)), axis=1)
    return np.where(np.isfinite(estimates), _SHARE * estimates, 1e-3 * sizes)


def _goals(experiment: Experiment, observe: Callable, wanted: np.ndarray, most: float) -> _Found:
    """The grid, and each goal's value, the levels' errors, and the grid's own."""
    goals, field = experiment.goals, experiment.problem.field
    extended = [_Extended(goal, bool(field.log_std)) for goal in goals.each]
    restated = Goals([own.goal for own in extended], goals.histories)

    def rows(y: np.ndarray) -> np.ndarray:
        pairs = zip(extended, goals.split(observe(y)), strict=True)
        return np.vstack([own.rows(q) for own, (_, q) in pairs])

    grid = _grid(experiment, rows)
    while True:
        expansions = grid.expansions()
        outcomes = [_outcome(*pair, field) for pair in restated.split(expansions)]
        effects, scores = _effects(grid, restated, outcomes, wanted)
        if not _grow(experiment, grid, scores, most):
            break
    values, changes = np.transpose(
        [_settled(*pair) for pair in zip(outcomes, wanted / 2, strict=True)]
    )
    errors = np.abs(values[:, None] - goals.values(experiment.levels[-1].level.level))
    return grid, values, errors, effects + changes


def _settled(outcome: Outcome | SampledOutcome, accuracy: float) -> tuple[float, float]:
    """A goal's value at the grid's expansions, and the error of the quadrature that gives it."""
    if isinstance(outcome, SampledOutcome):
        return outcome.settled(accuracy)
    value, error = settled(outcome, accuracy)
    return value, error + _discord(outcome, value)


def _discord(outcome: Outcome, value: float) -> float:
    """How far plain sampling of the expansions contradicts the value of a goal that counts events.

    That value comes from the run's own rules for steps, so a fault of those would be shared.
    """
    goal, expansions = outcome.goal, outcome.expansions
    if not all(leaf.is_piecewise_constant for leaf in goal.leaves):
        return 0.0
    laws, parameters = outcome.leaves[0].survey.distributions, expansions[0].indices.parameters
    rule, batches = Rule.sobol(laws, parameters, 14), []
    samples = np.array([rule.values(q) for q in expansions])
    for q in np.split(samples, 8, axis=1):
        weights = np.full(q.shape[1], 1 / q.shape[1])
        leaves = [leaf.evaluate(leaf.samples(list(q)), weights)[0] for leaf in goal.leaves]
        batches.append(outcome.combined(leaves))
    gap, unseen = abs(value - np.mean(batches)), resolution(goal, samples, np.ones(2**14))
    return float(gap) if gap > 3 * np.std(batches) + unseen else 0.0


def _effects(
    grid: SparseGrid, goals: Goals, outcomes: list[Outcome | SampledOutcome], wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The grid's error in each goal, and each outer index's shares over what is allowed."""
    expansions = [q for outcome in outcomes for q in outcome.expansions]
    gradients = np.array([c.coefficients for outcome in outcomes for c in outcome.gradients])
    members = np.array([rows.sum(axis=0) for _, rows in goals.split(np.eye(len(expansions)))])
    stepped = [bool(g.switches or any(leaf.switches for leaf in g.leaves)) for g in goals.each]
    watched = np.flatnonzero(stepped @ members)

    def size(positions: list[int], surplus: np.ndarray) -> np.ndarray:
        effects = members @ np.sum(gradients[:, positions] * surplus, axis=1)
        return np.append(np.abs(effects), np.sum(surplus[watched] ** 2, axis=1))

    norms = np.array([np.linalg.norm(q.coefficients) for q in expansions])
    allowed = np.maximum(wanted, _NOISE * members @ (norms * np.linalg.norm(gradients, axis=1)))
    variances = [_RESOLVED * expansions[k].std ** 2 + (_NOISE * norms[k]) ** 2 for k in watched]
    sizes, limits = grid.errors(size), np.append(allowed, variances)
    return sizes[:, : len(wanted)].sum(axis=0), sizes / np.where(limits, limits, np.inf)


def _energy(experiment: Experiment, observe: Callable, wanted: np.ndarray, most: float) -> _Found:
    """Likewise for the energy norm, by quadrature of the squared errors."""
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
    return (
        grid,
        [abs(means[ENERGY]) ** 0.5],
        errors,
        [(error**2 + sizes.sum()) ** 0.5 - error],
    )


def _grid(experiment: Experiment, f: Callable[[np.ndarray], np.ndarray]) -> SparseGrid:
    problem = experiment.problem
    loads = [problem.source, *problem.flux, *(robin.ambient for robin in problem.robin)]
    loads += [datum for _, datum in (*problem.dirichlet, *problem.neumann, *problem.points)]
    eager = {m for datum in loads for m in datum.modes}
    eager |= {len(problem.parameters) + k for k in range(len(problem.source_modes))}
    return SparseGrid(f, problem.field.distribution, experiment.parameters, eager)


def _grow(experiment: Experiment, grid: SparseGrid, scores: np.ndarray, most: float) -> bool:
    """Expand the indices with half of each column of scores whose sum exceeds one. Collective."""
    shares = (scores / np.maximum(scores.sum(axis=0), 1))[:, scores.sum(axis=0) > 1].sum(axis=1)
    order, frontier = np.argsort(-shares.round(9), kind="stable"), grid.frontier
    count = np.searchsorted(np.cumsum(shares[order]), shares.sum() / 2) + 1 if shares.any() else 0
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
            if heavy and not leaf.switches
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
