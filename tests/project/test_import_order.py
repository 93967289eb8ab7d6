"""The binary wheel of DOLFINx finds libmpi only after mpi4py, but scripts import in any order."""

import pytest

from goafem_dolfinx._support import mpi_first
from tests.support.stored_runs import command, run, starts_processes

pytestmark = starts_processes
#: Takes away the copy that ``make setup`` starts every Python with.
BARE = """
import sys
sys.meta_path[:] = [f for f in sys.meta_path if f.__module__ != "goafem_mpi_first"]
"""


@pytest.mark.parametrize(
    "imports",
    [
        "import goafem_dolfinx; assert 'mpi4py' not in sys.modules; import dolfinx",
        "import goafem_dolfinx, petsc4py; petsc4py.init(); import dolfinx.fem.petsc",
        f"import runpy; runpy.run_path({mpi_first.__file__!r})['install'](); import dolfinx",
    ],
)
def test_dolfinx_loads_without_an_import_of_mpi4py(imports):
    code = f"{BARE}{imports}\nimport goafem_dolfinx as goafem\n"
    code += "print(goafem.builtin_domain('square', 2).mesh.geometry.x.shape[0])"
    done = run(command(python=("-c", code)))
    assert (done.returncode, done.stdout, done.stderr) == (0, "9\n", "")
