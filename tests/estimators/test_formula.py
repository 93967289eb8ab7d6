"""The formula of the default bar, its local indicators, and its test against the run's progress."""

import copy

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.estimators import calibrated
from goafem_dolfinx.estimators.bar import BarTerms, error_bar, modelled_error
from goafem_dolfinx.estimators.indicators import Trace
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.safeguards import observed_factor
from tests.support.internals import Multilevel, checked_estimate
from tests.support.small_meshes import small_mesh

INTEGRAL = goafem.Integral(lambda u, x: u)


def solved(goal, indices=((), (1,)), a=1.0, f=1.0):
    field = goafem.AffineField(a, [lambda x: 0.4 * a * x[0], lambda x: 0.2 * a * x[1]])
    problem = goafem.Problem(small_mesh("delaunay"), field, f, goal)
    return Multilevel.initial(problem, indices).at_random(2, 0.3).solve()


def bubble_errors(solution):
    with InitialProblem(solution.space.discretisation) as initial:
        return calibrated.bubble_errors(solution, initial, 0)


def test_the_bar_is_the_documented_sum_and_its_two_signed_terms_do_not_cancel():
    spatial = BarTerms.of(signed=-1.0, unsigned=10.0, unresolved=100.0, remainder=1000.0)
    others = {"algebraic": 1e4, "quadrature": 1e5, "rounding": 1e6}
    bar = error_bar(spatial, BarTerms.of(signed=1.0, primal2=7.0), observed=2.0, **others)
    assert bar == pytest.approx(2 * (1.2 + 3 + 130 + 1500 + 1.2) + 1.2e4 + 1e5 + 1e6, rel=1e-14)


@pytest.mark.parametrize(
    ("goal", "indices", "has_one_sign"),
    [(INTEGRAL, [()], True), (goafem.Variance(INTEGRAL), [(), (1,), (0, 1)], False)],
)
def test_the_local_indicators_sum_to_the_bar_unless_signs_cancel(goal, indices, has_one_sign):
    solution = solved(goal, indices)
    errors, comm = bubble_errors(solution), solution.space.discretisation.comm
    estimate = calibrated.estimate(solution, (), errors)
    cells, active, details = calibrated.level_terms(solution, errors)
    for name, term in vars(cells.by_index(solution.space)).items():
        assert term == pytest.approx(getattr(active, name), rel=1e-12, abs=0)
    local = comm.allreduce(modelled_error(cells).sum()) + modelled_error(details).sum()
    assert local >= (1 - 1e-9) * estimate.value
    assert (local == pytest.approx(estimate.value, rel=1e-9, abs=0)) == has_one_sign

    choices, marked = estimate.choices, estimate.local - estimate.guide
    assert choices.sum(marked) == pytest.approx(1)
    in_details = modelled_error(details).sum() / local
    assert choices.sum(marked * choices.is_detail) == pytest.approx(in_details)
    assert choices.sum(estimate.primal2) == pytest.approx(estimate.mu**2, rel=1e-12, abs=0)


def test_an_estimate_leaves_its_errors_as_they_are():
    solution = solved(goafem.Variance(INTEGRAL))
    errors = bubble_errors(solution)
    terms = errors.spatial.terms, errors.parametric.terms
    before = copy.deepcopy(terms)
    assert calibrated.estimate(solution, (), errors).value > 0
    np.testing.assert_equal([*map(vars, terms)], [*map(vars, before)])


@pytest.mark.parametrize(("statistic", "power"), [(goafem.Mean, 1), (goafem.Variance, 2)])
def test_the_bar_has_the_units_of_the_goal_and_the_indicators_have_none(statistic, power):
    plain = checked_estimate(solved(statistic(INTEGRAL)))
    goal = statistic(goafem.Integral(lambda u, x: 1e3 * u))
    scaled = checked_estimate(solved(goal, a=1e-6, f=1e-2))
    assert scaled.value == pytest.approx(1e7**power * plain.value, rel=1e-6)
    assert scaled.local == pytest.approx(plain.local, rel=1e-5, abs=1e-12)


def test_a_model_that_understates_the_progress_is_scaled_up():
    def level(model, factor):
        return Trace(5.0 - factor * model, model)

    assert observed_factor(level(1, 3), [level(2, 3)]) is None
    assert observed_factor(level(1, 3), [level(9, 7), level(4, 3), level(2, 5)]) == pytest.approx(
        3.6
    )
    assert observed_factor(level(1, 0.5), [level(4, 0.5)]) == 1
