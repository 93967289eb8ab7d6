"""Change one number or word of a problem and resume: that is refused, or it is a fresh answer."""

import dataclasses
import random
import re
import shutil
import tomllib

import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.api import comparing
from goafem_dolfinx.problem.file.schema import SECTIONS
from tests.support.stored_runs import COMM, written

MESH = """# vtk DataFile Version 3.0
grid
ASCII
DATASET UNSTRUCTURED_GRID
POINTS 6 double
0.0 0.0 0 0.5 0.0 0 1.0 0.0 0 0.0 1.0 0 0.5 1.0 0 1.0 1.0 0
CELLS 4 16
3 0 1 4 3 0 4 3 3 1 2 5 3 1 5 4
CELL_TYPES 4
5 5 5 5
CELL_DATA 4
SCALARS perm double
LOOKUP_TABLE default
1.0 1.5 2.5e-9 3.5e-9
POINT_DATA 6
SCALARS rain double
LOOKUP_TABLE default
1.0 2.0 3.0 1.5 2.5 3.5
"""
# In each problem, the first goal converges before the last.
PROBLEMS = {
    "wall": """
[mesh]
domain = "square"
divisions = 2
size = [1.0, 1.5]
[parameters]
warm = { distribution = "uniform", range = [280, 320], unit = "K" }
k = { distribution = "triangular", range = [1, 2], mode = 1.25 }
[coefficient]
value = "k"
anisotropy = [1, 1.5]
reaction = "1e-3 * (1 + x)"
[source]
value = "1 + 50 * (max(abs(x - 0.5), abs(y - 0.75)) < 1e-3)"
points = [{ at = [0.25, 0.375], rate = 0.01 }]
[boundary]
parts = { inlet = "x < 1e-9 and y < 0.8" }
dirichlet = { inlet = "warm", right = 275 }
neumann = { top = "0.2 * sin(x)" }
robin = { bottom = { h = 0.1, ambient = 278 } }
[goals.high]
integrand = "u"
average = true
transform = "q > 282"
rtol = 2.0
[goals.excess]
integrand = "max(u - 250, 0)"
boundary = "top"
scale = 2
rtol = 0.5
[goals.flow]
outflow = "right"
rtol = 1e-9
[adaptivity]
max_levels = 3
theta = 0.5
marking = "local"
""",
    "modes": """
[mesh]
domain = "square"
divisions = 4
[coefficient]
mean = "1 + 0.1 * exp(x)"
modes = ["0.2 * cos(pi * x)", 0.1]
distribution = [{ name = "beta", alpha = 2, beta = 3 }, { name = "truncated-normal", sigma = 0.5 }]
[source]
value = 1e-6
modes = [1e-7]
flux = [5e-7, "1e-7 * y"]
[goals.low]
integrand = "u"
region = "x < 0.5 or hypot(x - 0.75, y - 0.5) < 1e-3"
transform = "min(q, 1e-7)"
tol = 1e-6
[goals.head]
point = [0.5, 0.5]
radius = 0.25
statistic = "second-moment"
tol = 1e-30
[adaptivity]
max_levels = 3
max_dofs = 100000
new_parameters = 2
""",
    "design": """
[mesh]
domain = "square"
divisions = 2
[parameters]
k = { distribution = "weibull_min", c = 4, scale = 2 }
b = { distribution = "empirical", values = [1, 2, 4] }
half = 0.5
[correlation]
k.b = 0.3
[coefficient]
value = "k * exp(-half * x / b)"
anisotropy = [1, "2 * b"]
[source]
value = 1
[goals.top]
maximum = "u"
region = "x < 0.4"
statistic = "quantile"
probability = 0.9
rtol = 1e-9
[goals.foot]
minimum = "u"
transform = "q + 3 * k"
[goals.ratio]
expression = "2 * k / b"
rtol = 0.5
[adaptivity]
max_levels = 2
""",
    "fourier": """
[mesh]
domain = "square"
divisions = 2
[coefficient]
expansion = "fourier"
decay = 2
amplitude = 0.4
terms = 40
[source]
value = 1
[goal]
integrand = "u + max(u - 20, 0)"
statistic = "variance"
[adaptivity]
estimator = "paper"
tol = 1e-12
max_levels = 2
""",
    "field": """
[mesh]
domain = "square"
divisions = 2
[coefficient]
expansion = "karhunen-loeve"
covariance = "matern"
smoothness = 2.5
std = 0.1
length = [1.0, 2.0]
captured = 0.8
[source]
value = 1
[adaptivity]
degree = 2
rtol = 1e-3
max_levels = 1
""",
    "sampled": """
[mesh]
domain = "square"
divisions = 2
[parameters]
head = { distribution = "lognormal", median = 300, log_std = 0.05 }
[coefficient]
distribution = "lognormal"
median = 2
modes = ["0.3 * x"]
[boundary]
dirichlet = { left = "head", right = 270 }
[goals.high]
point = [0.25, 0.5]
transform = "q > 290"
tol = 0.2
[goals.flow]
outflow = "right"
statistic = "std"
rtol = 1e-5
[adaptivity]
method = "sampling"
seed = 3
max_levels = 3
""",
    **{
        key: f"""
[mesh]
domain = "square"
divisions = 2
[coefficient]
distribution = "lognormal"
expansion = "karhunen-loeve"
covariance = "gaussian"
{key} = 0.1
length = 2
terms = 2
[source]
value = 1
[adaptivity]
max_levels = 1
"""
        for key in ("log_std", "log10_std")
    },
    "data": """
[mesh]
file = "grid.vtk"
merge = false
axisymmetric = true
[coefficient]
value = { data = "perm" }
[source]
value = { data = "rain" }
[goals.rough]
integrand = "u"
rtol = 50.0
[goals.fine]
integrand = "u * x"
rtol = 1e-9
[adaptivity]
max_levels = 4
""",
}
SWAPS = [
    *("x y", "u u_x a", "min max", "sin cos exp abs", "< >", "+ -", "* /", "and or", "true false"),
    *("left right top bottom inlet", "square lshape", "uniform log-uniform triangular", "K C"),
    *("variance std second-moment", "matern gaussian exponential", "local enlarged", "perm rain"),
    *("paper calibrated", "sampling galerkin auto", "log_std log10_std", "warm k", "high low"),
    *("tol rtol", "dirichlet neumann", "alpha beta", "hypot min", "pi e"),
]
TOKEN = re.compile(r"(?P<number>\d+\.?\d*(e-?\d+)?)|[A-Za-z_][\w-]*|[-+*/<>]")
#: These say where a run ends, so its answer may stay.
ENDS = re.compile(r"^(r?tol|max_\w+) = .*", re.MULTILINE)


def variants(text, start=0):
    """The text with each number changed by much and by little, and with each word swapped."""
    for token in TOKEN.finditer(text, start):
        word = token[0]
        others = [w for group in map(str.split, SWAPS) if word in group for w in group if w != word]
        if token["number"]:
            others = [repr((float(word) or 1e-3) * (1 + step)) for step in (1e-12, 1e-7, 0.03)]
            others += [str(int(word) + 1)] if word.isdigit() else []
        for other in others:
            yield text[: token.start()] + other + text[token.end() :]


def changes(name):
    """Pairs of a problem file and a mesh file."""
    text = PROBLEMS[name]
    meshes = variants(MESH, MESH.index("0.0 0.0")) if "grid.vtk" in text else ()
    return [(changed, MESH) for changed in variants(text)] + [(text, mesh) for mesh in meshes]


def check(name, folder, monkeypatch, count, stored="signature"):
    """Try some changes. An earlier release has ``stored`` only the "file", or only "values"."""

    def stated(text, mesh):
        written(folder / "grid.vtk", mesh)
        problem = goafem.read_problem(written(folder / "problem.toml", text))
        return dataclasses.replace(problem) if stored == "values" else problem

    def answers(result):
        return [(goal.goal, goal.estimate) for goal in result._goals]

    with monkeypatch.context() as patch:
        if stored != "signature":
            whole = comparing.identity
            patch.setattr(comparing, "identity", lambda *a: whole(*a)._replace(signature=None))
        first = goafem.solve(stated(PROBLEMS[name], MESH), output=folder / "first", fields=False)
    assert len(first.goals) < 2 or first._record.retired
    every, refused = changes(name), 0
    for text, mesh in random.Random(0).sample(every, min(count, len(every))):
        if COMM.rank == 0:
            shutil.rmtree(folder / "run", ignore_errors=True)
            shutil.copytree(folder / "first", folder / "run")
        try:
            problem = stated(text, mesh)
            result = goafem.solve(problem, output=folder / "run", resume=True, fields=False)
        except goafem.InputError as error:
            refused += str(error).startswith("resume: ")
            continue
        fresh = answers(goafem.solve(problem))
        case = {*(text + mesh).splitlines()} - {*(PROBLEMS[name] + MESH).splitlines()}
        ends_alike = ENDS.findall(text) == ENDS.findall(PROBLEMS[name])
        old, new = (tomllib.loads(t).get("goals", {}) for t in (PROBLEMS[name], text))
        rows = zip(old or [None], answers(result), answers(first), fresh, strict=True)
        for own, now, then, (goal, bar) in rows:
            assert abs(now[0] - goal) <= now[1] + bar, case
            # A kept answer is the fresh one far within its bar, if the others steer as they did.
            if now == then and ends_alike and all(old[k] == new[k] for k in old if k != own):
                assert now[0] == pytest.approx(goal, rel=1e-9, abs=1e-5 * bar), case
    assert refused


def test_the_problems_have_every_key():
    """But for the file of a mesh's facets, whose parts are compared, and for a unit.

    The tests of contacts and of whole fields change the keys of those, which are slow to solve.
    """
    found = {"mesh.facets", "goal.unit", "boundary.contact"}
    found |= {"coefficient.angle", "coefficient.measurements"}
    for tables in map(tomllib.loads, PROBLEMS.values()):
        goals = (("goal", table) for table in tables.get("goals", {}).values())
        found |= {f"{name}.{key}" for name, table in (*tables.items(), *goals) for key in table}
    assert {f"{name}.{key}" for name, keys in SECTIONS.items() for key in keys} <= found


@pytest.mark.long
@pytest.mark.parametrize(("name", "count"), [("data", 10), ("modes", 4)])
def test_some_changes(name, count, shared_path, monkeypatch):
    check(name, shared_path, monkeypatch, count)


@pytest.mark.acceptance
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(("stored", "count"), [("signature", 60), ("file", 15), ("values", 15)])
def test_many_changes(name, stored, count, shared_path, monkeypatch):
    check(name, shared_path, monkeypatch, count, stored)
