"""The meshes and the sample sizes of a multilevel run, and what its result keeps of the samples."""

from collections.abc import Sequence

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.adaptivity.sampled.state import first_training
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.meshes.closure import bisected
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.refine import refine
from goafem_dolfinx.meshes.skeleton import edge_lengths
from goafem_dolfinx.reduced.equation import Equation
from goafem_dolfinx.reduced.plain import PlainSolver
from goafem_dolfinx.reduced.solution import ReducedSolution
from goafem_dolfinx.reduced.table import SampleTable
from goafem_dolfinx.sampling.hierarchy import SIZES, Hierarchy, Tier
from goafem_dolfinx.sampling.multilevel import MultilevelGoal
from goafem_dolfinx.sampling.probes import Probes
from goafem_dolfinx.sampling.response import Response

#: The first samples in each randomisation, on the lowest tier and above.
FIRST_SIZES = 8, 2
#: The changes between tiers grow before they fall, so the longest edge of the highest tier must be
#: below this share of the correlation length. That of the lowest is at most four times as long.
_RESOLVED = 0.35
_MOST_CELLS = 5e6
_GROWTH = 6  # A level multiplies a tier's samples by this at most.
_TABULATED, _LONGEST = (
    256,
    2**13,
)  # A result keeps the highest tier with so many, or so many of them.


def lowest(equation: Equation, depths: np.ndarray) -> LeafMeshes:
    """A mesh, with its cells halved until they are about as small as the correlation length."""
    meshes, dim = equation.leaf_meshes(depths), equation.forest.dim
    halvings = np.ceil(np.log2(_longest(equation, meshes) / _RESOLVED)).clip(1)
    if (needed := np.sum(2.0 ** (dim * halvings))) > _MOST_CELLS:
        raise InputError(
            f"coefficient.length: a mesh that resolves this length would have {needed:.2g} cells. "
            "Check its unit. A field that varies on so small a scale acts much like a uniform one."
        )
    while (is_large := _longest(equation, meshes) > 4 * _RESOLVED).any():
        meshes = refine(meshes, bisected(meshes, is_large)[1])
    return meshes


def resolves(equation: Equation, base: PlainSolver, tier: int) -> bool:
    """Whether a tier is fine enough for its change to show the error that is left."""
    return bool(_longest(equation, base.space.leaf_meshes).max() <= 2**tier * _RESOLVED)


def _longest(equation: Equation, meshes: LeafMeshes) -> np.ndarray:
    """The longest edge of each cell, in correlation lengths."""
    assert equation.problem.field.whole
    corners = meshes.forest.corners(meshes.nodes) @ equation.problem.field.whole.frame
    return edge_lengths(corners).max(axis=1)


def grown(
    sizes: Sequence[int], prices: np.ndarray, aims: Sequence[tuple[MultilevelGoal, float]]
) -> list[int]:
    """Add samples where that gains most for its price, until the goals reach their aims."""
    rates = np.where(np.arange(len(sizes)), 0.5, CALIBRATION.sampling.sampling_rates[0])
    steps = SIZES.searchsorted(sizes)
    steps[0] += 3 * any(total.is_dominated for total, _ in aims)

    def excess(steps: np.ndarray) -> float:
        widths = [
            (np.fmin(t.widths, 1e100) * (sizes / SIZES[steps]) ** rates, t, aim) for t, aim in aims
        ]
        bars = [((np.linalg.norm(w) + t.bias(w)), aim) for w, t, aim in widths]
        return sum(max(0.0, np.log(bar / (aim or bar / 16))) for bar, aim in bars if bar)

    while (left := excess(steps)) or (SIZES[steps] == sizes).all():
        gains = np.array([left - excess(steps + one) for one in np.eye(len(sizes), dtype=int)])
        best = int((gains / (prices * np.diff(SIZES)[steps])).argmax())
        if SIZES[steps[best] + 1] > _GROWTH * sizes[best]:
            break
        steps[best] += 1
    return SIZES[steps].tolist()


def probes(total: MultilevelGoal, chosen: Sequence[int], equation: Equation) -> Probes:
    """The points at which the error of the problem with the field's median is estimated."""
    base, count = total.base, len(equation.laws)
    scales = (base.values.std(axis=1) + 1e-9 * np.abs(base.values).mean(axis=1) + 1e-300)[:, None]
    response = Response(base, scales * np.ones(base.values.shape), 0.05)
    scores = first_training(count, 0)[:, : 1 if count == 1 else 4]
    ones = np.ones(scores.shape[1])
    factors = np.abs(response.secants).sum(axis=1, keepdims=True) / scales
    return Probes(scores, chosen, factors * ones, scales * ones, ones)


def tabulated(hierarchy: Hierarchy, samples: Sequence[Tier]) -> ReducedSolution:
    """The samples of one tier, whose quantities are shifted by the mean changes of the higher ones.

    A quantity's error is what those changes scatter by, plus the size of the last.
    """
    k = max(k for k, tier in enumerate(samples) if not k or tier.fine.shape[1] >= _TABULATED)
    changes, solver = [tier.fine - tier.coarse for tier in samples], hierarchy.solver(k)
    scores, values, _, solutions = (array[:, :_LONGEST] for array in samples[k])
    values = values + sum(change.mean(axis=1, keepdims=True) for change in changes[k + 1 :])
    squares = sum(change.var(axis=1) for change in changes[k + 1 :])
    errors = np.sqrt(squares + np.square(changes[-1]).mean(axis=1))
    table = SampleTable(solver.equation.laws, scores, values, solutions.shape[1], errors)
    return ReducedSolution(solver.space.dofmap, np.ascontiguousarray(solutions), table)  # type: ignore[arg-type]
