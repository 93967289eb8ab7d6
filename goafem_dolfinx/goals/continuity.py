"""The check that an integrand does not jump where the solution passes some value."""

from itertools import product

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.chaos.lines import Places, crossings
from goafem_dolfinx.goals.integrand import Integrand
from goafem_dolfinx.goals.switches import Kind, switches
from goafem_dolfinx.quadrature.rules import physical

_POINTS = 64
_SIZES = 10.0 ** np.arange(-30, 31, 0.5)


def require_continuous(integrand: Integrand) -> None:
    """Raise if the integrand differs on the two sides of a condition on u or its gradient.

    The derivative of such an integral lives on a level set, and has no finite energy norm.
    """
    expression, mesh = integrand.expression, integrand.mesh
    conditions = [s for s in switches(expression) if s.kind is Kind.JUMP]
    simplices, cells = mesh.cells, np.arange(len(mesh.cells))
    if integrand.facets is not None:
        simplices, cells = mesh.facet_vertices[integrand.facets], mesh.facets[integrand.facets, 0]
    rng = np.random.default_rng(0)
    some = rng.integers(len(cells), size=_POINTS)
    x, cells = physical(mesh.x[simplices[some]].mean(axis=1)), cells[some]
    others = 10 ** rng.uniform(-6, 1, (len(expression.variables), _POINTS))
    grid = np.tile(np.concatenate([-_SIZES[::-1], _SIZES]), (_POINTS, 1))

    for switch, k in product(conditions, integrand.state):

        def known(at: Places, k: int = k) -> dict:
            lines = np.broadcast_to(at.lines, at.y.shape)
            state = [at.y if j == k else values[lines] for j, values in enumerate(others)]
            around = integrand.surroundings(x[:, lines.ravel()], cells[lines.ravel()], lines.shape)
            return expression.at(state, around)

        if not switch.argument.degree([k]):
            continue
        roots = crossings(lambda at, s=switch: s.argument.evaluate(known(at)), grid, switch.levels)  # type: ignore[misc]
        if not len(roots.y):
            continue
        # The difference across a kink shrinks with the distance, and that across a jump does not.
        near, far = (
            np.abs(
                np.subtract(
                    *(
                        expression.evaluate(known(roots._replace(y=roots.y + d)))
                        for d in (step, -step)
                    )
                )
            )
            for step in np.outer([1e-10, 1e-6], np.maximum(np.abs(roots.y), 1e-20))
        )
        size = np.abs(expression.evaluate(known(roots)))
        if np.any((near > 0.5 * far) & (near > 1e-12 * size)):
            raise InputError(
                "goal.integrand: it jumps where a condition on u or its gradient changes, and no "
                "error bar can be given for that. Smooth the step, as in (1 + tanh((u - 0.2) / "
                "0.01)) / 2, or take the excess max(u - 0.2, 0). For a probability, put the "
                "condition into transform."
            )
