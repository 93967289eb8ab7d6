"""A value's formula as a function of the place for each multiplier."""

from typing import Any, NamedTuple

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx.expressions.formula import DISCONTINUITIES, ONE, Formula, lifted, node
from goafem_dolfinx.expressions.operations import CONDITIONS
from goafem_dolfinx.expressions.separation import SeparatedTerm, split
from goafem_dolfinx.expressions.text import Expression, simplified
from goafem_dolfinx.fields.calls import simplices_of
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.quadrature.rules import physical

#: The operations at which a value jumps.
_JUMPS = (*CONDITIONS, *DISCONTINUITIES, "ceil", "mod")
#: An interpolation's table has so many rows. They are chosen among the second number of points.
_ROWS, _CANDIDATES = 1024, 32_768
#: The key of the terms that do not separate, beside the numbers of the multipliers.
MIXED = "mixed"

#: What each multiplier multiplies, by its number; under None the rest; and any ``MIXED`` formula.
type Pieces = dict[Any, Any]


class Place(NamedTuple):
    """Where a value is needed: on a mask of the initial cells, or on their facets in a mask."""

    mesh: InitialMesh
    cells: np.ndarray
    facets: np.ndarray | None


def separated(expression: Expression, named: Named, key: str, place: Place) -> Pieces:
    """The pieces of an expression: numbers, expressions, or formulas that hold functions.

    A parameter is p = offset + scale ξ. So its piece is scale times the coefficient of p, and the
    rest is the value at the offsets. A factor is its own multiplier. A term that is no product of
    a factor and a function of the place is interpolated by such products.
    """
    text, terms = expression.text, split(expression.formula)
    pieces: dict[int | None, Formula] = {}
    mixed = [term for term in terms if not term.separates]
    for theta, spatial in terms:
        if theta is not ONE and not theta.is_spatial:
            scale = named[theta.detail].scale if theta.name == "variable" else 1.0
            piece = simplified(node("multiply", spatial, lifted(scale)), text, key)
            if piece.number != 0:
                pieces[named.number(theta, key)] = piece
    for term in mixed:
        _require_fixed_geometry(term.theta, text, key)
        for m, values in named.interpolated(term.theta, key, _points(term, place)).items():
            pieces[m] = simplified(node("multiply", *term), text, key, values)
    # Stored signatures hold an affine value's rest as it was written.
    rest, affine = expression.formula, [t for t in terms if not t.theta.operands]
    if len(affine) < len(terms):
        rest = _sum(affine)
    pieces[None] = simplified(rest, text, key, {name: p.offset for name, p in named.items()})
    result: Pieces = {m: _value(piece, text) for m, piece in pieces.items()}
    return result | ({MIXED: _sum(mixed)} if mixed else {})


def _sum(terms: list[SeparatedTerm]) -> Formula:
    return node("add", lifted(0), lifted(0), *(node("multiply", *term) for term in terms))


def _value(piece: Formula, text: str) -> float | Expression | Formula:
    if piece.number is not None:
        return piece.number
    has_functions = any(part.name in ("smooth", "table") for part in piece.nodes)
    return piece if has_functions else Expression(text, piece, False)


def _points(term: SeparatedTerm, place: Place) -> tuple[np.ndarray, np.ndarray]:
    """Random points where a term acts, with their cells. Many lie near the cells' corners."""
    mesh, rng = place.mesh, np.random.default_rng(0)
    simplices, cells = simplices_of(mesh, place.facets)
    inside = np.flatnonzero(place.cells[cells])
    chosen = rng.choice(inside if len(inside) else len(cells), _CANDIDATES)
    weights = 1e-9 + rng.random((_CANDIDATES, simplices.shape[1])) ** 4
    weights /= weights.sum(axis=1, keepdims=True)
    x = physical(np.einsum("pv,pvd->pd", weights, mesh.x[simplices[chosen]]))
    acts = np.flatnonzero(term.spatial.evaluate(x, cells[chosen]))
    kept = acts[:_ROWS] if len(acts) else np.arange(_ROWS)
    return x[:, kept], cells[chosen[kept]]


def _require_fixed_geometry(theta: Formula, text: str, key: str) -> None:
    for part in theta.nodes:
        if part.name in _JUMPS and part.is_spatial and part.variables:
            raise InputError(
                f"{key}: in {brief(text)}, a condition on the place names the parameter "
                f"{part.variables[0]}. That would move the geometry, which must be certain."
            )
