"""The mean budget of water or heat: what enters and leaves, by part, by wells and by sources.

Given flows are integrated. Outflows come from a reduced model on the run's last mesh, which is
trained and tested as the one that a result is read from.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from goafem_dolfinx._support.names import group_name
from goafem_dolfinx._support.runtime import one_thread
from goafem_dolfinx.adaptivity import costs
from goafem_dolfinx.adaptivity.sampled.readout import MOST_PARAMETERS, fresh_readout
from goafem_dolfinx.chaos.joint import multipliers
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.galerkin.lower import separated
from goafem_dolfinx.goals.binding import Basic, BoundOutflow, BoundRobinOutflow
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.reduced.equation import Equation
from goafem_dolfinx.reduced.forms import Affine, Monomial
from goafem_dolfinx.reduced.quantities import tested
from goafem_dolfinx.results.landmarks import conditions
from goafem_dolfinx.results.record import Flow
from goafem_dolfinx.results.solution import SolutionData
from goafem_dolfinx.sampling.moments import SampleMoments

#: There is no budget past so many outflows, or operations for a plain solve.
_MOST_OUTFLOWS, _AFFORDABLE = 24, 2e8
_LOG2_SAMPLES = 12
_LEAST = 1e-5  # The least error, as a share of the largest flow. It covers the quadrature.
_OUTFLOWS: dict[str, Callable[[np.ndarray], Basic]] = {
    "Dirichlet": BoundOutflow,
    "Robin": BoundRobinOutflow,
}


def budget(problem: BoundProblem, solution: SolutionData, degree: int, seed: int) -> list[Flow]:
    """The mean inflows, or none if they would take too long. Collective."""
    mesh, comm, count = problem.mesh, problem.mesh.comm, problem.germ_count
    given = [(kind, name, mask & ~mesh.on_axis) for kind, name, mask in conditions(problem)]
    open_parts = [(kind, name, mask) for kind, name, mask in given if kind in _OUTFLOWS]
    if problem.field.whole or count is None or count > MOST_PARAMETERS:
        return []
    common = solution.common
    dofs = comm.allreduce(int(np.count_nonzero(common.owned)))
    if not 0 < len(open_parts) <= _MOST_OUTFLOWS or costs.plain_solve(dofs, mesh.dim) > _AFFORDABLE:
        return []
    depths = np.concatenate(comm.allgather(common.leaf_meshes.walk.depth))
    equation = Equation(problem, [_OUTFLOWS[kind](mask) for kind, _, mask in open_parts], degree)
    every = range(len(open_parts))
    with one_thread():
        trained = fresh_readout(equation, depths, 1.0, seed, comm)
        supplies = dict(_supplies(equation, given))

        def flows(y: np.ndarray) -> np.ndarray:
            values, sizes, _ = trained.solution.model.evaluate(y, every)
            xi = multipliers(equation.laws, y)
            return np.vstack([-values, *(s.at(xi)[1] for s in supplies.values()), sizes])

        level = solution.source.level
        moments = SampleMoments(
            flows, equation.laws, _LOG2_SAMPLES, given=level.points if level else None
        )
    names = [_title(kind, name) for kind, name, _ in open_parts] + list(supplies)
    errors = np.sqrt(np.diag(moments.covariance)[: len(names)].clip(0) / 2**_LOG2_SAMPLES)
    errors[: len(every)] += trained.errors * moments.mean[len(names) :]
    errors = np.maximum(errors, _LEAST * np.abs(moments.mean[: len(names)]).max())
    rows = [
        Flow(name=name, inflow=float(mean), error=float(error))
        for name, mean, error in zip(names, moments.mean, errors, strict=False)
    ]
    if problem.reaction is not None:
        rest = -sum(row["inflow"] for row in rows)
        rows.append(Flow(name="Reaction, by difference", inflow=rest, error=float(errors.sum())))
    return comm.bcast(rows if np.isfinite(errors).all() else [])


def _title(kind: str, name: str | int) -> str:
    return f"{group_name(name)} ({kind})"


def _supplies(
    equation: Equation, given: Iterable[tuple[str, str | int, np.ndarray]]
) -> Iterator[tuple[str, Affine]]:
    """The inflows that the problem states, each as a function of the multipliers."""
    problem, data = equation.problem, equation.discretisation
    dofmap = equation.space(LeafMeshes.initial(equation.forest)).dofmap

    def integral(
        value: CoefficientFunction, facets: np.ndarray | None = None, times: Monomial = ()
    ) -> list[tuple[Monomial, float, float]]:
        forms = ((m, data.form(f, facets=facets)) for m, f in separated(value))
        return [((*m, *times), 0.0, tested(form, dofmap).sum()) for m, form in forms if form]

    names = (name for kind, name, _ in given if kind == "Neumann")
    terms = [
        (_title("Neumann", name), integral(inflow, facets))
        for name, (facets, inflow) in zip(names, problem.neumann, strict=True)
    ]
    wells = [
        (m, 0.0, point.strength(f)) for point in problem.points for m, f in separated(point.rate)
    ]
    sources = integral(problem.source)
    for number, mode in enumerate(problem.source_modes, start=problem.field.named):
        sources += integral(mode, times=(number,))
    for name, parts in [*terms, ("Wells and point sources", wells), ("Sources", sources)]:
        if parts:
            yield name, Affine.of(parts, 0)
