"""Quantities that are read off u directly: its value at a point, and a Robin part's outflow.

With a random h, the outflow keeps the active indices only. Those balance the flux that arrives. The
others are h times the error of u, which is far larger than the outflow where h is large.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.forms import Form, Summand, assemble, integrate
from goafem_dolfinx.galerkin.loads import Load, Separable
from goafem_dolfinx.galerkin.lower import product, separated
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.galerkin.variables import monomial, plus, times
from goafem_dolfinx.galerkin.weights import PointWeight
from goafem_dolfinx.goals.binding import BoundPointValue, BoundRobinOutflow
from goafem_dolfinx.goals.expanded import Effort, Expanded

#: A reaction or a Robin part sees the level of u, as 300 K, and not its differences. That cancels
#: to a few units in the last place, so only this share of it counts in a goal's natural size.
LEVEL_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class _Summand:
    """The multipliers of some parameters, times form(u) less some offsets.

    An offset is the integral of a form's weight, times the multipliers of further parameters.
    """

    parameters: tuple[int, ...]
    form: Form
    offsets: tuple[tuple[Form, tuple[int, ...]], ...] = ()


class Direct:
    """The expander of a sum of those."""

    def __init__(
        self, quantity: BoundPointValue | BoundRobinOutflow, discretisation: Discretisation
    ) -> None:
        self._laws, self.summands = discretisation.field.distribution, []
        self._is_outflow = isinstance(quantity, BoundRobinOutflow)
        if isinstance(quantity, BoundPointValue):
            delta = PointWeight(discretisation.forest, quantity.at, 1.0, discretisation.test_degree)
            self.summands.append(_Summand((), [Summand(delta)]))
            return
        for facets, h, ambient in discretisation.problem.robin:
            facets = facets & quantity.facets
            for m, f in separated(h) if facets.any() else []:
                offsets = tuple(
                    (discretisation.form(product(f, g), facets=facets), k)
                    for k, g in separated(ambient)
                )
                self.summands.append(_Summand(m, discretisation.form(f, facets=facets), offsets))

    def __call__(self, space: Space, u: np.ndarray) -> Callable[[Effort], Expanded]:
        active, comm = space.indices, space.discretisation.comm
        details = active.neighbours(active.parameters)
        indices = active.joined(details)
        q, size = Expansion(indices, np.zeros(len(indices))), 0.0
        mean = space.cuts.select(np.zeros(1, dtype=int))
        for summand in self.summands:
            tested = assemble(summand.form, space.points, np.ones(len(active)), np.zeros(len(u)))
            own = Expansion(active, space.sums(tested * u))
            for form, parameters in summand.offsets:
                variable = monomial(self._laws, parameters)
                own = plus(own, -total(comm, integrate(form, mean))[0], variable)
            q = plus(q, 1.0, self._times(summand, own))
            factor = np.linalg.norm(monomial(self._laws, summand.parameters).coefficients)
            size += (
                (LEVEL_SHARE if self._is_outflow else 1.0)
                * factor
                * np.linalg.norm(space.sums(np.abs(tested * u)))
            )

        omitted = None
        if any(summand.parameters for summand in self.summands):
            kept = Expansion(active, q.at(active))
            q, omitted = Expansion(indices, kept.at(indices)), plus(q, -1.0, kept)

        def derivative(c: Expansion) -> Load:
            c = Expansion(active, c.at(active)) if omitted else c
            return Load(tuple(Separable(s.form, self._times(s, c)) for s in self.summands))

        result = Expanded(q, derivative, float(size), omitted=omitted)
        return lambda _: result

    def _times(self, summand: _Summand, variable: Expansion) -> Expansion:
        for m in summand.parameters:
            variable = times(self._laws, m, variable)
        return variable
