"""Calibrate the valley on observed heads, and predict the drawdown that a new well would cause.

The heads in valley_heads.csv and the river's gain are synthetic. They were computed with
T1 to T8 = 110, 90, 70, 200, 25, 320, 40 and 150 m²/d and R = 1.3e-4 m/d, and noise was added.
For those values the drawdown is 4.24 m.
"""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

import goafem_dolfinx as goafem

here = Path(__file__).parent
valley = goafem.read_problem(here / "valley.toml")

# The noise is the standard deviation of a measurement's error, with what the model leaves out.
observations = goafem.read_observations(here / "valley_heads.csv", noise=0.3)
observations["gauge"] = goafem.Observation(goafem.Outflow("river"), observed=3400, noise=300)

# With observations, every goal is a statistic of the posterior.
goals = {
    "head": goafem.NamedGoal(goafem.PointValue([2900, 7500]), tol=0.05, unit="m"),
    "T4": goafem.NamedGoal(goafem.Expression("T4"), rtol=0.05, unit="m2/d"),
}
problem = replace(valley, goal=goals, observations=observations)
calibrated = goafem.solve(problem, output="calibration-result", overwrite=True)

# The heads were observed without the new well, so its drawdown is a second problem. The equation is
# linear: the drawdown is the response to that well alone, and is zero where the head is given.
alone = replace(
    valley,
    source=0,
    points=[{"at": [2000, 6000], "rate": 500}],
    dirichlet={"river": 0, "south": 0},
    parameters={name: p for name, p in valley.parameters.items() if name != "R"},
    goal=goafem.PointValue([2300, 6200]),
)
response = goafem.solve(alone)

# That result knows the drawdown for any transmissivities, and so for those of the posterior.
draws = calibrated.posterior.draws()
after = np.quantile(response.quantity({k: draws[k] for k in alone.parameters}), [0.05, 0.5, 0.95])
before, error = response.quantiles([0.05, 0.5, 0.95]), response.quantity_error

if MPI.COMM_WORLD.rank == 0:
    for name, goal in calibrated.goals.items():
        print(f"Calibrated {name}: {goal.goal:.2f} +- {goal.estimate:.2f} {goal.unit}")
    for title, (low, median, high) in (("priors alone", before), ("observations", after)):
        print(f"Drawdown with the {title}: {median:.2f} m, with 90% from {low:.2f} to {high:.2f} m")
    print(f"The error of each such value is about {error:.1g} m.")
    print("See calibration-result/report.html")
