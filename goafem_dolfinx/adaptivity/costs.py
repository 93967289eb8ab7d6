"""What the parts of a run cost, counted in operations, so that no machine's clock decides a step.

The unit is about a nanosecond of one core. The formulas were fitted to the benchmark's problems on
one machine. They decide only where effort goes, and never whether a bar holds.
"""

from collections.abc import Iterable

from goafem_dolfinx.reduced.cholesky import factorisation_cost
from goafem_dolfinx.reduced.model import ReducedModel

#: What a probe costs, in plain solves; and a check by fluxes, in probes.
PROBE, CHECK = 6, 6
#: The plain solves that a sampled run makes in all, and what it costs on the smallest problem.
_SOLVES, _LEAST = 300, 2e9


def plain_solve(dofs: float, dim: int) -> float:
    """One plain solve: assembly, and a sparse factorisation whose ordering is known."""
    return 4e5 + factorisation_cost(dofs, dim)


def integration(cells: float) -> float:
    """What a plain solve takes more if it must integrate its own data, since no sum holds."""
    return 2.5e7 + 1e4 * cells


def dense_solve(parameters: int, size: float, entries: float) -> float:
    """One sample of a reduced model of some size, whose terms have so many entries in all."""
    return 600 + 80 * parameters + 0.08 * entries + 0.03 * size**3


def model_sample(model: ReducedModel) -> float:
    """One sample of a model, with its nonlinear integrals."""
    integrals = sum(
        q.states[0].size * 0.1 + 20 * q.states.shape[1]
        for q in model.quantities
        if q.states is not None
    )
    integrals += (60 + 3 * model.size) * len(model.likelihood.parts) if model.likelihood else 0
    return (
        dense_solve(len(model.laws), model.size, model.inner.size + model.border.size) + integrals
    )


def galerkin_level(dofs: float, indices: float, parameters: int) -> float:
    """One level of the Galerkin method: its unknowns, and a solve for each detail index."""
    return 5e7 + 2e4 * dofs + 2e5 * indices * parameters


def sampled_run(goals: Iterable[tuple[float, float]], parameters: int, dim: int) -> float:
    """A whole sampled run, given the samples and the unknowns that each of its goals needs."""
    size = min(10 + 6 * parameters, 200)
    sample = dense_solve(parameters, size, parameters * size**2 / 2)
    parts = (_SOLVES * plain_solve(dofs, dim) + 2 * max(n, 2e4) * sample for n, dofs in goals)
    return _LEAST + sum(parts)
