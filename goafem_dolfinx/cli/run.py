"""``goafem run``: solve a problem file."""

import argparse
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from goafem_dolfinx._support import runtime
from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.cli import petsc_options
from goafem_dolfinx.cli.option_values import real_number, whole_number
from goafem_dolfinx.problem.settings import ESTIMATORS, MARKINGS, METHODS

#: The seconds for which the other ranks go on after a signal, for rank 0 to report it.
_GRACE = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.epilog = "PETSc options, such as -goafem_ksp_view, may follow the problem."
    parser.add_argument("problem", help="a TOML problem file, or setup1 to setup4")
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", metavar="DIR", help="the output folder (default: NAME-result)")
    add("--resume", action="store_true", help="continue from the checkpoint in DIR")
    add("--overwrite", action="store_true", help="replace a result in DIR; other files stay")
    add("--no-fields", action="store_true", help="skip the XDMF files, the pictures and the report")
    add = parser.add_argument_group("adaptivity (these override the problem file)").add_argument
    add("--tol", type=real_number, help="stop when the error estimate is below this")
    add(
        "--rtol", type=real_number, help="stop when it is below this times the goal (default: 1e-3)"
    )
    add("--degree", type=whole_number, metavar="1|2|3", help="of the elements (default: 1)")
    add("--method", metavar="|".join(METHODS), help="the model in the parameters (default: auto)")
    add("--seed", type=whole_number, metavar="N", help="of all samples (default: 0)")
    add("--estimator", metavar="|".join(ESTIMATORS), help="the error estimate")
    add("--theta", type=real_number, help="the share that Dörfler marking takes on every level")
    add("--marking", metavar="|".join(MARKINGS), help="how to choose what to refine")
    for name, line in (
        ("new_parameters", "how many further parameters each level tries"),
        ("max_dofs", "stop before a level with more unknowns than this"),
        ("max_levels", "solve at most this many levels"),
    ):
        add(f"--{name.replace('_', '-')}", type=whole_number, metavar="N", help=line)
        add(f"--{name}", type=whole_number, help=argparse.SUPPRESS)


def main(args: argparse.Namespace) -> int:
    """Run the command, and return its exit status. Collective."""
    # Imported late, so that --help does not wait for DOLFINx.
    from mpi4py import MPI

    with runtime.loading():
        from goafem_dolfinx.api.solving import chosen, last, levels
        from goafem_dolfinx.cli.progress import Progress
        from goafem_dolfinx.meshes.notices import notify
        from goafem_dolfinx.problem.file.reading import naming, read_problem

    comm = MPI.COMM_WORLD
    output = f"{Path(args.problem).stem}-result" if args.output is None else args.output
    progress = Progress(visible=comm.rank == 0)

    def advice() -> str:
        if progress.saved is None:
            return "No level was finished."
        return f"Level {progress.saved} is safe in {output}. Continue with --resume."

    def farewell() -> str:
        progress.close()
        return f"Interrupted. {advice()}"

    with _ending_on_signals(farewell if comm.rank == 0 else None), progress:
        problem = read_problem(args.problem, comm)
        try:
            choice = chosen(problem, vars(args))
        except InputError as error:
            key, _, rest = str(error).removeprefix("adaptivity.").partition(":")
            raise InputError(f"--{key.replace('_', '-')}:{rest}") from None
        fields = not args.no_fields
        try:
            with naming(args.problem):
                run = levels(problem, choice, output, args.resume, args.overwrite, fields, progress)
                result = last(run)
        except Exception as error:
            error.add_note(advice())
            raise
    if names := petsc_options.unused():
        notify(comm, f"PETSc did not use {', '.join(names)}. The solver's options start -goafem_.")
    progress.conclude(result, output, fields)
    return 0 if result.converged else 3


@contextmanager
def _ending_on_signals(farewell: Callable[[], str] | None) -> Iterator[None]:
    """End the process on Ctrl-C and SIGTERM. The checkpoint is whole at every moment.

    An exception would reach each rank in another place, and could leave some waiting for others.
    """

    def end(*_: object) -> None:
        if farewell is None:
            # Rank 0 may be waiting for this one, and sees its own signal only after that. When it
            # has gone, the launcher ends this rank; failing that, the alarm does.
            signal.alarm(signal.alarm(0) or _GRACE)
            return
        with suppress(Exception):
            os.write(2, f"\n{farewell()}\n".encode(errors="backslashreplace"))
        os._exit(1)

    numbers = [signal.SIGINT, signal.SIGTERM]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    before = [signal.signal(number, end) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler or signal.SIG_DFL)
