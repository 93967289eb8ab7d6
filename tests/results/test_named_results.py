"""Results in the names and units of the parameters, and results with no parameter at all."""

import csv
import functools
import io
import math
from xml.etree import ElementTree

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.chaos.germs import Normal
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.cli.main import main
from goafem_dolfinx.cli.parameter_table import read_parameters
from goafem_dolfinx.goals.binding import bind_goal
from goafem_dolfinx.output import fingerprint
from goafem_dolfinx.problem.binding import bind
from goafem_dolfinx.results.inputs import Inputs
from goafem_dolfinx.results.polynomial_quantity import PolynomialQuantity
from tests.output.test_report import Page
from tests.support.stored_runs import COMM, problem, strict

UNIT, GOAL = '<i>$a_$, "b"; m²', "=1+$x_$ <i>,"
PARAMETERS = {
    "κ": goafem.Parameter("log-uniform", range=(2, 8), unit=UNIT),
    "heat": goafem.Parameter("normal", mean=5, std=2),
}
MASS = goafem.Integral(lambda u, x: u)
#: The integral of the solution of -Δu = 1 on the unit square.
TORSION = 0.0351442537


def stated(**changes):
    given = {
        "parameters": PARAMETERS,
        "coefficient": goafem.AffineField("κ", [0.2]),
        "source": "heat",
        "goal": {"mass": goafem.NamedGoal(MASS, rtol=1e-2), GOAL: goafem.Variance(MASS)},
        "adaptivity": goafem.Adaptivity(rtol=3e-3, degree=2),
    }
    return problem(**given | changes)


@functools.cache
def solved():
    return goafem.solve(stated())


def exact(kappa, heat, y1=0.0):
    return TORSION * np.asarray(heat) / (np.asarray(kappa) + 0.2 * np.asarray(y1))


def test_samples_are_in_the_units_of_the_parameters(shared_path, caplog):
    solved().write(shared_path, fields=False)
    goal = goafem.load(shared_path).goals[GOAL]
    assert goal.quantity([3, 8, -1]) == pytest.approx(exact(3, 8, -1), rel=2e-2)
    assert goal.quantity({"heat": [1, 7], "κ": 5}) == pytest.approx(exact(5, [1, 7]), abs=1e-3)
    assert goal.quantity([]) == pytest.approx(goal.quantity([4, 5, 0]))
    first, total = goal.sobol().by_name()["heat"]
    assert goal.sobol().names == ("κ", "heat", "y1") and 0.4 < first < total < 0.6
    peaks = [solved().sample({"heat": heat}).x.array.max(initial=0) for heat in (3, 6)]
    assert peaks[1] == pytest.approx(2 * peaks[0], rel=2e-2)
    assert "extrapolated" not in caplog.text
    goal.quantity({"heat": 20})
    assert ("extrapolated" in caplog.text) == (COMM.rank == 0)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([0.5], "for κ, give a number from 2 to 8"),
        ([3, math.inf], "for heat, give a finite number"),
        ({"y1": 2}, "for y1, give a number from -1 to 1"),
        ({"haet": 2}, "Did you mean 'heat'"),
        ({"y2": 0}, "no parameter 'y2'"),
        ({"heat": 1, "HEAT": 2}, "twice"),
        ({"heat": [1, 2], "κ": [3, 4, 5]}, "give a number for each"),
        ([3, 1, 0, 0], "has 3 parameter"),
    ],
)
def test_bad_samples_are_refused(y, message):
    with pytest.raises(goafem.InputError, match=message):
        solved().quantity(y)


def test_the_sample_command_names_its_columns_and_reads_them_back(shared_path, capsys):
    solved().write(shared_path / "run", fields=False)

    def sample(*words):
        assert main(["sample", str(shared_path / "run"), *map(str, words)]) == 0
        return COMM.bcast(capsys.readouterr().out)

    sample("-n", 500, "-o", shared_path / "a.csv")
    text = sample("--from", shared_path / "a.csv")
    header, *rows = csv.reader(io.StringIO(text))
    kappa, heat, y1, _, q = np.array(rows, dtype=float).T
    assert text == (shared_path / "a.csv").read_text(encoding="utf-8")
    assert header == [f"κ [{UNIT}]", "heat", "y1", "q(mass)", f"q({GOAL})"]
    assert (np.median(kappa), heat.std()) == pytest.approx((4, 2), rel=0.1)
    assert q == pytest.approx(exact(kappa, heat, y1), abs=5e-3)
    lines = sample("--at", "heat=-1", "κ=3", "--at", 3, -1, "--goal", "mass").splitlines()
    for line in lines[1:3]:  # A batch and a single sample may round differently.
        given, _, value = line.rpartition(",")
        assert given == "3.0,-1.0,0.0"
        assert float(value) == pytest.approx(solved().quantity([3, -1]), rel=1e-14, abs=0)


def test_tables_by_name(tmp_path):
    named = {"wool": goafem.Parameter("lognormal", median=3, log_std=1, unit="W/(m K)")}
    inputs = Inputs(named | {"wind": PARAMETERS["heat"]}, count=2)

    def read(text):
        (tmp_path / "y.csv").write_text(text)
        return read_parameters(tmp_path / "y.csv", inputs)

    assert read("Wind;wool (W/(m K))\n-7,5;2\n")[0].tolist() == [[2, -7.5]]
    assert read("wool [W/(m K)]\n2\n")[0].tolist() == [[2, 5]]
    assert read("1,2\n3,4\n")[0].tolist() == [[1, 2], [3, 4]]
    assert "medians: wool" in read("wol,wind\n2,1\n")[1][1]
    for text, message in [("wool [mW/(m K)]\n2\n", "unit"), ("wool\n1\n0\n", "line 3, wool")]:
        with pytest.raises(goafem.InputError, match=message):
            read(text)


@pytest.mark.long
def test_names_stay_text_in_every_file(shared_path):
    solved().write(shared_path)
    page = Page(shared_path)
    assert "i" not in page.tags and f"κ [{UNIT}]" in page.text and GOAL in page.text
    fields = ElementTree.parse(shared_path / "statistics.xdmf").iter("Attribute")
    assert {f.get("Name"): f.get("Parameter") for f in fields}["sobol_total_κ"] == f"κ [{UNIT}]"
    files = [mode["file"] for mode in strict(shared_path / "result.json")["modes"]]
    assert all(name.isascii() for name in files) and any("_heat" in name for name in files)
    solved().write(shared_path, fields=False, overwrite=True)
    assert not (shared_path / "modes").exists()


def test_a_field_shows_a_load_that_the_goal_did_not_need_or_says_so(caplog):
    given = stated(parameters={"heat": PARAMETERS["heat"]}, coefficient=1.0, goal=MASS)
    result = goafem.solve(given, max_levels=1)
    low, high = (result.sample({"heat": heat}).x.array for heat in (3, 9))
    assert result.indices == ((),) and high == pytest.approx(3 * low) and not caplog.text

    many = {f"s{m}": PARAMETERS["heat"] for m in range(65)}  # Too many for a reduced model.
    given = stated(parameters=many, coefficient=1.0, source=" + ".join(many), goal=MASS)
    goafem.solve(given, max_levels=1).sample({"s0": 9})
    assert ("does not depend on s0, s1" in caplog.text) == (COMM.rank == 0)


@pytest.mark.long
def test_without_parameters_there_are_no_statistics(shared_path):
    goafem.solve(problem(coefficient=2.0), max_levels=2, output=shared_path)
    text = Page(shared_path).text.lower()
    assert not [word for word in ("sobol", "deviation", "indices", "parameter") if word in text]


def test_samples_outside_the_domain_of_a_transform_are_left_out():
    indices, logarithm = Indices.of([(), (1,), (0, 1)]), [["quantity", 0], ["Ln", 0]]
    arrays = np.array([[1.0, 0.24, 0.18]]), np.zeros(1)
    q = PolynomialQuantity(indices, *arrays, [logarithm], (Normal(),) * 2, False, np.zeros((1, 2)))
    assert q.quantiles(0.5) == pytest.approx(0, abs=1e-3) and -0.06 < q.moments()[0] < -0.04
    assert q.sobol().total / q.sobol().total.sum() == pytest.approx([0.64, 0.36], abs=0.03)
    assert "not finite at 0.04" in q.accuracy()[0]


ROBIN = {"left": {"h": 2, "ambient": "heat"}}
BASE = {
    "anisotropy": [1, 2],
    "reaction": 1.0,
    "dirichlet": {"right": 0},
    "robin": ROBIN,
    "points": [((0.3, 0.3), 1)],
    "goal": {"a": MASS, "b": goafem.PointValue((0.5, 0.6))},
}


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"anisotropy": None}, "coefficient.anisotropy"),
        ({"anisotropy": [2, 1]}, "coefficient.anisotropy"),
        ({"reaction": "κ"}, "coefficient.reaction"),
        ({"source": "5 + 2 * (heat - 5)"}, "source.value"),
        ({"dirichlet": {"right": "heat - 5"}}, "boundary.dirichlet"),
        ({"robin": {"left": {"h": 2, "ambient": 5}}}, "boundary.robin"),
        ({"robin": {"top": ROBIN["left"]}}, "boundary.robin"),
        ({"points": [((0.3, 0.31), 1)]}, "source.points"),
        ({"points": [((0.3, 0.3), "κ - 4")]}, "source.points"),
        ({"goal": {"a": MASS, "b": goafem.PointValue((0.6, 0.5))}}, "goals.b"),
        ({"coefficient": goafem.LognormalField("κ", [0.2])}, "coefficient.modes"),
        (
            {"parameters": PARAMETERS | {"heat": goafem.Parameter("normal", mean=5, std=3)}},
            "parameters.heat",
        ),
    ],
)
def test_the_fingerprint_covers(change, key):
    old, new = (
        fingerprint.take(bound, bind_goal(bound))
        for bound in (bind(stated(**BASE)), bind(stated(**BASE | change)))
    )
    assert key in fingerprint.differences(old, new) and key in fingerprint.differences(new, old)


def test_a_wide_lognormal_parameter_has_a_bar(shared_path):
    wide = {"k": goafem.Parameter("lognormal", median=1, log_std=2)}
    given = stated(parameters=wide, coefficient="k", source=1.0, goal=MASS)
    result = goafem.solve(given, output=shared_path, fields=False)
    assert result.converged and abs(result.goal - TORSION * math.exp(2)) <= result.estimate
    assert strict(shared_path / "result.json")["estimate"] == result.estimate
