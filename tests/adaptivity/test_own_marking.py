"""A level's indicators, and a marking function of the user's."""

import logging

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.adaptivity import marking_rules
from tests.support.small_meshes import as_set, gathered
from tests.support.stored_runs import (
    COMM,
    FILE,
    assert_same_history,
    command,
    needs_mpirun,
    problem,
    run,
    starts_processes,
    strict,
    written,
)

HEAT = goafem.Integral(lambda u, x: u)
# The integral of the solution of -Δu = 1 on the unit square, from its Fourier series.
TORSION = 0.0351442537


def levels(stated=None, count=4, **settings):
    return list(goafem.iterate(stated or problem(), max_levels=count, **settings))


def vertices(result, index=()):
    return as_set(gathered(result.mesh(index).geometry.x[:, :2]))


def by_sorting(eta, values):
    """The cheapest Dörfler set's sum and cost, if all ranks' candidates are sorted together."""
    values, costs = gathered(values), gathered(eta.cost)
    order = np.argsort(-values / costs)
    taken = order[: np.searchsorted(np.cumsum(values[order]), eta.theta * values.sum()) + 1]
    return values[taken].sum(), costs[taken].sum()


def greedy(eta):
    return eta.doerfler(eta.contribution, 0.7)


def wide(**changes):
    """a is log-uniform and constant, so that E[∫u] = TORSION E[1/a]. By default it is sampled."""
    parameters = {"k": goafem.Parameter("log-uniform", range=(0.5, 2.0))}
    return problem(
        coefficient="k", parameters=parameters, adaptivity=goafem.Adaptivity(), **changes
    )


@pytest.mark.parametrize("estimator", ["paper", "calibrated"])
@pytest.mark.parametrize("goal", [None, goafem.Mean(HEAT), goafem.Variance(HEAT)])
def test_indicators_sum_to_the_estimates(estimator, goal):
    for level in levels(problem(goal=goal), estimator=estimator):
        eta = level.indicators
        parts = [*map(eta.edges, level.indices), eta.details]
        assert sum(len(part.primal2) for part in parts) == len(eta)
        wanted = {"primal2": level.mu**2, "dual2": level.zeta**2, "contribution": level.estimate}
        for name, value in wanted.items():
            total = sum(eta.sum(getattr(part, name)) for part in parts)
            assert total == pytest.approx(value, rel=1e-9, abs=1e-300)
        details = sum(COMM.allgather(eta.details.indices), ())
        assert sorted(details) == sorted(eta.indices[len(level.indices) :])
        assert not set(details) & set(level.indices) and eta.level == level.level


def test_spatial_indicators_of_two_triangles_by_hand():
    # u_h = 0. The centre's hat function has the integral 1/3 and the squared energy 4.
    stated = goafem.Problem(
        goafem.builtin_domain("square", 1), source=1.0, goal=3 * goafem.Mean(HEAT)
    )
    edges = levels(stated, 1, estimator="paper")[0].indicators.edges()
    assert gathered(edges.midpoints).tolist() == [[0.5, 0.5]]
    assert np.abs(np.diff(gathered(edges.ends), axis=1)).tolist() == [[[1.0, 1.0]]]
    assert gathered(edges.primal2) == pytest.approx([1 / 36])
    assert gathered(edges.dual2) == pytest.approx([9 / 36])


def test_what_is_marked_is_refined():
    def left(eta):
        marked = eta.midpoints[:, 0] < 0.2
        marked[eta.details.where] = [index == (1,) for index in eta.details.indices]
        return np.flatnonzero(marked)

    first, second = levels(count=2, marking=left)
    midpoints = gathered(first.indicators.edges().midpoints)
    new = vertices(second) - vertices(first)
    assert as_set(midpoints[midpoints[:, 0] < 0.2]) <= new and max(x for x, _ in new) < 0.5
    assert second.indices == ((), (1,))


@pytest.mark.parametrize("estimator", ["paper", "calibrated"])
def test_the_built_in_markings_are_such_functions(estimator):
    for name in ("paper", "enlarged", "local"):
        named = levels(estimator=estimator, marking=name)[-1]
        copied = levels(estimator=estimator, marking=getattr(marking_rules, name))[-1]
        assert_same_history(copied.history, named.history)
    eta = named.indicators
    marked = eta.doerfler(eta.contribution)
    found = eta.sum(eta.contribution[marked]), eta.sum(eta.cost[marked])
    assert found == pytest.approx(by_sorting(eta, eta.contribution))
    cheapest = min(by_sorting(eta, values)[1] for values in (eta.primal2, eta.combined2))
    paper, enlarged = marking_rules.paper(eta), marking_rules.enlarged(eta)
    assert eta.sum(eta.cost[paper]) == cheapest and not (paper & ~enlarged).any()


def test_each_goal_has_its_own_until_it_retires():
    goals = {"rough": goafem.NamedGoal(HEAT, tol=1.0), "spread": goafem.Variance(HEAT)}
    seen = []
    first, second = levels(
        problem(goal=goals),
        2,
        marking=lambda eta: seen.append((eta.level, eta.goal)) or greedy(eta),
    )
    assert seen == [(0, "rough"), (0, "spread"), (1, "spread")]
    assert first.indicators is first.goals["rough"].indicators
    assert second.goals["spread"].indicators.estimate == second.goals["spread"].estimate
    with pytest.raises(goafem.InputError, match="retired on level 0"):
        _ = second.indicators


def test_levels_without_indicators_say_why():
    with pytest.raises(goafem.InputError, match="only the levels from iterate"):
        _ = goafem.solve(problem(), max_levels=1).indicators
    with pytest.raises(goafem.InputError, match="a sampled level has none"):
        _ = levels(wide(), 1)[0].indicators


@pytest.mark.parametrize(
    ("marking", "message"),
    [
        (lambda eta: None, "It returned None"),
        (lambda eta: eta.primal2, "an array of float64"),
        (lambda eta: eta.is_detail[1:], "an array of bool with the shape"),
        (lambda eta: eta.is_detail.astype(int), "integers that repeat"),
        (lambda eta: [-1], "out of range"),
        (lambda eta: [[0], [0, 1]], r"It returned \[\[0\]"),
        (lambda eta: None if COMM.rank == COMM.size - 1 else eta.is_detail, "It returned None"),
        (lambda eta: eta.doerfler(eta.primal2[1:]), "^values: give one for each"),
        (lambda eta: eta.doerfler(-eta.primal2), "neither negative nor NaN"),
        (lambda eta: eta.doerfler(eta.primal2 * np.nan), "neither negative nor NaN"),
        (lambda eta: eta.doerfler(eta.primal2, 2), "^theta: "),
        (lambda eta: eta.edges((7,)), "^index: .* is not active"),
    ],
)
def test_mistakes_are_named(marking, message):
    with pytest.raises(goafem.InputError, match=message):
        levels(marking=marking)


def test_marking_nothing_ends_the_run():
    (only,) = levels(marking=lambda eta: [])
    assert not only.converged and "marked nothing" in only.reason
    with pytest.raises(goafem.InputError, match="marked nothing"):
        levels(wide(), marking=lambda eta: [])


@starts_processes
@needs_mpirun
@pytest.mark.acceptance
def test_an_exception_on_one_rank_ends_the_job():
    code = """import goafem_dolfinx as g
def marking(eta):
    return eta.doerfler(eta.primal2, 1 / (1 - eta.comm.rank))
g.solve(g.read_problem("setup1"), marking=marking)"""
    done = run(command(code, ranks=2, python=["-c"]))
    assert done.returncode and "Error on rank 1" in done.stderr and "in marking" in done.stderr


def test_sampling_never_takes_over_from_the_function():
    calls = []
    *_, last = goafem.iterate(wide(), rtol=0.05, marking=lambda e: calls.append(e) or greedy(e))
    assert last.method == "galerkin" and last.converged and calls and len(last.indices) > 1
    assert abs(last.goal - TORSION * 1.5 / np.log(4)) <= last.estimate
    assert last.indicators.sum(last.indicators.primal2) == pytest.approx(last.mu**2)
    with pytest.raises(goafem.InputError, match="would never call the function"):
        goafem.solve(wide(), method="sampling", marking=greedy)


@pytest.mark.parametrize(
    "marking",
    [
        lambda eta: ~eta.is_detail,
        lambda eta: eta.is_detail,
        lambda eta: eta.is_detail | (eta.midpoints[:, 0] < 0.3),
        lambda eta: eta.contribution < eta.sum(eta.contribution) / eta.sum(np.ones(len(eta))),
    ],
    ids=["no details", "no edges", "one side", "the smallest"],
)
def test_the_bar_holds_under_a_poor_marking(marking):
    stated = problem(coefficient=goafem.AffineField(1.0, [0.6]), adaptivity=goafem.Adaptivity())
    result = goafem.solve(stated, rtol=0.01, max_levels=6, max_dofs=3000, marking=marking)
    true = TORSION * np.log(1.6 / 0.4) / 1.2
    assert not result.converged
    assert all(abs(level.goal - true) <= level.estimate for level in result.history)


def test_a_folder_resumes_with_the_function_or_a_named_marking(shared_path, caplog):
    stated = goafem.read_problem(written(shared_path / "problem.toml", FILE))
    options = {"output": shared_path / "out", "fields": False}
    goafem.solve(stated, marking=greedy, max_levels=2, **options)
    assert strict(shared_path / "out/result.json")["settings"]["marking"] == "custom"
    assert goafem.load(shared_path / "out").level == 1
    with pytest.raises(goafem.InputError, match="marked by a Python function"):
        goafem.solve(stated, resume=True, **options)
    with pytest.raises(goafem.InputError, match="Give the function itself"):
        goafem.solve(stated, marking="custom", resume=True, **options)
    resumed = goafem.solve(stated, marking=greedy, max_levels=4, resume=True, **options)
    assert_same_history(resumed.history, levels(stated, marking=greedy)[-1].history)
    with caplog.at_level(logging.WARNING):
        assert (
            goafem.solve(stated, marking="paper", max_levels=5, resume=True, **options).level == 4
        )
    assert COMM.allreduce(caplog.text.count('goes on with the marking "paper"')) == 1
    with pytest.raises(goafem.InputError, match="marking has changed from paper to custom"):
        goafem.solve(stated, marking=greedy, resume=True, **options)
