"""The oldest releases that pip may install work with the NumPy that we require."""

import tomllib

import pytest
from packaging.requirements import Requirement

from tests.support.paths import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
ALLOWED = {own.name: own.specifier for own in map(Requirement, PROJECT["dependencies"])}


@pytest.mark.parametrize(
    ("name", "last"),
    [("h5py", "3.10.0"), ("matplotlib", "3.8.3"), ("numba", "0.59.1")],
)
def test_the_last_release_for_numpy_1_is_excluded(name, last):
    assert last not in ALLOWED[name]


def test_every_dependency_is_bounded_below_and_pinned_within_its_bounds():
    lines = (ROOT / "constraints.txt").read_text(encoding="utf-8").splitlines()
    pins = dict(line.lower().split("==") for line in lines if "==" in line)
    for name, allowed in ALLOWED.items():
        assert pins[name] in allowed and "0" not in allowed, name
