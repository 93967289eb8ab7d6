"""Fixed values, lists of readings and extremes, as a file, a script or a table may give them."""

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx import InputError, Parameter, Problem
from goafem_dolfinx.chaos.germs import Normal
from goafem_dolfinx.cli.parameter_table import read_parameters
from goafem_dolfinx.results.inputs import GermLaws, Inputs
from tests.support.known_inputs import ACROSS, box
from tests.support.stored_runs import written

FILE = """
[mesh]
domain = "square"
size = ["L", 1]
divisions = "2*n"
[parameters]
L = 3
n = 2
k = { distribution = "normal", mean = 1, std = 0.1, range = [0.5, 2] }
[coefficient]
expansion = "karhunen-loeve"
covariance = "gaussian"
std = 0.1
length = ["L/2", "1/4"]
terms = "n"
[goal]
point = ["L/2", 0.5]
statistic = "mean"
[adaptivity]
rtol = "10^-n"
degree = "n"
"""


def test_fixed_values_stand_for_the_numbers_of_a_file(shared_path):
    problem = goafem.read_problem(written(shared_path / "a.toml", FILE))
    mesh = problem.mesh.mesh
    assert mesh.topology.index_map(2).size_global == 32
    assert max(mesh.comm.allgather(mesh.geometry.x[:, 0].max(initial=0))) == 3
    assert (problem.coefficient.length, problem.coefficient.terms) == ((1.5, 0.25), 2)
    assert (problem.adaptivity.rtol, problem.adaptivity.degree) == (0.01, 2)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('["L", 1]', '["k", 1]', "mesh.size: this cannot be uncertain"),
        ('"10^-n"', '"k"', "adaptivity.rtol: this cannot be uncertain"),
        ('"2*n"', '"L/2"', "mesh.divisions: give a whole number"),
        (
            "[0.5, 2]",
            "[0, inf]",
            "range: give a finite number for each end. For a limit on one side",
        ),
        ('"mean"', '"median"', 'statistic: write "quantile"'),
        ('"normal"', '"exponential"', "Did you mean 'expon'"),
        ('"normal"', '"fixed"', "A fixed value is a number in place of the table"),
        ("L = 3", 'd = { distribution = "empirical", values = "d.csv" }', "give a list of numbers"),
    ],
)
def test_a_file_is_refused_with_the_cause(shared_path, old, new, words):
    with pytest.raises(InputError, match=words):
        goafem.read_problem(written(shared_path / "a.toml", FILE.replace(old, new)))


def test_a_function_that_selects_points_may_not_take_a_parameter():
    def beyond(x, k):
        return x[0] > k

    named = {"k": Parameter("uniform", range=(0.2, 0.4))}
    for stated in ({"parts": {"far": beyond}}, {"goal": goafem.Maximum(region=beyond)}):
        with pytest.raises(InputError, match=r"names the parameter k\. That would move"):
            goafem.solve(Problem(box(), "k", parameters=named, **stated, **ACROSS))


def test_masked_readings_are_left_out():
    assert Parameter(np.ma.masked_equal([1, -999, 4], -999)).values == (1, 4)


def test_the_columns_of_results_are_not_taken_for_capital_parameters(tmp_path):
    named = dict.fromkeys("QU", Parameter("normal", mean=0, std=1))
    (path := tmp_path / "a.csv").write_text("q,q(flow),Q,u(0.5 0.5)\n7,8,1,9\n")
    assert read_parameters(path, Inputs(named, GermLaws((Normal(),)), 2))[0].tolist() == [[1, 0]]


def test_the_end_of_a_range_is_no_extrapolation():
    for ends, is_far in (((0.5, 2), False), (None, True)):
        k = Parameter("lognormal", mean=1, std=0.1, range=ends)
        inputs = Inputs({"k": k}, GermLaws((k.germ,)), 1)
        assert bool(inputs.extrapolation(inputs.germs(np.array([2.0])))) == is_far


def test_a_maximum_with_nothing_uncertain_has_one_mode(shared_path):
    problem = Problem(box(), 1, 2, goafem.Maximum(), dirichlet={"left": 0, "right": 0})
    result = goafem.solve(problem, degree=2, output=shared_path, fields=False)
    for each in (result, goafem.load(shared_path)):
        assert (each.goal, each.indices) == (pytest.approx(0.25), ((),))
