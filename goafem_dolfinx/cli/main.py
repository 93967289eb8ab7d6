"""The ``goafem`` command. Nothing heavy loads until the arguments are understood."""

import argparse
import importlib
import io
import logging
import os
import re
import signal
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout

from goafem_dolfinx._support import runtime
from goafem_dolfinx._support.errors import InputError, SolverError
from goafem_dolfinx._version import __version__
from goafem_dolfinx.cli import petsc_options

_COMMANDS = {
    "run": "solve a problem file, or one of the packaged setup1 to setup4",
    "check": "validate a problem file and describe it, without solving",
    "init": "write a commented problem file to start from",
    "validate": "check a finished run against a reference solution, or by Monte Carlo",
    "sample": "evaluate a stored result at given or random parameters, to CSV",
}
_STATUSES = (
    "Exit status: 0 done; 2 bad input; 3 stopped short of the tolerance, with results written; "
    "1 anything else. Every command also runs under mpirun."
)
#: Where MPI launchers put a process's rank, which is needed before MPI is loaded.
_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    words, options = petsc_options.split(sys.argv[1:] if argv is None else argv)
    rank = next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), None)
    with ExitStack() as stack:
        if rank not in (None, "0"):
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
        try:
            args = _parser(words).parse_args(_shielded(words) or ["--help"])
        except SystemExit as exit:
            return int(exit.code or 0) if words else 2
        if rank is not None and not any(name in os.environ for name in runtime.THREAD_VARIABLES):
            os.environ.update(dict.fromkeys(runtime.THREAD_VARIABLES, "1"))
        try:
            petsc_options.hand_over(options)
            with runtime.loading():
                runtime.require_dolfinx()
        except runtime.MissingDolfinx as error:
            print(f"Error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 1
    # PETSc has taken this signal, and would report a reader that stops early as a crash.
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    return _run(args)


def _shielded(argv: Sequence[str]) -> list[str]:
    """A space before the numbers of --at and --point: argparse takes -1e-3 and -1,0 for options."""
    words, among_numbers = [], False
    for word in argv:
        negative = among_numbers and re.match(r"-\.?\d", word)
        words.append(f" {word}" if negative else word)
        if word.startswith("-") and not negative:
            among_numbers = word in ("--at", "--point")
    return words


def _parser(argv: Sequence[str]) -> argparse.ArgumentParser:
    """The parser, with the arguments of the command that is named."""
    parser = argparse.ArgumentParser(
        prog="goafem",
        description="Goal-oriented adaptive multilevel stochastic Galerkin FEM on FEniCSx.",
        epilog=_STATUSES,
    )
    parser.add_argument("--version", action="version", version=f"goafem {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, line in _COMMANDS.items():
        description = f"{line[0].upper()}{line[1:]}."
        command = commands.add_parser(name, help=line, description=description, allow_abbrev=False)
        if name in argv[:1]:
            module = importlib.import_module(f"goafem_dolfinx.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(main=module.main)
    return parser


def _run(args: argparse.Namespace) -> int:
    """Run the command, and report a failure once."""
    from mpi4py import MPI

    from goafem_dolfinx._support.failures import all_or_abort

    try:
        with _notices(), all_or_abort(MPI.COMM_WORLD):
            status = args.main(args)
            sys.stdout.flush()
            return status
    except InputError as error:
        status, message = 2, f"Error: {error}"
    except BrokenPipeError:  # The reader has seen enough; so has the flush at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (SolverError, OSError, MemoryError) as error:
        text = (
            "out of memory. Give a coarser mesh, a lower degree, or --max-dofs."
            if isinstance(error, MemoryError)
            else str(error)
        )
        status, message = 1, "\n".join([f"Error: {text}", *getattr(error, "__notes__", [])])
    except Exception:
        status, message = 1, traceback.format_exc().rstrip()
    except KeyboardInterrupt:
        if MPI.COMM_WORLD.size > 1:
            MPI.COMM_WORLD.Abort(1)
        status, message = 1, "Interrupted."
    if MPI.COMM_WORLD.rank == 0:
        print(message, file=sys.stderr, flush=True)
    return status


class _Notices(logging.Handler):
    """Prints to the standard error of the moment, which a live display may have replaced."""

    def emit(self, record: logging.LogRecord) -> None:
        print(f"Note: {record.getMessage()}", file=sys.stderr, flush=True)


@contextmanager
def _notices() -> Iterator[None]:
    logger, handler = logging.getLogger("goafem_dolfinx"), _Notices(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
