"""A few numbers for each part of a problem, which change when that part does.

They are its values at fixed points, so equal numbers do not prove two parts the same. Checkpoints
hold these numbers: how they are formed is part of the stored format, and must not change.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import logit

from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.chaos.parameters import Parameter
from goafem_dolfinx.expressions.formula import Formula
from goafem_dolfinx.fields.calls import simplices_of
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.fields.interpolation import at_points
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.goals.binding import BoundGoal, BoundPointValue, bind_goal
from goafem_dolfinx.goals.extreme import BoundExtreme
from goafem_dolfinx.goals.integrand import Integrand
from goafem_dolfinx.goals.observations import BoundObservation
from goafem_dolfinx.goals.pointwise import Pointwise
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.notices import silence
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.problem.statistics import Quantile
from goafem_dolfinx.quadrature.rules import physical

type Fingerprint = dict[str, list[float]]

_POINTS = 16_384
_MODE_VALUES = 2**20
#: How many modes stand for an infinite expansion.
_MODES = 32
#: Other machines may round differently.
_ROUNDING = 1e-10


def take(problem: BoundProblem, goal: BoundGoal | None) -> Fingerprint:
    """The fingerprint of all but the mesh and the field's distributions, by problem-file key.

    ``goal`` is the problem's, bound. Named goals are bound here. Collective.
    """
    mesh, field, named = problem.mesh, problem.field.as_bound, problem.parameters
    with silence():
        goals = {f"goals.{name}": bind_goal(problem, g.goal) for name, g in problem.goals.items()}
    with together(mesh.comm):
        inside = _points(mesh)
        count = field.mode_count(_MODES + field.named - len(named.stated(enumerate(named.germs))))
        modes = np.array([*named.stated(enumerate(range(count))).values()], dtype=int)
        step = 1 + len(modes) * len(inside[1]) // _MODE_VALUES
        values = {
            "coefficient.mean": [field.mean(*inside)],
            "coefficient.modes": [
                *field.evaluate(modes, inside[0][:, ::step], inside[1][::step]),
                np.array([field.is_infinite]),
                *_mixed(field.mixed, inside, named),
            ],
            "source.value": _values([problem.source], inside, named),
            "source.flux": _values(problem.flux, inside, named),
            "source.modes": _values(problem.source_modes, inside, named),
            "boundary.dirichlet": _conditions(problem.dirichlet, mesh, named),
            "boundary.neumann": _conditions(problem.neumann, mesh, named),
            "goal": [] if goals else _goal(goal, mesh),
        }
        # Format 1 has the keys above. These are left out where they are empty.
        later = {
            **{f"parameters.{name}": _parameter(p) for name, p in named.items()},
            **{
                key: [np.arcsinh(theta.values(_typical(named, 64))) for theta in thetas]
                for key, thetas in named.by_value().items()
            },
            "correlation": _given(named.correlation),
            "coefficient.anisotropy": [*_given(problem.anisotropy), *problem.tensors.values()],
            "coefficient.reaction": _values(_given(problem.reaction), inside, named),
            "source.points": [
                array
                for at, rate in problem.points
                for array in (
                    at.x,
                    *_values([rate], (physical(at.x[None]), np.array([at.cell])), named),
                )
            ],
            "boundary.robin": _conditions(problem.robin, mesh, named),
            "coefficient.covariance": [
                array
                for whole in _given(field.whole)
                for array in (
                    *(whole.frame, whole.correlation(np.array([0.1, 0.5])), whole.at, whole.values),
                    *_values([whole.std], inside, named),
                )
            ],
            "boundary.contact": _conditions(problem.contacts, mesh, named),
            **{key: _goal(bound, mesh) for key, bound in goals.items()},
        }
        values |= {key: arrays for key, arrays in later.items() if arrays}
    return {key: [x for array in arrays for x in _digest(array)] for key, arrays in values.items()}


def of_observations(given: Sequence[BoundObservation], mesh: InitialMesh) -> Fingerprint:
    """The entries for some observations."""
    return {
        f"observations.{name}": [
            x
            for array in (*_goal(goal, mesh), [observed], [noise])
            for x in _digest(np.array(array))
        ]
        for name, goal, observed, noise in given
    }


def differences(old: Fingerprint, new: Fingerprint) -> list[str]:
    """The keys whose numbers differ by more than rounding. One that is left out has none."""

    def same(key: str) -> bool:
        a, b = (np.reshape(numbers.get(key, []), (-1, 3)) for numbers in (old, new))
        return a.shape == b.shape and bool((np.abs(a - b) <= _ROUNDING * a[:, :1]).all())

    return [key for key in old | new if not same(key)]


def _given[T](part: T | None) -> list[T]:
    return [] if part is None else [part]


def _typical(named: Named, count: int) -> dict[str, np.ndarray]:
    """So many values of each named parameter."""
    return {
        name: parameter.value(parameter.germ.quantile(_uniform(m, count)))
        for m, (name, parameter) in enumerate(named.items())
    }


def _uniform(seed: int, *shape: int) -> np.ndarray:
    """Numbers in (0, 1). NumPy keeps a generator's raw stream the same in all its versions."""
    raw = np.random.PCG64(seed).random_raw(int(np.prod(shape)))
    return ((raw >> np.uint64(12)).reshape(shape) + 0.5) / 2.0**52


def _digest(values: np.ndarray) -> list[float]:
    """The largest size of some values, and two random averages of them."""
    flat = np.nan_to_num(np.ravel(values).astype(float), nan=0.0, posinf=0.0, neginf=0.0)
    weights = _uniform(0, 2, len(flat)) / np.sqrt(max(len(flat), 1))
    return [float(np.abs(flat).max(initial=0.0)), *((weights * flat).sum(axis=1).tolist())]


def _selection(mesh: InitialMesh, facets: np.ndarray) -> np.ndarray:
    """A mask over the facets, in a form that does not depend on the inner ones that it omits."""
    return np.append(facets[~mesh.inner], mesh.facets[facets & mesh.inner])


def _points(mesh: InitialMesh, facets: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Points in every cell, or on every one of some facets, and their cells."""
    simplices, cells = simplices_of(mesh, facets)
    each = max(1, _POINTS // len(cells))
    weights = -np.log(_uniform(1, each, *simplices.shape))
    weights /= weights.sum(axis=2, keepdims=True)
    x = np.einsum("kcv,cvd->dck", weights, mesh.x[simplices]).reshape(mesh.dim, -1)
    return np.pad(x, ((0, 3 - mesh.dim), (0, 0))), np.repeat(cells, each)


def _values(
    data: Iterable[CoefficientFunction], at: tuple[np.ndarray, np.ndarray], named: Named
) -> list[np.ndarray]:
    """The values of some data at points, each followed by its modes' numbers and values."""
    result = []
    for function in data:
        result.append(function(*at))
        for m, mode in named.stated(sorted(function.modes.items())).items():
            result += [np.array([m]), mode(*at)]
        result += _mixed(function.mixed, at, named)
    return result


def _mixed(
    terms: Formula | None, at: tuple[np.ndarray, np.ndarray], named: Named
) -> list[np.ndarray]:
    """The values of any terms that do not separate, at points and at some values of parameters."""
    return [np.arcsinh(at_points(terms, *at).values(_typical(named, 8)))] if terms else []


def _conditions(conditions: Iterable[tuple], mesh: InitialMesh, named: Named) -> list[np.ndarray]:
    """The facets of each boundary condition, and its values on them."""
    result = []
    for facets, *data in conditions:
        result += [_selection(mesh, facets), *_values(data, _points(mesh, facets), named)]
    return result


def _parameter(parameter: Parameter) -> list[np.ndarray]:
    """The numbers that state a parameter. Its kind shows in the stored distributions."""
    entry = parameter.to_dict()
    return [np.array(entry[key]) for key in sorted(entry.keys() - {"distribution", "unit"})]


def _goal(goal: BoundGoal | None, mesh: InitialMesh) -> list[np.ndarray]:
    if goal is None:
        return []
    values = []
    for quantity in goal.quantities:
        if isinstance(quantity, Integrand):
            values += _integral(quantity, mesh)
        elif isinstance(quantity, BoundPointValue):
            values.append(quantity.at.x)
        elif isinstance(quantity, BoundExtreme):
            values += [np.array(quantity.sign), quantity.window(*_points(mesh))]
            values += [_selection(mesh, facets) for facets in _given(quantity.facets)]
        else:
            values.append(_selection(mesh, quantity.facets))
    for leaf in goal.leaves:
        values += [_probed(variable, 64) for variable in leaf.variables]
        if isinstance(leaf.statistic, Quantile):
            values.append(np.array(logit(leaf.statistic.probability)))
        samples = 0.5 + _uniform(2, len(leaf.variables), 16)
        values.append(np.array(leaf.statistic.evaluate(samples, np.full(16, 1 / 16))[0]))
    return [*values, _probed(goal.function, 64)]


def _integral(integrand: Integrand, mesh: InitialMesh) -> list[np.ndarray]:
    x, cells = _points(mesh, integrand.facets)
    facets = np.zeros(0) if integrand.facets is None else _selection(mesh, integrand.facets)
    # A ball may be too small for any of the points to fall in it.
    window = np.append(*integrand.focus) if integrand.focus else integrand.window(x, cells)
    values = _probed(
        integrand.expression, len(cells), integrand.surroundings(x, cells, cells.shape)
    )
    parameters = map(np.array, integrand.parameters.values())
    return [facets, window, np.array(integrand.average), values, *parameters]


def _probed(expression: Pointwise, count: int, terminals: dict | None = None) -> np.ndarray:
    """An expression's values for arguments of both signs, and of sizes from 1e-3 to 10."""
    shape = len(expression.variables), count
    arguments = np.where(_uniform(3, *shape) < 0.25, -1, 1) * 10 ** (4 * _uniform(4, *shape) - 3)
    values = expression.evaluate(expression.at(list(arguments), terminals))
    # Without the inverse sine, one huge value would hide a change in all the others.
    return np.broadcast_to(np.arcsinh(values), count)
