"""A value's formula as a function of the place for each multiplier."""

from typing import Any

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx.expressions.formula import DISCONTINUITIES, ONE, Formula, lifted, node
from goafem_dolfinx.expressions.operations import CONDITIONS
from goafem_dolfinx.expressions.separation import SeparatedTerm, split
from goafem_dolfinx.expressions.text import Expression, simplified
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.fields.table_rows import Place, table_rows

#: The operations at which a value jumps.
_JUMPS = (*CONDITIONS, *DISCONTINUITIES, "ceil", "mod")
_ARITHMETIC = ("add", "negative", "multiply", "divide")
#: The key of the terms that do not separate, beside the numbers of the multipliers.
MIXED = "mixed"

#: What each multiplier multiplies, by its number; under None the rest; and any ``MIXED`` formula.
type Pieces = dict[Any, Any]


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
            factor = named[theta.detail].scale if theta.name == "variable" else 1.0
            piece = simplified(node("multiply", spatial, lifted(factor)), text, key)
            if piece.number != 0:
                pieces[named.number(theta, key)] = piece
    for term in _merged(mixed):
        _require_fixed_geometry(term.theta, text, key)
        is_relative = key.startswith("coefficient")
        scale = node("divide", expression.formula, term.spatial) if is_relative else None
        points = table_rows(term, place, named.columns)
        for m, values in named.interpolated(term.theta, key, points, scale).items():
            pieces[m] = simplified(node("multiply", *term), text, key, values)
    # Stored signatures hold an affine value's rest as it was written.
    rest, affine = expression.formula, [t for t in terms if not t.theta.operands]
    if len(affine) < len(terms):
        rest = _sum(affine)
    pieces[None] = simplified(rest, text, key, {name: p.offset for name, p in named.items()})
    result: Pieces = {m: _value(piece, text) for m, piece in pieces.items()}
    return result | ({MIXED: _sum(mixed)} if mixed else {})


def _merged(terms: list[SeparatedTerm]) -> list[SeparatedTerm]:
    """The terms, with those added up that have the same peaks, and so can share an interpolation.

    A function of the place with a jump or a spike stays outside, since a table could miss it.
    """
    groups: dict[Any, list[SeparatedTerm]] = {}
    for term in terms:
        steep = (p for p in term.theta.nodes if not p.is_plain and p.name not in _ARITHMETIC)
        groups.setdefault(frozenset(steep) if term.spatial.is_plain else term, []).append(term)
    return [g[0] if len(g) == 1 else SeparatedTerm(_sum(g), ONE) for g in groups.values()]


def _sum(terms: list[SeparatedTerm]) -> Formula:
    return node("add", lifted(0), lifted(0), *(node("multiply", *term) for term in terms))


def _value(piece: Formula, text: str) -> float | Expression | Formula:
    if piece.number is not None:
        return piece.number
    has_functions = any(part.name in ("smooth", "table") for part in piece.nodes)
    return piece if has_functions else Expression(text, piece, False)


def _require_fixed_geometry(theta: Formula, text: str, key: str) -> None:
    for part in theta.nodes:
        if part.name in _JUMPS and part.is_spatial and part.variables:
            raise InputError(
                f"{key}: in {brief(text)}, a condition on the place names the parameter "
                f"{part.variables[0]}. That would move the geometry, which must be certain."
            )
