"""The checks' own solves have every term of the equation, against closed forms."""

import dataclasses

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.problem.binding import bind
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.validation import sampling
from tests.problem.test_inner_parts import valley
from tests.validation.test_validation import domain, solver, total

SIDES = {"low": lambda x: np.isclose(x[1], 0), "high": lambda x: np.isclose(x[1], 1)}


def test_the_checks_know_every_part_of_a_problem():
    """A part that they did not read would give a false verdict. Add it to them, and then here."""
    known = "mesh field source flux source_modes dirichlet neumann goal uncut anisotropy reaction"
    known += " tensors robin contacts points parameters goals curves"
    known += " statement has_callables"  # These say how it was given, and add nothing to it.
    assert {entry.name for entry in dataclasses.fields(BoundProblem)} == set(known.split())


@pytest.mark.parametrize(("name", "degree"), [("square", 2), ("cube", 2)])
def test_a_sample_has_anisotropy_a_reaction_and_a_robin_part(name, degree):
    """u = x² + x y and a = 2 + x, so that a K grad u = a (4.5 x + 2 y, 2 x + y / 2)."""
    dim = 2 + (name == "cube")

    def u(x):
        return x[0] ** 2 + x[0] * x[1]

    exact = {
        goafem.PointValue([0.3, 0.7, 0.2][:dim]): 0.3,
        goafem.PointValue([1.0, 0.4, 1.0][:dim]): 1.4,
        goafem.Outflow("right"): -3 * 5.5,
        goafem.Outflow("left"): 2.0,
        goafem.Outflow("low"): 2 + 2 / 3,
    }
    problem = goafem.Problem(
        domain(name, 1),
        lambda x: 2 + x[0],
        lambda x: (1 + x[1]) * u(x) - 5 * (2 + x[0]) - 4.5 * x[0] - 2 * x[1],
        total(*exact),
        dirichlet={"left": u, "low": u},
        neumann={"high": lambda x: (2 + x[0]) * (2 * x[0] + 0.5)},
        robin={"right": (lambda x: 3 + x[1], lambda x: u(x) + 3 * (4.5 + 2 * x[1]) / (3 + x[1]))},
        anisotropy=np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 7]])[:dim, :dim].tolist(),
        reaction=lambda x: 1 + x[1],
        parts=SIDES,
    )
    with solver(problem, degree, 0, rtol=1e-12) as sampler:
        assert sampler.solve([]) == pytest.approx(list(exact.values()), rel=1e-8)


def test_a_well_in_a_leaky_anisotropic_aquifer_without_a_dirichlet_part():
    """Green's function of -2 u_xx - u_yy + 3 u with no flow over the boundary, by cosines in y."""
    n = np.arange(60)
    k = np.sqrt((3 + (n * np.pi) ** 2) / 2)
    along = np.cosh(k * 0.21) * np.cosh(k * (1 - 0.87)) / (2 * k * np.sinh(k))
    green = np.where(n, 2, 1) * np.cos(n * np.pi * 0.33) * np.cos(n * np.pi * 0.6) @ along
    problem = goafem.Problem(
        domain(divisions=4),
        goal=total(goafem.PointValue([0.87, 0.6]), goafem.Integral(lambda u, x: u)),
        dirichlet={},
        anisotropy=[2, 1],
        reaction=3.0,
        points=[{"at": (0.21, 0.33), "rate": -0.5}],
    )
    with solver(problem, 3, 0) as sampler:
        assert sampler.solve([]) == pytest.approx([-0.5 * green, -0.5 / 3], rel=1e-5)


def test_an_inner_dirichlet_part_takes_the_flow_from_both_sides():
    problem = goafem.Problem(
        valley(2),
        {1: 2.0, 0: 3.0},
        4.0,
        goafem.Outflow("river"),
        dirichlet={"left": 2.0, "river": 1.0, "right": 4.0},
        anisotropy={1: [5, 1], 0: [1, 3]},
    )
    with solver(problem, 2, 0) as sampler:
        assert sampler.solve([]) == pytest.approx([4 / 2 + 10 * 1 / 0.25 + 3 * 3 / 0.75])


PARAMETERS = {
    "k": {"distribution": "lognormal", "median": 2, "log_std": 0.5},
    "m": {"distribution": "log-uniform", "range": [0.1, 10]},
    "t": {"distribution": "normal", "mean": 1, "std": 4},
    "w": {"distribution": "triangular", "range": [1, 4], "mode": 1.5},
    "b": {"distribution": "beta", "range": [2, 3], "alpha": 2, "beta": 5},
    "n": {"distribution": "truncated-normal", "range": [0, 3], "mean": 1, "std": 1},
    "s": {"distribution": "uniform", "range": [-1, 2]},
}


def everywhere(coefficient, source="", **keywords):
    """A problem with parameters in every value, where each is put through ``format``."""
    names = keywords.pop("names", {name: name for name in PARAMETERS})

    def value(text):
        return text.format(**names)

    quantities = [goafem.Outflow("left"), goafem.Outflow("right"), goafem.PointValue([0.4, 0.9])]
    return goafem.Problem(
        domain(),
        coefficient(value("where(x < 0.5, {k}, {m}) + y * {b}")),
        value("{s} * x + {t}" + source),
        total(*quantities, goafem.Integral(lambda u, x, a: a * u, lambda x: x[0] > 0.5)),
        flux=[value("{n} * y"), value("{t}")],
        dirichlet={"left": value("{t} + {k} * y"), "low": value("{m} * x + {t} + {s}")},
        neumann={"high": value("{b} - x * {k}")},
        robin={"right": (value("{w} + y * {m}"), value("{t} * y + {w}"))},
        reaction=value("{n} + x * {m}"),
        points=[{"at": (0.3, 0.2), "rate": value("-{w}")}],
        parts=SIDES,
        **keywords,
    )


@pytest.mark.parametrize("room", [2**30, 0])
@pytest.mark.parametrize("lognormal", [False, True])
def test_a_sample_is_the_problem_with_the_parameters_values(lognormal, room, monkeypatch):
    monkeypatch.setattr(sampling, "TABLE_BYTES", room)
    y, modes = np.random.default_rng(1).uniform(-1, 1, 9), ["0.9 * cos(3 * x)", "0.7 * y"]
    y[7:] *= 5 if lognormal else 1
    problem = everywhere(
        lambda a: goafem.LognormalField(a, modes) if lognormal else a,
        parameters=PARAMETERS,
        source_modes=["x * y"],
    )
    named = bind(problem).parameters.items()
    values = {name: f"({float(p.value(germ))})" for (name, p), germ in zip(named, y, strict=False)}
    factor = f" * exp(({y[7]}) * {modes[0]} + ({y[8]}) * {modes[1]})" if lognormal else ""
    fixed = everywhere(lambda a: f"({a}){factor}", f" + ({y[7]}) * x * y", names=values)
    with solver(problem, 2, 9, rtol=1e-12) as sampler, solver(fixed, 2, 0, rtol=1e-12) as plain:
        assert sampler.solve(y) == pytest.approx(plain.solve([]), rel=1e-6)


def test_a_sample_far_in_the_tails_is_solved_as_well_as_the_mean():
    """The conductance of a = exp(y cos(pi x)) is 1 / I_0(y)."""
    problem = goafem.Problem(
        domain(divisions=[16, 1]),
        goafem.LognormalField(1.0, ["cos(pi * x)"]),
        goal=goafem.Outflow("right"),
        dirichlet={"left": 1.0, "right": 0.0},
    )
    with solver(problem, 3, 1) as sampler:
        for y in (0.5, -7.0):
            assert sampler.solve([y]) == pytest.approx([1 / np.i0(y)], rel=1e-5)
