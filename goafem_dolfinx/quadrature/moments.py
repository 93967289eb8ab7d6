"""The moments of data on forest nodes: their means times barycentric monomials.

Most nodes are small: the data's formulas hide nothing on them, and one set of values shows that a
cheap rule will do. Larger ones try one rule of high degree. Only the rest need adaptive quadrature.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx.enclosures.formula import Formula
from goafem_dolfinx.enclosures.tracing import formulas_of
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.meshes.polynomials import monomials, size
from goafem_dolfinx.quadrature.adaptive import Batch, Resolution, adapted_rule, shared_rule
from goafem_dolfinx.quadrature.rules import (
    PointFunction,
    fine_rule,
    physical,
)
from goafem_dolfinx.quadrature.screening import (
    Data,
    cubic_screen,
    gauss_moments,
    hiding_places,
    screen,
    spread,
)

#: A misfit of this share of the data leaves an error near 1e-9 in the fine rule's moments.
_FINE = {2: 1e-6, 3: 3e-6}


class Moments(NamedTuple):
    """Integrals over nodes, divided by the nodes' volumes. Leading axes: datum, and node."""

    values: np.ndarray  #: Of the datum times each monomial of a degree.
    squares: np.ndarray  #: Likewise of its square, in the degree that was asked for.
    error: np.ndarray  #: An estimate of the quadrature error in the datum's mean.


def cell_moments(
    forest: Forest,
    nodes: np.ndarray,
    data: Data,
    which: Sequence[int],
    degree: int,
    scales: np.ndarray,
    survey: Resolution,
    squares: int | None = None,
    common: PointFunction | None = None,
    formulas: list[Formula] | None = None,
) -> Moments:
    """The moments of some data on some nodes; ``scales`` gives their size by initial cell.

    Those of their squares have the degree ``squares``, which only a precise survey can raise. With
    None they may be left at zero.
    Where a function ``common`` is rough, all the data get its rule, and see the same features.
    Their ``formulas`` may be given, if they are known.
    """
    formulas = formulas or formulas_of(partial(data, which), forest.dim, len(which))
    hiding = hiding_places(forest, nodes, formulas, scales)
    values, moments, hard = screen(forest, nodes, data, which, degree, scales, survey, hiding)
    if squares is None:
        second, squares = np.zeros((len(which), len(nodes), 1)), 0
    elif survey.precise:
        second = np.square(values).transpose(0, 2, 1) @ gauss_moments(forest.dim, squares).T
    else:
        second = np.square(cubic_screen(forest.dim, degree)[2] @ values).sum(axis=1)[..., None]
    result = Moments(moments.transpose(0, 2, 1), second, np.zeros((len(which), len(nodes))))
    if common is not None:
        rough = screen(forest, nodes, lambda _, x, c: common(x, c), [0], 0, scales, survey)[2][0]
        shared = _commonly(forest, nodes[rough], common, partial(data, which), scales, survey)
        found = _summed(shared, (len(which), int(rough.sum())), forest.dim, degree, squares)
        for old, new in zip(result, found, strict=True):
            old[:, rough] = new
        hard[:, rough] = False
    traced = np.array([[not formula.is_sampled] for formula in formulas])
    for method, suited in ((_finely, traced & ~hiding), (_by_survey, ~hiding)):
        if not (wanted := hard & suited).any():
            continue
        some, rest = np.flatnonzero(wanted.any(axis=1)), np.flatnonzero(wanted.any(axis=0))
        f: PointFunction = partial(data, [which[k] for k in some.tolist()])
        found = method(forest, nodes[rest], f, len(some), degree, squares, scales, survey)
        block = np.ix_(some, rest)
        good = wanted[block] & (found.error == 0)
        for old, new in zip(result[:2], found[:2], strict=True):
            old[block] = np.where(good[..., None], new, old[block])
        hard[block] &= ~good
    for k in np.flatnonzero(hard.any(axis=1)):
        f, rest = partial(_single, data, which[int(k)]), np.flatnonzero(hard[k])
        found = _adaptively(forest, nodes[rest], f, degree, squares, scales, survey, None)
        for old, new in zip(result, found, strict=True):
            old[k, rest] = new
    return result


def facet_moments(
    forest: Forest,
    nodes: np.ndarray,
    opposite: np.ndarray,
    f: PointFunction,
    degree: int,
    scales: np.ndarray,
    survey: Resolution,
    squares: int = 0,
) -> Moments:
    """The moments of one datum on one facet of each node, divided by the node's volume."""
    values, second, error = _adaptively(forest, nodes, f, degree, squares, scales, survey, opposite)
    ratio = facet_ratios(forest.gradients(nodes), opposite)
    return Moments(values * ratio[:, None], second * ratio[:, None], error * ratio)


def facet_ratios(gradients: np.ndarray, opposite: np.ndarray) -> np.ndarray:
    """The measure of one facet of each cell over the cell's, from its barycentric gradients."""
    normals = gradients[np.arange(len(opposite)), opposite]
    return gradients.shape[2] * np.linalg.norm(normals, axis=1)


def _single(data: Data, number: int, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    return data([number], x, cells)[0]


def _finely(
    forest: Forest,
    nodes: np.ndarray,
    f: PointFunction,
    count: int,
    degree: int,
    squares: int,
    scales: np.ndarray,
    _: Resolution,
) -> Moments:
    """The moments of several smooth data by one rule. The error is 1 where that will not do."""
    points, weights, misfit = fine_rule(forest.dim)
    first, second = (weights * monomials(points, n).T for n in (degree, squares))
    parts, step = [], max(16, 2**19 // (count * len(points)))
    for start in range(0, len(nodes), step):
        some = nodes[start : start + step]
        x, roots = spread(forest.trees, some, points)[0], forest.trees.root[some]
        values = f(x.reshape(3, -1), np.tile(roots, len(points))).reshape(count, len(points), -1)
        squared = np.square(values)
        sizes = np.maximum(scales[roots], np.sqrt(weights @ squared))
        error = 1.0 * (np.linalg.norm(misfit @ values, axis=1) > _FINE[forest.dim] * sizes)
        parts.append(((first @ values).mT, (second @ squared).mT, error))
    return Moments(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)))


def _by_survey(
    forest: Forest,
    nodes: np.ndarray,
    f: PointFunction,
    count: int,
    degree: int,
    squares: int,
    scales: np.ndarray,
    survey: Resolution,
) -> Moments:
    """Likewise on the survey's pieces. The error is infinite where those will not do."""
    roots = forest.trees.root[nodes]
    rule = shared_rule(f, forest.corners(nodes), roots, scales[roots], survey)
    return _summed(rule, (count, len(nodes)), forest.dim, degree, squares)


def _commonly(
    forest: Forest,
    nodes: np.ndarray,
    common: PointFunction,
    f: PointFunction,
    scales: np.ndarray,
    survey: Resolution,
) -> Iterator[Batch]:
    """Several data at the points of the rule for another function."""
    corners, roots = forest.corners(nodes), forest.trees.root[nodes]
    for batch in adapted_rule(common, corners, roots, scales[roots], survey):
        x, count = physical(batch.points @ corners[batch.owners]), batch.weights.shape[1]
        values = f(x, np.repeat(roots[batch.owners], count)).reshape(-1, *batch.weights.shape)
        yield batch._replace(values=values, error=np.tile(batch.error, (len(values), 1)))


def _adaptively(
    forest: Forest,
    nodes: np.ndarray,
    f: PointFunction,
    degree: int,
    squares: int,
    scales: np.ndarray,
    survey: Resolution,
    opposite: np.ndarray | None,
) -> Moments:
    roots = forest.trees.root[nodes]
    corners, highest = forest.corners(nodes), max(degree, squares, 1)
    rule = adapted_rule(f, corners, roots, scales[roots], survey, opposite, highest)
    return _summed(rule, (len(nodes),), forest.dim, degree, squares)


def _summed(
    rule: Iterator[Batch], shape: tuple[int, ...], dim: int, degree: int, squares: int
) -> Moments:
    """Add up the pieces of each node, which is the last axis of the shape."""
    n = size(dim, degree)
    sums = np.zeros((shape[-1], int(np.prod(shape[:-1])), n + size(dim, squares) + 1))
    for batch in rule:
        if batch.values.ndim == 2 and not batch.values[:, 0].all():
            matters = batch.values.any(axis=1) | (batch.error > 0)
            if not len((batch := Batch(*(array[matters] for array in batch))).owners):
                continue
        values = batch.values.reshape(-1, *batch.weights.shape).transpose(1, 0, 2)
        parts, weights = np.empty((len(values), *sums.shape[1:])), batch.weights[..., None]
        parts[..., :n] = values @ (weights * monomials(batch.points, degree))
        parts[..., n:-1] = np.square(values) @ (weights * monomials(batch.points, squares))
        parts[..., -1] = batch.error.reshape(-1, len(values)).T
        _add_rows(sums.reshape(len(sums), -1), batch.owners, parts.reshape(len(parts), -1))
    sums = sums.transpose(1, 0, 2).reshape(*shape, sums.shape[2])
    return Moments(sums[..., :n], sums[..., n:-1], sums[..., -1])


@kernel
def _add_rows(sums: np.ndarray, rows: np.ndarray, parts: np.ndarray) -> None:
    for part, row in enumerate(rows):
        for k in range(parts.shape[1]):
            sums[row, k] += parts[part, k]
