"""A groundwater study of five zones on a large mesh of tetrahedra, as the whole command.

python -m benchmarks.large_mesh [CELLS ...] [--uniform] [--write FOLDER]

Rain falls on a site between a river and a lake, and three wells pump from under a clay that has a
window of silt. The goal is the mean head at a borehole. A coarser mesh gets a looser tolerance, in
proportion to its error, so that the runs differ in their size alone.
"""

import argparse
import itertools
import json
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import meshio
import numpy as np

from benchmarks.processes import python

#: The sizes of the table, and the relative tolerance at the larger one.
CELLS, _RTOL = (20_000, 200_000), 0.01
#: The planes between zones along each axis, in metres, and that axis's share of the cells.
_PLANES = (0, 350, 650, 1000), (0, 250, 550, 800), (-120, -80, -55, -35, 0)
_DIVISIONS = np.array([2.2, 1.8, 1.0])
_ZONES = {"bedrock": 5e-6, "gravel": 3e-4, "clay": 5e-7, "silt": 1e-5, "sand": 1e-4}
_STUDY = """\
[mesh]
file = "site.msh"

[parameters]
{parameters}

[coefficient]
value = {{ 1 = "bedrock", 2 = "gravel", 3 = "clay", 4 = "silt", 5 = "sand" }}

[source]
points = [
  {{ at = [720, 210, -68], rate = -4e-3 }},
  {{ at = [810, 590, -66], rate = -6e-3 }},
  {{ at = [230, 640, -70], rate = -2e-3 }},
]

[boundary]
parts = {{ river = "x == 0", lake = "x == 1000", ground = "z == 0" }}
dirichlet = {{ river = 0, lake = 1 }}
neumann = {{ ground = 1e-8 }}

[goal]
point = [740, 500, -66]

[adaptivity]
degree = 1
rtol = {rtol:.3g}
"""
#: Runs the command, and then notes the peak memory of its process in the first argument's folder.
_COMMAND = """\
import os, pathlib, sys
from goafem_dolfinx.cli.main import main
try:
    sys.exit(main(sys.argv[2:]))
finally:
    pathlib.Path(sys.argv[1], f"{os.getpid()}.status").write_text(open("/proc/self/status").read())
"""


def site(cells: int) -> meshio.Mesh:
    """About so many shaken tetrahedra in undulating layers, with nodes and cells in no order."""
    rng, scale = np.random.default_rng(0), (cells / 6 / _DIVISIONS.prod()) ** (1 / 3)
    axes, slabs, room = [], [], []
    for planes, count in zip(_PLANES, scale * _DIVISIONS, strict=True):
        marks = np.round(count * np.subtract(planes, planes[0]) / np.ptp(planes)).astype(int)
        steps = np.arange(marks[-1] + 1)
        axes.append(np.interp(steps, marks, planes))
        slabs.append(np.searchsorted(marks, steps[:-1], side="right") - 1)
        room.append(np.gradient(axes[-1]) * ~np.isin(steps, marks))
    x, reach = (np.stack(np.meshgrid(*a, indexing="ij"), -1).reshape(-1, 3) for a in (axes, room))
    x += 0.15 * reach * rng.uniform(-1, 1, x.shape)
    x[:, 2] *= 1 + 0.06 * np.sin(x[:, 0] / 170) * np.cos(x[:, 1] / 210)

    i, j, layer = (a.ravel() for a in np.meshgrid(*slabs, indexing="ij"))
    zones = np.where((layer == 2) & (i == 1) & (j == 1), 4, np.array([1, 2, 3, 5])[layer])
    numbers = rng.permutation(len(x))
    grid = numbers.reshape([len(axis) for axis in axes])
    boxes = np.lib.stride_tricks.sliding_window_view(grid, (2, 2, 2)).reshape(-1, 8)
    paths = [(0, a, b, 7) for a, b in itertools.pairwise([1, 3, 2, 6, 4, 5, 1])]
    order = rng.permutation(6 * len(boxes))
    tetrahedra, tags = boxes[:, paths].reshape(-1, 4)[order], zones.repeat(6)[order]
    data = {"gmsh:physical": [tags], "gmsh:geometrical": [tags]}
    return meshio.Mesh(x[np.argsort(numbers)], [("tetra", tetrahedra)], cell_data=data)


def write_study(folder: Path, cells: int, uniform: bool = False) -> int:
    """Write ``site.toml`` and its mesh, and return the number of cells that this has."""
    mesh = site(cells)
    mesh.write(folder / "site.msh", file_format="gmsh22", binary=False)
    laws = (
        f'"uniform", range = [{k / 2:g}, {1.5 * k:g}]'
        if uniform
        else f'"lognormal", median = {k:g}, log10_std = 0.5'
        for k in _ZONES.values()
    )
    lines = (f"{name} = {{ distribution = {law} }}" for name, law in zip(_ZONES, laws, strict=True))
    rtol = _RTOL * (CELLS[-1] / cells) ** (2 / 3)
    (folder / "site.toml").write_text(_STUDY.format(parameters="\n".join(lines), rtol=rtol))
    return len(mesh.cells[0])


def _run(folder: Path, ranks: int) -> list[str]:
    """The final unknowns, the seconds, the sum of the ranks' peak MB, the goal and its bar."""
    with tempfile.TemporaryDirectory() as scratch:
        words = scratch, "run", str(folder / "site.toml"), "-o", f"{scratch}/out"
        began = time.perf_counter()
        python("-c", _COMMAND, *words, ranks=ranks)
        seconds = time.perf_counter() - began
        notes = (file.read_text() for file in Path(scratch).glob("*.status"))
        peak = sum(1024 * int(note.partition("VmHWM:")[2].split()[0]) for note in notes)
        result = json.loads(Path(scratch, "out", "result.json").read_text())
    costs = f"{result['history'][-1]['dofs']:,}", f"{seconds:.1f}", f"{peak / 1e6:,.0f}"
    return [*costs, f"{result['goal']:.4f}", f"{result['estimate']:.2g}"]


def site_study(sizes: Sequence[int] = CELLS, uniform: bool = False) -> Iterator[list[str]]:
    """Five zones on a large mesh from a file: the whole command, with its report and fields."""
    yield ["Cells", "Ranks", "Unknowns", "Seconds", "Peak MB of all ranks", "Goal", "Bar"]
    with tempfile.TemporaryDirectory() as folder:
        write_study(Path(folder), 3000, uniform)
        _run(Path(folder), 1)  # This fills the caches of compiled code.
        for size in sizes:
            cells = write_study(Path(folder), size, uniform)
            for ranks in (1, 2):
                yield [f"{cells:,}", str(ranks), *_run(Path(folder), ranks)]


def main() -> None:
    """Print the table, or write one study."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cells", nargs="*", type=int, default=CELLS)
    parser.add_argument("--uniform", action="store_true", help="for the Galerkin method")
    parser.add_argument("--write", type=Path, metavar="FOLDER", help="only write the study there")
    options = parser.parse_args()
    if options.write:
        options.write.mkdir(parents=True, exist_ok=True)
        print(f"{write_study(options.write, options.cells[-1], options.uniform):,} cells")
        return
    for number, row in enumerate(site_study(options.cells, options.uniform)):
        print("|", " | ".join(row), "|", flush=True)
        if not number:
            print("|---" * len(row) + "|")


if __name__ == "__main__":
    main()
