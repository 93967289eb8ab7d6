"""Telling which equation is solved, to a user who asks for another."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import folded

EQUATION = (
    "goafem solves the steady, linear diffusion equation -div(a K grad u) + c u = f for one "
    "scalar u."
)
_LINEAR = (
    "A source that is linear in u is a coefficient.reaction, and such a boundary flux is a "
    "boundary.robin."
)
#: The words that ask for another equation, without separators, and what to say to each.
_TOPICS = {
    "t": f"Its data depend neither on time nor on u. {_LINEAR}",
    "u[xyz]?|solution|temp(erature)?|head|pressure|concentration|nonlinear.*|newton|richards": (
        f"Its data do not depend on u. {_LINEAR}"
    ),
    "dt|time.*|transient|unsteady|initial.*|duration|.*stora(ge|tivity)|.*capacity": (
        "It has no time, and so no initial values and no storage."
    ),
    "radiat.*|emissivity": "Radiation is not linear in u: linearise it, as a boundary.robin.",
    "advection|convecti.*|velocity|transport": (
        "It has no advection. Convection at a surface is a boundary.robin."
    ),
    ".*elastic.*|.*mechanics|stress|strain|displacement|young.*|poissons?ratio|traction|"
    ".*stokes|fluid|viscosity|maxwell|waves?|helmholtz|acoustics?|frequency|eigen.*": (
        "It has no elasticity, fluid flow or waves."
    ),
}


def remark(word: object) -> str:
    """What to tell of the equation, if an unknown name asks for another, and else nothing."""
    plain = re.sub(r"[-_\s]", "", folded(word))[:80]
    texts = (text for pattern, text in _TOPICS.items() if re.fullmatch(pattern, plain))
    return next((f"{EQUATION} {text}" for text in texts), "")


@contextmanager
def telling_the_equation(word: object, always: bool = False) -> Iterator[None]:
    """Add the equation to the block's error about an unknown word, if that asks for another.

    With ``always``, it is also added for any word that does not look like a misspelt one.
    """
    try:
        yield
    except InputError as error:
        text = re.sub(r" Did you mean .*?\?", "", str(error))
        if not (added := remark(word) or EQUATION * (always and text == str(error))):
            raise
        raise InputError(f"{text} {added}") from None
