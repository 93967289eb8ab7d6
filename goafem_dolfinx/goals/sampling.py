"""An integrand on a layer of cells, for many samples of the solution at once."""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.galerkin.projection import Layer
from goafem_dolfinx.goals.density import Density
from goafem_dolfinx.meshes.moments import screen
from goafem_dolfinx.meshes.quadrature import Integrand, Survey, adapted_rule, gauss, physical

_CHUNK = 2**16  # Values in an array, so that it stays in the cache.


class Samples(NamedTuple):
    """Sample s is the sum over k of ``mixture[k, s]`` times the k-th broken linear function.

    Its coefficient is E[a] plus the sum over j of ``shifts[j, s]`` times the mode ``modes[j]``.
    """

    functions: np.ndarray
    mixture: np.ndarray
    modes: list[int]
    shifts: np.ndarray


class _Chunk(NamedTuple):
    cells: np.ndarray
    points: np.ndarray  #: Barycentric, shape (pieces, points, dim + 1).
    weights: np.ndarray  #: Shape (pieces, points).
    x: np.ndarray
    known: dict[Any, Any]  #: The integrand's variables, each of shape (pieces, points, samples).


class Quadrature:
    """A rule of some degree on a layer, with cells cut up where a pilot function is rough."""

    def __init__(
        self,
        density: Density,
        field: BoundField,
        layer: Layer,
        pilot: Integrand | None,
        degree: int,
    ) -> None:
        self.density, self.field, self.layer = density, field, layer
        forest, dim = layer.mesh.forest, density.mesh.dim
        self._roots = forest.trees.root[layer.nodes]
        self._rule = gauss(dim - (layer.opposite is not None), degree)
        cells = np.arange(len(layer.nodes))
        if density.cells is not None:
            cells = cells[density.cells[self._roots] != 0]
        survey, scales = Survey.of(density.mesh, density.focus), np.zeros(len(density.mesh.cells))
        f = pilot or density.window
        rough = np.full(len(cells), layer.opposite is not None)
        for start in range(0, len(cells) if pilot and layer.opposite is None else 0, 8192):
            some = np.s_[start : start + 8192]
            nodes = layer.nodes[cells[some]]
            rough[some] = screen(forest, nodes, lambda _, x, c: f(x, c), [0], 0, scales, survey)[2]
        self._whole, cells = cells[~rough], cells[rough]

        self._pieces: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        #: An estimate of the pieces' error in the pilot's integral.
        self.doubt = 0.0
        opposite = None if layer.opposite is None else layer.opposite[cells]
        corners, roots = forest.corners(layer.nodes[cells]), self._roots[cells]
        for batch in adapted_rule(f, corners, roots, scales[roots], survey, opposite):
            measures = layer.measures[cells[batch.owners]]
            self._pieces.append(
                (cells[batch.owners], batch.vertices, measures * batch.weights.sum(1))
            )
            self.doubt += measures @ batch.doubt

    def _chunks(self, samples: Samples) -> Iterator[_Chunk]:
        density, layer, (rule, rule_weights) = self.density, self.layer, self._rule
        corners, count = density.mesh.dim + 1, samples.mixture.shape[1]
        whole = np.broadcast_to(np.eye(corners), (len(self._whole), corners, corners))
        step = max(1, _CHUNK // (count * len(rule)))
        functions = samples.functions.transpose(1, 2, 3, 0)
        for group in [(self._whole, whole, layer.measures[self._whole]), *self._pieces]:
            for start in range(0, len(group[0]), 16 * step):
                cells, vertices, measures = (a[start : start + 16 * step] for a in group)
                points = rule @ vertices
                x = physical(points @ layer.mesh.forest.corners(layer.nodes[cells]))
                roots = np.repeat(self._roots[cells], len(rule))
                weights = np.outer(measures, rule_weights)
                weights *= density.window(x, roots).reshape(weights.shape)
                inside = np.flatnonzero(weights.any(axis=1))
                for first in range(0, len(inside), step):
                    k = inside[first : first + step]
                    at = (len(rule) * k[:, None] + np.arange(len(rule))).ravel()
                    shape, state = (len(k), len(rule), -1), [0.0] * (corners + 1)
                    for c, component in enumerate(layer.components):
                        nodal = (
                            functions[cells[k], c].reshape(len(k) * corners, -1) @ samples.mixture
                        )
                        state[component] = points[k] @ nodal.reshape(len(k), corners, count)
                    if density.integrand.degree([density.coefficient]):
                        a = self.field.expected(x[:, at], roots[at])[:, None]
                        if samples.modes:
                            a = (
                                a
                                + self.field.evaluate(samples.modes, x[:, at], roots[at]).T
                                @ samples.shifts
                            )
                        state[-1] = a.reshape(shape)
                    known = density.integrand.at(
                        state, density.surroundings(x[:, at], roots[at], shape)
                    )
                    yield _Chunk(cells[k], points[k], weights[k], x[:, at], known)

    def integrals(self, samples: Samples) -> np.ndarray:
        """This rank's share of q for each sample."""
        result = np.zeros(samples.mixture.shape[1])
        for chunk in self._chunks(samples):
            values = self.density.integrand.evaluate(chunk.known)
            values = np.broadcast_to(values, (*chunk.weights.shape, len(result)))
            if not chunk.weights.all():
                values = np.where(chunk.weights[..., None] != 0, values, 0.0)
            with np.errstate(all="ignore"):
                result += chunk.weights.ravel() @ values.reshape(-1, len(result))
            if not np.isfinite(result).all():
                self.density.require_finite(values, chunk.x)
        return result

    def densities(self, samples: Samples, mixture: np.ndarray) -> np.ndarray:
        """The derivatives of ``mixture @ q`` by the state, as broken linear functions."""
        moments = self.layer.zeros(len(mixture))
        by_cell = np.zeros((*moments.shape[1:], len(mixture)))
        for chunk in self._chunks(samples):
            tests = (chunk.points * chunk.weights[..., None]).transpose(0, 2, 1)
            for c, component in enumerate(self.layer.components):
                slope = self.density.integrand.slope(component, chunk.known)
                nodal = tests @ np.broadcast_to(slope, (*chunk.weights.shape, mixture.shape[1]))
                mixed = nodal.reshape(-1, mixture.shape[1]) @ mixture.T
                np.add.at(by_cell[:, c], chunk.cells, mixed.reshape(*nodal.shape[:2], -1))
        moments[:] = by_cell.transpose(3, 0, 1, 2)
        return self.layer.from_moments(moments)

    def hessians(self, samples: Samples) -> np.ndarray:
        """The integral over each of this rank's initial cells of each second derivative's size."""
        roots, size = self.layer.mesh.forest.partition.cells, len(self.density.state)
        result = np.zeros((len(roots), size, size))
        for chunk in self._chunks(samples):
            for j, k in product(self.layer.components, repeat=2):
                entry = np.abs(self.density.integrand.derivative(j).slope(k, chunk.known))
                sums = (entry * chunk.weights[..., None]).sum(axis=1).mean(axis=1)
                np.add.at(result[:, j, k], self._roots[chunk.cells] - roots[0], sums)
        return result
