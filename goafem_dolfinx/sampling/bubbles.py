"""A quick estimate of the mesh's error at one sample, from the bubbles of the next degree.

It is that of ``estimators/spatial.py``, on data that are integrated once for all samples. It steers
the refinement, and says where the checked estimate of ``frozen.py`` is worth its cost.
"""

from typing import NamedTuple

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.bar import first_order_error
from goafem_dolfinx.estimators.bubbles import AveragedTerm, Stiffness
from goafem_dolfinx.estimators.cell_terms import resolved_terms
from goafem_dolfinx.estimators.descent import conjugate_gradients
from goafem_dolfinx.estimators.spatial import dirichlet_terms
from goafem_dolfinx.galerkin.element import Element, Selection
from goafem_dolfinx.meshes.transfer import interpolate
from goafem_dolfinx.reduced.plain import PlainSolution, PlainSolver
from goafem_dolfinx.sampling.cross_points import CrossPoints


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
        self._frames = [term.derivative.frames(leaf_meshes) for term in solver.terms]
        self.cross_points = CrossPoints(equation, solver.terms[0])

    def estimate(self, sample: PlainSolution, k: int) -> QuickEstimate:
        """For quantity k, at the solver's last sample."""
        solver, dofmap, free = self.solver, self._test.dofmap, self._test.free
        leaf_meshes, is_energy = dofmap.leaf_meshes, solver.readings[k].is_energy
        pair = np.column_stack([sample.u, solver.dual(sample, k)])
        u = interpolate(solver.space.dofmap, pair[:, :1], dofmap)[:, 0]
        residuals, stiffness = self._residuals(sample, k, pair, u), self._stiffness(sample)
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
        factors = self.cross_points.amplification(sample.y, sample.xi)
        cells = resolved_terms(energies, stiffness, factors, None)
        if misfit.any() and not is_energy:
            cells += dirichlet_terms(dofmap, fixed, errors, residuals)
        whole = cells.sum()
        bar, norms = float(first_order_error(whole)), np.sqrt([whole.primal2, whole.dual2])
        return QuickEstimate(float(whole.signed), bar, first_order_error(cells), norms)

    def _residuals(
        self, sample: PlainSolution, k: int, pair: np.ndarray, u: np.ndarray
    ) -> np.ndarray:
        solver, reading, own = self.solver, self._readings[k], self.solver.readings[k]
        source, derivative = self._load.at(sample.xi)[0][0], reading.affine.at(sample.xi)[0][0]
        if reading.integral:
            derivative = reading.integral.derivative(u, sample.y, sample.xi)
        result = np.column_stack([source, source if reading.is_energy else derivative])
        for term, moments in zip(solver.terms, sample.moments, strict=True):
            _, degree, fields = term.derivative.of(solver.space.dofmap, pair)
            if own.test and term.derivative.order:
                fields[:, :, 1] += own.test[1]
            cells, count = term.cells, len(term.cells)
            fields = fields[cells] if count < len(fields) else fields
            fluxes = term.weighted(
                moments, fields.reshape(count, 1, fields.shape[1], -1), degree, degree + 1
            )
            fluxes = fluxes.reshape(count, -1, *fields.shape[2:])
            chosen = Selection(cells, np.arange(count, dtype=np.int32), np.full(count, -1.0))
            term.derivative.test(self._test.dofmap, degree + 1, fluxes, result, chosen)
        return result

    def _stiffness(self, sample: PlainSolution) -> Stiffness:
        dofmap, terms = self._test.dofmap, self.solver.terms
        parts = [
            AveragedTerm(term.derivative, face, frames, means, means)
            for term, frames, moments in zip(terms, self._frames, sample.moments, strict=True)
            for face, means in term.means(sample.y, sample.xi, moments).items()
        ]
        return Stiffness(Element.of(dofmap), dofmap.of_cells, dofmap.leaf_meshes.volumes, parts)
