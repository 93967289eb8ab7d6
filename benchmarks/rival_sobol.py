"""The rival of ``benchmarks.rival``: plain solves at scrambled Sobol points, chosen with hindsight.

With n points on a mesh, its root-mean-square error is the hypotenuse of the mesh's bias and the
sampling error. Both are found with cheap stand-ins for the plain solves. The relative sampling
error is measured with one stand-in, and taken to be the same on all meshes.
"""

import math
import time
from collections.abc import Iterable
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

import goafem_dolfinx as goafem
from benchmarks.rival_cases import Case, Study
from benchmarks.sampling import sobol_errors
from goafem_dolfinx.adaptivity.targets import SampledGoals, targets
from goafem_dolfinx.chaos.joint import germs_at
from goafem_dolfinx.chaos.scores import Proposal
from goafem_dolfinx.chaos.sobol import scrambled_sobol
from goafem_dolfinx.meshes.closure import bisect_every_edge
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.problem.binding import bind
from goafem_dolfinx.reduced.basis import Trainer
from goafem_dolfinx.reduced.equation import Equation
from goafem_dolfinx.reduced.model import ReducedModel
from goafem_dolfinx.reduced.plain import PlainSolver

SCRAMBLES = 32
_DEGREES = (1, 2, 3)
_SIZES = 2.0 ** np.arange(1, 51)
_TIMED = 8  # The plain solves whose median time is charged.
_TRAINING, _WIDTH = 20, 1.5  # The points that a reduced model is built from, and their spread.
_SETS, _LOG2_LIMIT = 12, 14  # The weighted Sobol sets that give a stand-in's limit.
_NOISE = 1.5  # A mesh with more unknowns may be timed faster by up to this factor.


class Mesh(NamedTuple):
    """A discretisation.

    Attributes:
        degree: That of the elements.
        depths: Those of the cells in depth-first order, a byte each. Empty for the initial mesh.
        strips: If not zero, a row of so many rectangles replaces the problem's initial mesh.
    """

    degree: int
    depths: bytes = b""
    strips: int = 0

    @classmethod
    def of(cls, degree: int, depths: np.ndarray) -> "Mesh":
        """A refinement of the problem's mesh."""
        return cls(degree, depths.astype(np.uint8).tobytes() if depths.any() else b"")


class Choice(NamedTuple):
    """A way for sampling to meet a target."""

    degree: int
    dofs: int
    bias: float
    points: int
    each: float  #: The seconds of one plain solve.

    @property
    def seconds(self) -> float:
        """What it is charged."""
        return self.points * self.each


class Rival:
    """Scrambled Sobol sampling of a study with zones, on one rank. Reduced models stand in."""

    _reference = Mesh(2)  # The stand-in is of this mesh.
    _log2_common = 12  # The points on which another mesh is compared with it.

    def __init__(self, study: Study) -> None:
        self._study, self._problem = study, study.problem()
        for name in ("_equation", "_model", "_seconds", "_proposal", "_stand_in_limit", "limit"):
            setattr(self, name, cache(getattr(self, name)))  # Goals and targets share the work.
        aims = targets(bind(self._problem), self._problem.adaptivity)
        goals = SampledGoals(aims)
        self._rows = {aim.name: places[0] for aim, (_, places) in zip(aims, goals, strict=True)}
        self._quantities, self._laws = range(len(goals.quantities)), self._equation(1, 0).laws

    def best(self, case: Case, target: float, adapted: Iterable[Mesh]) -> Choice | None:
        """The cheapest of its own and some adapted meshes, at any degree, if one will do."""
        meshes = {m._replace(degree=p) for m in (*self._meshes(), *adapted) for p in _DEGREES}
        rows, limit = self._sets[:, self._rows[case.goal]], self._stand_in_limit(case)[0]
        errors = sobol_errors(rows, case.statistic, limit, _SIZES) / abs(limit)
        best, fewest = None, _points(errors, target)
        for dofs, mesh in sorted((self._dofs(mesh), mesh) for mesh in meshes):
            if dofs > self._study.most_dofs:
                break
            each = self._seconds(mesh)
            if best and fewest * each > _NOISE * best.seconds:
                break
            if best and fewest * each >= best.seconds:
                continue
            if (bias := case.bias(self.limit(case, mesh), target)) < target:
                points = _points(errors, math.sqrt(target**2 - bias**2))
                if not best or points * each < best.seconds:
                    best = Choice(mesh.degree, dofs, bias, points, each)
        return best

    def limit(self, case: Case, mesh: Mesh) -> float:
        """The goal on a mesh with endless samples, from common points with the stand-in."""
        row, (scores, weights) = self._rows[case.goal], self._weighted(case, self._log2_common, 0)
        own = case.statistic(self._on(mesh, scores)[row], weights)
        stand_in = case.statistic(self._stand_in(scores)[row], weights)
        return self._stand_in_limit(case)[0] * own / stand_in

    def accuracy(self, case: Case) -> tuple[float, float]:
        """The stand-in's relative errors: beside fresh plain solves, and of its limit."""
        row, (limit, error) = self._rows[case.goal], self._stand_in_limit(case)
        return float(np.sqrt(np.mean(self._misfits[row] ** 2)) / abs(limit)), error / abs(limit)

    def _meshes(self) -> list[Mesh]:
        """The problem's mesh, and its uniform refinements."""
        uniform = [self._cuts(Mesh(1))]
        for _ in range(self._study.refinements):
            uniform.append(bisect_every_edge(uniform[-1]))
        return [Mesh.of(1, cuts.walk.depth) for cuts in uniform]

    def _stand_in(self, scores: np.ndarray) -> np.ndarray:
        """The quantities at columns of normal scores, cheaply."""
        return self._on(self._reference, scores)

    def _on(self, mesh: Mesh, scores: np.ndarray) -> np.ndarray:
        """The quantities on one mesh, at columns of normal scores."""
        return self._model(mesh).values(germs_at(self._laws, scores), self._quantities)

    def _proposal(self, case: Case) -> tuple[np.ndarray, np.ndarray]:
        """The centres and widths of a normal density that covers the tails which hold the variance.

        It lies half-way to the mean of the scores under the weight (q - E q)², and is a little
        wider than their spread. Plain points would leave a standard deviation's limit in doubt.
        """
        scores = _WIDTH * self._scores(13, 1)
        weights = np.exp(np.square(scores).sum(axis=0) * (_WIDTH**-2 - 1) / 2)
        q = self._stand_in(scores)[self._rows[case.goal]]
        weights *= (q - np.average(q, weights=weights)) ** 2
        mean, square = (np.average(scores**p, axis=1, weights=weights)[:, None] for p in (1, 2))
        return mean / 2, 1.1 * np.sqrt(square).clip(1)

    def _weighted(self, case: Case, log2_size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Sobol points from the goal's proposal, and their weights up to a factor."""
        (centres, widths), normal = self._proposal(case), self._scores(log2_size, seed)
        scores = centres + widths * normal
        return scores, np.exp((normal**2 - scores**2).sum(axis=0) / 2)

    def _stand_in_limit(self, case: Case) -> tuple[float, float]:
        """The stand-in's goal, and the standard error of that."""
        sets = (self._weighted(case, _LOG2_LIMIT, 100 + s) for s in range(_SETS))
        each = [case.statistic(self._stand_in(y)[self._rows[case.goal]], w) for y, w in sets]
        return float(np.mean(each)), float(np.std(each, ddof=1)) / math.sqrt(_SETS)

    @cached_property
    def _sets(self) -> np.ndarray:
        """The stand-in at the rival's own points: (scrambles, quantities, points)."""
        sets = (self._scores(self._study.log2_size, 200 + s) for s in range(SCRAMBLES))
        return np.array([self._stand_in(scores) for scores in sets])

    @cached_property
    def _misfits(self) -> np.ndarray:
        scores = self._scores(4, 2)
        return self._stand_in(scores) - self._solved(self._reference, scores)[0]

    def _seconds(self, mesh: Mesh) -> float:
        """Those of one plain solve. The first finds the ordering, and is not counted."""
        return float(np.median(self._solved(mesh, self._scores(4, 3)[:, : 1 + _TIMED])[1][1:]))

    def _solved(self, mesh: Mesh, scores: np.ndarray) -> tuple[np.ndarray, list[float]]:
        """The quantities by plain solves, and the seconds of each."""
        values, seconds = [], []
        with self._solver(mesh) as solver:
            for point in scores.T:
                began = time.perf_counter()
                sample = solver.solve(point)
                values.append([solver.quantity(sample, k) for k in self._quantities])
                seconds.append(time.perf_counter() - began)
        return np.transpose(values), seconds

    def _model(self, mesh: Mesh) -> ReducedModel:
        """All meshes train at the same points, so that their models err alike."""
        training = _WIDTH * self._scores(5, 4)[:, :_TRAINING]
        with self._solver(mesh) as solver:
            return Trainer(solver, MPI.COMM_SELF).model(training, self._quantities, 0)[0]

    def _equation(self, degree: int, strips: int) -> Equation:
        problem = self._problem
        if strips:
            problem = replace(problem, mesh=goafem.builtin_domain("square", (strips, 1)))
        bound = bind(problem)
        return Equation(bound, SampledGoals(targets(bound, problem.adaptivity)).quantities, degree)

    def _cuts(self, mesh: Mesh) -> LeafMeshes:
        forest = self._equation(mesh.degree, mesh.strips).forest
        if not len(depths := np.frombuffer(mesh.depths, np.uint8).copy()):
            return LeafMeshes.initial(forest)
        return LeafMeshes.from_depths(forest, np.array([0, len(depths)]), depths)

    def _solver(self, mesh: Mesh) -> PlainSolver:
        return PlainSolver(self._equation(mesh.degree, mesh.strips), self._cuts(mesh))

    def _dofs(self, mesh: Mesh) -> int:
        return int(self._equation(mesh.degree, mesh.strips).space(self._cuts(mesh)).dofs[0])

    def _scores(self, log2_size: int, seed: int) -> np.ndarray:
        unit = scrambled_sobol(len(self._laws), log2_size, np.random.default_rng(seed))
        return Proposal.centred(len(self._laws)).scores(unit)


class FlowCellRival(Rival):
    """Sampling of a unit flow cell whose field varies along the flow only.

    The outflow is the field's harmonic mean, and that stands in: a reduced model of 40 terms would
    be 2% off. Hindsight also shows that one row of cells is enough.
    """

    _reference = Mesh(3, strips=256)
    _log2_common = 7

    def _meshes(self) -> list[Mesh]:
        return [Mesh(1, strips=2**k) for k in range(3, 9)]

    def _stand_in(self, scores: np.ndarray) -> np.ndarray:
        weights, exponents = self._line
        return 1 / (weights @ np.exp(-exponents.T @ scores))[None]

    def _on(self, mesh: Mesh, scores: np.ndarray) -> np.ndarray:
        return self._solved(mesh, scores)[0]

    def _proposal(self, case: Case) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(1), np.ones(1)

    @cached_property
    def _line(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights of a Gauss rule along the flow, and each term of ln a at its nodes."""
        nodes, weights = np.polynomial.legendre.leggauss(160)
        x = np.array([(nodes + 1) / 2, np.full_like(nodes, 0.5), np.zeros_like(nodes)])
        field, cells = self._equation(1, 0).problem.field, np.zeros(len(nodes), dtype=int)
        return weights / 2, field.exponents(np.arange(len(self._laws)), x, cells)


def rival_of(study: Study) -> Rival:
    """The rival that suits a study."""
    return FlowCellRival(study) if study.is_flow_cell else Rival(study)


def _points(errors: np.ndarray, allowed: float) -> int:
    """The fewest points with that error. Sampling may stop between two powers of two."""
    falling = np.minimum.accumulate(errors)
    return math.ceil(np.exp(np.interp(-np.log(allowed), -np.log(falling), np.log(_SIZES))))
