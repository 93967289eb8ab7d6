"""An integrand on a layer of cells, for many samples of the solution at once."""

import copy
from collections.abc import Callable, Iterator
from itertools import batched, product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.galerkin.projection import Layer
from goafem_dolfinx.goals.expanded import error_multiples
from goafem_dolfinx.goals.pieces import Cutter, LayerPieces, bulge, subdivision
from goafem_dolfinx.goals.pointwise import Pointwise
from goafem_dolfinx.meshes.polynomials import monomials
from goafem_dolfinx.quadrature.rules import INSET, barycentric_grid, gauss, physical

_VALUES = 2**16  # In an array of samples, so that it stays in the cache.
_POINTS = 2**15  # At which x and what depends on it are computed together.


class Samples(NamedTuple):
    """Sample s is the sum over k of ``mixture[k, s]`` times the k-th function on the layer.

    Its coefficient has the germ ``y[j, s]`` in the parameter ``modes[j]``.
    """

    mixture: np.ndarray
    modes: list[int]
    y: np.ndarray


class _Chunk(NamedTuple):
    cells: np.ndarray
    basis: np.ndarray  #: The monomials, shape (pieces, points, monomials).
    weights: np.ndarray  #: Shape (pieces, points).
    x: np.ndarray
    known: dict[Any, Any]  #: The integrand's variables, each of shape (pieces, points, samples).


class Quadrature:
    """A rule on the pieces of a layer, exact for the square of a function on it.

    On all but small pieces its degree is higher than that by ``extra``.
    """

    def __init__(self, cutter: Cutter, field: BoundField, layer: Layer, extra: int) -> None:
        self.integrand, self.field, self.layer = cutter.integrand, field, layer
        self._roots = layer.mesh.forest.trees.root[layer.nodes]
        whole, pieces, self.error = cutter(layer)
        corners = self.integrand.mesh.dim + 1
        identities = np.broadcast_to(np.eye(corners), (len(whole), corners, corners))
        small = pieces.shares * layer.measures[pieces.cells] < np.minimum(
            layer.measures[pieces.cells] / 4,
            self.integrand.mesh.volumes.sum() / 2e4 if layer.opposite is None else 0,
        )
        dim, degree = pieces.vertices.shape[1] - 1, 2 * layer.degree
        self._groups = [
            (LayerPieces(whole, identities, np.ones(len(whole))), gauss(dim, degree + extra)),
            (LayerPieces(*(array[~small] for array in pieces)), gauss(dim, degree + extra)),
            (LayerPieces(*(array[small] for array in pieces)), gauss(dim, degree)),
        ]

    def points(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Groups of pieces: their cells in the mesh, barycentric points, and weights.

        The weights lack the window. Whole cells have the same points, which are then given once.
        """
        for number, (pieces, (points, weights)) in enumerate(self._groups):
            if len(pieces.cells):
                sizes = np.outer(pieces.shares * self.layer.measures[pieces.cells], weights)
                at = points[None] if number == 0 else points @ pieces.vertices
                yield self.layer.cells[pieces.cells], at, sizes

    def count(self, cells: np.ndarray) -> int:
        """The number of pieces in the cells of a mask."""
        return sum(int(cells[pieces.cells].sum()) for pieces, _ in self._groups)

    def subdivided(self, cells: np.ndarray, parts: float) -> "Quadrature":
        """A copy with each piece in the cells of a mask cut into up to so many equal parts."""
        result, dim = copy.copy(self), self._groups[-1][0].vertices.shape[1] - 1
        simplices, result._groups = subdivision(dim, max(1, int(parts ** (1 / dim)))), []
        for pieces, rule in self._groups:
            cut, count = cells[pieces.cells], len(simplices)
            result._groups.append((LayerPieces(*(array[~cut] for array in pieces)), rule))
            if cut.any():
                vertices = np.concatenate(simplices @ pieces.vertices[cut, None])
                shares = pieces.shares[cut].repeat(count) / count
                result._groups.append(
                    (LayerPieces(pieces.cells[cut].repeat(count), vertices, shares), rule)
                )
        return result

    def _chunks(
        self, functions: np.ndarray, samples: Samples, closed: bool = False
    ) -> Iterator[_Chunk]:
        """The samples at the rule's points, or if ``closed`` on lattices that reach the corners."""
        for pieces, rule in self._groups:
            if closed:
                points = barycentric_grid(rule[0].shape[1] - 1, 2 * self.layer.degree)
                points = (1 - INSET) * points + INSET / points.shape[1]
                rule = points, np.full(len(points), 1 / len(points))
            step = _POINTS // len(rule[1])
            for start in range(0, len(pieces.cells), step):
                batch = LayerPieces(*(array[start : start + step] for array in pieces))
                yield from self._sampled(functions, samples, batch, *rule)

    def _sampled(
        self,
        functions: np.ndarray,
        samples: Samples,
        pieces: LayerPieces,
        rule: np.ndarray,
        rule_weights: np.ndarray,
    ) -> Iterator[_Chunk]:
        integrand, layer, cells = self.integrand, self.layer, pieces.cells
        points, shape = rule @ pieces.vertices, (len(cells), len(rule), 1)
        x = physical(points @ layer.mesh.forest.corners(layer.nodes[cells]))
        basis = monomials(points, layer.degree)
        roots = np.repeat(self._roots[cells], len(rule))
        weights = np.outer(pieces.shares * layer.measures[cells], rule_weights)
        weights *= integrand.window(x, roots).reshape(weights.shape)
        terminals, x = integrand.surroundings(x, roots, shape), x.reshape(3, *shape)
        uses_a, count = integrand.expression.degree([integrand.coefficient]), samples.y.shape[1]
        a = _coefficient(self.field, samples, x.reshape(3, -1), roots) if uses_a else None

        step = max(1, _VALUES // (len(rule) * count))
        for start in range(0, len(cells), step):
            k = np.s_[start : start + step]
            state: list[Any] = [0.0] * (len(integrand.state) + 1)
            for c, component in enumerate(layer.components):
                local = (
                    functions[:, cells[k], c].reshape(len(samples.mixture), -1).T @ samples.mixture
                )
                state[component] = basis[k] @ local.reshape(-1, basis.shape[2], count)
            if a:
                state[-1] = a(np.s_[start * len(rule) : k.stop * len(rule)])
                state[-1] = state[-1].reshape(-1, len(rule), count)
            here = {
                t: v[..., k, :, :] if v.shape[-3:] == shape else v for t, v in terminals.items()
            }
            yield _Chunk(
                cells[k], basis[k], weights[k], x[:, k], integrand.expression.at(state, here)
            )

    def _values(self, chunk: _Chunk, count: int) -> np.ndarray:
        values = self.integrand.expression.evaluate(chunk.known)
        values = np.broadcast_to(values, (*chunk.weights.shape, count))
        return (
            values if chunk.weights.all() else np.where(chunk.weights[..., None] != 0, values, 0.0)
        )

    def integrals(self, functions: np.ndarray, samples: Samples) -> np.ndarray:
        """This rank's part of q for each sample, which must be finite."""
        result = np.zeros(samples.mixture.shape[1])
        for chunk in self._chunks(functions, samples):
            values = self._values(chunk, len(result))
            with np.errstate(all="ignore"):
                result += chunk.weights.ravel() @ values.reshape(-1, len(result))
            if not np.isfinite(result).all():
                self.integrand.require_finite(values, chunk.x.reshape(3, -1), of_u=True)
        return result

    def densities(self, functions: np.ndarray, samples: Samples, mixture: np.ndarray) -> np.ndarray:
        """The derivatives of ``mixture @ q`` by the state, as functions on the layer."""
        moments = self.layer.zeros(len(mixture))
        # Mixing is costly if samples are many, so it waits until several chunks are summed by cell.
        size = min(32, 1 + mixture.shape[1] // 256)
        for batch in batched(self._derivative_moments(functions, samples), size):
            cells, local = map(np.concatenate, zip(*batch, strict=True))
            owners, rows = np.unique(cells, return_inverse=True)
            if len(owners) < len(cells):
                sums = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))
                cells, local = owners, sums @ local.reshape(len(rows), -1)
            mixed = mixture @ local.reshape(-1, mixture.shape[1]).T
            moments[:, cells] += mixed.reshape(len(mixture), len(cells), *moments.shape[2:])
        return self.layer.from_moments(moments)

    def _derivative_moments(
        self, functions: np.ndarray, samples: Samples
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Some pieces' cells, and the moments, for each sample, of the integrand's derivatives."""
        for chunk in self._chunks(functions, samples) if self.layer.components else ():
            tests = (chunk.basis * chunk.weights[..., None]).transpose(0, 2, 1)
            shape = *chunk.weights.shape, samples.mixture.shape[1]
            f, components = self.integrand.expression, self.layer.components
            moments = [tests @ np.broadcast_to(f.slope(k, chunk.known), shape) for k in components]
            yield chunk.cells, np.stack(moments, axis=1)

    def sizes(self, functions: np.ndarray, samples: Samples) -> tuple[np.ndarray, np.ndarray]:
        """Integrals of absolute values, averaged over the samples.

        Returns:
            The second derivatives' integrals over each of this rank's initial cells; and those of
            the integrand and of one, over them all.
        """
        roots, size = self.layer.mesh.forest.partition.cells, len(self.integrand.state)
        hessians, totals = np.zeros((len(roots), size, size)), np.zeros(2)
        for chunk in self._chunks(functions, samples):
            values = np.abs(_finite(self._values(chunk, samples.mixture.shape[1]))).mean(axis=2)
            totals += np.vdot(values, chunk.weights), chunk.weights.sum()
            for j, k in product(self.layer.components, repeat=2):
                entry = np.abs(self.integrand.expression.derivative(j).slope(k, chunk.known))
                sums = (entry * chunk.weights[..., None]).sum(axis=1).mean(axis=1)
                np.add.at(hessians[:, j, k], self._roots[chunk.cells] - roots[0], sums)
        return hessians, totals

    def reach(
        self, expression: Pointwise, functions: np.ndarray, samples: Samples
    ) -> tuple[np.ndarray, np.ndarray]:
        """How far an expression in the integrand's variables goes.

        Returns:
            For each sample, its largest value and that of its negative; and for each cell, its
            least and its largest value.
        """
        by_sample = np.full((2, samples.mixture.shape[1]), -np.inf)
        by_cell = np.full((2, len(self.layer.nodes)), -np.inf)
        for chunk in self._chunks(functions, samples, closed=True):
            values = np.broadcast_to(
                expression.evaluate(chunk.known), (*chunk.weights.shape, by_sample.shape[1])
            )
            if not chunk.weights.all():
                values = np.where(chunk.weights[..., None] != 0, values, np.nan)
            for side, highest in enumerate([np.fmax.reduce(values, 1), -np.fmin.reduce(values, 1)]):
                by_sample[side] = np.fmax(by_sample[side], np.fmax.reduce(highest, 0))
                np.fmax.at(by_cell[side], chunk.cells, np.fmax.reduce(highest, 1))
        return by_sample, np.array([-by_cell[1], by_cell[0]])

    def near(
        self,
        argument: Pointwise,
        functions: np.ndarray,
        samples: Samples,
        least: float,
        width: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """An argument's derivatives by the state, weighted by exp(-(|argument| - least) / width).

        Returns:
            Their sum over the samples, as one function on the layer; and each one's L¹ norm.
        """
        moments, sizes = self.layer.zeros(1), np.zeros(len(self.layer.components))
        for chunk in self._chunks(functions, samples):
            shape = *chunk.weights.shape, samples.mixture.shape[1]
            distances = np.broadcast_to(np.abs(argument.evaluate(chunk.known)) - least, shape)
            weights = chunk.weights[..., None] * np.exp(-distances.clip(min=0) / width)
            for c, component in enumerate(self.layer.components):
                derivatives = _finite(weights * argument.slope(component, chunk.known))
                local = np.einsum("cps,cpa->ca", derivatives, chunk.basis)
                np.add.at(moments[0, :, c], chunk.cells, local)
                sizes[c] += np.abs(derivatives).sum()
        return self.layer.from_moments(moments), sizes

    def remainders(
        self,
        functions: np.ndarray,
        samples: Samples,
        components: list[int],
        profile: np.ndarray,
        sizes: np.ndarray,
        weights: np.ndarray,
        closed: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The integral of |f(v ± d) - f(v) ∓ d f'(v)|, for the worse sign and some components v.

        Each of the :func:`error_multiples` of d is tried.

        Args:
            functions: The functions on the layer.
            samples: Their samples.
            components: The components of the state to move.
            profile: On this rank's initial cells, d for u and for its derivatives.
            sizes: A factor on d for each sample.
            weights: The probability of each sample.
            closed: Whether to take lattices, and add to d how far v can rise between their points.

        Returns:
            Its mean on each of this rank's initial cells, and its value for each sample.
        """
        f, first = self.integrand.expression, self.layer.mesh.forest.partition.cells[:1]
        by_root, by_sample = np.zeros(len(profile)), np.zeros(len(sizes))
        for chunk in self._chunks(functions, samples, closed):
            roots = self._roots[chunk.cells] - first
            given = {v: chunk.known[v] for v in (*f.variables, *self.integrand.terminals)}
            values = self._values(chunk, len(sizes))
            for k in components:
                v, derivative = given[f.variables[k]], f.slope(k, chunk.known)
                d = profile[roots, min(k, 1), None, None] * sizes
                if closed:
                    d = d + bulge(
                        v, self._groups[-1][0].vertices.shape[1] - 1, 2 * self.layer.degree
                    )
                worse = np.full(values.shape, np.nan)
                for n in error_multiples():
                    moved = f.evaluate(given | {f.variables[k]: v + n * d})
                    with np.errstate(all="ignore"):
                        np.fmax(
                            worse, np.abs(moved - values - n * d * derivative) / n**2, out=worse
                        )
                # Where both sides are outside the integrand's domain, all of it counts as error.
                worse = np.where(np.isfinite(worse), worse, np.abs(_finite(values)))
                sums = (chunk.weights[:, None] @ worse)[:, 0]
                by_root += np.bincount(roots, sums @ weights, len(by_root))
                by_sample += sums.sum(axis=0)
        return by_root, by_sample


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, posinf=0, neginf=0)


def _coefficient(
    field: BoundField, samples: Samples, x: np.ndarray, roots: np.ndarray
) -> Callable[[slice], np.ndarray]:
    """``field.sample`` on any range of some points, with the modes evaluated once for them all."""
    modes, ones = np.array(samples.modes, dtype=int), np.ones((1, samples.y.shape[1]))
    inside = np.isin(modes, field.exponential)
    laws = zip(map(field.distribution, modes[~inside].tolist()), samples.y[~inside], strict=True)
    shifts = np.vstack([ones, *(law.multiplier(y) - law.mean for law, y in laws)])
    terms = np.vstack([field.expected(x, roots), field.evaluate(modes[~inside], x, roots)]).T
    if not inside.any():
        return lambda rows: terms[rows] @ shifts
    g, y = field.exponents(modes[inside], x, roots).T, samples.y[inside]
    terms *= np.exp(-(g**2).sum(axis=1, keepdims=True) / 2)
    return lambda rows: terms[rows] @ shifts * np.exp(g[rows] @ y)
