"""Integrals that are not affine in u and a, by quadrature at each sample."""

import numpy as np

from goafem_dolfinx.chaos.quadrature import picks
from goafem_dolfinx.chaos.scores import padded
from goafem_dolfinx.galerkin.projection import partial
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.nonlinear import Nonlinear
from goafem_dolfinx.goals.pointwise import Pointwise
from goafem_dolfinx.goals.stored_formula import formula_of
from goafem_dolfinx.reduced.forms import Cubature
from goafem_dolfinx.reduced.rules import MeshRule

#: The reduced model's rule has at most so many points, which cost about what its solve does.
_POINTS = 1024


class SampledIntegral:
    """A nonlinear integral on one mesh, for a problem of ``count`` parameters."""

    #: The reduced model's rule is made exact at so many samples.
    samples = 96

    def __init__(self, expander: Nonlinear, space: Space, count: int) -> None:
        rules, field = expander.quadratures(space.leaf_meshes, 3), expander.field
        self._dofmap, self._integrand = space.dofmap, rules[0].integrand
        self._rule = rule = MeshRule(
            space.leaf_meshes, (group for r in rules for group in r.points())
        )
        f, where, size = self._integrand.expression, (rule.x, rule.roots), len(rule.weights)
        self._known = self._integrand.surroundings(*where, [-1])
        self._used = [k for k in self._integrand.state if f.degree([k])]
        self._window = expander.normalisation(space) * self._integrand.window(*where)
        named, uses_a = self._integrand.parameters, f.degree([self._integrand.coefficient])
        f = Pointwise(f.expression, [*f.variables, *named], f.key) if named else f
        given = f.constant_parts()
        parts = field.separated(count) if uses_a else []
        exponents = np.array(field.exponential if uses_a else [], dtype=int)
        rows = [np.broadcast_to(part.evaluate(dict(self._known)), size) for part in given]
        self.cubature = Cubature(
            formula_of(f, [part.expression for part in given]),
            self._window * rule.weights,
            np.array(rows, dtype=float).reshape(len(rows), size),
            padded([m for m, _ in parts]),
            np.reshape([part(*where) for _, part in parts], (len(parts), size)),
            field.exponents(exponents, *where),
            field.exponential.start,
            list(named.values()),
        )

    def state(self, values: np.ndarray) -> list:
        """Some functions and their derivatives at the rule's points; 0 for those not needed."""
        return [
            self._rule.values(partial(k).of(self._dofmap, values)) if k in self._used else 0.0
            for k in self._integrand.state
        ]

    def value(self, u: np.ndarray, xi: np.ndarray) -> float:
        """The integral of one function, for one column of multipliers."""
        with np.errstate(all="ignore"):
            values = self.cubature.integrand(self.state(u[:, None]), xi)
            return float(self.cubature.weights @ values[:, 0])

    def derivative(self, u: np.ndarray, xi: np.ndarray) -> np.ndarray:
        """The derivative of :meth:`value` by the value of u at each node."""
        f, result = self._integrand.expression, np.zeros((len(self._dofmap), 1))
        variables = [*self.state(u[:, None]), self.cubature.coefficient(xi)]
        known = f.at([np.ravel(v) if np.ndim(v) else v for v in variables], self._known)
        known |= zip(self._integrand.parameters, self.cubature.named(xi[:, 0]), strict=True)
        for k in self._used:
            degree = self._dofmap.degree - (k > 0)
            moments = self._rule.moments(self._window * f.slope(k, known), degree)
            partial(k).test(self._dofmap, degree, moments[:, :, None, None].copy(), result)
        return result[:, 0]

    def compressed(
        self, basis: np.ndarray, x: np.ndarray, xi: np.ndarray
    ) -> tuple[Cubature, np.ndarray]:
        """A rule of few points, and the ``states`` of a basis there.

        The points are drawn by their share in the integral at some samples, whose solutions have
        the coefficients x. The weights are then changed as little as makes those integrals exact.
        """
        cubature, kept = self.cubature, np.flatnonzero(self.cubature.weights)
        weights = cubature.weights[kept]
        if self._integrand.is_of_parameters:
            none = np.zeros((len(self._integrand.state), 1, basis.shape[1]))
            return cubature.take(kept[:1])._replace(weights=np.ones(1)), none
        if len(kept) > _POINTS:
            totals, sizes, squares = [], [], np.zeros(len(cubature.weights))
            for k in np.array_split(np.arange(x.shape[1]), -(-x.shape[1] // 16)):
                values = _finite(cubature.integrand(self.state(basis @ x[:, k]), xi[:, k]))
                sizes.append(cubature.weights @ np.abs(values) + 1e-300)
                totals.append(cubature.weights @ values / sizes[-1])
                squares += np.square(values / sizes[-1]).mean(axis=1)
            probabilities = cubature.weights * np.sqrt(squares)
            probabilities = (
                probabilities / (probabilities.sum() or 1.0)
                + cubature.weights / cubature.weights.sum() / 4
            )
            kept, counts = np.unique(picks(probabilities, _POINTS), return_counts=True)
            weights = (
                counts
                * cubature.weights[kept]
                * probabilities.sum()
                / (_POINTS * probabilities[kept])
            )
        states = np.zeros((len(self._integrand.state), len(kept), basis.shape[1]))
        for start in range(0, basis.shape[1], 16):
            state = self.state(basis[:, start : start + 16])
            for j in self._used:
                states[j, :, start : start + 16] = state[j][kept]
        small = cubature.take(kept)
        if len(kept) < np.count_nonzero(cubature.weights):
            values = _finite(small.integrand(list(states @ x), xi)) / np.concatenate(sizes)
            misses = np.concatenate(totals) - weights @ values
            weights = weights * (
                1 + np.linalg.lstsq((weights[:, None] * values).T, misses, 1e-7)[0]
            )
        return small._replace(weights=weights), states


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, posinf=0, neginf=0)
