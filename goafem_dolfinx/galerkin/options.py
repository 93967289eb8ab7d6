"""The default PETSc options of the block solver. The user's own take precedence."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from goafem_dolfinx.galerkin.discretisation import Discretisation

PREFIX = "goafem_"

#: Geometric multigrid factorises the initial mesh once for each index. With more vertices than
#: this, by dimension, algebraic multigrid is cheaper.
_FACTORISABLE = {2: 100_000, 3: 4_000}


def needs_algebraic(discretisation: Discretisation) -> bool:
    """Whether the initial mesh is too large to serve as the coarsest grid."""
    mesh = discretisation.forest.mesh
    return len(mesh.x) > _FACTORISABLE[mesh.dim]


def block_options(algebraic: bool, levels: int) -> dict[str, str]:
    """The options for one diagonal block, whose geometric hierarchy has so many levels."""
    if algebraic:
        return {"ksp_type": "preonly", "pc_type": "gamg", "pc_gamg_threshold": "0.01"}
    direct = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
    if levels == 1:
        return {"ksp_type": "preonly"} | direct
    return {
        "ksp_type": "preonly",
        "pc_type": "mg",
        "pc_mg_levels": str(levels),
        "pc_mg_galerkin": "both",
        # With l1-Jacobi the spectrum ends at 1, so no estimate is needed that ranks could change.
        "mg_levels_ksp_type": "chebyshev",
        "mg_levels_ksp_max_it": "2",
        "mg_levels_ksp_chebyshev_eigenvalues": "0.2,1",
        "mg_levels_pc_type": "jacobi",
        "mg_levels_pc_jacobi_type": "rowl1",
        "mg_coarse_ksp_type": "preonly",
        "mg_coarse_pc_type": "bjacobi",
    } | {f"mg_coarse_sub_{name}": value for name, value in direct.items()}


@contextmanager
def defaults(options: dict[str, str]) -> Iterator[None]:
    """Put options under the prefix into PETSc's database for a while, unless they are set."""
    database = PETSc.Options(PREFIX)
    added = [name for name in options if not database.hasName(name)]
    try:
        for name in added:
            database[name] = options[name]
        yield
    finally:
        for name in added:
            del database[name]
