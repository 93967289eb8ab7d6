"""The basic quantities of a solution on one mesh, at one value of the parameters."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from goafem_dolfinx.galerkin.coefficient import EXPECTED
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.forms import Form, assemble, integrate
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.galerkin.weights import Weight
from goafem_dolfinx.goals.binding import Basic
from goafem_dolfinx.goals.direct import Direct, DirectTerm
from goafem_dolfinx.goals.extreme import BoundExtreme
from goafem_dolfinx.goals.functional import expander_of
from goafem_dolfinx.goals.likelihood import Likelihood
from goafem_dolfinx.goals.nonlinear import Nonlinear
from goafem_dolfinx.goals.outflow import OutflowExpander
from goafem_dolfinx.goals.polynomial import AffineIntegral
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.reduced.extremes import SampledExtreme
from goafem_dolfinx.reduced.forms import Affine, Monomial
from goafem_dolfinx.reduced.integrals import SampledIntegral


class Excess(NamedTuple):
    """Weights on u less a level, which is taken off first so that it does not cancel."""

    weights: Affine
    level: float


@dataclass(frozen=True, eq=False)
class Reading:
    """q = affine(u) - B(u, test) + nonlinear(u), or else the energy B(u, u).

    Attributes:
        affine: The part that is a sum of functionals times functions of the parameters.
        test: For an outflow, the function that is one on its part; and the field that is added to
            its gradient, shape (cells, monomials, dim).
        nonlinear: An integral that is not of that form, or an extreme.
        is_energy: Whether it is B(u, u), which stands in for a goal where there is none.
        excesses: For a Robin part's outflow, ``affine`` again as a sum of these.
        likelihood: In place of all this, the log-likelihood, which is a function of other readings.
    """

    affine: Affine
    test: tuple[np.ndarray, np.ndarray] | None = None
    nonlinear: SampledIntegral | SampledExtreme | None = None
    is_energy: bool = False
    excesses: tuple[Excess, ...] = ()
    likelihood: Likelihood | None = None


def tested(form: Form, dofmap: DofMap) -> np.ndarray:
    """A linear form on each basis function of one mesh."""
    return assemble(form, dofmap, np.ones(1), np.zeros(len(dofmap)))


class QuantityReader:
    """Makes the readings of a quantity, and keeps its moments on a forest. None is the energy.

    If it is ``levelled``, B of an outflow takes the Robin parts' uniform ambient values off u.
    """

    def __init__(
        self,
        quantity: Basic | Likelihood | None,
        discretisation: Discretisation,
        count: int,
        levelled: bool,
    ) -> None:
        self._extreme = self._expander = None
        self._likelihood = None
        if isinstance(quantity, Likelihood):
            self._likelihood = quantity
        elif isinstance(quantity, BoundExtreme):
            window, resolution = quantity.window, discretisation.resolution()
            place = window.per_cell, quantity.facets
            self._extreme = quantity, Weight(discretisation.forest, window, 0, resolution, *place)
        elif quantity:
            self._expander = expander_of(quantity, discretisation, False)
        self._count, self._is_levelled = count, levelled

    def on(self, space: Space) -> Reading:
        """The quantity on a space of one mesh, in any degree."""
        expander, dofmap, size = self._expander, space.dofmap, len(space.dofmap)
        if self._extreme:
            return Reading(Affine.of([], size), nonlinear=SampledExtreme(*self._extreme, dofmap))
        if expander is None:
            is_energy = self._likelihood is None
            return Reading(Affine.of([], size), is_energy=is_energy, likelihood=self._likelihood)
        if isinstance(expander, Nonlinear):
            return Reading(
                Affine.of([], size), nonlinear=SampledIntegral(expander, space, self._count)
            )
        if isinstance(expander, OutflowExpander):
            w, correction = expander.shape(dofmap)
            data = space.discretisation
            sources = data.driving_forms if self._is_levelled else data.source_forms
            forms = [*sources.items(), *expander.inflows]
            constants = ((m, 0.0, tested(form, dofmap) @ w) for m, form in forms)
            return Reading(Affine.of(constants, size), (w, correction))
        if not isinstance(expander, Direct):
            return Reading(Affine.of(self._linear(space), size))
        excesses = tuple(
            Excess(Affine.of(_direct(s, space, bool(s.level)), size), s.level)
            for s in expander.summands
            if s.facets is not None and self._is_levelled
        )
        parts = (part for s in expander.summands for part in _direct(s, space, False))
        return Reading(Affine.of(parts, size), excesses=excesses)

    def _linear(self, space: Space) -> Iterable[tuple[Monomial, Any, float]]:
        linear, field = self._expander, space.discretisation.field
        assert isinstance(linear, AffineIntegral)
        factor, integrand = linear.normalisation(space), linear.integrand
        uses_a = integrand.expression.degree([integrand.coefficient])
        modes = [m for m in range(self._count) if uses_a and not field.mode(m).is_zero]
        for m in (EXPECTED, *modes):
            constant, form = linear.forms(m)
            vector, number = tested(form, space.dofmap), integrate(constant, space.leaf_meshes)[0]
            weights = {(): 1.0} if m == EXPECTED else {(m,): 1.0, (): -field.distribution(m).mean}
            for monomial, weight in weights.items():
                yield monomial, weight * factor * vector, weight * factor * number


def on_facets(vector: np.ndarray, dofmap: DofMap, facets: np.ndarray | None) -> np.ndarray:
    """An integral over some facets, without the rounding that it leaves at other points."""
    if facets is None:
        return vector
    return vector * dofmap.forest.skeleton.closure(facets)[dofmap.carriers]


def _direct(
    summand: DirectTerm, space: Space, levelled: bool
) -> Iterable[tuple[Monomial, Any, float]]:
    vector = on_facets(tested(summand.form, space.dofmap), space.dofmap, summand.facets)
    yield summand.parameters, vector, 0.0
    for form, parameters in summand.offsets:
        if parameters or not levelled:
            yield summand.parameters + parameters, 0.0, -integrate(form, space.leaf_meshes)[0]
