"""The model that a result's quantities and fields are read from.

A run trains its model where its goals need it, or has only a polynomial that suits them. This one
is trained until it is right at typical values of all parameters.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from goafem_dolfinx.adaptivity import costs
from goafem_dolfinx.adaptivity.sampled.state import first_training
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.joint import germs_at
from goafem_dolfinx.chaos.scores import Proposal
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.reduced.basis import Trainer
from goafem_dolfinx.reduced.equation import Equation
from goafem_dolfinx.reduced.plain import PlainSolution, PlainSolver
from goafem_dolfinx.reduced.solution import ReducedSolution
from goafem_dolfinx.sampling.bubbles import Bubbles
from goafem_dolfinx.sampling.posterior import PosteriorSamples

#: A round tests the model at so many fresh points, and estimates the mesh's error at the first few.
_TESTS, _PROBES = 8, 4
#: Training ends at so many functions, once a round no longer pays, or after these operations.
_LARGEST, _GAIN, _BUDGET = 200, 1.3, 1e9
_PATCHES = 256  # Of a lognormal field in a new model: twice those that a sampled run starts with.
#: Past so many parameters, a new model takes too long to train.
MOST_PARAMETERS = 64


class Readout(NamedTuple):
    """A reduced solution, and each basic quantity's error in it over its size, if that is known."""

    solution: ReducedSolution
    errors: np.ndarray | None = None


def fresh_readout(
    equation: Equation,
    depths: np.ndarray,
    understated: np.ndarray | float,
    seed: int,
    comm: MPI.Comm,
) -> Readout:
    """The :func:`readout` of a new model, on the mesh whose cells have some depths. Collective."""
    leaf_meshes, training = equation.leaf_meshes(depths), first_training(len(equation.laws), seed)
    return readout(equation, leaf_meshes, None, training, _PATCHES, understated, seed, comm)


def readout(
    equation: Equation,
    leaf_meshes: LeafMeshes,
    start: ReducedSolution | None,
    training: np.ndarray,
    patches: int,
    understated: np.ndarray | float,
    seed: int,
    comm: MPI.Comm,
    shown: Sequence[int] | None = None,
) -> Readout:
    """Improve a run's model, or build one. Collective.

    Args:
        equation: The problem and its quantities.
        leaf_meshes: The mesh.
        start: The run's model, if it has one.
        training: The points that this model was trained on.
        patches: About how many a lognormal field has in the model.
        understated: By what factor fluxes have shown each quantity's bubbles to fall short.
        seed: The run's seed.
        comm: The ranks.
        shown: The quantities that a result shows, if not all.
    """
    every, count = range(len(equation.quantities)), len(equation.laws)
    rng, solution, before = np.random.default_rng([seed, 2**31]), start, np.inf
    density = start.density if start else None
    posterior = PosteriorSamples(start.model, density, 0) if start and density else None
    duals, shown = every[-1:] if posterior else every, every if shown is None else shown
    with PlainSolver(equation, leaf_meshes) as solver:
        trainer, mesh = Trainer(solver, comm, start=start), None
        most = 2 * training.shape[1] + _BUDGET / costs.plain_solve(
            solver.dofs, leaf_meshes.forest.dim
        )
        known = training.shape[1] if start else 0
        while True:
            if solution is None:
                model, functions = trainer.model(training[:, known:], duals, patches)
                solution = ReducedSolution(solver.space.dofmap, functions, model, density)
            draw = posterior.drawn if posterior else Proposal.centred(count).random
            scores = draw(max(_TESTS, training.shape[1] // 3), rng)
            test = _Test(
                solver, trainer, solution, scores, duals, shown, _PROBES if mesh is None else 0
            )
            mesh = understated * test.relative(test.bars) if mesh is None else mesh
            excess = comm.bcast(test.excess(mesh))
            is_spent = solution.model.size >= _LARGEST or training.shape[1] >= most
            if excess <= 1 or is_spent or _GAIN * excess > before:
                return Readout(solution, comm.bcast(mesh + test.relative(test.errors)))
            training, solution, before = np.hstack([training, scores]), None, excess


class _Test:
    """A model beside plain solves at some points, which the trainer keeps. Collective.

    Attributes:
        errors: The model's error, for each quantity at each point.
        bars: The mesh's bar, for each quantity at the first ``probes`` points.
    """

    def __init__(
        self,
        solver: PlainSolver,
        trainer: Trainer,
        solution: ReducedSolution,
        scores: np.ndarray,
        duals: Sequence[int],
        shown: Sequence[int],
        probes: int,
    ) -> None:
        model, every = solution.model, range(len(solver.readings))
        y = germs_at(model.laws, scores)
        values, self._sizes, _ = model.evaluate(y, every)
        u = solution.functions @ model.coefficients(y)[0]
        bubbles = cache(lambda: Bubbles(solver))

        def compared(i: int, sample: PlainSolution) -> tuple[list[float], float, list[float]]:
            bars = [
                bubbles().estimate(sample, k).bar if k in shown else 0.0
                for k in every
                if i < probes
            ]
            exact = [sample.quantity(k) for k in every]
            return exact, float(np.square(sample.u - u[:, i]).sum()), bars

        exact, squares, bars = zip(*trainer.solve(scores, duals, compared), strict=True)
        self.errors = np.nan_to_num(np.abs(np.transpose(exact) - values), posinf=0.0)
        self.bars = np.transpose(bars[:probes])
        self._spreads = np.nan_to_num(values, posinf=0.0, neginf=0.0).std(axis=1)
        self._shown = list(shown)
        noise = 1e-10 * np.linalg.norm(u, axis=0).max()
        self._field = np.sqrt(np.mean(squares) / (u.var(axis=1).sum() + noise**2 or 1.0))
        self._noise = 1e-10 * np.nan_to_num(np.abs(values) + self._sizes, posinf=0.0).max(axis=1)

    def relative(self, errors: np.ndarray) -> np.ndarray:
        """The root mean square of errors at the first points, over the quantities' sizes."""
        sizes = self._sizes[:, : errors.shape[1]]
        ratios = np.divide(errors, sizes, out=np.zeros(errors.shape), where=sizes > 0)
        return np.sqrt(np.mean(np.nan_to_num(ratios, posinf=0.0) ** 2, axis=1))

    def excess(self, mesh: np.ndarray) -> float:
        """The largest error over what is good enough, given the mesh's relative errors."""
        sizes = np.sqrt(np.mean(np.nan_to_num(self._sizes, posinf=0.0) ** 2, axis=1))
        of_quantities, of_u = CALIBRATION.sampling.readout_errors
        allowed = np.maximum(of_quantities * self._spreads, mesh * sizes / 3) + self._noise + 1e-300
        errors = np.sqrt(np.mean(self.errors**2, axis=1))
        return float(max((errors / allowed)[self._shown].max(), self._field / of_u))
