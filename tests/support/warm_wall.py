"""A wall in kelvin with two goals, of which the probability converges first."""

import ufl

import goafem_dolfinx as goafem

FILE = """
[mesh]
domain = "square"
divisions = 4
[parameters]
warm = { distribution = "uniform", range = [280, 320] }
k = { distribution = "uniform", range = [1, 2] }
[coefficient]
value = "k"
[source]
value = 1
[boundary]
dirichlet = { left = "warm", right = 275 }
[goals.high]
integrand = "u"
transform = "q > 282"
tol = 0.05
[goals.flow]
integrand = "u * x"
tol = 2e-4
"""


def problem(threshold=282.0, **changes):
    """The problem of the file, stated in Python."""
    mass = goafem.Integral(lambda u, x: u)
    high = goafem.Transform(mass, lambda q: ufl.gt(q, threshold))
    given = {
        "parameters": {
            "warm": goafem.Parameter("uniform", range=(280, 320)),
            "k": goafem.Parameter("uniform", range=(1, 2)),
        },
        "coefficient": "k",
        "source": 1,
        "dirichlet": {"left": "warm", "right": 275},
        "goal": {
            "high": goafem.NamedGoal(high, tol=0.05),
            "flow": goafem.NamedGoal(goafem.Integral(lambda u, x: u * x[0]), tol=2e-4),
        },
    }
    return goafem.Problem(goafem.builtin_domain("square", 4), **given | changes)


def probability(threshold):
    """The integral of u is (warm + 275) / 2 + 1 / 12k, and the mean of 1 / k is ln 2."""
    return (320 - (2 * threshold - 275 - 0.6931471805599453 / 6)) / 40
