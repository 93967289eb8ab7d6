"""What is too large, is not positive, or is another equation, is refused with the true cause."""

from mpi4py import MPI

import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.problem.binding import bind

K = {"k": {"distribution": "uniform", "range": [1, 2]}}
MESH = '[mesh]\ndomain = "square"\ndivisions = 2\n'
EQUATION = r"goafem solves the steady, linear diffusion equation -div\(a K grad u\) \+ c u = f"


def square(*values, **keywords):
    return goafem.Problem(goafem.builtin_domain("square", 4), *values, **keywords)


def read(folder, text):
    if MPI.COMM_WORLD.rank == 0:
        (folder / "problem.toml").write_text(MESH + text)
    return goafem.read_problem(folder / "problem.toml")


@pytest.mark.parametrize(
    ("name", "divisions", "cells"), [("square", 2048, "8,388,608"), ("cube", 128, "12,582,912")]
)
@pytest.mark.parametrize(
    ("gauge", "free", "limit"),
    [("free_bytes", [("the machine", "", 4e9)], "the machine"), ("free_addresses", 4e9, "ulimit")],
)
def test_a_mesh_beyond_the_memory_is_refused(
    monkeypatch, name, divisions, cells, gauge, free, limit
):
    monkeypatch.setattr("goafem_dolfinx.meshes.builtin.free_bytes", list)
    monkeypatch.setattr(f"goafem_dolfinx.meshes.builtin.{gauge}", lambda: free)
    message = rf"mesh.divisions: .* {cells} cells, .* GB of memory, but .*{limit}.* 4 GB"
    with pytest.raises(goafem.InputError, match=message):
        goafem.builtin_domain(name, divisions)
    assert goafem.builtin_domain(name, 2).mesh.topology.dim > 1


@pytest.mark.parametrize(
    ("key", "keywords"),
    [
        ("goals", {"goal": dict.fromkeys(map(str, range(10_001)), goafem.Outflow("left"))}),
        ("parameters", {"parameters": {f"k{i}": K["k"] for i in range(10_001)}}),
        ("coefficient.modes", {"coefficient": goafem.AffineField(1, [1e-5] * 10_001)}),
        ("coefficient.modes", {"coefficient": goafem.LognormalField(1, [1e-5] * 10_001)}),
        ("source.modes", {"source_modes": [1.0] * 10_001}),
        ("source.points", {"points": [{"at": [0.3, 0.4], "rate": 1}] * 100_001}),
    ],
)
def test_too_many_in_python(key, keywords):
    with pytest.raises(goafem.InputError, match=rf"{key}: there are 10+,001 .* limit is 10+,000"):
        goafem.solve(square(**keywords))


@pytest.mark.parametrize(
    ("key", "entry"),
    [("goals", "{ point = [0.3, 0.4] }"), ("parameters", '{ distribution = "uniform" }')],
)
def test_too_many_in_a_file(shared_path, key, entry):
    with pytest.raises(goafem.InputError, match=f"{key}: there are 10,001 {key}"):
        read(shared_path, f"[{key}]\n" + "".join(f"n{i} = {entry}\n" for i in range(10_001)))


@pytest.mark.parametrize(
    ("value", "least"),
    [
        ("k*(x + 1e-9)", 1e-9),
        ("k*(1 - y + 1e-12)", 1e-12),
        ("k*x + 1e-10", 1e-10),
        ("x^2 + 1e-20", 1e-20),
        ("sqrt(x) + 1e-6", 1e-6),
        ("k*(abs(x - 0.5) + 1e-11)", 1e-11),
    ],
)
def test_a_coefficient_that_levels_off_above_zero_is_accepted(value, least):
    bound = bind(square(value, parameters=K))
    assert bound.field.lower_bound == pytest.approx(least, rel=0.1, abs=0)


@pytest.mark.parametrize(
    "value", ["k*x", "sin(pi*x)", "sqrt(1 - x)", "k*(x + 1e-30)", "where(x <= 0.5, 1, x - 0.5)"]
)
def test_one_that_rounding_cannot_tell_from_zero_is_told_so(value):
    with pytest.raises(goafem.InputError, match=r" 0 at \(.*\), to within rounding"):
        bind(square(value, parameters=K))


def test_modes_that_leave_a_trace_of_the_mean_are_not_said_to_leave_nothing():
    with pytest.raises(goafem.InputError, match="above 1e-08 of its mean, but can fall to 1e-09"):
        bind(square(goafem.AffineField(1, [1 - 1e-9])))


@pytest.mark.parametrize(
    ("text", "remark"),
    [
        ("[elasticity]\nE = 1", "no elasticity"),
        ("[Time-Stepping]\ndt = 1", "no time"),
        ("[magnetostatics]", ""),
        ("[coefficient]\nheat_capacity = 1", "no time"),
        ("[coefficient]\nvelocity = [1, 0]", "no advection"),
        ("[coefficient]\nvalue = '1 + u^2'", "do not depend on u"),
        ("[coefficient]\nvalue = '1 + 0.01*T'", "neither on time nor on u"),
        ("[source]\nvalue = 'exp(-u)'", "coefficient.reaction"),
        ("[boundary]\nneumann = { left = 'u_x' }", "boundary.robin"),
        ("[boundary]\ndirichlet = 'sin(time)'", "no time"),
        ("[boundary]\nradiation = { left = 0.9 }", "Radiation is not linear"),
        ("[boundary]\nrobin.left = { h = 1, ambient = 0, emissivity = 1 }", "Radiation"),
        ("[goal]\nintegrand = 'u*t'", "time"),
        ("[adaptivity]\ndt = 0.1", "no time"),
    ],
)
def test_another_equation_is_told_which_one_is_solved(shared_path, text, remark):
    with pytest.raises(goafem.InputError, match=f"{EQUATION}.*{remark}") as raised:
        read(shared_path, text)
    assert "Did you mean" not in str(raised.value)


@pytest.mark.parametrize(
    "text", ["[sourse]", "[source]\nvalue = 'w'", "[goal]\npoint = [0, 0]\ntransform = 'u'"]
)
def test_a_slip_is_not_told_the_equation(shared_path, text):
    with pytest.raises(goafem.InputError, match="there is no") as raised:
        read(shared_path, text)
    assert "diffusion" not in str(raised.value)


@pytest.mark.parametrize("parameters", [None, K])
@pytest.mark.parametrize("value", ["1 + u", lambda x, u: 1 + u, lambda u, x: u, lambda x, t: t])
def test_a_value_in_python_that_asks_for_u_or_time(value, parameters):
    with pytest.raises(goafem.InputError, match=EQUATION):
        bind(square(value, parameters=parameters))


def test_a_parameter_may_be_called_t():
    bound = bind(square(lambda x, t: t + x[0], "T", parameters={"t": K["k"]}))
    assert bound.field.lower_bound == pytest.approx(1)
