"""Plain solves with a rough field, on a mesh and its uniform refinements (Giles, 2008).

A *tier* is one of those meshes. Its samples are solved on it and on the tier below with the same
field, so their differences vary little, and few of them are needed where a solve is dear. The field
has its value at the centroid all over a cell, and so keeps its whole variance on every tier.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.special import ndtri

from goafem_dolfinx._support.parallel import dealt
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.scores import LEAST_PROBABILITY
from goafem_dolfinx.chaos.sobol import scrambled_sobol
from goafem_dolfinx.meshes.closure import bisected
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.refine import refine
from goafem_dolfinx.quadrature.rules import physical
from goafem_dolfinx.reduced.equation import Equation
from goafem_dolfinx.reduced.plain import PlainSolver

_QUASI = 64  # So many leading numbers of the field come from Sobol points, and the others do not.
#: The numbers of samples that a randomisation may have.
SIZES = np.array([2, 4, 8, *(k * 2**n for n in range(3, 20) for k in (2, 3))])
_BLOCK = 32  # The most samples of a randomisation whose fields are drawn at once.
#: A tier keeps the solutions of so many samples, but not more values than the second number.
_KEPT, _VALUES = 256, 2**22


class Tier(NamedTuple):
    """A tier's samples. The randomisations take turns along the last axis of each array.

    Attributes:
        scores: Those of the named parameters.
        fine: The basic quantities on its mesh.
        coarse: Those on the tier below, if there is one.
        solutions: u, for the first few.
    """

    scores: np.ndarray
    fine: np.ndarray
    coarse: np.ndarray
    solutions: np.ndarray


class Hierarchy(ExitStack):
    """The tiers above a mesh, with all their samples so far. Close it after use.

    Attributes:
        solvers: The solver of each tier that has been used.
        field: The sampler of the field at the centroids of those.
    """

    def __init__(self, equation: Equation, base: LeafMeshes, seed: int, comm: MPI.Comm) -> None:
        super().__init__()
        assert equation.problem.field.whole
        self._equation, self._base, self._seed, self._comm = equation, base, seed, comm
        self._whole = equation.problem.field.whole
        self.solvers, self.field = list[PlainSolver](), self._whole.simulation()
        self._cells: list[tuple[np.ndarray, np.ndarray, int]] = []
        self._errors: dict[int, float] = {}
        self._blocks: dict[tuple[int, int], Tier] = {}

    def solver(self, tier: int) -> PlainSolver:
        """The solver of a tier."""
        while len(self.solvers) <= tier:
            meshes, mesh = self._base, self._equation.forest.mesh
            if self.solvers:
                below = self.solvers[-1].space.leaf_meshes
                meshes = refine(below, bisected(below, np.ones(len(below.nodes), dtype=bool))[1])
            self.solvers.append(self.enter_context(PlainSolver(self._equation, meshes)))
            at = physical(meshes.forest.corners(meshes.nodes).mean(axis=1)), meshes.roots
            rows = self.field.add(mesh.curved(*at)[: mesh.dim].T @ self._whole.frame)
            self._cells.append((rows, self._whole.std(*at), self.field.size))
        return self.solvers[tier]

    def variance_error(self, tier: int) -> float:
        """By what share the field's samples on a tier may miss the variance of its means."""
        if tier not in self._errors:
            self._errors[tier] = self.field.error(self._cells[tier][0])
        return self._errors[tier]

    def samples(self, tier: int, size: int, phase: Callable[[str], None]) -> Tier:
        """A tier's samples, with one of the ``SIZES`` in each randomisation. Collective."""
        count, dofs = CALIBRATION.sampling.replicates, self.solver(tier).dofs
        starts = sorted({*SIZES[size > SIZES].tolist(), *range(0, size, _BLOCK)})
        for start, stop in zip(starts, [*starts[1:], size], strict=True):
            if (tier, start) in self._blocks:
                continue

            def tell(done: int, start: int = start, stop: int = stop) -> None:
                number = start * count + done * (stop - start)
                phase(f"solving with {dofs:,} unknowns, {number:,} of {size * count:,}")

            tasks = [(tier, number, start, stop) for number in range(count)]
            parts = zip(*dealt(self._comm, self._solved, tasks, tell), strict=True)
            arrays = (np.stack(part, axis=-1) for part in parts)
            self._blocks[tier, start] = Tier(
                *(a.reshape(len(a), a.shape[1] * count) for a in arrays)
            )
        return Tier(*map(np.hstack, zip(*(self._blocks[tier, s] for s in starts), strict=True)))

    def _solved(self, task: tuple[int, int, int, int]) -> tuple[np.ndarray, ...]:
        """The arrays of a ``Tier``, for a range of one randomisation's samples."""
        tier, number, start, stop = task
        named, size = len(self._equation.laws) - 1, self._cells[tier][2]
        rng = np.random.default_rng([self._seed, tier, number])
        unit = scrambled_sobol(named + min(size, _QUASI), int(stop - 1).bit_length(), rng)
        normal = np.random.default_rng([self._seed, tier, number, 1 + start]).standard_normal(
            (named + size, stop - start)
        )
        normal[: len(unit)] = ndtri(
            unit[:, start:stop].clip(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
        )
        g, scores = self.field.sample(normal[named:]), np.pad(normal[:named], ((0, 1), (0, 0)))
        every, points = range(len(self._equation.quantities)), len(self.solvers[tier].space.dofmap)
        room = min(_KEPT, max(64, _VALUES // points)) // CALIBRATION.sampling.replicates
        values, solutions = np.zeros((2, len(every), stop - start)), []
        for side, k in enumerate((tier, tier - 1)[: 1 + (tier > 0)]):
            rows, std, _ = self._cells[k]
            for i in range(stop - start):
                sample = self.solvers[k].solve(scores[:, i], np.exp(std * g[rows, i]))
                values[side, :, i] = [sample.quantity(j) for j in every]
                solutions += [sample.u] * (side == 0 and stop <= room)
        return normal[:named].copy(), *values, np.reshape(solutions, (-1, points)).T
