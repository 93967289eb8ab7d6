"""The default PETSc options of the block solver. The user's own take precedence."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.galerkin.discretisation import Discretisation

PREFIX = "goafem_"
_OUT_OF_MEMORY = 55  # PETSC_ERR_MEM

#: Geometric multigrid factorises the initial mesh once for each index. With more vertices than
#: this, by dimension, algebraic multigrid is cheaper.
_FACTORISABLE = {2: 100_000, 3: 4_000}

#: By degree, the smoother's steps and the lower end of the spectrum that it damps. A higher degree
#: leaves more of the spectrum to the smoother, since the first coarse space is linear.
_SMOOTHING = {1: (2, 0.2), 2: (3, 0.1), 3: (4, 0.05)}

#: The options under which the solver is still CG with multigrid, whose norm is the energy error.
_SAME_METHOD = re.compile(
    r"ksp_([ar]tol|max_it|error_if_not_converged)\b.*|\w*(view|monitor|converged_r).*"
    r"|ksp_type cg|pc_type fieldsplit|pc_fieldsplit_type (additive|symmetric_multiplicative)"
)


def needs_algebraic(discretisation: Discretisation) -> bool:
    """Whether the initial mesh is too large to serve as the coarsest grid."""
    mesh = discretisation.forest.mesh
    return len(mesh.x) > _FACTORISABLE[mesh.dim]


def cholesky(dim: int, large: bool) -> dict[str, str]:
    """The options of a factorisation on one rank. PETSc's own is the faster for small meshes."""
    if not (large and PETSc.Sys.hasExternalPackage("mumps")):
        # PETSc's test for a zero pivot is absolute, and a coefficient may be as small as it likes.
        petsc = {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": "1e-300"}
        return {"pc_type": "cholesky"} | petsc
    mumps = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": "60"}
    # Minimum degree in 2D, where a better ordering costs more than it saves.
    return {"pc_type": "cholesky"} | mumps | ({"mat_mumps_icntl_7": "0"} if dim == 2 else {})


def block_options(direct: dict[str, str] | None, levels: int, degree: int) -> dict[str, str]:
    """The preconditioner of one diagonal block, whose hierarchy has so many levels.

    The coarsest gets the ``direct`` solver, or else algebraic multigrid.
    """
    coarse = direct or {"pc_type": "gamg", "pc_gamg_threshold": "0.01"}
    if levels == 1:
        return coarse
    if direct:
        coarse = {"pc_type": "bjacobi"} | {f"sub_{name}": value for name, value in coarse.items()}
    steps, lowest = _SMOOTHING[degree]
    return {
        "pc_type": "mg",
        "pc_mg_levels": str(levels),
        "pc_mg_galerkin": "both",
        # With l1-Jacobi the spectrum ends at 1, so no estimate is needed that ranks could change.
        "mg_levels_ksp_type": "chebyshev",
        "mg_levels_ksp_max_it": str(steps),
        "mg_levels_ksp_chebyshev_eigenvalues": f"{lowest},1",
        "mg_levels_pc_type": "jacobi",
        "mg_levels_pc_jacobi_type": "rowl1",
        "mg_coarse_ksp_type": "preonly",
    } | {f"mg_coarse_{name}": value for name, value in coarse.items()}


def given() -> dict[str, str]:
    """The options under the prefix that are in PETSc's database, without the prefix."""
    everything = {name.lower(): value or "" for name, value in PETSc.Options().getAll().items()}
    return {n.removeprefix(PREFIX): v for n, v in everything.items() if n.startswith(PREFIX)}


def changes_method(options: dict[str, str]) -> bool:
    """Whether the norm that the solver monitors may be far from the energy error."""
    return not all(_SAME_METHOD.fullmatch(f"{name} {value}") for name, value in options.items())


def changes_blocks(options: dict[str, str]) -> bool:
    """Whether some options may count on two assembled blocks, even and odd."""
    return changes_method(options) or any("fieldsplit" in name for name in options)


def spelled(options: dict[str, str]) -> str:
    """Options as they are typed on the command line."""
    return " ".join(f"-{PREFIX}{name} {value}".strip() for name, value in options.items())


def unsuitable(options: dict[str, str], cause: str) -> InputError:
    """The error for a solver of the user's that cannot solve the system."""
    return InputError(
        f"{spelled(options)}: this solver does not suit the Galerkin system ({cause}). The matrix "
        f"is a symmetric positive definite nest of two blocks. Give -{PREFIX}ksp_type a Krylov "
        "method such as cg, minres or gmres, and choose the blocks' preconditioners with "
        f"-{PREFIX}fieldsplit_even_pc_type and -{PREFIX}fieldsplit_odd_pc_type."
    )


@contextmanager
def blamed(options: dict[str, str]) -> Iterator[None]:
    """Report an error of PETSc's as one of the user's options, if there are any."""
    try:
        yield
    except PETSc.Error as error:
        if not options or error.ierr == _OUT_OF_MEMORY:
            raise
        # The message is the error code, then the call stack, then the cause.
        lines = [re.sub(r"^\[\d+\] ", "", line) for line in str(error).splitlines()]
        causes = [line.strip(" .") for line in lines[1:] if not re.match(r"\w+\(\) at ", line)]
        raise unsuitable(options, f"PETSc says: {'; '.join(causes) or lines[0]}") from None


@contextmanager
def in_force(options: dict[str, str]) -> Iterator[None]:
    """Put options under the prefix into PETSc's database for a while."""
    database, before = PETSc.Options(PREFIX), given()
    changed = [name for name, value in options.items() if before.get(name) != value]
    try:
        for name in changed:
            database[name] = options[name]
        yield
    finally:
        for name in changed:
            if name in before:
                database[name] = before[name]
            else:
                del database[name]
