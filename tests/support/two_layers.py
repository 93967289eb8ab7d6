"""Two heated layers in series, whose solution is known at every value of their conductivities."""

import numpy as np

import goafem_dolfinx as goafem

SPREADS = 2.3, 1.0
HEAD = {2: goafem.PointValue((0.3, 0.4)), 3: goafem.PointValue((0.3, 0.4, 0.6))}
FLOW = goafem.Outflow("right")


def problem(goal, dim=2, spreads=SPREADS, source=1.0, **changes):
    """-(k u')' = source, with u = 1 on the left and 0 on the right; k1 and k2 meet at x = 1/2."""
    given = {
        "parameters": {
            name: goafem.Parameter("lognormal", median=median, log_std=spread)
            for name, median, spread in zip(("k1", "k2"), (1.0, 2.0), spreads, strict=True)
        },
        "coefficient": "where(x < 0.5, k1, k2)",
        "source": source,
        "dirichlet": {"left": 1, "right": 0},
    }
    domain = goafem.builtin_domain(("square", "cube")[dim - 2], 2)
    return goafem.Problem(domain, goal=goal, **given | changes)


def flow(k1, k2, source=1.0):
    """The flux is c + source x, and its integral over k is the drop of u."""
    return (1 - source * (1 / k1 + 3 / k2) / 8) / (0.5 / k1 + 0.5 / k2) + source


def value(k1, k2, x=0.3, source=1.0):
    c, near = flow(k1, k2, source) - source, np.minimum(x, 0.5)
    far = c * (x - near) + source * (x**2 - near**2) / 2
    return 1 - (c * near + source * near**2 / 2) / k1 - far / k2


def grid(spreads=SPREADS, n=1201):
    """k1, k2 and the probabilities of a fine trapezoidal rule in their scores."""
    z = np.linspace(-14, 14, n)
    weights = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    k1, k2 = np.meshgrid(np.exp(spreads[0] * z), 2 * np.exp(spreads[1] * z), indexing="ij")
    return k1, k2, np.outer(weights, weights)


def mean(f, spreads=SPREADS):
    k1, k2, weights = grid(spreads)
    return float((weights * f(k1, k2)).sum())


def std(f, spreads=SPREADS):
    centre = mean(f, spreads)
    return mean(lambda *k: (f(*k) - centre) ** 2, spreads) ** 0.5


def assert_holds(result, truth, rtol):
    assert result.converged, result.reason
    assert abs(result.goal - truth) <= result.estimate <= rtol * abs(result.goal)
