"""The moments of functions on forest nodes T: (1 / |T|) ∫_T f λ^alpha, for |alpha| = n.

Most nodes are small: the formula of f hides nothing on them, and one set of values shows that a
cheap rule will do. Larger ones try one rule of high degree. Only the rest need adaptive quadrature.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx.expressions.formula import Formula
from goafem_dolfinx.expressions.tracing import formulas_of
from goafem_dolfinx.meshes.polynomials import monomials, size
from goafem_dolfinx.quadrature.adaptive import Batch, shared_rule
from goafem_dolfinx.quadrature.nodes import NodeQuadrature, cubic_rule, gauss_moments, spread
from goafem_dolfinx.quadrature.rules import PointFunction, fine_rule, physical

#: The values, shape (functions, n), of some numbered functions at points (3, n) in initial cells.
type Family = Callable[[Sequence[int], np.ndarray, np.ndarray], np.ndarray]

#: A misfit of this fraction of f leaves an error near 1e-9 in the fine rule's moments.
_FINE = {2: 1e-6, 3: 3e-6}
_VALUES_AT_ONCE = 2**19  # 4 MB, so that the temporaries of a formula stay small.


class NodeMoments(NamedTuple):
    """Integrals over nodes, divided by the nodes' volumes. Leading axes: function, and node."""

    values: np.ndarray  #: Of f times each monomial of a degree.
    squares: np.ndarray  #: Of f² times each monomial of a second degree.
    error: np.ndarray  #: An estimate of the quadrature error in the mean of f.


def cell_moments(
    quadrature: NodeQuadrature,
    nodes: np.ndarray,
    family: Family,
    members: Sequence[int],
    degree: int,
    squares: int | None = None,
    common: PointFunction | None = None,
    formulas: list[Formula] | None = None,
) -> NodeMoments:
    """The moments of a degree of some members of a family, on some nodes.

    Those of their squares have the degree ``squares``, which is above 0 only at a precise
    resolution. With None they may be left at zero. Where a function ``common`` is rough, all
    members get its rule, and so see the same features. Their ``formulas`` may be given, if they are
    known.
    """
    dim, stacked = quadrature.forest.dim, partial(family, members)
    formulas = formulas or formulas_of(stacked, dim, len(members))
    hiding = quadrature.may_hide(formulas, nodes)
    values, moments, hard = quadrature.first_look(stacked, nodes, hiding, degree)
    if squares is None:
        second = np.zeros((*hard.shape, 1))
    elif quadrature.resolution.precise:
        second = np.square(values).transpose(0, 2, 1) @ gauss_moments(dim, squares).T
    else:
        second = np.square(cubic_rule(dim, degree)[2] @ values).sum(axis=1)[..., None]
    result = NodeMoments(moments.transpose(0, 2, 1), second, np.zeros(hard.shape))
    degrees = degree, squares or 0
    if common is not None:
        rough = quadrature.probe(common, nodes)[1]
        rule = _on_common_rule(quadrature, nodes[rough], common, stacked)
        better = _summed(rule, (len(members), int(rough.sum())), dim, degrees)
        for old, new in zip(result, better, strict=True):
            old[:, rough] = new
        hard[:, rough] = False
    traced = np.array([[not formula.is_sampled] for formula in formulas])
    for method, suited in ((_by_fine_rule, traced & ~hiding), (_by_composite_rule, ~hiding)):
        if not (wanted := hard & suited).any():
            continue
        rows, columns = np.flatnonzero(wanted.any(axis=1)), np.flatnonzero(wanted.any(axis=0))
        f: PointFunction = partial(family, [members[k] for k in rows.tolist()])
        better = method(quadrature, nodes[columns], f, len(rows), degrees)
        block = np.ix_(rows, columns)
        good = wanted[block] & (better.error == 0)
        for old, new in zip(result[:2], better[:2], strict=True):
            old[block] = np.where(good[..., None], new, old[block])
        hard[block] &= ~good
    for k in np.flatnonzero(hard.any(axis=1)).tolist():
        f, columns = partial(_member, family, members[k]), np.flatnonzero(hard[k])
        rule = quadrature.adapted(f, nodes[columns], max(*degrees, 1))
        for old, new in zip(result, _summed(rule, columns.shape, dim, degrees), strict=True):
            old[k, columns] = new
    return result


def facet_moments(
    quadrature: NodeQuadrature,
    nodes: np.ndarray,
    opposite: np.ndarray,
    f: PointFunction,
    degrees: tuple[int, int],
) -> NodeMoments:
    """(1 / |T|) ∫_F f λ^alpha and the like for f², on the facet F of T opposite a vertex."""
    rule = quadrature.adapted(f, nodes, max(*degrees, 1), opposite)
    values, squares, error = _summed(rule, nodes.shape, quadrature.forest.dim, degrees)
    ratio = facet_ratios(quadrature.forest.gradients(nodes), opposite)
    return NodeMoments(values * ratio[:, None], squares * ratio[:, None], error * ratio)


def facet_ratios(gradients: np.ndarray, opposite: np.ndarray) -> np.ndarray:
    """|F| / |T| = dim |∇λ_i| for the facet F opposite vertex i of each cell T, given all ∇λ."""
    normals = gradients[np.arange(len(opposite)), opposite]
    return gradients.shape[2] * np.linalg.norm(normals, axis=1)


def _member(family: Family, number: int, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    return family([number], x, cells)[0]


def _by_fine_rule(
    q: NodeQuadrature, nodes: np.ndarray, f: PointFunction, count: int, degrees: tuple[int, int]
) -> NodeMoments:
    """The moments of ``count`` smooth functions by one rule. The error is 1 where it fails."""
    forest, (points, weights, misfit) = q.forest, fine_rule(q.forest.dim)
    first, second = (weights * monomials(points, n).T for n in degrees)
    parts, step = [], max(16, _VALUES_AT_ONCE // (count * len(points)))
    for start in range(0, len(nodes), step):
        batch = nodes[start : start + step]
        x, roots = spread(forest.trees, batch, points)[0], forest.trees.root[batch]
        values = f(x.reshape(3, -1), np.tile(roots, len(points))).reshape(count, len(points), -1)
        squared = np.square(values)
        sizes = np.maximum(q.scales[roots], np.sqrt(weights @ squared))
        error = 1.0 * (np.linalg.norm(misfit @ values, axis=1) > _FINE[forest.dim] * sizes)
        parts.append(((first @ values).mT, (second @ squared).mT, error))
    return NodeMoments(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)))


def _by_composite_rule(
    q: NodeQuadrature, nodes: np.ndarray, f: PointFunction, count: int, degrees: tuple[int, int]
) -> NodeMoments:
    """The moments of ``count`` functions by ``shared_rule``. The error is inf where it fails."""
    roots = q.forest.trees.root[nodes]
    rule = shared_rule(f, q.forest.corners(nodes), roots, q.scales[roots], q.resolution)
    return _summed(rule, (count, len(nodes)), q.forest.dim, degrees)


def _on_common_rule(
    quadrature: NodeQuadrature, nodes: np.ndarray, common: PointFunction, f: PointFunction
) -> Iterator[Batch]:
    """The adaptive rule for ``common``, with the values of several other functions f."""
    corners, roots = quadrature.forest.corners(nodes), quadrature.forest.trees.root[nodes]
    for batch in quadrature.adapted(common, nodes):
        x, count = physical(batch.points @ corners[batch.owners]), batch.weights.shape[1]
        values = f(x, np.repeat(roots[batch.owners], count)).reshape(-1, *batch.weights.shape)
        yield batch._replace(values=values, error=np.tile(batch.error, (len(values), 1)))


def _summed(
    rule: Iterator[Batch], shape: tuple[int, ...], dim: int, degrees: tuple[int, int]
) -> NodeMoments:
    """Add up the moments of f and f² over the pieces of each node, the last axis of the shape."""
    n = size(dim, degrees[0])
    sums = np.zeros((shape[-1], int(np.prod(shape[:-1])), n + size(dim, degrees[1]) + 1))
    for batch in rule:
        if batch.values.ndim == 2 and not batch.values[:, 0].all():
            matters = batch.values.any(axis=1) | (batch.error > 0)
            if not len((batch := Batch(*(array[matters] for array in batch))).owners):
                continue
        values = batch.values.reshape(-1, *batch.weights.shape).transpose(1, 0, 2)
        parts, weights = np.empty((len(values), *sums.shape[1:])), batch.weights[..., None]
        parts[..., :n] = values @ (weights * monomials(batch.points, degrees[0]))
        parts[..., n:-1] = np.square(values) @ (weights * monomials(batch.points, degrees[1]))
        parts[..., -1] = batch.error.reshape(-1, len(values)).T
        _add_rows(sums.reshape(len(sums), -1), batch.owners, parts.reshape(len(parts), -1))
    sums = sums.transpose(1, 0, 2).reshape(*shape, sums.shape[2])
    return NodeMoments(sums[..., :n], sums[..., n:-1], sums[..., -1])


@kernel
def _add_rows(sums: np.ndarray, rows: np.ndarray, parts: np.ndarray) -> None:
    for part, row in enumerate(rows):
        for k in range(parts.shape[1]):
            sums[row, k] += parts[part, k]
