"""Checking, point by point, that a random field is positive for all values of its parameters.

At a point, the smallest value of the field is its *level* less the *dip*. The level is the least of
its mean over the named parameters. The dip is the sum of |a_m| over the others, as each takes the
worse end of [-1, 1]. Every cell is sampled, and so is every piece that the data's formulas set
apart in it, however small. A local search improves the worst points.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, NoReturn

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.parallel import together, total
from goafem_dolfinx.fields import sampling
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.fields.expansion import Modes, weighted
from goafem_dolfinx.fields.ranges import TINY, Ranges, fall
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.simplices import barycentric, place
from goafem_dolfinx.quadrature.rules import probes

_VALUES_AT_ONCE = 1 << 18  # A few megabytes.
_SEARCHED_CELLS = 8  # The worst so many by each score: about as many as share a vertex in 2D.
_SEARCH_STEPS = 24  # Each halves the stencil, so a smooth minimum's value is found to rounding.
# A dip of this share of the mean leaves nothing that rounding and the search could tell from 0.
_WHOLE = 1 - 1e-8
_ROUNDING = 1e-12  # A message calls a value 0 that is below this times the mean.


class FieldRange(NamedTuple):
    """How far a field varies. ``BoundField`` documents each attribute."""

    lower_bound: float
    spread: np.ndarray
    variation: np.ndarray
    log_std: float


class _Values(NamedTuple):
    """A field at points. The first two have shape (cells, n), and the others are flat."""

    level: np.ndarray
    dip: np.ndarray
    mean: np.ndarray
    named: np.ndarray  #: The modes of the mean's parameters, as rows.
    modes: np.ndarray  #: The sampled modes of the expansion, as rows.
    points: tuple[np.ndarray, np.ndarray]  #: The coordinates and the cells of the points.


@dataclass(frozen=True)
class _Field:
    mesh: InitialMesh
    ranges: Ranges
    expansion: Modes
    offsets: np.ndarray  # The field is the mean plus the sum of (y_m - offsets[m]) a_m.
    least: float = TINY  # What a lognormal multiplier falls to.
    margin: float = sampling.MARGIN  # How far samples stay from the facets, or just past rounding.

    def at(self, cells: np.ndarray, points: np.ndarray, depth: float = 1) -> _Values:
        """The field's values at barycentric points."""
        x = sampling.inside(self.mesh, cells, points, depth, self.margin)
        holders = np.repeat(cells, points.shape[-2])
        mean, named = self.ranges.data(x, holders), self.ranges.modes(x, holders)
        modes = self.expansion.padded(np.arange(self.expansion.head), x, holders)
        dip = np.abs(modes).sum(axis=0) + self.expansion.tail
        if self.offsets.any():
            dip += weighted(self.offsets, modes)
        level = self.ranges.lowest(mean, named, self.least).reshape(len(cells), -1)
        return _Values(level, dip.reshape(level.shape), mean, named, modes, (x, holders))

    def where(self, cell: int, point: np.ndarray) -> str:
        """A place for a message, with its material if that has a name."""
        x = sampling.tidy(point @ self.mesh.x[self.mesh.cells[cell]], self.mesh, cell, 1e-7)
        tag, materials = self.mesh.cell_tags[cell], self.mesh.materials
        names = [name for name, tags in materials.items() if isinstance(name, str) and tag in tags]
        return place(x) + (f" in the material {names[0]!r}" if names else "")


def field_range(
    mesh: InitialMesh,
    ranges: Ranges,
    expansion: Modes,
    centred: bool,
    moments: tuple[np.ndarray, np.ndarray, float],
    log_variance: CoefficientFunction | None,
) -> FieldRange:
    """Check that a field is positive, and find how far it varies. Collective.

    Args:
        mesh: The initial mesh.
        ranges: The field's mean, with the named parameters in that.
        expansion: The modes of the other parameters.
        centred: Whether the mean includes the expected value of the expansion.
        moments: The expected value of each sampled mode's parameter, their variances, and the
            variance of the field that the other modes add.
        log_variance: The variance of the logarithm of a lognormal factor on the field.

    Raises:
        InputError: On all ranks, if the field can be zero or negative.
    """
    shifts, variances, tail_variance = moments
    field = _Field(mesh, ranges, expansion, shifts * centred)
    given = [*ranges.data.pieces, *([log_variance] if log_variance else [])]
    cellwise = expansion.cellwise and all(data.per_cell is not None for data in given)
    height = max(expansion.head + len(ranges.means), 8)
    order = sampling.orders(mesh) * (not cellwise)
    batches = list(sampling.batches(mesh, order, _VALUES_AT_ONCE // height))
    n, comm = len(mesh.cells), mesh.comm
    spread, variation, widest = np.zeros(n), np.zeros(n), np.zeros(2)
    scores, worst = np.zeros((2, n)), np.zeros((2, n, mesh.dim + 1))
    # The batches do not depend on the number of ranks, so neither does any rounding.
    first, last = (len(batches) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    reach = np.zeros((2, n))

    def look(cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Note the spread; return the scores, and the variance over the squared expected value."""
        level, dip, expected, named, modes, located = field.at(cells, points)
        size = dip.ravel()
        if shifts.any():
            expected = expected + weighted(shifts - field.offsets, modes)
            size = weighted(1 + np.abs(shifts), np.abs(modes))
        variance = weighted(variances, np.square(modes, out=modes)) + tail_variance
        factor = log_variance(*located) if log_variance else np.zeros(len(size))
        logarithm = factor
        if len(named):
            expected = expected + weighted(ranges.means, named)
            size = size + weighted(1 + np.abs(ranges.means), np.abs(named))
            variance += weighted(ranges.variances, np.square(named))
            # ln Σ ξ_m a_m varies no more than the widest of its terms.
            logarithm = factor + (ranges.log_stds[:, None] ** 2 * (named != 0)).max(axis=0)
        np.maximum(widest, [factor.max(), logarithm.max()], out=widest)
        fraction = np.where(logarithm > 0, 1.0, size / expected)
        np.maximum.at(spread, cells, fraction.reshape(level.shape).max(axis=1))
        ratios = variance / expected**2
        if log_variance:  # 1 + Var / E² is multiplicative, and exp(σ²) for a lognormal.
            ratios += (1 + ratios) * np.expm1(factor)
        return _scores(level, dip), ratios.reshape(level.shape)

    with together(comm), np.errstate(all="ignore"):
        for cells, shared, weights in batches[first:last]:
            points, weights = _with_peaks(field, cells, shared, weights)
            sampled, ratios = look(cells, points)
            for kind, score in enumerate(sampled):
                at = (np.arange(len(cells)), score.argmin(axis=1))
                scores[kind, cells], worst[kind, cells] = score[at], points[at]
            variation[cells] = (ratios * weights).sum(axis=1)
            reach[:, cells] = 1 / np.maximum(order[cells], 1)
        local_cells = np.concatenate(
            [np.zeros(0, int), *(batch[0] for batch in batches[first:last])]
        )
        data = [*given, *map(expansion.mode, range(expansion.head))]
        for cells, vertices in sampling.features(
            mesh, data, local_cells, _VALUES_AT_ONCE // (8 * height)
        ):
            points = (0.999 * probes(mesh.dim) + 0.001 / (mesh.dim + 1)) @ vertices
            sampled, ratios = look(cells, points)
            np.maximum.at(variation, cells, ratios.max(axis=1))
            for kind, score in enumerate(sampled):
                rows = np.argsort(score.min(axis=1), kind="stable")
                rows = rows[np.unique(cells[rows], return_index=True)[1]]
                rows = rows[score[rows].min(axis=1) < scores[kind, cells[rows]]]
                at, held = (rows, score[rows].argmin(axis=1)), (kind, cells[rows])
                scores[held], worst[held] = score[at], points[at]
                reach[held] = np.ptp(vertices[rows], axis=1).max(axis=1)
    scores, worst, reach = (total(comm, array) for array in (scores, worst, reach))
    with together(comm), np.errstate(all="ignore"):
        lower_bound = _lowest(field, scores, worst, None if cellwise else reach)
    factor, logarithm = total(comm, widest, MPI.MAX).tolist()
    return FieldRange(
        0.0 if factor else lower_bound,
        np.minimum(total(comm, spread), 1 - 1e-6),
        total(comm, variation),
        float(f"{np.sqrt(logarithm):.12g}"),  # So that rounding takes no stated value past a limit.
    )


def _with_peaks(
    field: _Field, cells: np.ndarray, points: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The points for each cell, and one more where the expansion knows its modes to peak."""
    points = np.broadcast_to(points, (len(cells), *points.shape))
    corners = field.mesh.x[field.mesh.cells[cells]]
    peaks = field.expansion.peaks(corners.mean(axis=1))
    if peaks is None:
        return points, weights
    extra = sampling.clipped(barycentric(corners, peaks))[:, None]
    return np.concatenate([points, extra], axis=1), np.append(weights, 0.0)


def _scores(mean: np.ndarray, dip: np.ndarray) -> np.ndarray:
    """Two things to minimise: the field's smallest value, and that as a share of the mean.

    The first gives the lower bound. The second finds trouble in a material with a large mean
    beside one with a small mean, and says how far the modes must shrink.
    """
    return np.array([mean - dip, np.where(mean > 0, 1 - dip / mean, -np.inf)])


def _lowest(
    field: _Field, scores: np.ndarray, worst: np.ndarray, reach: np.ndarray | None
) -> float:
    """The smallest value of the field, from each cell's worst sample by either score."""
    chosen = np.argsort(scores, axis=1, kind="stable")[:, :_SEARCHED_CELLS]
    cells, kinds = chosen.ravel(), np.repeat([0, 1], chosen.shape[1])
    points = worst[kinds, cells]
    if reach is not None:
        points = _search(field, cells, kinds, points, reach[kinds, cells])
    mean, dip = (values[:, 0] for values in field.at(cells, points[:, None])[:2])
    relative = _scores(mean, dip)[1]
    if relative.min() <= 1 - _WHOLE:
        at = int(np.argmin(relative))
        if mean[at] > dip[at]:  # The margin may be all that is left of it.
            rim = replace(field, margin=0.0).at(cells, points[:, None])
            dip = np.maximum(dip, mean - (rim.level - rim.dip)[:, 0])
        _refuse(field, cells[at], points[at], mean[at], dip[at])

    # Samples stop short of the facets. A field that keeps falling towards one is zero on it.
    # A lognormal term that stays positive there is enough to prevent that.
    typical = replace(field, least=1.0)
    at_rim, near, far = (typical.at(cells, points[:, None], depth) for depth in (1, 1e2, 1e4))
    least, near_least, far_least = ((v.level - v.dip)[:, 0] for v in (at_rim, near, far))
    vanishing = (least < 0.2 * near_least) & (near_least < 0.2 * far_least)
    if vanishing.any():  # Unless it levels off closer to the facet, as x + 1e-12 does.
        field = replace(field, margin=0.0)
        closest = (replace(typical, margin=0.0).at(cells, points[:, None], d) for d in (1, 10))
        last, before = ((v.level - v.dip)[:, 0] for v in closest)
        vanishing &= last <= 0.5 * before.clip(min=0.0)
    if vanishing.any():
        at = int(np.argmax(vanishing))
        level = 0.0 if at_rim.level[at, 0] < 0.2 * near.level[at, 0] else mean[at]
        _refuse(field, cells[at], points[at], level, level)
    infimum = replace(field, least=0.0).at(cells, points[:, None])
    return max(float((infimum.level - infimum.dip).min()), 0.0)


def _search(
    field: _Field, cells: np.ndarray, kinds: np.ndarray, points: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """Lower each point's score within its cell, on ever smaller stencils around the best so far."""
    dim, rows = field.mesh.dim, np.arange(len(cells))
    steps = np.indices((5,) * dim).reshape(dim, -1).T / 2 - 1
    steps = steps[np.argsort(np.abs(steps).sum(axis=1), kind="stable")]  # A tie stays put.
    stencil = np.column_stack([-steps.sum(axis=1), steps])
    for step in range(_SEARCH_STEPS):
        trials = sampling.clipped(points[:, None] + (reach / 2**step)[:, None, None] * stencil)
        score = _scores(*field.at(cells, trials)[:2])[kinds, rows]
        points = trials[rows, score.argmin(axis=1)]
    return points


def _refuse(field: _Field, cell: int, point: np.ndarray, mean: float, dip: float) -> NoReturn:
    where = field.where(cell, point)
    key = field.ranges.data.key
    worst = field.ranges.worst_case(field.at(np.array([cell]), point[None, None]).named[:, 0])
    if abs(mean - dip) <= _ROUNDING * mean:
        where, dip = f"{where}, to within rounding", mean
    if worst and (mean <= 0 or dip * _WHOLE > mean / np.sqrt(TINY)):
        raise InputError(
            f"{key}: the coefficient must be positive, but {fall(min(mean, 0) - dip)} at {where}"
            f"{worst}. Narrow the ranges of the parameters, or change the value."
        )
    if mean <= 0:
        raise InputError(
            f"{key}: the coefficient must be positive, but its {key.split('.')[1]} is {mean:.4g} "
            f"at {where}. Make it positive on the whole domain, boundary included."
        )
    wanted = f"above {1 - _WHOLE:.0e} of its mean" if mean > dip else "positive"
    raise InputError(
        f"{field.expansion.key}: the coefficient must be {wanted}, but can fall to "
        f"{mean - dip:.4g} at {where}{worst}, where the mean is {mean:.4g} and the modes can "
        f"take away {dip:.4g}. {field.expansion.advice(mean / dip)}, or raise the mean."
    )
