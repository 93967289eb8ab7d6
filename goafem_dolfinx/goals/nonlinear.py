"""Any smooth integral, by quadrature in space and a fit to samples in the parameters.

Sampling every index on the finest mesh would be the single-level cost that the method avoids. So
the many samples are taken on a coarse mesh, and a few on the finest measure what that loses.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.parallel import together, total
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.expansion import Expansion, basis
from goafem_dolfinx.chaos.fit import Fit
from goafem_dolfinx.chaos.quadrature import Rule
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.loads import Load
from goafem_dolfinx.galerkin.projection import Layer, LayerLoad
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.galerkin.weights import faces_of
from goafem_dolfinx.goals.expanded import (
    Expanded,
    Expander,
    Expanding,
    QuadratureLevel,
    curvature_bounds,
)
from goafem_dolfinx.goals.integrand import Integrand
from goafem_dolfinx.goals.pieces import Cutter, roughness_of
from goafem_dolfinx.goals.polynomial import Normalisation
from goafem_dolfinx.goals.sampling import Quadrature, Samples
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.transfer import combination

#: The rule on each layer of a mesh, with functions on that layer.
type Layers = list[tuple[Quadrature, np.ndarray]]


class Nonlinear(Expander):
    """The expander of any integral."""

    def __init__(self, integrand: Integrand, discretisation: Discretisation) -> None:
        self.integrand, self.field = integrand, discretisation.field
        self.normalisation = Normalisation(integrand, discretisation)
        self.degree = discretisation.element.degree
        self.coarse_cells = CALIBRATION.goals.coarse_cells // self.degree
        self.is_polynomial = integrand.expression.degree(integrand.state) < np.inf
        with together(discretisation.comm):
            roughness = roughness_of(integrand, self.field)
        self._cutters = [
            Cutter(integrand, roughness, discretisation.resolution(integrand.focus))
            for _ in integrand.state
        ]

    def __call__(self, space: Space, u: np.ndarray, rest: np.ndarray | float = 0.0) -> Expanding:
        return Sampler(self, space, u).expand

    def quadratures(self, mesh: LeafMeshes, extra: int) -> list[Quadrature]:
        """A rule on the volume of one mesh, or on each layer of its boundary facets.

        Its degree exceeds that of a square of the solution by ``extra``.
        """
        integrand = self.integrand
        components = [k for k in integrand.state if integrand.expression.degree([k])]
        layers = [Layer(mesh, self.degree, components)]
        if integrand.facets is not None:
            faces = faces_of(mesh.forest, integrand.facets)
            layers = [Layer(mesh, self.degree, components, faces, face) for face in integrand.state]
        pairs = zip(self._cutters, layers, strict=False)
        return [Quadrature(cutter, self.field, layer, extra) for cutter, layer in pairs]


class Coarse(NamedTuple):
    """A function on a coarse mesh."""

    group: int  #: The most cells of the finest mesh that a cell holds.
    pieces: int  #: If there are fewer cells than this, they are subdivided.
    layers: Layers
    projection_error: np.ndarray  #: What that takes from q, at the probes.
    curvature: np.ndarray
    size: float  #: The integral of the integrand's size.
    measure: float


def differences(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The differences between two values of some samples; zero where one is not defined."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(one - other, posinf=0, neginf=0)


class Sampler:
    """A smooth integral of one function. All methods are collective."""

    def __init__(self, integral: Nonlinear, space: Space, u: np.ndarray) -> None:
        self.integral, self.space, self.u = integral, space, u
        self.comm, self.factor = space.discretisation.comm, integral.normalisation(space)
        self.distributions = integral.field.distribution
        self.modes = integral.integrand.modes(space)
        self.parameters = np.union1d(space.indices.parameters, self.modes).astype(int)
        count = CALIBRATION.goals.smooth_probes
        self.probes = self.samples(Rule.hypercube(self.distributions, self.parameters, count).y)
        self._fits: dict[int, Fit] = {}
        self._coarse: Coarse | None = None
        self._finest = space.discretisation.element.dofmap(space.leaf_meshes.overlay())
        self.cells = self.comm.allreduce(len(self._finest.leaf_meshes.nodes))
        layers, probes = self.finest(self.probes)
        # A root or a logarithm of u may be singular where u vanishes, and then defeats any rule.
        self._pieces = 0 if integral.is_polynomial else 4 * integral.coarse_cells
        layers = self.subdivided(layers, self._pieces)
        self.at_probes = self.integrals(layers, probes)
        self._rule_error = self._halving(layers, probes) if self._pieces else 0.0
        self.quadrature_error = self.factor * self.comm.allreduce(sum(r.error for r, _ in layers))

    def samples(self, y: np.ndarray) -> Samples:
        """The function and the coefficient at points, with a row for each parameter."""
        mixture = basis(self.space.indices, self.distributions, self.parameters, y)
        return Samples(mixture, self.modes, y[np.searchsorted(self.parameters, self.modes)])

    def finest(self, samples: Samples) -> tuple[Layers, Samples]:
        """A few samples as functions on the finest mesh, and as samples of those."""
        values = combination(self.space.dofmap, self.u, samples.mixture, self._finest)
        # Small meshes can afford a rule that checks the coarse one.
        extra = 3 if self.cells < 4 * self.integral.coarse_cells else 0
        with together(self.comm):
            rules = self.integral.quadratures(self._finest.leaf_meshes, extra)
        layers = [(rule, rule.layer.restrict(self._finest, values)) for rule in rules]
        return layers, samples._replace(mixture=np.eye(values.shape[1]))

    def subdivided(
        self, layers: Layers, pieces: int, least: int = 1, masks: list[np.ndarray] | None = None
    ) -> Layers:
        """The layers with the cells of some masks, or all, cut alike into about so many pieces."""
        masks = masks or [np.ones(len(rule.layer.nodes), dtype=bool) for rule, _ in layers]
        pairs = list(zip(layers, masks, strict=True))
        count = self.comm.allreduce(sum(rule.count(mask) for (rule, _), mask in pairs))
        if (parts := max(least, pieces / max(count, 1))) < 2:
            return layers
        return [(rule.subdivided(mask, parts), f) for (rule, f), mask in pairs]

    def _halving(self, layers: Layers, probes: Samples) -> float:
        """The error of the finest rule: twice its change at one probe, if all pieces are halved."""
        dim = self.space.dofmap.forest.dim - (self.integral.integrand.facets is not None)
        k = int(np.abs(differences(self.at_probes, np.zeros(1))).argmax())
        k, halved = self.comm.bcast(k), self.subdivided(layers, 0, 2**dim + 1)
        value = self.integrals(
            halved, Samples(probes.mixture[:, [k]], probes.modes, probes.y[:, [k]])
        )
        return 2 * abs(differences(value, self.at_probes[k]).item())

    def integrals(self, layers: Layers, samples: Samples) -> np.ndarray:
        """The quantity at each sample, which must be finite."""
        with together(self.comm):
            local = [rule.integrals(functions, samples) for rule, functions in layers]
        with np.errstate(all="ignore"):
            return self.factor * total(self.comm, np.sum(local, axis=0))

    def coarsened(self, level: int) -> Coarse:
        """The function on the mesh of some quadrature level."""
        group = self.cells // (self.integral.coarse_cells * 2**level)
        group = 1 if self.integral.integrand.facets is not None else max(1, group)
        pieces = self._pieces * min(level, 2) // 2 * (group == 1)
        if self._coarse is None or self._coarse[:2] != (group, pieces):
            space, volumes = self.space, LeafMeshes.initial(self.space.dofmap.forest).volumes
            with together(self.comm):
                rules = self.integral.quadratures(space.leaf_meshes.overlay(group), 2)
                layers = [(rule, rule.layer.project(space.dofmap, self.u)) for rule in rules]
                sizes = [rule.sizes(functions, self.probes) for rule, functions in layers]
            layers = self.subdivided(layers, pieces)
            hessians, totals = (
                self.factor * np.sum(parts, axis=0) for parts in zip(*sizes, strict=True)
            )
            projection_error = differences(self.at_probes, self.integrals(layers, self.probes))
            curvature = curvature_bounds(hessians) / volumes[:, None]
            self._coarse = Coarse(
                group, pieces, layers, projection_error, curvature, *total(self.comm, totals)
            )
        return self._coarse

    def expand(self, level: QuadratureLevel) -> Expanded:
        """The quantity at some quadrature level."""
        coarse = self.coarsened(level.spatial)
        if (fit := self._fits.get(level.parametric)) is None:
            fit = Fit(self.distributions, self.space.indices, self.parameters, level.parametric)
            self._fits = {level.parametric: fit}
        spread = float(coarse.projection_error.std())
        result = self.fitted(fit, coarse, coarse.projection_error.mean())
        finer = coarse.group > 1 or max(coarse.pieces, self.cells) < self._pieces
        return replace(
            result,
            projection_error=(spread, spread),
            quadrature_error=tuple(np.add(result.quadrature_error, self._rule_error)),
            improvable=(finer, fit.improvable),
        )

    def fitted(self, fit: Fit, coarse: Coarse, correction: float) -> Expanded:
        """The quantity from the samples of a fit, with something added to each."""
        samples = Samples(fit.basis[: len(self.space.indices)], self.modes, fit.germs(self.modes))
        expansion = fit.expansion(values := self.integrals(coarse.layers, samples) + correction)

        def derivative(c: Expansion) -> Load:
            tested = slice(len(c.indices))
            tests, parts = self.factor * fit.weights(c) * fit.basis[tested], []
            with together(self.comm):
                for rule, functions in coarse.layers:
                    densities = rule.densities(functions, samples, tests)
                    parts.append(LayerLoad(rule.layer, fit.indices[tested], densities))
            return Load(tuple(parts))

        error = self.quadrature_error * coarse.size / (coarse.measure or 1)
        relative = expansion.std / max(abs(expansion.mean), expansion.std, 1e-300)
        return Expanded(
            expansion,
            derivative,
            coarse.size,
            coarse.curvature,
            quadrature_error=(error, relative * error),
            misfit=fit.misfit(values, expansion),
        )
