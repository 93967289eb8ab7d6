"""The remainder g(u_h + e) - g(u_h) - g'(u_h) e: the goal's error that is not linear in e.

For a smooth goal it is the second derivative, applied to the estimated error. A goal with kinks or
steps may be flat where it stands, so it is itself evaluated at the solution plus and minus that
error. An integrand's smooth curvature is local, and ``cell_terms.py`` has counted it already.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.envelope import Envelope
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.estimators.amplification import StrengthClasses
from goafem_dolfinx.estimators.auxiliary import DualEvidence, Key
from goafem_dolfinx.estimators.bar import BarTerms, LevelTerms, sums_by_index
from goafem_dolfinx.estimators.parametric import ParametricError, QuantityChanges
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.directions import Direction
from goafem_dolfinx.goals.expanded import Evaluation, Remainder
from goafem_dolfinx.goals.functional import Linearisation


class _Effect(NamedTuple):
    """What one source of nonlinearity adds. Arrays run over active indices, and then details."""

    remainder: np.ndarray
    weights: np.ndarray  #: Divide each active index's remainder among its cells.
    errors2: np.ndarray | None = None  #: The squared error of the quantity's coefficients.
    products: BarTerms | None = None  #: First-order terms of the details that z does not show.
    gain_at_steps: float = 0.0  #: The mean of ā / a where the goal has a step or a kink.


def with_remainders(
    terms: LevelTerms,
    space: Space,
    goal: Linearisation,
    directions: list[Direction],
    parametric: ParametricError,
    gain: float,
    evidence: Mapping[Key, DualEvidence],
) -> LevelTerms:
    """The terms, plus what each kinked integrand, quantity and pair of quantities adds. Collective.

    The quantities' spatial errors are modelled, and then held within the duals' ``evidence``.
    Their squares have the mean ``gain`` (ā / a)².
    """
    classes = StrengthClasses.of(space.discretisation)
    model = _ErrorModel(terms, space, parametric, classes, gain, evidence)
    kinks = {k: model.of_integrand(k, *kinked) for k, kinked in goal.kinked.items()}
    quantities = [
        model.of_quantity(direction, changes, kinks.get(direction.quantity))
        for direction, changes in zip(directions, parametric.changes, strict=True)
    ]
    errors2 = [effect.errors2 for effect in quantities]
    pairs = [
        model.of_pair(directions[j], directions[k], np.array([errors2[j], errors2[k]]))
        for j, k in combinations(range(len(directions)), 2)
    ]
    effects = [*kinks.values(), *quantities, *pairs]

    (cells, active, details), meshes = terms, space.leaf_meshes.meshes
    for effect in effects:
        in_space, in_parameters = np.split(effect.remainder, [len(space.indices)])
        (sums,) = sums_by_index(space, effect.weights)
        parts = effect.weights / np.where(sums > 0, sums, 1.0)[meshes]
        cells = cells.plus(remainder=in_space[meshes] * parts)
        active, details = active.plus(remainder=in_space), details.plus(remainder=in_parameters)
        details = details + effect.products if effect.products else details
    # The details' terms have the mean of ā / a, and a step may lie where that is larger.
    at_steps = max((effect.gain_at_steps for effect in effects), default=0.0)
    return LevelTerms(cells, active, details.amplified(at_steps / parametric.gains.inverse))


@dataclass(frozen=True, eq=False)
class _ErrorModel:
    """Puts the estimated error of u through the goal. Its methods are collective."""

    terms: LevelTerms
    space: Space
    parametric: ParametricError
    classes: StrengthClasses
    gain: float
    evidence: Mapping[Key, DualEvidence]

    def of_quantity(
        self, direction: Direction, changes: QuantityChanges, kinks: _Effect | None
    ) -> _Effect:
        """The effect of one quantity's error, which includes that of its integrand's ``kinks``.

        The error of its mean acts as a shift, and that of its other coefficients as noise.
        """
        parametric, count, gains = self.parametric, len(self.space.indices), self.parametric.gains
        # The dual of an outflow has a bounded energy, so its square needs ā / a only once.
        is_outflow = bool(direction.load.lifts)
        power, detail_gains = (0.5, gains.inverse) if is_outflow else (1.0, gains.inverse_squared)
        spatial2, weights = self._spatial_error2(direction, changes, self.gain**power)
        parametric2 = self._parametric_error2(changes)
        inside2 = kinks.errors2 if kinks else 0.0
        errors2 = np.append(self.gain**power * spatial2, detail_gains * parametric2) + inside2

        remainder = np.zeros(len(errors2))
        remainder[0] = direction.remainder(np.sqrt(errors2[0]), 0.0)
        if noise2 := errors2[1:].sum():
            remainder[1:] = direction.remainder(0.0, np.sqrt(noise2)) * errors2[1:] / noise2
        unloaded = direction.unloaded.at(parametric.details) if direction.unloaded else 0.0
        first_order = unloaded * changes.direct * gains.inverse
        products = BarTerms.of(signed=first_order, unsigned=np.abs(first_order))
        if not direction.has_steps:
            return _Effect(remainder, weights, errors2, products)

        indices = self.space.indices.joined(parametric.details)
        sizes = np.sqrt(np.append(spatial2, parametric2 + changes.indirect**2) + inside2)
        signed = np.append(np.zeros(count), changes.direct)
        error = self._envelope(indices, sizes, signed, power)
        remainder += direction.worst_remainder(error)
        beyond = direction.beyond(
            indices, np.abs(signed), lambda ms: self.classes.decay(parametric.by_class, ms)
        )
        products = products.plus(unresolved=gains.inverse * beyond[count:])
        return _Effect(remainder, weights, errors2, products, direction.gain_at_steps(error))

    def _spatial_error2(
        self, direction: Direction, changes: QuantityChanges, gain: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """|e_nu|² |w - w_h|² for each active coefficient of a quantity; and weights by cell.

        w is the quantity's dual. Its error is extrapolated from that of linear elements on the
        initial mesh, at their rate h. The product is cut off by the cells' products.
        """
        space, (cells, active, _), dual = self.space, self.terms, changes.dual
        meshes, mesh = space.leaf_meshes.meshes, space.dofmap.forest.mesh
        products = np.sqrt(cells.primal2) * dual.errors_on(space)
        local, counts = sums_by_index(space, products, np.ones(len(products)))
        local2 = (CALIBRATION.estimator.locality * local) ** 2
        dual_errors2 = dual.error**2 * (len(mesh.cells) / counts) ** (2 / mesh.dim)
        modelled2 = np.minimum(dual_errors2 * active.primal2, local2)
        weights = np.where((modelled2 == local2)[meshes], products, cells.primal2)
        shown = self.evidence[direction.quantity, None]
        errors2 = np.sqrt(modelled2).clip(shown.least / gain**0.5, shown.most / gain**0.5) ** 2
        is_overruled = ~np.isclose(errors2, modelled2, rtol=1e-9, atol=0)
        return errors2, np.where(is_overruled[meshes], shown.cells, weights)

    def _parametric_error2(self, changes: QuantityChanges) -> np.ndarray:
        """(|change| + |w - w_h| |unresolved e|)² for each detail's coefficient of a quantity."""
        parametric, dual = self.parametric, changes.dual
        local = dual.errors @ np.sqrt(parametric.by_cell)
        dual_error = min(dual.error, CALIBRATION.estimator.locality * local)
        sizes = np.abs(changes.direct) + dual_error * np.sqrt(parametric.terms.unresolved_primal2)
        return parametric.tail * (sizes**2 + changes.represented**2)

    def of_pair(self, first: Direction, second: Direction, errors2: np.ndarray) -> _Effect:
        """The joint effect of two quantities' errors, given a row of their squares for each."""
        noises2 = errors2[:, 1:].sum(axis=1)
        shifted, noisy = first.mixed(second, np.sqrt(errors2[:, 0]), np.sqrt(noises2))
        parts = (errors2[:, 1:] / (noises2[:, None] + 1e-300)).mean(axis=0)
        return _Effect(np.append(shifted, noisy * parts), self.terms.cells.primal2)

    def of_integrand(self, k: int, weight: float, evaluation: Evaluation) -> _Effect:
        """The effect of kinks and steps in the integrand of quantity k, which has some weight.

        On a cell of size h, an error that vanishes at the vertices is about h / 2 times its
        gradient. The mean of that over the domain is added, for the error at the vertices. That
        misses what a singularity or a barrier does afar, so a dual's error is tried as an offset.
        """
        space, parametric, (cells, active, details) = self.space, self.parametric, self.terms
        meshes, forest, comm = space.leaf_meshes, space.dofmap.forest, space.discretisation.comm
        owned, volumes = forest.partition.cells, forest.mesh.volumes
        roots, term = meshes.roots - owned[:1], space.discretisation.operator.diffusion
        least_a = term.coefficient.means(meshes) * term.derivative.least(meshes.roots)
        gradients2 = cells.primal2 / least_a
        values2 = gradients2 * meshes.volumes ** (2 / forest.dim) / 4
        sums = np.column_stack([np.bincount(roots, s, len(owned)) for s in (values2, gradients2)])
        at_vertices2 = comm.allreduce(values2.sum()) / volumes.sum()

        def evaluated(indices: Indices, energies: np.ndarray, profile2: np.ndarray) -> Remainder:
            sizes = np.sqrt(energies / (energies.sum() or 1.0))
            signed = sizes * self.classes.signs(indices, parametric.by_class)
            return evaluation(self._envelope(indices, sizes, signed, 1.0), np.sqrt(profile2))

        profile2 = sums / volumes[owned, None] + [at_vertices2, 0.0]
        spatial, weights = evaluated(space.indices, active.primal2, profile2), values2
        for order in (0, 1):
            if offset := self.evidence.get((k, order)):
                profile2 = np.outer(np.ones(len(owned)), np.eye(2)[order] * (offset.least**2).sum())
                shifted = evaluated(space.indices, offset.least**2, profile2)
                if comm.allreduce(shifted.by_root.sum() - spatial.by_root.sum()) > 0:
                    spatial, weights = shifted, offset.cells
        parts = [spatial]
        if len(parametric.details):
            profile2 = details.primal2.sum() * parametric.profile[owned]
            parts.append(evaluated(parametric.details, details.primal2, profile2))
        return _Effect(
            np.concatenate([weight * comm.allreduce(p.by_root.sum()) * p.by_index for p in parts]),
            weights,
            errors2=np.concatenate([p.largest**2 * p.by_index for p in parts]),
            gain_at_steps=max((p.gain for p in parts[1:]), default=0.0),
        )

    def _envelope(
        self, indices: Indices, sizes: np.ndarray, signed: np.ndarray, power: float
    ) -> Envelope:
        """An error with these coefficients, times a power of ā / a."""

        def gain(parameters: np.ndarray, y: np.ndarray, worst: bool) -> np.ndarray:
            return self.parametric.by_class @ self.classes.inverse(parameters, y, worst) ** power

        return Envelope(self.space.discretisation.field.distribution, indices, sizes, signed, gain)
