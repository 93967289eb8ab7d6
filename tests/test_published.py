"""The estimator as printed reproduces the numbers of other implementations."""

import numpy as np
import pytest

import goafem_dolfinx as goafem

# Rows are levels: unknowns, indices, goal and estimate.
# From Stochastic T-IFISS, in the energy norm on the square.
TOOLBOX = [
    (225, 1, 0.1864361816, 3.21534962e-2),
    (450, 2, 0.1886953850, 1.80751672e-2),
    (907, 4, 0.1890763411, 1.49909481e-2),
    (1605, 7, 0.1893520547, 1.22335616e-2),
    (2374, 10, 0.1895516432, 1.01482613e-2),
    (3217, 13, 0.1896806935, 8.94954981e-3),
    (4347, 17, 0.1897915976, 7.58034820e-3),
    (5599, 21, 0.1898766743, 6.58392671e-3),
    (7511, 27, 0.18994, 5.6408e-3),
    (9340, 32, 0.18998, 4.9236e-3),
]
# From a separate SciPy implementation of the paper's algorithm.
SETUPS = {
    "setup1": [
        (225, 1, 0.002376449104, 0.0005707749613),
        (450, 2, 0.002413495724, 0.000294973914),
        (918, 4, 0.002431225646, 0.0001882661843),
        (1437, 6, 0.002444311188, 0.0001203830036),
        (2057, 8, 0.002448222778, 8.627177435e-05),
        (2726, 10, 0.002453355082, 5.932349616e-05),
        (4454, 16, 0.002457273762, 3.977151268e-05),
        (6340, 21, 0.002460090601, 2.810828187e-05),
        (8063, 24, 0.002461258751, 1.911980224e-05),
    ],
    "setup2": [
        (161, 1, -0.01752774421, 0.003901383012),
        (348, 2, -0.01770149607, 0.002712047534),
        (575, 3, -0.01787122032, 0.001820156982),
        (888, 4, -0.01797790911, 0.001241481506),
        (1237, 5, -0.01807152682, 0.0007766181166),
        (1662, 6, -0.01811544254, 0.0005056683628),
        (2445, 7, -0.01814273578, 0.0003513094346),
        (3454, 8, -0.01816732048, 0.0002150555541),
        (4945, 10, -0.01817713192, 0.0001379690494),
    ],
    "setup3": [
        (225, 1, 0.0002444680127, 0.0007575076063),
        (464, 2, 0.0002552908318, 0.0005109347953),
        (715, 3, 0.0002596499315, 0.0003516086432),
        (1215, 5, 0.0002615934316, 0.0002432581802),
        (1760, 7, 0.0002617071405, 0.0001807635858),
        (2208, 8, 0.0002631629152, 0.0001234075768),
        (2891, 10, 0.0002651639897, 8.789657524e-05),
        (3776, 12, 0.0002666708692, 5.951851399e-05),
        (6097, 19, 0.0002667271472, 4.355233292e-05),
    ],
    "setup4": [
        (217, 1, 0.0, 0.01598672487),
        (434, 2, 0.005093778961, 0.02371737601),
        (654, 3, 0.006701851267, 0.01995021429),
        (893, 4, 0.00659903377, 0.01738951816),
        (1352, 6, 0.006615769832, 0.01341433255),
        (1605, 7, 0.006661023525, 0.01128958156),
        (2351, 10, 0.006646100798, 0.00890012067),
        (2719, 11, 0.006700684307, 0.007101183948),
        (3607, 14, 0.006784772361, 0.005696199187),
    ],
}


def table(result):
    return np.array([(h.dofs, h.indices, h.goal, h.estimate) for h in result.history])


def energy_run(domain, **settings):
    field = goafem.FourierField(decay=2, amplitude=0.547)
    problem = goafem.Problem(goafem.builtin_domain(domain), field, 1.0)
    return goafem.solve(problem, estimator="paper", tol=5e-3, **settings)


def test_square_reproduces_the_toolbox():
    result = energy_run("square", theta=0.4)
    rows, expected = table(result), np.array(TOOLBOX)
    assert result.converged
    assert rows.shape == expected.shape
    assert np.allclose(rows[:4], expected[:4], rtol=1e-6, atol=0)
    assert np.allclose(rows, expected, rtol=0.02, atol=0)


@pytest.mark.parametrize(
    ("domain", "dofs", "first", "last"),
    [
        ("lshape", [161, 322, 666, 1224, 1741, 2347], 0.4552027425, (0.4683064512, 2.9619844e-2)),
        ("slit", [217, 434, 885, 1357, 2118, 2811], 0.5546394086, (0.5754761183, 4.6897825e-2)),
    ],
)
def test_singular_domains_reproduce_the_toolbox(domain, dofs, first, last):
    rows = table(energy_run(domain, max_levels=6))
    assert rows[:4, 0].tolist() == dofs[:4]
    assert rows[:, 0] == pytest.approx(dofs, rel=0.02)
    assert rows[0, 2] == pytest.approx(first, rel=1e-6)
    assert rows[5, 2:] == pytest.approx(last, rel=0.02)


@pytest.mark.parametrize("name", SETUPS)
def test_first_levels_of_the_setups(name):
    result = goafem.solve(goafem.read_problem(name), max_levels=9)
    rows, expected = table(result), np.array(SETUPS[name])
    assert not result.converged
    assert "max_levels" in result.reason
    assert np.allclose(rows[0], expected[0], rtol=1e-6, atol=0)
    # Ties between equal indicators may break otherwise, which shifts later levels slightly.
    assert np.allclose(rows[:, [0, 3]], expected[:, [0, 3]], rtol=0.1, atol=0)
    assert (np.abs(rows[:, 2] - expected[:, 2]) < 0.1 * expected[:, 3]).all()


def test_enlarged_marking_takes_longer_steps_on_the_same_curve():
    problem, (dofs, _, _, estimate) = goafem.read_problem("setup2"), SETUPS["setup2"][-1]
    result = goafem.solve(problem, marking="enlarged", max_levels=9)
    assert result.dofs > 1.1 * dofs
    assert result.estimate < estimate
    assert result.dofs * result.estimate == pytest.approx(dofs * estimate, rel=0.3)


def test_more_new_parameters_are_seen_and_activated_at_once():
    one, three = (energy_run("square", new_parameters=m, theta=0.9, max_levels=3) for m in (1, 3))
    assert [level.parameters for level in one.history] == [0, 1, 2]
    assert 1 < three.history[1].parameters <= 3
    assert three.history[0].goal == pytest.approx(one.history[0].goal, rel=1e-12)
    assert three.history[0].estimate > one.history[0].estimate
