"""Adaptive quadrature on simplices, for data that oscillate or jump inside a cell.

Simplices are first split until the data's formula hides nothing (``isolation``). A piece on which
the values then look smooth gets a Gauss rule, and the others are halved. Data without a formula are
surveyed at a fixed resolution instead, and split where their values show a jump. All weights are
positive. The rule for a simplex depends on it alone, and so on neither ranks nor history.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx.enclosures.formula import Formula
from goafem_dolfinx.enclosures.tracing import formulas_of
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.skeleton import edge_lengths
from goafem_dolfinx.quadrature.isolation import isolated, local_formulas
from goafem_dolfinx.quadrature.jumps import edge_jump, sliver_error
from goafem_dolfinx.quadrature.levelsets import held_values
from goafem_dolfinx.quadrature.pieces import Pieces, along_edges, largest
from goafem_dolfinx.quadrature.rules import (
    PointFunction,
    evaluate,
    gauss,
    physical,
    probing_rule,
)

_EFFORT = {2: 1e-4, 3: 1e-3}  # Pieces are halved while their error exceeds this share of a cell.
_SURVEY = {2: 32, 3: 8}  # Data that vary get pieces no longer than the domain over this.
_NOTHING = 1e-60  # The far tail of a Gaussian is not worth resolving, whatever the units.
_ROUNDS = 48
_BATCH = 8192


@dataclass(frozen=True)
class Resolution:
    """How closely to look for features that a coarse rule could step over.

    Attributes:
        length: No piece is longer than this.
        focus: The centre and radius of a ball that is known to matter, however small it is.
        precise: Whether smooth data need the Gauss rule even where they are all but quadratic.
        slimness: That of each initial cell.
    """

    length: float
    focus: tuple[np.ndarray, float] | None = None
    precise: bool = False
    slimness: np.ndarray | None = None

    @classmethod
    def of(
        cls, mesh: InitialMesh, focus: tuple[np.ndarray, float] | None = None, precise: bool = False
    ) -> "Resolution":
        """The survey of a domain."""
        length = 1.01 * float(np.linalg.norm(np.ptp(mesh.x, axis=0))) / _SURVEY[mesh.dim]
        return cls(length, focus, precise, mesh.slimness)

    def too_coarse(self, centroids: np.ndarray, diameters: np.ndarray) -> np.ndarray:
        """Which pieces must be split, whatever the data look like on them."""
        result = diameters > self.length
        if self.focus is not None:
            centre, radius = self.focus
            near = np.linalg.norm(centroids - centre, axis=1) < radius + diameters
            result |= near & (diameters > radius / 2)
        return result


def typical_size(
    f: PointFunction, mesh: InitialMesh, survey: Resolution, facets: np.ndarray | None = None
) -> float:
    """The size of f where it matters, in the domain or on some boundary facets.

    That is the integral of f² over that of |f|, roughly.
    """
    simplices, cells = mesh.cells, np.arange(len(mesh.cells))
    if facets is not None:
        simplices, cells = mesh.facet_vertices[facets], mesh.facets[facets, 0]
    count = max(1, 20_000 // len(cells))
    points = np.random.default_rng(0).dirichlet(np.full(simplices.shape[1], 1.5), count)
    values = np.abs(evaluate(f, points @ mesh.x[simplices], cells))
    weights = values * mesh.volumes[cells, None]
    size = float(np.average(values, weights=weights)) if weights.any() else 0.0
    if survey.focus is not None:
        size = max(size, abs(evaluate(f, survey.focus[0][None, None], np.zeros(1, int)).item()) / 2)
    return size


class Batch(NamedTuple):
    """Finished pieces. Measures are shares of the simplex that a piece is part of."""

    owners: np.ndarray  #: That simplex.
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
    survey: Resolution,
    opposite: np.ndarray | None = None,
    degree: int = 9,
    held: bool = True,
) -> Iterator[Batch]:
    """A quadrature rule for f on each cell, or on one facet of each, in batches.

    Args:
        f: The integrand. If it is made of data by NumPy's functions, their formulas guide the rule.
        cells: The vertices of the cells, shape (cells, dim + 1, dim).
        labels: What f is told about the cell of each point.
        scales: A size of f for each cell. Errors are judged against this, or f if that is larger.
        survey: How closely to look.
        opposite: The local vertex opposite the facet to integrate over.
        degree: That of the rule on the pieces where f is constant.
        held: Whether the caller uses the batches' values. Beside a curved interface they are those
            of the piece's own side; a caller that takes its own gets a larger error.
    """
    if not len(cells):
        return
    (formula,) = formulas_of(f, cells.shape[2])
    whole, scales = Pieces.whole(cells, opposite), np.maximum(scales, _NOTHING)
    k = whole.vertices.shape[1] - 1
    diameters = edge_lengths(whole.vertices @ cells).max(axis=1)
    surveyed = np.minimum(1, survey.length / diameters) ** k
    if formula.is_plain:
        rule = _Adaptation(f, formula, cells, labels, scales)
        pieces = _surveyed(whole._replace(reference=surveyed), cells, survey)
        yield from rule.batches(pieces, np.zeros(len(cells)))
        return
    held = held and not formula.is_sampled
    points, weights = gauss(k, degree)
    for local, group in local_formulas(formula, whole.vertices @ cells, labels):
        rule = _Adaptation(f, local, cells, labels, scales)
        for pieces, values in isolated(
            local, whole.take(group), cells, labels, scales, held, slimness=survey.slimness
        ):
            varies = np.isnan(values)
            constant = np.flatnonzero(~varies)
            for start in range(0, len(constant), _BATCH):
                some = pieces.take(rows := constant[start : start + _BATCH])
                nodes = points @ some.vertices, np.outer(some.shares, weights)
                same = np.repeat(values[rows, None], len(weights), axis=1)
                yield Batch(some.owners, *nodes, same, some.error * some.shares, some.vertices)
            if varies.any():
                some = pieces.take(varies)
                some = some._replace(reference=np.minimum(some.reference, surveyed[some.owners]))
                yield from rule.batches(
                    _surveyed(some, cells, survey, local.is_sampled), rule.excess(some)
                )


@dataclass(frozen=True)
class _Adaptation:
    """The part of :func:`adapted_rule` that goes by values."""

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
        return np.bincount(
            pieces.owners, pieces.shares * (sizes - least[pieces.owners]), len(least)
        )

    def batches(self, pieces: Pieces, excess: np.ndarray) -> Iterator[Batch]:
        """Halve pieces, or cut them at jumps, until a quartic fits f well enough."""
        k, effort = pieces.vertices.shape[1] - 1, _EFFORT[self.cells.shape[2]]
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
                some, worst = pieces.take(rough), np.abs(misfits[rough]).max(axis=1)
                size = np.maximum(scales[rough], np.abs(values[rough]).max(axis=1))
                allowed = effort * np.maximum(size * some.reference, excess[some.owners] / 100)
                allowed /= some.shares
                measures, (t, sliver) = edge_lengths(x[rough]), np.full((2, len(rough)), np.nan)
                edges = np.empty((len(rough), 2), dtype=int)
                if self.formula.is_sampled:
                    seen = self.f, x[rough], label[rough], values[rough]
                    edges, t = edge_jump(*seen, some.levels == 0)
                    sliver = sliver_error(*seen, misfits[rough], np.isnan(t))
                elif not self.formula.is_plain:  # Pieces along a ridge stay long.
                    variation = along_edges(values[rough], k)[0]
                    telling = variation.max(axis=1) > np.ptp(values[rough], axis=1) / 2
                    measures[telling] = variation[telling]
                # Without a jump, the Gauss rule is far better than the quartic fit.
                left = np.where(np.isnan(sliver), 0.02 * worst, sliver)
                error[rough] += left
                cut = ~np.isnan(t) & (worst > 1e-4 * allowed)
                edges[~cut], t[~cut] = largest(measures[~cut]), 0.5
                split = cut | (np.where(np.isnan(sliver), worst, sliver) > allowed)
                if split.any() and age < _ROUNDS:
                    parts = some.take(split).split(edges[split], t[split])
                    parts.levels[~np.tile(cut[split], 2)] = 1.0
                    work.append((parts, age + 1))
                    done[rough[split]] = False
            if done.any():
                some, first = pieces.take(done), len(points) - len(weights)
                rule = points[first:] @ some.vertices, np.outer(some.shares, weights)
                error = error[done] * some.shares
                yield Batch(some.owners, *rule, values[done, first:], error, some.vertices)

    def _values(self, pieces: Pieces, x: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """f at points of each piece. One across a curved interface gets the piece's own branch."""
        values, formula = evaluate(self.f, x, labels), self.formula
        if formula.is_sampled or not (bent := np.flatnonzero(pieces.bent)).size:
            return values
        real, own = (
            values[bent],
            held_values(formula, formula, pieces.states[bent], x[bent], labels[bent]),
        )
        agree = np.isclose(own, real, rtol=1e-9, atol=0)
        # A branch is not trusted beyond the values that it really takes: it might turn negative.
        low = real.min(axis=1, where=agree, initial=np.inf, keepdims=True)
        high = real.max(axis=1, where=agree, initial=-np.inf, keepdims=True)
        own = np.where(low <= high, np.fmin(np.fmax(own, low), high), own)
        values[bent] = np.where(agree | ~np.isfinite(own), real, own)
        return values


def shared_rule(
    f: PointFunction, cells: np.ndarray, labels: np.ndarray, scales: np.ndarray, survey: Resolution
) -> Iterator[Batch]:
    """The first try of :func:`adapted_rule`, for several functions at the same points.

    The values of f, and of each batch, have a first axis over the functions. The error has it too,
    and is infinite where a function's values show that it needs a rule of its own.
    """
    points, weights, misfit = probing_rule(cells.shape[2])
    pieces, first = _surveyed(Pieces.whole(cells), cells, survey), len(points) - len(weights)
    for start in range(0, len(pieces.owners), _BATCH // 16):
        some = pieces.take(np.s_[start : start + _BATCH // 16])
        at = points @ some.vertices
        values = f(physical(at @ cells[some.owners]), np.repeat(labels[some.owners], len(points)))
        misfits = (values.reshape(-1, len(points)) @ misfit).reshape(-1, *at.shape[:2])
        values = values.reshape(misfits.shape)
        error = np.where(is_rough(values, misfits, scales[some.owners]), np.inf, 0.0)
        rule = at[:, first:], np.outer(some.shares, weights)
        yield Batch(some.owners, *rule, values[..., first:], error, some.vertices)


def _surveyed(pieces: Pieces, cells: np.ndarray, survey: Resolution, blind: bool = True) -> Pieces:
    """Halve pieces until the survey is content. If it is not blind, thin ones may stay long."""
    done = []
    while True:
        x = pieces.vertices @ cells[pieces.owners]
        lengths = edge_lengths(x)
        coarse = survey.too_coarse(x.mean(axis=1), lengths.max(axis=1))
        if not blind:
            coarse &= pieces.shares > pieces.reference
        done.append(pieces.take(~coarse))
        if not coarse.any():
            return Pieces.joined(done)
        pieces = pieces.take(coarse).split(largest(lengths[coarse]))


@kernel
def is_rough(values: np.ndarray, misfits: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Where the misfit is notable beside both the data's size and their variation."""
    result = np.empty(values.shape[:2], dtype=np.bool_)
    for k in range(len(values)):
        for piece, scale in enumerate(scales):
            low, high, worst = np.inf, -np.inf, 0.0
            for q in range(values.shape[2]):
                low, high = min(low, values[k, piece, q]), max(high, values[k, piece, q])
                worst = max(worst, abs(misfits[k, piece, q]))
            result[k, piece] = worst > max(2e-5 * max(scale, high, -low), 1e-3 * (high - low))
    return result
