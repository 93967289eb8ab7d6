"""Imports point down only, form no circle, and the public names are documented."""

import ast
import graphlib
from pathlib import Path

import pytest

import goafem_dolfinx as goafem
from tests.support.paths import ROOT

PACKAGE = Path(goafem.__file__).parent
FLOORS = [
    "_version _support calibration chaos expressions meshes",
    "quadrature fitting formats",
    "problem fields",
    "galerkin",
    "goals",
    "solvers",
    "estimators reduced sampling",
    "results adaptivity",
    "output validation",
    "api",
    "cli __init__ __main__",
]
FLOOR = {room: floor for floor, rooms in enumerate(FLOORS) for room in rooms.split()}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported(path):
    """The package's modules that a file imports anywhere, if only for a type."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, path
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    own = {name.partition(".")[2] for name in names if name.startswith("goafem_dolfinx.")}
    return {name if name in MODULES else name.rpartition(".")[0] for name in own} - {""}


IMPORTS = {module: imported(path) for module, path in MODULES.items()}


def room(module):
    return module.partition(".")[0]


def test_imports_point_down():
    pairs = [(module, other) for module, others in IMPORTS.items() for other in others]
    assert [(a, b) for a, b in pairs if FLOOR[room(b)] > FLOOR[room(a)]] == []


def test_no_modules_import_each_other_in_a_circle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(MODULES)


@pytest.mark.parametrize("depth", [1, 2])
def test_no_folders_import_each_other_in_a_circle(depth):
    def cut(module):
        return ".".join(module.split(".")[:depth])

    graph = {cut(module): set() for module in MODULES}
    for module, others in IMPORTS.items():
        graph[cut(module)] |= set(map(cut, others)) - {cut(module)}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


@pytest.mark.parametrize(("own", "other"), [("chaos", "meshes"), ("meshes", "chaos")])
def test_space_and_parameters_do_not_know_each_other(own, other):
    assert not any(other in map(room, IMPORTS[module]) for module in MODULES if room(module) == own)


def test_every_public_name_is_in_the_manual():
    page = (ROOT / "docs" / "python-api.md").read_text(encoding="utf-8")
    assert [name for name in goafem.__all__ if f"`{name}" not in page] == []
