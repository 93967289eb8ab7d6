"""Problem files: what each key means, the forms people save them in, and bad input."""

import dataclasses
import time

import basix.ufl
import numpy as np
import pytest
import ufl

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.chaos.distributions import Beta, TruncatedNormal, Uniform
from goafem_dolfinx.cli.check import check
from goafem_dolfinx.problem.binding import bind
from goafem_dolfinx.problem.file.reading import read_problem
from goafem_dolfinx.problem.settings import Adaptivity
from goafem_dolfinx.problem.statistics import SecondMoment, StandardDeviation, Variance
from tests.support.mesh_writers import layered_gmsh, once

X = ufl.SpatialCoordinate(ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))))
POINTS = np.array([[0.25, 0.75], [0.125, 0.875], [0, 0]])
SQUARE = '[mesh]\ndomain = "square"\ndivisions = 2\n'
CLEAN = """# Größe der Schichten
[mesh]
file = "Maße und Netze/site é.msh"

[coefficient]
mean = { Clay = 2.5, Sand = "3 + x**2" }
modes = [{ Clay = 0.5 }, "0.25*sin(pi*y)"]
distribution = ["uniform", { name = "truncated-normal", sigma = 0.5 }]

[source]
value = 4
flux = [0, "y"]

[boundary]
dirichlet = { Inlet = 1.5 }
neumann = { out = "-y" }
parts = { out = "x == 1" }

[goal]
integrand = "u"
region = "Sand"
average = true
statistic = "second-moment"

[adaptivity]
tol = 1e-4
estimator = "paper"
max_dofs = 1000
"""


@pytest.fixture
def write(shared_path):
    once((shared_path / "Maße und Netze").mkdir)
    once((shared_path / "Maße und Netze/site é.msh").write_bytes, layered_gmsh())

    def write(text, encoding="utf-8"):
        once((shared_path / "my problème.toml").write_bytes, text.encode(encoding))
        return shared_path / "my problème.toml"

    return write


def edited(*replacements):
    text = CLEAN
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    return text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        pytest.param(CLEAN, "utf-8", id="clean"),
        *(pytest.param(CLEAN, e, id=e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        pytest.param(CLEAN, "cp1252", id="cp1252"),
        pytest.param(CLEAN.replace("\n", "\r\n"), "utf-8", id="windows"),
        pytest.param(CLEAN.replace("\n", "\r"), "utf-8", id="old mac"),
        pytest.param(
            edited(("ße und Netze/site é", r"\u00dfe und Netze\\site \u00e9")),
            "cp1252",
            id="code page in a comment, backslash in a path",
        ),
        pytest.param(
            edited(
                *((word, word.upper()) for word in ("[goal]", "Clay", "Sand", "sin(pi", "paper")),
                *(("Inlet", "inlet"), ("modes", "Modes"), ("max_dofs", "Max-Dofs")),
                *(("second-moment", "Second Moment"), ("truncated-normal", "Truncated_Normal")),
            ),
            "utf-8",
            id="letter case",
        ),
        pytest.param(
            edited(*((f"= {n}", f'= "{n}"') for n in (2.5, 0.5, 4, 1.5, "1e-4", 1000, "true"))),
            "utf-8",
            id="quotes",
        ),
        pytest.param(edited(("x**2", "x^2"), ("1000", "1e3")), "utf-8", id="caret"),
    ],
)
def test_every_form_gives_the_same_problem(write, text, encoding):
    path = write(text, encoding)
    problem = read_problem(path)
    bound = bind(problem)
    mesh = bound.mesh
    x = np.pad(mesh.x[mesh.cells].mean(axis=1).T, ((0, 1), (0, 0)))
    cells, clay = np.arange(len(mesh.cells)), x[1] < 0.5
    ((inlet, head),), ((outlet, flow),) = bound.dirichlet, bound.neumann
    for data, expected in [
        (bound.field.mean, np.where(clay, 2.5, 3 + x[0] ** 2)),
        (bound.field.mode(0), 0.5 * clay),
        (bound.field.mode(1), 0.25 * np.sin(np.pi * x[1])),
        (bound.source, 4),
        (bound.flux[1], x[1]),
        (head, 1.5),
        (flow, -x[1]),
    ]:
        np.testing.assert_allclose(data(x, cells), expected)
    side = mesh.x[mesh.facet_vertices, 0].mean(axis=1)
    np.testing.assert_array_equal([inlet, outlet], [side == 0, side == 1])
    assert list(problem.coefficient.distribution) == [Uniform(), TruncatedNormal(0.5)]
    assert type(problem.goal) is SecondMoment
    (integral,) = problem.goal.quantities
    assert integral.average is True
    np.testing.assert_array_equal(mesh.material(integral.region, "key"), ~clay)
    assert problem.adaptivity == Adaptivity(tol=1e-4, estimator="paper", max_dofs=1000)
    assert (problem.file.path, problem.file.text.count("\n")) == (path, CLEAN.count("\n"))


@pytest.mark.parametrize(
    ("name", "decay", "tol"),
    [("setup1", 1.5, 7e-7), ("setup2", 1.1, 5e-6), ("Setup3", 4 / 3, 6e-7), ("setup4", 2, 6e-5)],
)
def test_packaged_problems(name, decay, tol):
    problem = read_problem(name)
    assert (problem.coefficient.decay, problem.coefficient.amplitude) == (decay, None)
    assert problem.adaptivity == Adaptivity(tol=tol, estimator="paper")
    assert dataclasses.replace(problem, source=2.0).file is None


def test_defaults(write):
    problem = read_problem(write('[mesh]\ndomain = "L-shape"'))
    assert (problem.coefficient.mean, problem.source, problem.goal) == (1, 0, None)
    assert (problem.dirichlet, problem.neumann, problem.adaptivity) == (None, None, Adaptivity())


def test_karhunen_loeve_keys(write):
    section = """[coefficient]
        expansion = "Karhunen-Loève"
        covariance = "Matérn"
        smoothness = "5/2"
        std = 0.1
        length = [2, 0.5]
        terms = 3
        distribution = { name = "beta", beta = 5, alpha = 2 }
    """
    field = read_problem(write(SQUARE + section)).coefficient
    assert (field.covariance, field.smoothness, field.std) == ("matern", 2.5, 0.1)
    assert (field.length, field.terms, field.distribution) == ((2, 0.5), 3, Beta(2, 5))


def test_an_integrand_over_a_condition(write):
    section = '[goal]\nintegrand = "a*u_x - u_y*u + y"\nregion = "0.5 < x < 1"\ntransform = "q^3"'
    (transformed,) = read_problem(write(SQUARE + section)).goal.quantities
    integral = transformed.quantity
    integrand = integral.integrand(X[0] ** 2 + 5 * X[1], X, ufl.as_ufl(7))
    assert integrand((2, 3)) == pytest.approx(7 * 4 - 5 * 19 + 3)
    assert transformed.function(X[0])((2, 3)) == 8
    assert integral.region(POINTS).tolist() == [False, True]


def test_other_quantities(write):
    def goal(lines):
        return read_problem(write(f"{SQUARE}[goal]\n{lines}")).goal

    variance = goal('point = [0.5, "1/4"]\nradius = 0.1\nstatistic = "variance"')
    assert type(variance) is Variance
    assert (variance.quantities[0].point, variance.quantities[0].radius) == ((0.5, 0.25), 0.1)
    std = goal('outflow = "right"\nstatistic = "std"')
    assert (type(std), std.quantities[0].part) == (StandardDeviation, "right")
    assert goal('integrand = "u"\nboundary = 4').quantities[0].boundary == 4


BAD = [
    ("", "mesh: none is given"),
    ('[mseh]\ndomain = "square"', "mseh: .*Did you mean 'mesh'.*coefficient, source"),
    ('domain = "square"', r"domain: .*Move it to \[mesh\]"),
    ('[mesh]\ndomain = "sqare"', "mesh.domain: .*Did you mean 'square'.*lshape"),
    ('[mesh]\ndomain = "slit"\ndivisions = 3', "mesh.divisions: .*even"),
    ('[mesh]\ndomain = "cube"\ndivisions = 1e9', "mesh.divisions: .*1 to 128"),
    ('[mesh]\ndomain = "cube"\nfile = "a.msh"', "mesh.domain: .*beside mesh.file"),
    ('[mesh]\nfile = "gone.msh"', "mesh.file: .*gone.msh does not exist"),
    ('[mesh]\nfile = "meshes\\new.msh"', "mesh.file: .*forward slashes"),
    ('[mesh]\nfile = "C:\\Users\\a.msh"', "line 2.*forward slashes"),
    ("[mesh]\ndomain = square", "line 2.*in quotes"),
    ("[mesh]\ndomain = “square”", "line 2.*straight quotes"),
    ("[mesh]\n[mesh]", "line 2.*once"),
    ("[mesh]\n[Mesh]", "Mesh: .*twice"),
    (edited(("Clay = 2.5", "Cley = 2.5")), "coefficient.mean: .*Did you mean 'Clay'.*Sand"),
    (edited(("Clay = 2.5, ", "")), "coefficient.mean: .*'Clay' has no value"),
    (edited(("Inlet =", "Inlt =")), "boundary.dirichlet.Inlt: .*Did you mean 'Inlet'"),
    (edited(('"Sand"', '"Snad"')), "goal.region: .*Did you mean 'Sand'"),
    *(
        (f"{SQUARE}[{section}]\n{lines}\n", message)
        for section, cases in {
            "coefficient": [
                ("maen = 1", "coefficient.maen: .*Did you mean 'mean'"),
                ("mean = 0,5", "line 5.*decimal comma"),
                ('mean = "0,5"', "coefficient.mean: .*decimal comma"),
                ("modes = [0,5, 0,25]", "line 5.*decimal comma"),
                ("mean = .5", "line 5.*both sides"),
                ("mean = nan", "coefficient.mean: .*not finite"),
                ("mean = true", "coefficient.mean: give a number"),
                ('mean = "9**9**9**9"', "coefficient.mean: .*not finite"),
                ('mean = "where(x + y > 1.8, -1, 1)"', "coefficient.mean: .*positive"),
                ('mean = "1 + sqrt(1.8 - x - y)"', "coefficient.mean: .*finite"),
                ("modes = [0.6, 0.6]", "coefficient.modes: "),
                ('modes = [0.1, "x +"]', r"coefficient.modes\[2\]: cannot read"),
                ("modes = 0.1", "coefficient.modes: give a list"),
                ("decay = 2", "coefficient.decay: .*without coefficient.expansion"),
                ('expansion = "fourier"', "coefficient.decay: .*missing"),
                ('expansion = "fourier"\nmodes = []', "coefficient.modes: .*no meaning"),
                ('expansion = "Log-Normal"', "coefficient.expansion: .*distribution = "),
                ('distribution = { name = "lognormal" }', "coefficient.modes: .*missing"),
                ("lognormal = true", "coefficient.lognormal: .*no key"),
                ('distribution = "normal"', "coefficient.distribution: .*truncated-normal"),
                ('distribution = "beta"', "coefficient.distribution: .*alpha = "),
            ],
            "source": [
                ('value = "z"', "source.value: .*2D"),
                ("tol = 1", r"source.tol: .*\[adaptivity\]"),
                ("flux = [1]", "source.flux: give 2"),
            ],
            "boundary": [
                ("neumann = { left = 1 }", "boundary.dirichlet: no part"),
                ('parts = { a = "x" }', "boundary.parts.a: give a condition"),
                ('parts = { a = "x > 1" }', "boundary.parts.a: .*no whole boundary facet"),
                ('dirichlet = ["left"]', "boundary.dirichlet: "),
            ],
            "goal": [
                ('statistic = "mean"', "goal: say what to compute"),
                ('integrand = "u"\nstatistic = "varience"', "goal.statistic: .*'variance'"),
                ('integrand = "u_z"', "goal.integrand: .*2D"),
                ('integrand = "u"\nregion = "x > 2"', "goal.region: "),
                ('integrand = "u"\noutflow = "left"', "goal.outflow: .*beside"),
                ("point = [2, 0.5]\nradius = 0.1", "goal.point: .*outside"),
                ("point = [0,5,0,5]\nradius = 0.1", "goal.point: give 2"),
                ("point = [0.5, 1.5]", "goal.point: .*outside"),
                ('outflow = "rihgt"', "goal.outflow: .*'right'"),
            ],
            "adaptivity": [
                ("theta = 2", "adaptivity.theta: "),
                ("max_dofs = 1,000", "line 5.*thousands"),
            ],
        }.items()
        for lines, message in cases
    ),
]


@pytest.mark.parametrize(("text", "message"), BAD, ids=range(len(BAD)))
def test_bad_input_names_the_file_and_the_key(write, text, message):
    with pytest.raises(InputError, match=f"^[^:]*my problème.toml: {message}"):
        check(write(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#" * 2**20 + "\n", "1 MiB"),
        ("a = " + "[" * 10**5, "nested"),
        ("a." * 10**5 + "a = 1", "nested"),
        ("a = " + '"""\\' * 10**5, "not valid TOML"),
        ("a = " + "9" * 10**5, "not valid TOML"),
    ],
    ids=range(5),
)
def test_limits(write, text, message):
    path, start = write(text), time.process_time()
    with pytest.raises(InputError, match=message):
        read_problem(path)
    assert time.process_time() - start < 5


def test_files_that_are_not_problems(write, shared_path):
    write(CLEAN)
    for name, message in {
        "my probleme.toml": "no such problem file. Did you mean 'my problème.toml'.*setup1",
        "Maße und Netze": "directory",
        "Maße und Netze/site é.msh": "this is a mesh",
    }.items():
        with pytest.raises(InputError, match=message):
            read_problem(shared_path / name)
