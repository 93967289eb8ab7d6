"""The time to a true error: the solver against Monte Carlo and scrambled Sobol sampling.

Sampling's root-mean-square error is the hypotenuse of a mesh's bias and the sampling error. Its
time is that of the cheapest mesh and number of samples that reach the error, from measured seconds
for each solve. Every doubt is settled for sampling: it chooses with hindsight, among uniform meshes
and the solver's own adapted ones; finding these is free; and truncation is taken to cost no error.
"""

import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

import goafem_dolfinx as goafem
from goafem_dolfinx.goals.binding import bind_goal
from goafem_dolfinx.meshes.closure import bisect_every_edge
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.problem.binding import bind
from goafem_dolfinx.validation.lagrange import Lagrange
from goafem_dolfinx.validation.sampling import SampleSolver
from goafem_dolfinx.validation.triangulation import Triangulation

type Statistic = Callable[[np.ndarray], float]

ERRORS = (1e-2, 1e-3, 1e-4)
_DOFS = 400_000  # The solver runs to so many unknowns, and its limit is extrapolated.
_CELLS = 40_000  # The most in a sample's mesh.
_PAIRS = 16  # The samples that measure a mesh's bias.
_SCRAMBLES, _LOG2 = 24, 12  # The Sobol sets that measure the sampling error, and the largest.


class Option(NamedTuple):
    """A discretisation for the samples."""

    degree: int
    cells: int
    bias: float
    setup: float
    each: float


def compare(problem: goafem.Problem, statistic: Statistic) -> Iterator[list[str]]:
    """For each relative error, the seconds of the solver and of four ways to sample. One rank.

    The parameters must be uniform.
    """
    goafem.solve(
        problem, estimator="calibrated", method="galerkin", max_levels=4
    )  # This loads the compiled code.
    meshes = []
    for result in goafem.iterate(
        problem, estimator="calibrated", method="galerkin", rtol=1e-9, max_dofs=_DOFS
    ):
        meshes.append(result._solution.dofmap.leaf_meshes.select(np.zeros(1, dtype=int)))
    late = [level for level in result.history if 8 * level.dofs >= result.dofs]
    true = np.polyfit([level.estimate for level in late], [level.goal for level in late], 1)[1]
    parameters = result.history[-1].parameters
    options = list(_options(problem, _candidates(meshes), parameters, statistic, true))
    sizes = 2.0 ** np.arange(1, 41)
    curves = [curve / abs(true) for curve in _errors(result, parameters, statistic, sizes)]
    for error in ERRORS:
        last = max([-1, *(h.level for h in result.history if abs(h.goal / true - 1) > error)])
        ours = result.history[last + 1].seconds if last < result.level else math.inf
        theirs = [
            min(seconds_to(option, error, sizes, curve) for option in options if option.degree == p)
            for curve in curves
            for p in (1, 2)
        ]
        yield [f"{error:.0e}", *(_text(seconds) for seconds in (ours, *theirs))]


def _candidates(adapted: list[LeafMeshes]) -> list[LeafMeshes]:
    """The uniform refinements, and adapted meshes that about double; last, one for reference."""
    uniform, chosen = [adapted[0]], [adapted[0]]
    while 4 * len(uniform[-1].nodes) <= _CELLS:
        uniform.append(bisect_every_edge(uniform[-1]))
    for cuts in adapted:
        if 1.8 * len(chosen[-1].nodes) <= len(cuts.nodes) <= _CELLS:
            chosen.append(cuts)
    return [*uniform, *chosen[1:], bisect_every_edge(chosen[-1].stacked(uniform[-2]).overlay())]


def _options(
    problem: goafem.Problem,
    meshes: list[LeafMeshes],
    parameters: int,
    statistic: Statistic,
    true: float,
) -> Iterator[Option]:
    bound = bind(problem)
    goal, y = bind_goal(bound), 2 * qmc.Sobol(parameters, rng=0).random(_PAIRS) - 1

    def sampled(cuts: LeafMeshes, degree: int, rtol: float) -> tuple[float, float, float]:
        began = time.perf_counter()
        space = Lagrange(Triangulation(cuts), degree)
        with SampleSolver(bound, goal.quantities, space, parameters, rtol) as solver:
            ready = time.perf_counter()
            q = np.array([solver.solve(point)[0] for point in y])
        return statistic(q), ready - began, (time.perf_counter() - ready) / len(y)

    reference = sampled(meshes[-1], 2, 1e-8)[0]
    for degree in (1, 2):
        sampled(meshes[0], degree, 1e-4)  # This compiles the forms.
        for cuts in meshes[:-1]:
            value, *seconds = sampled(cuts, degree, 1e-4)
            yield Option(degree, len(cuts.nodes), abs((value - reference) / true), *seconds)


def _errors(
    result: goafem.Result, parameters: int, statistic: Statistic, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The errors of Monte Carlo and of Sobol sets, from the surrogate; beyond it, at their rate."""
    rng = np.random.default_rng(0)
    sets = [qmc.Sobol(parameters, rng=rng).random_base2(_LOG2) for _ in range(_SCRAMBLES)]
    q = np.array([result.quantity(2 * points - 1) for points in sets])
    sobol = sobol_errors(q, statistic, statistic(q.ravel()), sizes)
    independent = result.quantity(rng.uniform(-1, 1, (400 * 256, parameters))).reshape(400, 256)
    spread = np.std([statistic(row) for row in independent])
    return spread * np.sqrt(256 / sizes), sobol


def sobol_errors(q: np.ndarray, statistic: Statistic, true: float, sizes: np.ndarray) -> np.ndarray:
    """The root-mean-square error for each size, from rows of samples; beyond them, at its rate."""
    counts = sizes[sizes <= q.shape[1]].astype(int)
    errors = np.array([math.hypot(*(statistic(row[:n]) - true for row in q)) for n in counts])
    errors /= math.sqrt(len(q))
    rate = np.polyfit(np.log(counts[-5:]), np.log(errors[-5:]), 1)[0]
    return np.append(errors, errors[-1] * (sizes[len(counts) :] / counts[-1]) ** rate)


def seconds_to(option: Option, error: float, sizes: np.ndarray, curve: np.ndarray) -> float:
    """The time to an error, given the sampling error for each number of samples."""
    if option.bias >= error:
        return math.inf
    allowed, falling = math.sqrt(error**2 - option.bias**2), np.minimum.accumulate(curve)
    samples = np.exp(np.interp(-np.log(allowed), -np.log(falling), np.log(sizes)))
    return option.setup + samples * option.each


def _text(seconds: float) -> str:
    return "not reached" if seconds == math.inf else f"{float(f'{seconds:.2g}'):,g} s"
