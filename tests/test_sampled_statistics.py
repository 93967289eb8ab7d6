"""Statistics in many parameters, whose rules are random."""

import sys
from itertools import product
from pathlib import Path

import numpy as np
from internals import Multilevel
from scipy import special, stats

import goafem_dolfinx as goafem

sys.path.append(str(Path(__file__).parents[1]))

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


def test_a_probability_has_its_derivative_right_on_hundreds_of_indices(tmp_path):
    """q = w · y with |w| = 1 and normal y, so the slopes are φ He_|nu| w^nu / √nu! at 0.5."""
    w = np.linspace(1, 0.6, 8)
    w /= np.linalg.norm(w)
    laws = "".join(
        f'rate{m} = {{ distribution = "normal", mean = 0, std = 1 }}\n' for m in range(8)
    )
    source = " + ".join(f"{weight} * rate{m}" for m, weight in enumerate(w))
    (tmp_path / "sum.toml").write_text(f'{SUM}[source]\nvalue = "{source}"\n[parameters]\n{laws}')
    indices = [nu for nu in product(range(5), repeat=8) if sum(nu) <= 4]
    space = Multilevel.initial(goafem.read_problem(tmp_path / "sum.toml"), indices)

    nu = space.space.indices.padded(8).astype(int)
    true = stats.norm.pdf(0.5) * special.eval_hermitenorm(nu.sum(axis=1), 0.5)
    true *= np.prod(w**nu / np.sqrt(special.factorial(nu)), axis=1)
    assert np.linalg.norm(space.slopes() - true) < 0.2 * np.linalg.norm(true)


def test_rules_that_agree_by_luck_do_not_shrink_the_bar():
    """Three successive rules come within 3e-6 of each other here, and are 7e-6 off."""
    example = catalogue.draw("many_layers", 14)
    result = goafem.solve(example.problem(), rtol=0.0035, degree=example.degree)
    assert result.converged
    assert example.truth.error(result.goal) <= result.estimate
    assert len({round(level.goal, 12) for level in result.history}) == len(result.history)
