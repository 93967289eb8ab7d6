"""The Monte Carlo error of each level, as in section 5 of the paper.

e_MC = (1 / M) Σ_i |G(u_h(y_i)) - G(u_level(y_i))|, where u_h(y) is a deterministic solve.
"""

from functools import partial

import numpy as np

from goafem_dolfinx._support.parallel import together, total
from goafem_dolfinx.goals.binding import BoundOutflow
from goafem_dolfinx.validation import interfaces
from goafem_dolfinx.validation.blocks import columns
from goafem_dolfinx.validation.draws import Draws, contributions, resolution
from goafem_dolfinx.validation.experiment import ERRORS, Experiment
from goafem_dolfinx.validation.lagrange import Lagrange
from goafem_dolfinx.validation.quantities import direct
from goafem_dolfinx.validation.record import MonteCarlo
from goafem_dolfinx.validation.sampled_outcome import sampled_value, sobol_rule
from goafem_dolfinx.validation.sampling import SampleSolver
from goafem_dolfinx.validation.snapshot import Snapshot
from goafem_dolfinx.validation.triangulation import Triangulation

#: The samples' mesh is refined uniformly if that gives so many cells at P2. Chosen: for cost.
_FEW_CELLS = 10_000
#: From so many unknowns on, a mesh of up to so many times fewer is tried on so many samples.
#: Chosen: for cost.
_MANY_DOFS, _COARSER, _TRIALS = 40_000, 8, 2
#: A coarser mesh, and the sampling of a reduced model, may each blur the check by this share of the
#: error. Derived: that changes only the verdict on an estimate within 5% of the measured error.
_BLUR = 0.05


def monte_carlo(experiment: Experiment, samples: int, seed: int) -> list[MonteCarlo]:
    """Compare each level with solves at random parameters, for each goal. Collective."""
    goals, levels, parameters = experiment.goals, experiment.levels, experiment.parameters
    samples, final = samples if parameters else 1, levels[-1]
    draws = experiment.draws(samples, seed)
    if goals.each:
        experiment.phase("evaluating the levels at the samples")
        approximate = np.stack(
            [level_quantities(experiment, level, draws.y) for level in levels], 1
        )
        final = _cheapest(experiment, draws.y[:, :_TRIALS], approximate[:, -1, :_TRIALS])
    mesh = experiment.mesh(final, _FEW_CELLS)
    cells = len(mesh.leaf_meshes.nodes)
    experiment.phase(f"solving {samples} sample(s) with P{experiment.degree} on {cells:,} cells")
    with experiment.observer(mesh) as observe:
        exact = observe(draws.y)
    uncertainties, checks = experiment.uncertainty(mesh, draws, exact).tolist(), []
    for k, values in enumerate(goals.values(levels[-1].level.level)):
        notes, unseen = interfaces.note("the samples' mesh", mesh.count(), uncertainties[k]), 0.0
        if goals.each:
            (goal, solved), (_, of_levels) = goals.split(exact)[k], goals.split(approximate)[k]
            terms = np.array(
                [contributions(goal, solved, q, draws.weights) for q in of_levels.swapaxes(0, 1)]
            )
            rows = [*draws.mean(np.abs(terms)), *draws.mean(terms)]
            unseen = resolution(goal, solved, draws.weights) if parameters else 0.0
            notes += _undefined(draws, np.vstack([solved, of_levels[:, -1]]))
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
            offset, error = model_offset(experiment, k)
            rows[0], rows[2], unseen = rows[0] + abs(offset), rows[2] + offset, unseen + error
        table = np.full((len(rows), len(values)), np.nan)
        table[:, numbers] = rows
        table[:, np.isnan(values)] = np.nan
        errors, standard, *signed = map(tuple, table.tolist())
        uncertainty = uncertainties[k] + unseen
        checks.append(
            MonteCarlo(samples, parameters, seed, errors, standard, uncertainty, notes, *signed)
        )
    return checks


def model_offset(experiment: Experiment, k: int) -> tuple[float, float]:
    """Goal k of a sampled level's model less the run's answer, and the error of that.

    The solves show the model's error. The answer differs from the model's goal by the run's
    sampling error and by its correction for the model, or because it is of an earlier level.
    """
    level, goals = experiment.levels[-1], experiment.goals
    (goal, places), answer = goals.split(range(len(goals.quantities)))[k], goals.histories[k][-1]
    spread = experiment.spread._replace(laws=experiment.problem.laws(max(1, level.parameters)))
    value, error = sampled_value(
        goal,
        lambda rule: np.array([level.quantities[j](rule.y) for j in places]),
        partial(sobol_rule, spread, level.indices),
        _BLUR * answer.estimate,
        level.log2_samples or 0,
    )
    return value - answer.goal, error


def _undefined(draws: Draws, quantities: np.ndarray) -> tuple[str, ...]:
    """What the user is told of samples at which an integral has no value, if there are any."""
    absent = ~np.isfinite(quantities).all(axis=0)
    text = (
        f"The integrand is not finite at {absent.sum()} sample(s), with a probability of about "
        f"{np.mean(draws.weights * absent):.1e}. They are left out, so their error is not checked."
    )
    return (text,) if absent.any() else ()


def _norms(draws: Draws, squares: np.ndarray) -> list[np.ndarray]:
    """The root of the mean of each row, and its standard error."""
    means, standard = draws.mean(draws.weights * squares)
    return [np.sqrt(means), standard / np.where(means, 2 * np.sqrt(means), 1.0)]


def level_quantities(experiment: Experiment, level: Snapshot, y: np.ndarray) -> np.ndarray:
    """The basic quantities of a level's solution, shape (quantities, samples)."""
    basic, comm = experiment.goals.quantities, experiment.comm
    result, mine = np.zeros((len(basic), y.shape[1])), np.arange(comm.rank, y.shape[1], comm.size)
    unknown = ((k, q) for k, q in enumerate(basic) if k not in level.quantities)
    if read := {k: q for k, q in unknown if not isinstance(q, BoundOutflow)}:
        dofmap, values = level.on(experiment.forest, experiment.problem)
        with together(comm):
            space = Lagrange(Triangulation(dofmap.leaf_meshes.overlay()), level.degree)
            evaluated = {k: direct(q, space, experiment.coefficient) for k, q in read.items()}
            target, embedding = space.embedding(level.degree)
            for batch in (mine[part] for part in columns(len(mine))):
                u = embedding @ level.at(y[:, batch], dofmap, values, target)
                for k, q in evaluated.items():
                    result[k, batch] = q(u, y[:, batch])
        result = total(comm, result)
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
        mesh = level.on(forest, problem)[0].leaf_meshes.overlay()
        space = Lagrange(Triangulation(mesh), experiment.degree)
        with SampleSolver(
            problem, experiment.goals.quantities, space, len(y), tabulate=False
        ) as solver:
            trials.append(np.column_stack([solver.solve(point) for point in y.T]))
    change, error = (np.abs(q - trials[0]).sum(axis=1) for q in (trials[1], last))
    return early if experiment.comm.bcast(all(change <= _BLUR * error)) else final
