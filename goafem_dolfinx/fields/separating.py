"""A value's formula as a function of the place for each multiplier."""

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, listing
from goafem_dolfinx.expressions.formula import DISCONTINUITIES, ONE, Formula, lifted, node
from goafem_dolfinx.expressions.operations import CONDITIONS
from goafem_dolfinx.expressions.separation import split
from goafem_dolfinx.expressions.text import Expression, simplified
from goafem_dolfinx.fields.multipliers import Named

#: The operations at which a value jumps.
_JUMPS = (*CONDITIONS, *DISCONTINUITIES, "ceil", "mod")


def separated(
    expression: Expression, named: Named, key: str
) -> dict[int | None, float | Expression]:
    """What each multiplier multiplies in an expression, by its number; and under None the rest.

    A parameter is p = offset + scale ξ. So its piece is scale times the coefficient of p, and the
    rest is the value at the offsets. A factor is its own multiplier.
    """
    text, terms = expression.text, split(expression.formula)
    for term in terms:
        if not term.separates:
            _refuse(term.theta, text, key)
    pieces: dict[int | None, Formula] = {}
    for theta, spatial in terms:
        if theta is not ONE:
            scale = named[theta.detail].scale if theta.name == "variable" else 1.0
            piece = simplified(node("multiply", spatial, lifted(scale)), text, key)
            if piece.number != 0:
                pieces[named.number(theta, key)] = piece
    # Stored signatures hold an affine value's rest as it was written.
    rest, affine = expression.formula, [t for t in terms if not t.theta.operands]
    if len(affine) < len(terms):
        rest = node("add", lifted(0), lifted(0), *(node("multiply", *term) for term in affine))
    pieces[None] = simplified(rest, text, key, {name: p.offset for name, p in named.items()})
    return {
        m: Expression(text, piece, False) if piece.number is None else piece.number
        for m, piece in pieces.items()
    }


def _refuse(theta: Formula, text: str, key: str) -> None:
    """Refuse a part of a value in which the place and the parameters do not come apart."""
    for part in theta.nodes:
        if part.name in _JUMPS and part.is_spatial and part.variables:
            raise InputError(
                f"{key}: in {brief(text)}, a condition on the place names the parameter "
                f"{part.variables[0]}. That would move the geometry, which must be certain."
            )
    raise InputError(
        f"{key}: {brief(text)} is no sum of functions of {listing(theta.variables)}, each times a "
        "function of the place."
    )
