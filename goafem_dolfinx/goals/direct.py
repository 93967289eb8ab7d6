"""Quantities that are read off u directly: its value at a point, and a Robin part's outflow.

With a random h, the outflow keeps the active indices only. Those balance the flux that arrives. The
others are h times the error of u, which is far larger than the outflow where h is large.
"""

from dataclasses import dataclass

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.fields.data import product
from goafem_dolfinx.galerkin.defect import excess
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.forms import Form, Summand, assemble, integrate
from goafem_dolfinx.galerkin.loads import Load, Separable
from goafem_dolfinx.galerkin.lower import separated
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.galerkin.variables import monomial, plus, times
from goafem_dolfinx.galerkin.weights import PointWeight
from goafem_dolfinx.goals.binding import BoundPointValue, BoundRobinOutflow
from goafem_dolfinx.goals.expanded import SHORT_SUM, Expanded, Expander, Expanding


@dataclass(frozen=True, eq=False)
class DirectTerm:
    """The multipliers of some parameters, times form(u) less some offsets.

    An offset is the integral of a form's weight, times the multipliers of further parameters.
    On a Robin part's ``facets``, a ``level`` other than zero is the value in the certain offset.
    """

    parameters: tuple[int, ...]
    form: Form
    offsets: tuple[tuple[Form, tuple[int, ...]], ...] = ()
    facets: np.ndarray | None = None
    level: float = 0.0


class Direct(Expander):
    """The expander of a point value or of a Robin part's outflow, as a sum of ``summands``."""

    def __init__(
        self, quantity: BoundPointValue | BoundRobinOutflow, discretisation: Discretisation
    ) -> None:
        self._laws, self.summands = discretisation.field.distribution, []
        if isinstance(quantity, BoundPointValue):
            delta = PointWeight(discretisation.forest, quantity.at, 1.0, discretisation.test_degree)
            self.summands.append(DirectTerm((), [Summand(delta)]))
            return
        robin, levels = discretisation.problem.robin, discretisation.ambients
        for (facets, h, ambient), level in zip(robin, levels, strict=True):
            facets = facets & quantity.facets
            for m, f in separated(h) if facets.any() else []:
                offsets = tuple(
                    (discretisation.form(product(f, g), facets=facets), k)
                    for k, g in separated(ambient)
                )
                form = discretisation.form(f, facets=facets)
                self.summands.append(DirectTerm(m, form, offsets, facets, level))

    def __call__(self, space: Space, u: np.ndarray, rest: np.ndarray | float = 0.0) -> Expanding:
        active, comm = space.indices, space.discretisation.comm
        details = active.neighbours(active.parameters)
        indices = active.joined(details)
        q, size = Expansion(indices, np.zeros(len(indices))), 0.0
        mean, is_flow = space.leaf_meshes.select(np.zeros(1, dtype=int)), True
        for summand in self.summands:
            tested = assemble(summand.form, space.dofmap, np.ones(len(active)), np.zeros(len(u)))
            # The level of u cancels to some tens of units in the last place in a short sum.
            if summand.facets is None:
                products, loss = tested * u, SHORT_SUM
            else:
                products, loss = tested * excess(space, u, rest, summand.facets, summand.level), 1.0
            term = Expansion(active, space.sums(products))
            for form, parameters in summand.offsets:
                if parameters or not summand.level:
                    variable = monomial(self._laws, parameters)
                    term = plus(term, -total(comm, integrate(form, mean))[0], variable)
                    loss = SHORT_SUM
            q = plus(q, 1.0, self._times(summand, term))
            factor = np.linalg.norm(monomial(self._laws, summand.parameters).coefficients)
            size += loss * factor * np.linalg.norm(space.sums(np.abs(products)))
            is_flow &= loss == 1

        omitted = None
        if any(summand.parameters for summand in self.summands):
            kept = Expansion(active, q.at(active))
            q, omitted = Expansion(indices, kept.at(indices)), plus(q, -1.0, kept)

        def derivative(c: Expansion) -> Load:
            c = Expansion(active, c.at(active)) if omitted else c
            return Load(tuple(Separable(s.form, self._times(s, c)) for s in self.summands))

        result = Expanded(q, derivative, float(size), omitted=omitted, is_flow=is_flow)
        return lambda _: result

    def _times(self, summand: DirectTerm, variable: Expansion) -> Expansion:
        for m in summand.parameters:
            variable = times(self._laws, m, variable)
        return variable
