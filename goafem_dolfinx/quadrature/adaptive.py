"""Adaptive quadrature on simplices, for functions that oscillate or jump inside a cell.

Simplices are first split until the function's formula hides nothing (``isolation``). A piece on
which the values then look smooth gets a Gauss rule, and the others are halved. A function without a
formula is sampled at a fixed :class:`Resolution` instead, and split where its values show a jump.
All weights are positive. The rule for a simplex depends on it alone, and so on neither ranks nor
history.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.expressions.formula import Formula
from goafem_dolfinx.expressions.tracing import formulas_of
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.skeleton import edge_lengths
from goafem_dolfinx.quadrature.isolation import isolated, local_formulas
from goafem_dolfinx.quadrature.jumps import edge_jump, sliver_error
from goafem_dolfinx.quadrature.levelsets import held_values
from goafem_dolfinx.quadrature.pieces import Pieces, along_edges, largest
from goafem_dolfinx.quadrature.rules import PointFunction, evaluate, gauss, physical, probing_rule

#: By dimension: a function that varies gets pieces no longer than the domain's diagonal over this.
#: It is a limit of the input, which the user is told for each function without a formula.
_DIVISIONS = {2: 32, 3: 8}
_NOTHING = 1e-60  # The far tail of a Gaussian is not worth resolving, whatever the units.
_ROUNDS = 48  # The most splits of one piece, which leave it near 1e-14 of its cell.
_BATCH = 8192  # Pieces at once. Their values at a rule's points take some megabytes.


@dataclass(frozen=True)
class Resolution:
    """How closely to look for features that a coarse rule could step over."""

    length: float  #: No piece is longer than this.
    focus: tuple[np.ndarray, float] | None = None  #: A ball that matters, however small it is.
    precise: bool = False  #: Whether a function that is all but quadratic needs the Gauss rule.
    slimness: np.ndarray | None = None  #: ``InitialMesh.slimness``.

    @classmethod
    def of(
        cls, mesh: InitialMesh, focus: tuple[np.ndarray, float] | None = None, precise: bool = False
    ) -> "Resolution":
        """The resolution for a domain. The 1% keeps a uniform mesh's cells clear of a tie."""
        length = 1.01 * float(np.linalg.norm(np.ptp(mesh.x, axis=0))) / _DIVISIONS[mesh.dim]
        return cls(length, focus, precise, mesh.slimness)

    def too_coarse(self, centroids: np.ndarray, diameters: np.ndarray) -> np.ndarray:
        """Which pieces must be split, whatever the function looks like on them."""
        result = diameters > self.length
        if self.focus is not None:
            centre, radius = self.focus
            near = np.linalg.norm(centroids - centre, axis=1) < radius + diameters
            result |= near & (diameters > radius / 2)
        return result


def typical_size(
    f: PointFunction, mesh: InitialMesh, resolution: Resolution, facets: np.ndarray | None = None
) -> float:
    """Roughly ∫ f² / ∫ |f|, the size of f where it matters, in the domain or on some facets."""
    simplices, cells = mesh.cells, np.arange(len(mesh.cells))
    if facets is not None:
        simplices, cells = mesh.facet_vertices[facets], mesh.facets[facets, 0]
    count = max(1, 20_000 // len(cells))
    points = np.random.default_rng(0).dirichlet(np.full(simplices.shape[1], 1.5), count)
    values = np.abs(evaluate(f, points @ mesh.x[simplices], cells))
    weights = values * mesh.volumes[cells, None]
    size = float(np.average(values, weights=weights)) if weights.any() else 0.0
    if resolution.focus is not None:
        size = max(
            size, abs(evaluate(f, resolution.focus[0][None, None], np.zeros(1, int)).item()) / 2
        )
    return size


class Batch(NamedTuple):
    """Finished pieces with their rule. Weights and errors are over the measure of the owner."""

    owners: np.ndarray  #: The cell, or facet, that each piece is part of.
    points: np.ndarray  #: Barycentric in the cell, shape (pieces, points, dim + 1).
    weights: np.ndarray
    values: np.ndarray
    error: np.ndarray  #: An estimate of each piece's quadrature error.
    vertices: np.ndarray  #: Barycentric in the cell, one row for each vertex of a piece.


def adapted_rule(
    f: PointFunction,
    cells: np.ndarray,
    labels: np.ndarray,
    scales: np.ndarray,
    resolution: Resolution,
    opposite: np.ndarray | None = None,
    degree: int = 9,
    held: bool = True,
) -> Iterator[Batch]:
    """A quadrature rule for f on each cell, or on one facet of each, in batches.

    Args:
        f: The integrand. If it can be traced, its formula guides the rule.
        cells: The vertices of the cells, shape (cells, dim + 1, dim).
        labels: The initial cell of each, which f is told.
        scales: A size of f for each cell. Errors are judged against this, or f if that is larger.
        opposite: The local vertex opposite the facet to integrate over.
        degree: The degree of the rule on the pieces where f is constant.
        held: Whether the caller uses the batches' values. Beside a curved interface they are those
            of the piece's own side; a caller that takes its own gets a larger error.
    """
    if not len(cells):
        return
    (formula,) = formulas_of(f, cells.shape[2])
    whole, scales = Pieces.whole(cells, opposite), np.maximum(scales, _NOTHING)
    k = whole.vertices.shape[1] - 1
    diameters = edge_lengths(whole.vertices @ cells).max(axis=1)
    resolvable = np.minimum(1, resolution.length / diameters) ** k
    if formula.is_plain:
        rule = _Adaptation(f, formula, cells, labels, scales)
        pieces = _resolved(whole._replace(reference=resolvable), cells, resolution)
        yield from rule.batches(pieces, np.zeros(len(cells)))
        return
    held = held and not formula.is_sampled
    points, weights = gauss(k, degree)
    for local, group in local_formulas(formula, whole.vertices @ cells, labels):
        rule = _Adaptation(f, local, cells, labels, scales)
        for pieces, values in isolated(
            local, whole.take(group), cells, labels, scales, held, slimness=resolution.slimness
        ):
            varies = np.isnan(values)
            constant = np.flatnonzero(~varies)
            for start in range(0, len(constant), _BATCH):
                part = pieces.take(rows := constant[start : start + _BATCH])
                nodes = points @ part.vertices, np.outer(part.shares, weights)
                same = np.repeat(values[rows, None], len(weights), axis=1)
                yield Batch(part.owners, *nodes, same, part.error * part.shares, part.vertices)
            if varies.any():
                part = pieces.take(varies)
                part = part._replace(reference=np.minimum(part.reference, resolvable[part.owners]))
                resolved = _resolved(part, cells, resolution, local.is_sampled)
                yield from rule.batches(resolved, rule.excess(part))


@dataclass(frozen=True)
class _Adaptation:
    """The part of :func:`adapted_rule` that judges pieces by the values of f."""

    f: PointFunction
    formula: Formula
    cells: np.ndarray
    labels: np.ndarray
    scales: np.ndarray

    def excess(self, pieces: Pieces) -> np.ndarray:
        """Roughly, what the features on some pieces add to the mean of |f| on each cell."""
        x = (pieces.vertices @ self.cells[pieces.owners]).mean(axis=1, keepdims=True)
        sizes = np.abs(evaluate(self.f, x, self.labels[pieces.owners])[:, 0])
        least = np.full(len(self.cells), np.inf)
        np.minimum.at(least, pieces.owners, sizes)
        above = pieces.shares * (sizes - least[pieces.owners])
        return np.bincount(pieces.owners, above, len(least))

    def batches(self, pieces: Pieces, excess: np.ndarray) -> Iterator[Batch]:
        """Halve pieces, or cut them at jumps, until a quartic fits f well enough."""
        k, tuned = pieces.vertices.shape[1] - 1, CALIBRATION.discretisation
        tolerance = tuned.quadrature_tolerance[self.cells.shape[2] - 2]
        points, weights, misfit = probing_rule(k)
        work = [(pieces._replace(levels=np.ones_like(pieces.levels)), 0)]
        while work:
            pieces, age = work.pop()
            if len(pieces.owners) > _BATCH:
                half = len(pieces.owners) // 2
                work += [(pieces.take(np.s_[half:]), age), (pieces.take(np.s_[:half]), age)]
                continue
            x, label = pieces.vertices @ self.cells[pieces.owners], self.labels[pieces.owners]
            values, scales = self._values(pieces, points @ x, label), self.scales[pieces.owners]
            misfits = values @ misfit
            rough = np.flatnonzero(is_rough(values[None], misfits[None], scales))
            error, done = pieces.error.copy(), np.ones(len(x), dtype=bool)
            if rough.size:
                part, worst = pieces.take(rough), np.abs(misfits[rough]).max(axis=1)
                size = np.maximum(scales[rough], np.abs(values[rough]).max(axis=1))
                allowed = tolerance * np.maximum(size * part.reference, excess[part.owners] / 100)
                allowed /= part.shares
                measures, (t, sliver) = edge_lengths(x[rough]), np.full((2, len(rough)), np.nan)
                edges = np.empty((len(rough), 2), dtype=int)
                if self.formula.is_sampled:
                    seen = self.f, x[rough], label[rough], values[rough]
                    edges, t = edge_jump(*seen, part.levels == 0)
                    sliver = sliver_error(*seen, misfits[rough], np.isnan(t))
                elif not self.formula.is_plain:  # Pieces along a ridge stay long.
                    variation = along_edges(values[rough], k)[0]
                    telling = variation.max(axis=1) > np.ptp(values[rough], axis=1) / 2
                    measures[telling] = variation[telling]
                smooth = tuned.gauss_error_over_misfit * worst
                error[rough] += np.where(np.isnan(sliver), smooth, sliver)
                # A cut at a jump ends the search there, so it pays at far smaller errors.
                cut = ~np.isnan(t) & (worst > 1e-4 * allowed)
                edges[~cut], t[~cut] = largest(measures[~cut]), 0.5
                split = cut | (np.where(np.isnan(sliver), worst, sliver) > allowed)
                if split.any() and age < _ROUNDS:
                    parts = part.take(split).split(edges[split], t[split])
                    parts.levels[~np.tile(cut[split], 2)] = 1.0
                    work.append((parts, age + 1))
                    done[rough[split]] = False
            if done.any():
                part, first = pieces.take(done), len(points) - len(weights)
                rule = points[first:] @ part.vertices, np.outer(part.shares, weights)
                error = error[done] * part.shares
                yield Batch(part.owners, *rule, values[done, first:], error, part.vertices)

    def _values(self, pieces: Pieces, x: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """f at points of each piece. One across a curved interface gets the piece's own branch."""
        values, formula = evaluate(self.f, x, labels), self.formula
        if formula.is_sampled or not (bent := np.flatnonzero(pieces.bent)).size:
            return values
        real = values[bent]
        branch = held_values(formula, formula, pieces.states[bent], x[bent], labels[bent])
        agree = np.isclose(branch, real, rtol=1e-9, atol=0)
        # A branch is not trusted beyond the values that it really takes: it might turn negative.
        low = real.min(axis=1, where=agree, initial=np.inf, keepdims=True)
        high = real.max(axis=1, where=agree, initial=-np.inf, keepdims=True)
        branch = np.where(low <= high, np.fmin(np.fmax(branch, low), high), branch)
        values[bent] = np.where(agree | ~np.isfinite(branch), real, branch)
        return values


def shared_rule(
    f: PointFunction,
    cells: np.ndarray,
    labels: np.ndarray,
    scales: np.ndarray,
    resolution: Resolution,
) -> Iterator[Batch]:
    """A composite Gauss rule at the given resolution, for several functions at once.

    The values of f, and of each batch, have a first axis over the functions. The error has it too,
    and is infinite where a function's values show that it needs a rule of its own.
    """
    points, weights, misfit = probing_rule(cells.shape[2])
    pieces, first = _resolved(Pieces.whole(cells), cells, resolution), len(points) - len(weights)
    for start in range(0, len(pieces.owners), _BATCH // 16):
        part = pieces.take(np.s_[start : start + _BATCH // 16])
        at = points @ part.vertices
        values = f(physical(at @ cells[part.owners]), np.repeat(labels[part.owners], len(points)))
        misfits = (values.reshape(-1, len(points)) @ misfit).reshape(-1, *at.shape[:2])
        values = values.reshape(misfits.shape)
        error = np.where(is_rough(values, misfits, scales[part.owners]), np.inf, 0.0)
        rule = at[:, first:], np.outer(part.shares, weights)
        yield Batch(part.owners, *rule, values[..., first:], error, part.vertices)


def _resolved(
    pieces: Pieces, cells: np.ndarray, resolution: Resolution, sampled: bool = True
) -> Pieces:
    """Halve pieces down to a resolution. Unless f is only ``sampled``, thin ones may stay long."""
    done = []
    while True:
        x = pieces.vertices @ cells[pieces.owners]
        lengths = edge_lengths(x)
        coarse = resolution.too_coarse(x.mean(axis=1), lengths.max(axis=1))
        if not sampled:
            coarse &= pieces.shares > pieces.reference
        done.append(pieces.take(~coarse))
        if not coarse.any():
            return Pieces.joined(done)
        pieces = pieces.take(coarse).split(largest(lengths[coarse]))


@kernel
def is_rough(values: np.ndarray, misfits: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Where a quartic misses f by over 2e-5 of its size and over 1e-3 of its variation.

    Below that, the Gauss rule's error is negligible: see ``gauss_error_over_misfit``.
    """
    result = np.empty(values.shape[:2], dtype=np.bool_)
    for k in range(len(values)):
        for piece, scale in enumerate(scales):
            low, high, worst = np.inf, -np.inf, 0.0
            for q in range(values.shape[2]):
                low, high = min(low, values[k, piece, q]), max(high, values[k, piece, q])
                worst = max(worst, abs(misfits[k, piece, q]))
            result[k, piece] = worst > max(2e-5 * max(scale, high, -low), 1e-3 * (high - low))
    return result
