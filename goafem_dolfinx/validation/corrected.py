"""The reference of a sampled run whose inputs or goals no sparse grid suits.

It is the goal of the run's model on samples of its own, plus what finer solves change in that at
some scrambled Sobol points. The scatter between the scramblings gives its uncertainty.
"""

import numpy as np

from goafem_dolfinx.chaos.quadrature import sobol_points
from goafem_dolfinx.validation import interfaces
from goafem_dolfinx.validation.draws import Draws, contributions, resolution, weighted
from goafem_dolfinx.validation.experiment import Experiment
from goafem_dolfinx.validation.montecarlo import level_quantities, model_offset
from goafem_dolfinx.validation.record import Reference
from goafem_dolfinx.validation.sampled_outcome import BATCHES, STUDENT

#: A scrambling has 2 to this power of points. Chosen: 256 solves in all, and 20 beside a quantile.
_LOG2_POINTS = 5
#: The mesh is refined uniformly if that gives so many cells at P2. Chosen: for cost.
_FEW_CELLS = 4000


def reference(experiment: Experiment) -> list[Reference]:
    """Each goal's reference, on a mesh that refines that of the last level. Collective."""
    goals, last, count = experiment.goals, experiment.levels[-1], experiment.parameters
    number, mesh = last.level.level, experiment.mesh(last, _FEW_CELLS)
    units = [sobol_points(count, _LOG2_POINTS, seed) for seed in range(BATCHES)] if count else []
    batches = [weighted(experiment.spread, last.indices, unit) for unit in units]
    draws = Draws(*map(np.hstack, zip(*batches, strict=True))) if count else experiment.draws(1, 0)
    solves = len(draws.weights)
    experiment.phase(
        f"solving the reference of level {number} at {solves} sample(s), with "
        f"P{experiment.degree} on {len(mesh.leaf_meshes.nodes):,} cells"
    )
    with experiment.observer(mesh) as observe:
        exact = observe(draws.y)
    approximate, checks = level_quantities(experiment, last, draws.y), []
    for k, jumps in enumerate(experiment.uncertainty(mesh, draws, exact).tolist()):
        (goal, solved), (_, modelled) = goals.split(exact)[k], goals.split(approximate)[k]
        means = contributions(goal, solved, modelled, draws.weights)
        means = means.reshape(len(batches) or 1, -1).mean(axis=1)
        offset, error = model_offset(experiment, k)
        if count:
            error += STUDENT * means.std(ddof=1) / np.sqrt(BATCHES)
            error += resolution(goal, solved, draws.weights)
        value = goals.histories[k][-1].goal + offset + float(means.mean())
        errors = tuple(np.abs(value - goals.values(number)[k]).tolist())
        notes = interfaces.note("the reference's mesh", mesh.count(), jumps)
        size = number, experiment.dofs
        checks.append(Reference(*size, value, errors, float(error) + jumps, notes, solves))
    return checks
