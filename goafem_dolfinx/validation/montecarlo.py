"""The Monte Carlo error of each level (Bespalov, Praetorius and Ruggeri, section 5)."""

import numpy as np

from goafem_dolfinx._support.parallel import together, total
from goafem_dolfinx.goals.binding import BoundOutflow
from goafem_dolfinx.validation import interfaces
from goafem_dolfinx.validation.draws import Draws, contributions, draw, resolution
from goafem_dolfinx.validation.experiment import ERRORS, Experiment
from goafem_dolfinx.validation.lagrange import Lagrange
from goafem_dolfinx.validation.quantities import direct
from goafem_dolfinx.validation.record import MonteCarlo
from goafem_dolfinx.validation.sampled_outcome import Germs, sampled_value
from goafem_dolfinx.validation.sampling import SampleSolver
from goafem_dolfinx.validation.snapshot import Snapshot
from goafem_dolfinx.validation.triangulation import Triangulation

_FEW_CELLS = 10_000  # The sample mesh is refined uniformly if that gives no more than these, at P2.
_MANY_DOFS = 40_000  # From here on, an earlier level's mesh is tried for the samples.
_COARSER = 8  # It has so many times fewer unknowns at most.
_TRIALS = 2  # It is tried on so many samples,
_HARMLESS = 0.05  # and may change their quantities by this share of the last level's error.
_SHARE = 0.05  # A reduced model is sampled until its goal is known to this share of the estimate.


def monte_carlo(experiment: Experiment, samples: int, seed: int) -> list[MonteCarlo]:
    """Compare each level with solves at random parameters, for each goal. Collective."""
    goals, levels, parameters = experiment.goals, experiment.levels, experiment.parameters
    samples, final = samples if parameters else 1, levels[-1]
    draws = draw(experiment.problem.field, final.indices, parameters, samples, seed)
    if goals.each:
        experiment.phase("evaluating the levels at the samples")
        approximate = np.stack([_quantities(experiment, level, draws.y) for level in levels], 1)
        final = _cheapest(experiment, draws.y[:, :_TRIALS], approximate[:, -1, :_TRIALS])
    mesh = experiment.mesh(final, _FEW_CELLS)
    cells = len(mesh.leaf_meshes.nodes)
    experiment.phase(f"solving {samples} sample(s) with P{experiment.degree} on {cells:,} cells")
    with experiment.observer(mesh) as observe:
        exact = observe(draws.y)
    uncertainties, found = experiment.uncertainty(mesh, draws, exact).tolist(), []
    for k, values in enumerate(goals.values(levels[-1].level.level)):
        notes, unseen = interfaces.note("the samples' mesh", mesh.count(), uncertainties[k]), 0.0
        if goals.each:
            (goal, own), (_, theirs) = goals.split(exact)[k], goals.split(approximate)[k]
            terms = np.array(
                [contributions(goal, own, q, draws.weights) for q in theirs.swapaxes(0, 1)]
            )
            rows = [*draws.mean(np.abs(terms)), *draws.mean(terms)]
            unseen = resolution(goal, own, draws.weights) if parameters else 0.0
            notes += _undefined(draws, np.vstack([own, theirs[:, -1]]))
        else:
            rows = _norms(draws, exact[ERRORS])
        if unseen:
            notes += (
                f"The goal counts events, and {samples} samples cannot see an error below about "
                f"{unseen:.1e} in it. Use more samples, or the reference.",
            )
        numbers = [level.level.level for level in levels]
        if goals.each and final.is_sampled:
            numbers = [goals.histories[k][-1].level]
            offset, error = _offset(experiment, k)
            rows[0], rows[2], unseen = rows[0] + abs(offset), rows[2] + offset, unseen + error
        table = np.full((len(rows), len(values)), np.nan)
        table[:, numbers] = rows
        table[:, np.isnan(values)] = np.nan
        errors, standard, *signed = map(tuple, table.tolist())
        uncertainty = uncertainties[k] + unseen
        found.append(
            MonteCarlo(samples, parameters, seed, errors, standard, uncertainty, notes, *signed)
        )
    return found


def _offset(experiment: Experiment, k: int) -> tuple[float, float]:
    """Goal k of a sampled level's model less the run's answer, and the error of that.

    The solves show the model's error. The answer differs from the model's goal by the run's
    sampling error and by its correction for the model, or because it is of an earlier level.
    """
    level, goals = experiment.levels[-1], experiment.goals
    (goal, places), answer = goals.split(range(len(goals.quantities)))[k], goals.histories[k][-1]
    value, error = sampled_value(
        goal,
        lambda rule: np.array([level.quantities[j](rule.y) for j in places]),
        Germs(experiment.problem.field, level.indices, level.parameters),
        _SHARE * answer.estimate,
        level.log2_samples or 0,
    )
    return value - answer.goal, error


def _undefined(draws: Draws, quantities: np.ndarray) -> tuple[str, ...]:
    """What the user is told of samples at which an integral has no value, if there are any."""
    lost = ~np.isfinite(quantities).all(axis=0)
    text = (
        f"The integrand is not finite at {lost.sum()} sample(s), with a probability of about "
        f"{np.mean(draws.weights * lost):.1e}. They are left out, so their error is not checked."
    )
    return (text,) if lost.any() else ()


def _norms(draws: Draws, squares: np.ndarray) -> list[np.ndarray]:
    """The root of the mean of each row, and its standard error."""
    means, standard = draws.mean(draws.weights * squares)
    return [np.sqrt(means), standard / np.where(means, 2 * np.sqrt(means), 1.0)]


def _quantities(experiment: Experiment, level: Snapshot, y: np.ndarray) -> np.ndarray:
    """The basic quantities of a level's solution, shape (quantities, samples)."""
    basic, mine = experiment.goals.quantities, experiment.mine(y.shape[1])
    result = np.zeros((len(basic), y.shape[1]))
    if read := {
        k: q
        for k, q in enumerate(basic)
        if not isinstance(q, BoundOutflow) and k not in level.quantities
    }:
        dofmap, values = level.on(experiment.forest, experiment.problem)
        with together(experiment.comm):
            space = Lagrange(Triangulation(dofmap.leaf_meshes.common()), level.degree)
            evaluated = {k: direct(q, space, experiment.coefficient) for k, q in read.items()}
            target, embedding = space.embedding(level.degree)
            for start in range(0, len(mine), 32):
                some = mine[start : start + 32]
                u = embedding @ level.at(y[:, some], dofmap, values, target)
                for k, q in evaluated.items():
                    result[k, some] = q(u, y[:, some])
        result = total(experiment.comm, result)
    for k, quantity in level.quantities.items():
        result[k] = quantity(y)
    return result


def _cheapest(experiment: Experiment, y: np.ndarray, last: np.ndarray) -> Snapshot:
    """The last level, or an earlier one if trials show that its mesh is fine enough."""
    problem, final = experiment.problem, experiment.levels[-1]
    early = next(s for s in experiment.levels if _COARSER * s.level.dofs >= final.level.dofs)
    if final.level.dofs < _MANY_DOFS or early is final or not len(y):
        return final
    experiment.phase(f"trying the mesh of level {early.level.level} for the samples")
    forest, trials = final.forest(problem), []
    for level in (final, early):
        mesh = level.on(forest, problem)[0].leaf_meshes.common()
        arguments = problem, experiment.goals, mesh, experiment.degree, len(y)
        with SampleSolver(*arguments, tabulate=False) as solver:
            trials.append(np.column_stack([solver.solve(point) for point in y.T]))
    change, error = (np.abs(q - trials[0]).sum(axis=1) for q in (trials[1], last))
    return early if experiment.comm.bcast(all(change <= _HARMLESS * error)) else final
