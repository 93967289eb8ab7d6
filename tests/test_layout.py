"""Imports point down only, and the public names are documented."""

import ast
from pathlib import Path

import pytest

import goafem_dolfinx as goafem

PACKAGE = Path(goafem.__file__).parent
FLOORS = [
    "_version allocation errors hdf5 names parallel failures jit runtime text",
    "chaos meshes",
    "problem bound conditions settings fields",
    "galerkin",
    "estimators goals solution marking",
    "adaptive state stopping memory history",
    "solving results validation",
    "cli loading validating __init__ __main__",
]
FLOOR = {room: floor for floor, rooms in enumerate(FLOORS) for room in rooms.split()}


def rooms_imported(path):
    names = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    return {name.split(".")[1] for name in names if name.startswith("goafem_dolfinx.")}


def test_imports_point_down():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        room = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        upward += [(path.name, r) for r in rooms_imported(path) if FLOOR[r] > FLOOR[room]]
    assert not upward


@pytest.mark.parametrize(("room", "other"), [("chaos", "meshes"), ("meshes", "chaos")])
def test_space_and_parameters_do_not_know_each_other(room, other):
    assert not any(other in rooms_imported(path) for path in (PACKAGE / room).rglob("*.py"))


def test_every_public_name_is_in_the_manual():
    page = (Path(__file__).parents[1] / "docs" / "python-api.md").read_text(encoding="utf-8")
    assert [name for name in goafem.__all__ if f"`{name}" not in page] == []
