"""Statistics in many parameters, whose rules are random."""

import numpy as np
import pytest
from scipy import special

import goafem_dolfinx as goafem
from benchmarks.hard import catalogue

SUM = """[mesh]
domain = "square"
divisions = 2
[coefficient]
mean = 1
[boundary]
dirichlet = { right = 0 }
[goal]
outflow = "right"
transform = "q > 0.5"
"""


def test_a_probability_in_many_normal_loads(tmp_path):
    """q = w · y with |w| = 1 and normal y, so q is standard normal."""
    w = np.linspace(1, 0.6, 8)
    w /= np.linalg.norm(w)
    laws = "".join(
        f'rate{m} = {{ distribution = "normal", mean = 0, std = 1 }}\n' for m in range(8)
    )
    source = " + ".join(f"{weight} * rate{m}" for m, weight in enumerate(w))
    (tmp_path / "sum.toml").write_text(f'{SUM}[source]\nvalue = "{source}"\n[parameters]\n{laws}')
    result = goafem.solve(goafem.read_problem(tmp_path / "sum.toml"), rtol=0.01)
    assert result.converged and abs(result.goal - special.ndtr(-0.5)) <= result.estimate


def test_rules_that_agree_by_luck_do_not_shrink_the_bar():
    """Three successive rules come within 3e-6 of each other here, and are 7e-6 off."""
    example = catalogue.draw("many_layers", 14)
    result = goafem.solve(example.problem(), rtol=0.0035, degree=example.degree)
    assert result.converged
    assert example.truth.error(result.goal) <= result.estimate
    assert len({round(level.goal, 12) for level in result.history}) == len(result.history)


@pytest.mark.acceptance
def test_a_probability_that_the_polynomial_does_not_see_is_handed_over():
    """Its first value is exactly zero, which leaves a relative tolerance nothing to go by."""
    example = catalogue.draw("chain", 4)
    result = goafem.solve(example.problem(), rtol=0.15, degree=example.degree)
    assert (result.history[0].goal, result.method, result.converged) == (0, "sampling", True)
    assert example.truth.error(result.goal) <= result.estimate
