"""The check that an integrand does not jump where the solution passes some value."""

from itertools import product

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.chaos.lines import Places, crossings
from goafem_dolfinx.fields.calls import simplices_of
from goafem_dolfinx.goals.discontinuities import Kind, discontinuities
from goafem_dolfinx.goals.integrand import Integrand
from goafem_dolfinx.quadrature.rules import physical

_POINTS = 64  # Places, each with its own values of the other variables.
#: The sizes of a variable between which roots are sought. They span any choice of units.
_SIZES = 10.0 ** np.arange(-30, 31, 0.5)


def require_continuous(integrand: Integrand) -> None:
    """Raise if the integrand differs on the two sides of a condition on u or its gradient.

    The derivative of such an integral lives on a level set, and has no finite energy norm.
    """
    expression, mesh = integrand.expression, integrand.mesh
    conditions = [s for s in discontinuities(expression) if s.kind is Kind.JUMP]
    simplices, cells = simplices_of(mesh, integrand.facets)
    rng = np.random.default_rng(0)
    drawn = rng.integers(len(cells), size=_POINTS)
    x, cells = physical(mesh.x[simplices[drawn]].mean(axis=1)), cells[drawn]
    others = 10 ** rng.uniform(-6, 1, (len(expression.variables), _POINTS))
    grid = np.tile(np.concatenate([-_SIZES[::-1], _SIZES]), (_POINTS, 1))

    for jump, k in product(conditions, integrand.state):

        def known(at: Places, k: int = k) -> dict:
            lines = np.broadcast_to(at.lines, at.y.shape)
            state = [at.y if j == k else values[lines] for j, values in enumerate(others)]
            around = integrand.surroundings(x[:, lines.ravel()], cells[lines.ravel()], lines.shape)
            return expression.at(state, around)

        if not jump.argument.degree([k]):
            continue
        roots = crossings(lambda at, s=jump: s.argument.evaluate(known(at)), grid, jump.levels)  # type: ignore[misc]
        if not len(roots.y):
            continue
        # The difference across a kink shrinks with the distance, and that across a jump does not.
        steps = np.outer([1e-10, -1e-10, 1e-6, -1e-6], np.maximum(np.abs(roots.y), 1e-20))
        sides = [expression.evaluate(known(roots._replace(y=roots.y + step))) for step in steps]
        narrow, wide = np.abs(sides[0] - sides[1]), np.abs(sides[2] - sides[3])
        size = np.abs(expression.evaluate(known(roots)))
        if np.any((narrow > 0.5 * wide) & (narrow > 1e-12 * size)):
            raise InputError(
                "goal.integrand: it jumps where a condition on u or its gradient changes, and no "
                "error bar can be given for that. Smooth the step, as in (1 + tanh((u - 0.2) / "
                "0.01)) / 2, or take the excess max(u - 0.2, 0). For a probability, put the "
                "condition into transform."
            )
