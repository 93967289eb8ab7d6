"""A quick estimate of the mesh's error at one sample, from the bubbles of the next degree.

It is that of ``estimators/spatial.py``, on data that are integrated once for all samples. It steers
the refinement, and says where the checked estimate of ``frozen.py`` is worth its cost.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.bar import first_order_error
from goafem_dolfinx.estimators.bubbles import AveragedTerm, Stiffness
from goafem_dolfinx.estimators.cell_terms import resolved_terms
from goafem_dolfinx.estimators.descent import conjugate_gradients
from goafem_dolfinx.estimators.spatial import dirichlet_terms
from goafem_dolfinx.galerkin.element import Selection
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.transfer import interpolate
from goafem_dolfinx.reduced.extremes import Peak, SampledExtreme, point_load
from goafem_dolfinx.reduced.plain import PlainSolution, PlainSolver
from goafem_dolfinx.sampling.cross_points import CrossPoints
from goafem_dolfinx.sampling.envelope import Envelope
from goafem_dolfinx.sampling.oscillation import Oscillation


class QuickEstimate(NamedTuple):
    """Of a quantity's error: the signed guess, the bar, and the bar's part in each cell.

    ``energies`` are the estimates of the errors of u and of the dual solution.
    """

    guess: float
    bar: float
    local: np.ndarray
    energies: np.ndarray


class Bubbles:
    """The estimator on a solver's mesh. Nothing here communicates.

    Attributes:
        solver: Makes the plain solves.
        cross_points: Where the zones of the coefficient cross.
    """

    def __init__(self, solver: PlainSolver) -> None:
        equation, leaf_meshes = solver.equation, solver.space.leaf_meshes
        self.solver, self._test = solver, equation.space(leaf_meshes, 1)
        self._load, self._lift = equation.load(self._test.dofmap), equation.lift(self._test.dofmap)
        self._readings = [reader.on(self._test) for reader in equation.readers]
        self._frames = {d: d.frames(leaf_meshes) for d in {t.derivative for t in solver.terms}}
        self._exact: Bubbles | None = None
        self.cross_points = CrossPoints(equation, solver.terms[0])

    def estimate(self, sample: PlainSolution, k: int) -> QuickEstimate:
        """For quantity k, at the solver's last sample."""
        if sample.solver is not self.solver:
            return self.of(sample).estimate(sample, k)
        reading = self._readings[k]
        if isinstance(extreme := self.solver.readings[k].nonlinear, SampledExtreme):
            return self._of_extreme(sample, extreme)
        if reading.is_energy:
            return self._weighted(sample, sample.u, None)[0]
        derivative, fields = np.zeros(len(self._test.dofmap)), []
        for j, factor in self.solver.linearised(sample, k).items():
            if nonlinear := self._readings[j].nonlinear:
                u = interpolate(self.solver.space.dofmap, sample.u[:, None], self._test.dofmap)
                derivative += factor * nonlinear.derivative(u[:, 0], sample.xi)
            else:
                derivative += factor * self._readings[j].affine.at(sample.xi)[0][0]
            fields += [factor * test[1]] if (test := self.solver.readings[j].test) else []
        field = np.sum(fields, axis=0) if fields else None
        return self._weighted(sample, sample.dual(k), derivative, field)[0]

    def of(self, sample: PlainSolution) -> "Bubbles":
        """The estimator for the solver that made a sample."""
        if sample.solver is self.solver:
            return self
        if not (self._exact and self._exact.solver is sample.solver):
            self._exact = Bubbles(sample.solver)
        return self._exact

    def envelope(
        self, sample: PlainSolution, extreme: SampledExtreme
    ) -> tuple[Envelope, QuickEstimate]:
        """The envelope of a sample's solution, and the estimate for the value at its peak.

        Bubbles are local. What their error causes far away is found by one solve on the mesh.
        """
        solver, dofmap = self.solver, self._test.dofmap
        estimate, error = self._at_point(sample, extreme.peak(sample.u))
        load = -self._applied(sample, dofmap, error[:, None], solver.space.dofmap)[:, 0]
        coarse = np.column_stack([sample.u, solver.extended(sample.matrix, 0 * sample.u, load)])
        functions = interpolate(solver.space.dofmap, coarse, dofmap)
        functions[:, 1] += error
        return Envelope(sample, extreme, dofmap, functions, self._oscillation), estimate

    @cached_property
    def _oscillation(self) -> Oscillation:
        return Oscillation(self.solver.equation, self.solver.space.leaf_meshes)

    def _of_extreme(self, sample: PlainSolution, extreme: SampledExtreme) -> QuickEstimate:
        """The error at a rival peak may come from afar, so its dual solution marks cells too."""
        envelope, estimate = self.envelope(sample, extreme)
        size, local, rival = envelope.excess(estimate.guess, estimate.bar)
        if rival and (there := self._at_point(sample, rival)[0]).bar > 0:
            share = min(0.5, there.bar / size)
            local = (1 - share) * local + share * size * there.local / there.local.sum()
        return estimate._replace(bar=estimate.bar + size, local=estimate.local + local)

    def _at_point(self, sample: PlainSolution, peak: Peak) -> tuple[QuickEstimate, np.ndarray]:
        load = point_load(self.solver.space.dofmap, peak)
        z = self.solver.extended(sample.matrix, np.zeros(len(load)), load)
        return self._weighted(sample, z, point_load(self._test.dofmap, peak))

    def _weighted(
        self,
        sample: PlainSolution,
        z: np.ndarray,
        derivative: np.ndarray | None,
        field: np.ndarray | None = None,
    ) -> tuple[QuickEstimate, np.ndarray]:
        """The estimate for a dual solution and its load, or else for the energy; and u's error."""
        solver, dofmap, free = self.solver, self._test.dofmap, self._test.free
        leaf_meshes, is_energy = dofmap.leaf_meshes, derivative is None
        pair, source = np.column_stack([sample.u, z]), self._load.at(sample.xi)[0][0]
        u = interpolate(solver.space.dofmap, pair[:, :1], dofmap)[:, 0]
        residuals = np.column_stack([source, source if derivative is None else derivative])
        residuals -= self._applied(sample, solver.space.dofmap, pair, dofmap, field)
        stiffness = self._stiffness(sample)
        errors, fixed = np.zeros((len(dofmap), 2)), np.flatnonzero(~free)
        misfit = (self._lift.at(sample.xi)[0][0] - u)[fixed]
        misfit *= np.abs(misfit) > 1e-13 * np.abs(u[fixed])
        if misfit.any():  # On the Dirichlet boundary, the error is that of interpolating the data.
            errors[fixed, : 1 + is_energy] = misfit[:, None]
            residuals -= stiffness.apply(errors[None])[0]
        diagonal, steps = (
            stiffness.diagonal(len(dofmap)),
            CALIBRATION.estimator.bubble_steps[leaf_meshes.forest.dim][dofmap.degree - 1],
        )
        conjugate_gradients(stiffness, dofmap, free * diagonal, errors, residuals, steps)
        energies = stiffness.energies(errors[None])[0]
        factors = self.cross_points.amplification(sample.xi)
        cells = resolved_terms(energies, stiffness, factors, None)
        if misfit.any() and not is_energy:
            cells += dirichlet_terms(dofmap, fixed, errors, residuals)
        whole = cells.sum()
        bar, norms = float(first_order_error(whole)), np.sqrt([whole.primal2, whole.dual2])
        estimate = QuickEstimate(float(whole.signed), bar, first_order_error(cells), norms)
        return estimate, errors[:, 0]

    def _applied(
        self,
        sample: PlainSolution,
        trial: DofMap,
        values: np.ndarray,
        tested: DofMap,
        field: np.ndarray | None = None,
    ) -> np.ndarray:
        """B of some functions in one degree, on each basis function of another.

        An outflow adds a ``field`` to the gradient of the second function.
        """
        result = np.zeros((len(tested), values.shape[1]))
        broken = {derivative: derivative.of(trial, values) for derivative in self._frames}
        if field is not None:
            broken[self.solver.terms[0].derivative].coefficients[:, :, 1] += field
        for term, moments, tensor in sample.parts():
            _, degree, fields = broken[term.derivative]
            cells, count, other = term.cells, len(term.cells), tested.degree - term.derivative.order
            fields = fields[cells] if count < len(fields) else fields
            if tensor is not None:
                fields = fields @ tensor[:, None]
            fluxes = term.weighted(
                moments, fields.reshape(count, 1, fields.shape[1], -1), degree, other
            )
            fluxes = fluxes.reshape(count, -1, *fields.shape[2:])
            chosen = Selection(cells, np.arange(count, dtype=np.int32), np.ones(count))
            term.derivative.test(tested, other, fluxes, result, chosen)
        return result

    def _stiffness(self, sample: PlainSolution) -> Stiffness:
        """The terms by their means on the cells. The strain's go into the diffusion's frames."""
        dofmap, parts, tensor = self._test.dofmap, list[AveragedTerm](), sample.tensor
        for term, moments, _ in sample.parts():
            frames = self._frames[term.derivative]
            for face, means in term.means(sample.xi, moments).items():
                if term.tensor is None:
                    parts.append(AveragedTerm(term.derivative, face, frames, means, means))
                else:
                    tensor = np.eye(dofmap.forest.dim) if tensor is None else tensor
                    tensor = tensor + (means / parts[0].means)[:, None, None] * term.tensor
        if tensor is not None:
            parts[0] = parts[0]._replace(frames=parts[0].frames @ np.linalg.cholesky(tensor))
        return Stiffness.of_terms(parts, dofmap)
