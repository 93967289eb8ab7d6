"""Any smooth integral, by quadrature in space and a fit to samples in the parameters.

Sampling every index on the finest mesh would be the single-level cost that the method avoids. So
the many samples are taken on a coarse mesh, and a few on the finest measure what that loses.
"""

from collections.abc import Callable

import numpy as np

from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.quadrature import Fit, Rule
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.forms import faces_of
from goafem_dolfinx.galerkin.loads import Load
from goafem_dolfinx.galerkin.projection import Broken, Layer
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.density import Density
from goafem_dolfinx.goals.expanded import Effort, Expanded, curvature_bounds
from goafem_dolfinx.goals.polynomial import Normalisation
from goafem_dolfinx.goals.sampling import Quadrature, Samples
from goafem_dolfinx.meshes.cuts import Cuts
from goafem_dolfinx.meshes.points import Points
from goafem_dolfinx.meshes.quadrature import Integrand
from goafem_dolfinx.parallel import together, total

_COARSE_CELLS = 1500  # About so many at the least effort.
_PROBES = 6  # Samples on the finest mesh.


class Nonlinear:
    """The expander of any integral."""

    def __init__(self, density: Density, discretisation: Discretisation) -> None:
        self.density, self.normalisation = density, Normalisation(density, discretisation)

    def __call__(self, space: Space, u: np.ndarray) -> Callable[[Effort], Expanded]:
        return _Sampler(self.density, space, u, self.normalisation(space)).expand


class _Sampler:
    """One integral of one function."""

    def __init__(self, density: Density, space: Space, u: np.ndarray, factor: float) -> None:
        self.density, self.space, self.u, self.factor = density, space, u, factor
        discretisation, integrand = space.discretisation, density.integrand
        self.comm, self.field = discretisation.comm, discretisation.field
        self.components = [k for k in density.state if integrand.degree([k])]
        self.modes = []
        if integrand.degree([density.coefficient]):
            horizon = discretisation.horizon(space.indices)
            self.modes = [m for m in range(horizon) if not self.field.mode(m).is_zero]
        self.parameters = np.union1d(space.indices.parameters, self.modes).astype(int)
        self.finest = space.cuts.common()
        self.cells = self.comm.allreduce(len(self.finest.nodes))
        self.probes = self._probes()
        self.pilot = self._pilot()
        self._fits: dict[int, Fit] = {}
        self._coarse: dict[int, tuple[list[tuple[Quadrature, np.ndarray]], np.ndarray, float]] = {}
        self._fine: np.ndarray | None = None

    def _probes(self) -> Rule:
        """A small Latin hypercube in pairs of opposite points."""
        count = _PROBES if len(self.parameters) else 1
        rng, half = np.random.default_rng(0), (np.arange(_PROBES // 2) + 0.5) / _PROBES
        y = np.empty((len(self.parameters), count))
        for row, m in zip(y, self.parameters, strict=True):
            p = np.abs(rng.integers(2, size=len(half)) - rng.permutation(half))
            row[:] = self.field.distribution(m).quantile(np.concatenate([p, 1 - p]))
        return Rule(self.field.distribution, self.parameters, y, np.full(count, 1 / count))

    def _pilot(self) -> Integrand | None:
        """The integrand at a typical fixed state, if it is not constant on initial cells."""
        density, space, field = self.density, self.space, self.field
        uses_a = density.integrand.degree([density.coefficient])
        if density.cells is not None and not density.terminals and not uses_a:
            return None
        volumes = space.cuts.volumes
        state = np.column_stack(
            [self.u[space.points.of_cells].mean(axis=1), space.gradients(self.u[:, None])[:, 0]]
        )
        sizes = np.sqrt(total(self.comm, volumes @ state**2) / density.mesh.volumes.sum())
        typical = [float(f"{size:.3g}") for size in sizes]  # Free of the ranks' rounding.
        shifts = self._shifts(self.probes)[:, 0]

        def pilot(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
            a = field.expected(x, cells) if uses_a else 0.0
            if self.modes:
                a = a + shifts @ field.evaluate(self.modes, x, cells)
            known = density.integrand.at([*typical, a], density.surroundings(x, cells, [-1]))
            values = np.abs(density.integrand.evaluate(known))
            return density.window(x, cells) * np.where(np.isfinite(values), values, 0.0)

        return pilot

    def _shifts(self, rule: Rule) -> np.ndarray:
        means = np.array([self.field.distribution(m).mean for m in self.modes])
        return rule.y[np.searchsorted(rule.parameters, self.modes)] - means[:, None]

    def _samples(self, functions: np.ndarray, mixture: np.ndarray, rule: Rule) -> Samples:
        return Samples(functions, mixture, self.modes, self._shifts(rule))

    def _quadratures(self, mesh: Cuts, degree: int) -> list[Quadrature]:
        density = self.density
        layers = [Layer(mesh, self.components)]
        if density.facets is not None:
            faces = faces_of(mesh.forest, density.facets)
            layers = [Layer(mesh, self.components, faces, face) for face in density.state]
        return [Quadrature(density, self.field, layer, self.pilot, degree) for layer in layers]

    def _integrals(
        self, layers: list[tuple[Quadrature, np.ndarray]], rule: Rule, mixture: np.ndarray
    ) -> np.ndarray:
        with together(self.comm):
            local = [q.integrals(self._samples(f, mixture, rule)) for q, f in layers]
        return self.factor * total(self.comm, np.sum(local, axis=0))

    def _on_finest(self) -> np.ndarray:
        """q at the probes, without projection. Small meshes can afford a rule that checks ours."""
        if self._fine is None:
            points, mixture = Points(self.finest), self.probes.basis(self.space.indices)
            values = self.space.points.combination(self.u, mixture, points)
            with together(self.comm):
                quadratures = self._quadratures(
                    self.finest, 6 if self.cells < 8 * _COARSE_CELLS else 2
                )
            layers = [(q, q.layer.restrict(points, values)) for q in quadratures]
            self._fine = self._integrals(layers, self.probes, np.eye(mixture.shape[1]))
            self._fine_doubt = self.factor * self.comm.allreduce(sum(q.doubt for q in quadratures))
        return self._fine

    def _group(self, effort: int) -> int:
        return (
            1
            if self.density.facets is not None
            else max(1, self.cells // (_COARSE_CELLS * 2**effort))
        )

    def _on_coarse(
        self, effort: int
    ) -> tuple[list[tuple[Quadrature, np.ndarray]], np.ndarray, np.ndarray]:
        """The projections on a coarse mesh, what they lose at the probes, and the curvature."""
        if effort not in self._coarse:
            space, mixture = self.space, self.probes.basis(self.space.indices)
            with together(self.comm):
                quadratures = self._quadratures(space.cuts.common(self._group(effort)), 4)
                layers = [(q, q.layer.project(space.points, self.u)) for q in quadratures]
                hessians = sum(
                    q.hessians(self._samples(f, mixture, self.probes)) for q, f in layers
                )
            lost = self._on_finest() - self._integrals(layers, self.probes, mixture)
            volumes = Cuts.initial(space.points.forest).volumes[:, None]
            self._coarse = {
                effort: (layers, lost, self.factor * curvature_bounds(hessians) / volumes)
            }
        return self._coarse[effort]

    def expand(self, effort: Effort) -> Expanded:
        space, (layers, lost, curvature) = self.space, self._on_coarse(effort.spatial)
        if effort.parametric not in self._fits:
            self._fits[effort.parametric] = Fit(
                self.field.distribution, space.indices, self.parameters, effort.parametric
            )
        fit = self._fits[effort.parametric]
        mixture = fit.basis[: len(space.indices)]
        expansion = fit.expansion(self._integrals(layers, fit.rule, mixture) + lost.mean())

        def derivative(c: Expansion) -> Load:
            tests = self.factor * fit.weights(c) * fit.basis
            with together(self.comm):
                densities = [
                    q.densities(self._samples(f, mixture, fit.rule), tests) for q, f in layers
                ]
            pairs = zip(layers, densities, strict=True)
            return Load(tuple(Broken(q.layer, fit.indices, d) for (q, _), d in pairs))

        spread = float(lost.std(ddof=1)) if len(lost) > 1 else 0.0
        relative = expansion.std / max(abs(expansion.mean), expansion.std, 1e-300)
        doubt = spread + self._fine_doubt, spread + relative * self._fine_doubt
        improvable = self._group(effort.spatial) > 1, fit.improvable
        return Expanded(expansion, derivative, curvature, doubt, improvable)
