"""By how much the answers would change, if a first-order mesh stands for a round body.

The mesh is bent onto the smooth surfaces that it looks like. Two small reduced models, with and
without that, give the change of each quantity at many samples. So every term of the
equation and every kind of goal counts, and most of the models' own errors cancel.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.adaptivity.driver import Step
from goafem_dolfinx.adaptivity.sampled.state import SampledState, first_training
from goafem_dolfinx.adaptivity.targets import SampledGoals, Target, rebound
from goafem_dolfinx.chaos.joint import germs_at
from goafem_dolfinx.chaos.scores import Proposal
from goafem_dolfinx.fitting.splitting import Subdivision
from goafem_dolfinx.meshes.closure import bisected
from goafem_dolfinx.meshes.crack import healed
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.roundness import bulges
from goafem_dolfinx.meshes.warp import Warp, edge_ends
from goafem_dolfinx.problem.binding import bound_to
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.reduced.basis import Trainer
from goafem_dolfinx.reduced.equation import Equation, sampled_parameters
from goafem_dolfinx.reduced.model import ReducedModel
from goafem_dolfinx.reduced.plain import PlainSolver
from goafem_dolfinx.sampling.cloud import SamplingRule
from goafem_dolfinx.sampling.posterior import PosteriorSamples
from goafem_dolfinx.sampling.statistics import SampledGoal

#: The shares of the way that the mesh is bent, at degree 1 and above. The next set is tried if a
#: cell folds or a point falls outside. Linear elements get only the first derivative right.
_STEPS = [(0.02,), (-0.02,)], [(1.0,), (0.1, 0.2), (-0.1, -0.2)]
_TRAINING, _PATCHES, _HALVINGS, _LOG2_SAMPLES = 4, 16, 3, 12
#: By dimension, a mesh of up to so many cells gets quadratic elements, and is refined toward that.
_CELLS = {2: 5000, 3: 3000}
_MATTERS = 0.3  # An effect below this share of the bar is not worth a remark.

_LOOKS = "The mesh's boundary or interfaces look round, but it is solved with its straight facets."
_REMEDY = (
    "If the body is round, save the mesh with second-order cells, as gmsh does with -order 2. If "
    "the corners are real, the answer stands."
)


def remark(step: Step) -> str | None:
    """What a user should know of the polygons, after the last level. Collective."""
    problem = step.state.problem
    given = problem.uncut or healed(problem.mesh)
    if given.warp or step.targets[0].goal is None or (vectors := bulges(given)) is None:
        return None
    if problem.field.whole or (changes := _effects(step, vectors)) is None:
        return f"{_LOOKS} The error bar does not cover the difference. {_REMEDY}"
    listed = [
        f"{target.name or 'the answer'} would be about {abs(change):.2g}"
        f"{f' {target.unit}' if target.unit else ''} {'higher' if change > 0 else 'lower'}"
        for target, track, change in zip(step.targets, step.tracks, changes, strict=True)
        if abs(change) > max(_MATTERS * (last := track.history[-1]).estimate, 1e-7 * abs(last.goal))
    ]
    if not listed:
        return None
    effect = f"For the round body, {' and '.join(listed)}, which the error bar does not cover."
    return f"{_LOOKS} {effect} {_REMEDY}"


def _effects(step: Step, vectors: np.ndarray) -> list[float] | None:
    """What each goal gains if the given mesh's edges bulge by some vectors."""
    problem, mesh = step.state.problem, healed(step.state.problem.mesh)
    given = problem.uncut or mesh
    corners = given.x[given.cells]
    middles = corners[:, edge_ends(mesh.dim)].mean(axis=2)
    degree = max(step.targets[0].settings.degree, 1 + (len(mesh.cells) <= _CELLS[mesh.dim]))
    finer = problem.uncut and Subdivision.matching(given, mesh)
    parents = finer.parents if finer else np.arange(len(mesh.cells))
    near = vectors.any(axis=(1, 2))[parents][
        problem.mesh.crack.cells if problem.mesh.crack else ...
    ]

    training = first_training(sampled_parameters(problem)[0], 0)[:, : 1 + _TRAINING]
    if step.reduced and (density := step.reduced[1].density):
        posterior = PosteriorSamples(step.reduced[1].model, density, 0)
        training = posterior.drawn(1 + _TRAINING, np.random.default_rng(0))
    training = training[:, : 1 if problem.germ_count == 0 else None]

    def bent(size: float) -> ReducedModel:
        warp = Warp.of(corners, middles + size * vectors)
        warp = warp.on(mesh.x[mesh.cells], parents) if warp and finer else warp
        other = bound_to(problem, replace(mesh, warp=warp))
        return _model(other, rebound(other, step.targets), degree, near, training)

    for sizes in _STEPS[degree > 1]:
        with suppress(InputError):
            models = [*map(bent, sizes), _model(problem, step.targets, degree, near, training)]
            # These weights extrapolate the polynomial through all models to the size 1.
            weights = np.linalg.inv(np.vander([*sizes, 0])).sum(axis=0)
            return mesh.comm.bcast(_changes(step, models, weights))
    return None


def _model(
    problem: BoundProblem,
    targets: Sequence[Target],
    degree: int,
    near: np.ndarray,
    training: np.ndarray,
) -> ReducedModel:
    """A small model, on a mesh that resolves the kinks in a mask of cells if that is cheap."""
    equation = Equation(problem, SampledGoals(targets).quantities, degree)
    meshes, dim = LeafMeshes.initial(equation.forest), problem.mesh.dim
    for _ in range(_HALVINGS):
        chosen = near[meshes.roots]
        if len(chosen) + 2**dim * chosen.sum() > _CELLS[dim]:
            break
        meshes = bisected(meshes, chosen)[0]
    with PlainSolver(equation, meshes) as solver:
        every = range(len(equation.quantities))
        return Trainer(solver, problem.mesh.comm).model(training, every, _PATCHES)[0]


def _changes(step: Step, models: Sequence[ReducedModel], weights: np.ndarray) -> list[float]:
    """What each goal gains, from the last model to a combination of all."""
    result, laws, state = [], models[-1].laws, step.state
    for k, (goal, chosen) in enumerate(SampledGoals(step.targets)):
        used = state.design.efforts[k].proposal if isinstance(state, SampledState) else None
        density = step.reduced and step.reduced[1].density
        wide = Proposal.centred(len(laws), 1 + 1 / (len(laws) + 1))
        rule = SamplingRule(density or used or wide, False)
        scores, importance = rule.points(_LOG2_SAMPLES, [0])
        with np.errstate(all="ignore"):
            values = [model.values(germs_at(laws, scores), chosen) for model in models]
            base, change = values[-1], np.tensordot(weights, values, 1) - values[-1]
            if density and step.reduced:  # A small model would misplace the posterior.
                base = step.reduced[1].model.values(germs_at(laws, scores), chosen)
            sampled = SampledGoal(goal, base, importance)
            result.append(sampled.moved(base + change) - sampled.value)
    return result
