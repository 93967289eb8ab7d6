"""A problem at one value of its parameters, as a problem with nothing uncertain."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from goafem_dolfinx.chaos.joint import Laws, multipliers
from goafem_dolfinx.expressions.formula import Formula
from goafem_dolfinx.expressions.text import simplified
from goafem_dolfinx.fields.anisotropy import tensor_at
from goafem_dolfinx.fields.bound import CertainField
from goafem_dolfinx.fields.data import CoefficientFunction, bind_value, combined, product
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.galerkin.lower import separated
from goafem_dolfinx.goals.integrand import Integrand
from goafem_dolfinx.problem.bound import BoundProblem

type _Parts = Sequence[tuple[tuple[int, ...], CoefficientFunction]]


def frozen_at[Q](
    problem: BoundProblem, quantities: Sequence[Q], laws: Laws, y: np.ndarray
) -> tuple[BoundProblem, list[Q]]:
    """A problem and some basic quantities, at one column of germs."""
    xi = multipliers(laws, y)[:, 0]
    values = {name: float(v) for name, (v,) in problem.parameters.values_at(y).items()}
    fixed: list[Any] = [q.at(xi) if isinstance(q, Integrand) else q for q in quantities]
    return frozen(problem, xi, values), fixed


def frozen(problem: BoundProblem, xi: np.ndarray, values: Mapping[str, float]) -> BoundProblem:
    """The problem at these multipliers, and these values of the named parameters.

    Terms that do not separate are taken as they are, and not from their interpolation.
    """
    mesh, named, field = problem.mesh, problem.parameters, problem.field

    def summed(
        parts: _Parts, mixed: Formula | None, facets: np.ndarray | None
    ) -> CoefficientFunction:
        kept = [(m, part) for m, part in parts if not any(map(named.is_interpolated, m))]
        if mixed:
            key = parts[0][1].key if parts else "parameters"
            exact = simplified(mixed, "the value", key, values)
            kept.append(((), bind_value(exact, mesh, key, facets=facets)))
        weights = [float(xi[list(m)].prod()) for m, _ in kept]
        return combined([part for _, part in kept], weights, mesh, facets)

    def at(data: CoefficientFunction, facets: np.ndarray | None = None) -> CoefficientFunction:
        return summed(separated(data), data.mixed, facets) if data.modes or data.mixed else data

    a, source = summed(field.separated(len(xi) - 1), field.mixed, None), problem.source
    modes = [((m,), mode) for m, mode in enumerate(problem.source_modes, start=field.named)]
    return replace(
        problem,
        field=CertainField(mesh, product(a, f) if (f := field.factor(xi)) else a),
        source=summed([*separated(source), *modes], source.mixed, None) if modes else at(source),
        flux=tuple(map(at, problem.flux)),
        source_modes=(),
        dirichlet=tuple((mask, at(data, mask)) for mask, data in problem.dirichlet),
        neumann=tuple((mask, at(data, mask)) for mask, data in problem.neumann),
        anisotropy=tensor_at(problem.tensors, xi) if problem.tensors else problem.anisotropy,
        tensors={},
        reaction=problem.reaction and at(problem.reaction),
        robin=tuple(
            r._replace(h=at(r.h, r.facets), ambient=at(r.ambient, r.facets)) for r in problem.robin
        ),
        contacts=tuple((mask, at(h, mask)) for mask, h in problem.contacts),
        points=tuple(point._replace(rate=at(point.rate)) for point in problem.points),
        parameters=Named(),
    )
